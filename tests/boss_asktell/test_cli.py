import csv
import io
import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from boss_asktell import BossSampler
from boss_asktell._cli.main import main
from helpers import LOG_ROOT_TWO_PI, ROOT, python
from r_language import needs_r, rscript

BELL = ["awk", 'BEGIN { printf "%.17g\\n", -(ARGV[1] - 1)^2 / 2 }']


@pytest.fixture
def boss(tmp_path, monkeypatch, capsys):
    """Runs the command on run.json, checks its status, and gives what it printed."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")

    def command(line, *more, status=0):
        name, *words = line.split()
        try:
            found = main([name, "run.json", *words, *map(str, more)])
        except SystemExit as stop:
            found = stop.code
        out, err = capsys.readouterr()
        assert found == status, err
        return err if status in (1, 2) else out

    return command


def test_a_loop_ends_with_the_right_posterior(boss):
    boss("init --bound mu=-inf:inf --plausible mu=-3:3 --seed 0")
    assert json.loads(boss("summary --json"))["mean"] is None
    while not BossSampler.load("run.json").converged:
        for point in boss("ask -n 2").splitlines():
            boss("tell", point, f"{-((float(point) - 1) ** 2) / 2:e}")
    assert boss("ask", status=3) == ""
    assert len(boss("ask --force").split()) == 1
    found = json.loads(boss("summary --json --plot p.png"))
    assert (found["names"], found["converged"], len(found["pending"])) == (["mu"], True, 1)
    values = [*found["mean"], *found["sd"], *found["mode"], found["log_evidence"]]
    assert values == pytest.approx([1, 1, 1, LOG_ROOT_TWO_PI], abs=0.01)
    assert Path("p.png").stat().st_size > 5000
    rule, draws = (
        pd.read_csv(io.StringIO(boss(f"export {w}"))) for w in ("rule", "draws --seed 0")
    )
    assert (rule.weight @ rule.mu**2, draws.mu.std()) == pytest.approx((2, 1), abs=0.04)


def test_values_as_a_shell_passes_them(boss):
    boss("init --bound a=-5:5 --bound day=-9:9 --integer day --hard-bound a=lower")
    for values in ("-1e-05 -2 -1.234e+03", "-.5 3 -inf", "1 1 NA", "-- -1 2 -Inf", "2 2 [1] -1D2"):
        boss(f"tell {values}")
    boss("tell --noise-sd 0.5", "3 -3", "-nan")
    told = BossSampler.load("run.json").history["logpost"]
    np.testing.assert_equal(told, [-1234, -np.inf, np.nan, -np.inf, -100, np.nan])
    first, _ = boss("ask -n 5 --budget 8").splitlines()
    assert (first.split()[1].lstrip("-").isdigit(), boss("ask --budget 8", status=4)) == (True, "")
    boss(f"give-up {first}")
    assert "1 pending" in boss("summary")
    boss("give-up --all")
    boss("widen --bound a=-5:7")
    boss("tell 6 0 0")
    assert not len(BossSampler.load("run.json").pending)


@pytest.mark.parametrize(
    ("line", "status", "message"),
    [
        ("init --bound a=0:1", 1, "exists"),
        ("init --force --bound a=1", 2, "NAME=LOW:HIGH"),
        ("init --force --bound a=0:inf", 1, "--plausible a=1:10"),
        ("tell 0.5", 1, "Give 2 values (a, the log posterior)"),
        ("tell 0.5 -1,5", 1, "must be a finite number, -inf or NA"),
        ("tell 7 -1", 1, "use boss-asktell widen"),
        ("tell --table absent.csv", 1, "absent.csv"),
        ("give-up 0.5", 1, "not pending"),
        ("export draws", 1, "needs at least 2"),
        ("export history -o run.json", 1, "the run itself"),
        ("run", 2, "after --"),
        ("run -- no-such-fitter", 1, "not an executable"),
    ],
)
def test_an_error_is_one_line_and_loses_nothing(boss, line, status, message):
    boss("init --bound a=0:1")
    before, said = Path("run.json").read_bytes(), boss(line, status=status)
    assert (message in said, said.count("\n")) == (True, 1), said
    assert Path("run.json").read_bytes() == before


def test_run_round_a_program(boss):
    boss("init --bound mu=0:6 --seed 0")
    said = boss("run --", "sh", "-c", "echo no package >&2; exit 1", status=1)
    assert ("no package" in said, "Traceback" in said, said.count("\n")) == (True, False, 1)
    boss("run --budget 7 --", *BELL, status=4)
    assert "evaluations, converged" in boss("run --jobs 2 --", *BELL)


def test_an_export_keeps_text_as_text_and_can_be_told_again(boss):
    sampler = BossSampler({"=r": (-5, 5), "=R": (0, 1), "größe, m": (0, 9)})
    sampler.tell([-1, 0.1, 1], -np.inf, extras={"note": "+1;=A1", "code": "007"})
    sampler.tell([2, 1 / 3, 2], -1e-7, noise_sd=0.5)
    sampler.fail([3, 1, 3], '@SUM(1)\n"\n# 2')
    sampler.save("run.json")
    boss("export history -o history.csv")
    with open("history.csv", encoding="utf-8-sig", newline="") as file:
        cells = {cell for row in csv.reader(file) for cell in row}
    assert {"'=r", "'+1;'=A1", "'007", "-1", "-Inf", "NA", "'@SUM(1)\n\"\n# 2"} <= cells
    BossSampler(sampler.bounds).save("run.json")
    boss("tell history.csv")
    for name in (*sampler.names, "logpost", "noise_sd"):
        np.testing.assert_equal(BossSampler.load("run.json").history[name], sampler.history[name])


def test_tell_imports_no_gp(boss):
    boss("init --bound a=0:1")
    code = "from boss_asktell._cli.main import *; main(sys.argv[1:]); print(*sys.modules)"
    loaded = python("-c", code, "tell", "run.json", 0, 0).split()
    assert not {"scipy.special", "scipy.linalg", "joblib"} & set(loaded)


def head_start(boss, bound, points, logpost):
    """Each ask starts Python afresh, so most of the results are told as a table."""
    boss(f"init --bound {bound} --seed 0 --thoroughness 0")
    name = bound.partition("=")[0]
    pd.DataFrame({name: points, "logpost": list(map(logpost, points))}).to_csv("earlier.csv")
    boss("tell --table earlier.csv")


@pytest.mark.skipif(os.name != "posix", reason="needs sh")
@pytest.mark.slow
def test_the_job_array(boss):
    head_start(boss, "mu=0:6", np.linspace(0, 4, 8), lambda mu: -((mu - 1) ** 2) / 2)
    jobs = [subprocess.Popen(["sh", ROOT / "examples/job.sh", *BELL]) for _ in range(2)]
    assert [job.wait(100) for job in jobs] == [0, 0]
    found = json.loads(boss("summary --json"))
    assert (found["converged"], found["pending"], found["n_evaluations"] > 8) == (True, [], True)
    assert found["mean"] == pytest.approx([1.2876], abs=0.01)  # a normal cut one SD below its mode


@pytest.mark.parametrize("command", [("sh", "job.sh"), ("Rscript", "ask_tell.R")])
def test_a_script_fails_when_ask_does(boss, command):
    if not shutil.which(command[0]):
        pytest.skip(f"needs {command[0]}")
    done = subprocess.run([command[0], ROOT / "examples" / command[1]], capture_output=True)
    assert (done.returncode, b"does not exist" in done.stderr) == (1, True)


@pytest.mark.parametrize("n", [2500, 50_000])
def test_a_long_table_is_refused_without_the_lock(boss, monkeypatch, capsys, n):
    boss("init --bound mu=0:1")
    pd.DataFrame({"mu": np.linspace(0, 1, n), "logpost": 0}).to_csv("long.csv")
    monkeypatch.delattr("boss_asktell._history.lock.editing")
    assert main(["tell", "run.json", "long.csv"]) == 1
    assert "at most 2,000 points" in capsys.readouterr().err


@pytest.mark.slow
def test_the_r_loop(boss):
    needs_r()
    speed, dist = np.reshape(rscript("-e", "cat(unlist(cars))").split(), (2, -1)).astype(float)

    def logpost(power):
        y = (dist / np.exp(np.log(dist).mean())) ** power / power
        return -24 * np.log(np.polyfit(speed, y, 1, full=True)[1][0])

    head_start(boss, "lambda=-2:2", np.linspace(-0.1, 1, 8), logpost)
    assert "evaluations, converged" in rscript(ROOT / "examples/ask_tell.R")
    history = BossSampler.load("run.json").history
    assert len(history["lambda"]) > 8
    np.testing.assert_allclose(history["logpost"], list(map(logpost, history["lambda"])))


@pytest.mark.parametrize("name", ["job.sh", "ask_tell.R"])
def test_the_manual_shows_the_scripts_that_are_tested(name):
    assert (ROOT / "examples" / name).read_text() in (ROOT / "docs/command.md").read_text("utf-8")


def test_settings_can_be_changed(boss):
    boss("init --bound mu=-5:6 --seed 0")
    boss("set --tolerance 0.01")
    boss("ask --thoroughness 2")
    sampler = BossSampler.load("run.json")
    assert (sampler.tolerance, sampler.thoroughness) == (0.01, 2)
    assert "--tolerance" in boss("set --tolerance 7", status=1)
    assert "--thoroughness" in boss("set", status=1)


def test_a_programs_extras_have_draws_and_its_posterior_is_verified(boss):
    script = 'BEGIN { x = ARGV[1]; print "boss-extra y", 2 * x, x * x; print -(x - 1)^2 / 2 }'
    boss("init --bound mu=-5:6 --seed 0")
    boss("run --", "awk", script)
    draws = pd.read_csv(io.StringIO(boss("export draws --extras -n 40 --seed 0")))
    assert draws[["y[0]", "y[1]"]].to_numpy() == pytest.approx(
        np.c_[2 * draws.mu, draws.mu**2], abs=0.02
    )
    saved = Path("run.json").read_bytes()
    found = json.loads(boss("verify -n 10 --seed 0 --json --", *BELL))
    assert (found["distance"], found["log_evidence"]) == pytest.approx(
        (0, LOG_ROOT_TWO_PI), abs=0.01
    )
    draws.assign(logpost=-((draws.mu - 2) ** 2) / 2).to_csv("exact.csv", index=False)
    assert "Warning: The exact values put" in boss("verify --table exact.csv", status=4)
    assert Path("run.json").read_bytes() == saved


def test_tables_and_arguments_supply_extras(boss):
    boss("init --bound mu=-5:6")
    Path("old.csv").write_text("mu,y.10,y.2,peak,logpost\n1,10,2,7,-1\n2,11,3,NA,-2\n")
    boss("tell --table old.csv --extra y --extra peak")
    boss("tell 3 -3 --extra y=4,-12 --extra peak=9")
    history = BossSampler.load("run.json").history
    assert history["y"] == [[2, 10], [3, 11], [4, -12]]
    assert history["peak"] == pytest.approx([7, np.nan, 9], nan_ok=True)
    assert "columns" in boss("tell --table old.csv --extra lost", status=1)
