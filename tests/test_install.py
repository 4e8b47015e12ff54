import json
import os
import shutil
import zipfile

import pytest

from helpers import ROOT, python, slow

PIP = ("-m", "pip", "--quiet", "--disable-pip-version-check")
OFFLINE = ("--no-deps", "--no-build-isolation")


@pytest.mark.parametrize("source", ["wheel", slow("git")])
def test_an_installed_copy_runs_the_command_and_an_example(tmp_path, source):
    if source == "git" and not (ROOT / ".git").exists():
        pytest.skip("needs a git checkout")
    requirement = f"git+{ROOT.as_uri()}"
    if source == "wheel":
        python(*PIP, "wheel", *OFFLINE, "--wheel-dir", tmp_path, ROOT)
        (requirement,) = tmp_path.glob("*.whl")
        names = zipfile.ZipFile(requirement).namelist()
        assert {n.split("/")[0] for n in names if "dist-info" not in n} == {
            "boss_asktell",
            "boss_backends",
        }
        assert {"boss_asktell/py.typed", "boss_backends/py.typed"} <= set(names)
    python(*PIP, "install", *OFFLINE, "--target", tmp_path / "site", requirement)
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    outside = {"cwd": tmp_path, "env": os.environ | {"PYTHONPATH": str(tmp_path / "site")}}
    assert str(tmp_path) in python("-c", "import boss_backends as b; print(b.__file__)", **outside)
    assert "give-up" in python(tmp_path / "site/bin/boss-asktell", "--help", **outside)
    if source == "wheel":
        assert "evaluations, converged" in python("examples/quickstart.py", **outside)
        return
    python("examples/co2.py", "--budget", 9, "--out", "out", **outside)
    assert 2.8 < json.loads((tmp_path / "out/summary.json").read_text())["mode"][0] < 3.9
