import json

import pytest

from helpers import ROOT, python, slow
from r_language import needs_r

EXAMPLES = ROOT / "examples"


def study(name, out, *arguments):
    printed = python(EXAMPLES / f"{name}.py", "--out", out, *arguments)
    assert (out / f"{name}.png").stat().st_size > 10_000
    return json.loads((out / "summary.json").read_text()), printed


@pytest.mark.slow
def test_co2_on_the_scripps_file(shared, tmp_path):
    summary, _ = study("co2", tmp_path, "--data", shared / "data/daily_flask_co2_mlo.csv")
    assert summary["evaluations"] <= 35
    assert summary["mode"] == pytest.approx([3.34], abs=0.05)
    assert summary["interval_95"][0] == pytest.approx([2.83, 3.82], abs=0.05)


@pytest.mark.slow
def test_plummer_on_the_papers_data(shared, tmp_path):
    summary, _ = study("plummer", tmp_path, "--data", shared / "data/plummer.csv")
    assert summary["mean"] == pytest.approx([2.128, 1.770], abs=0.02)
    assert summary["sd"] == pytest.approx([0.246, 0.318], abs=0.02)
    assert summary["accuracy"]["ks"][-1] < 0.02


@pytest.mark.slow
def test_three_curves(tmp_path):
    summary, _ = study("three_curves", tmp_path)
    assert summary["mode"][0] == pytest.approx(7.979, abs=0.01)
    assert max(curve["accuracy"]["kl"][-1] for curve in summary["curves"].values()) < 1e-3


@pytest.mark.parametrize(("name", "truth"), [("periodicity", 1.5), ("change_point", 6.5)])
@pytest.mark.slow
def test_a_simulation_finds_its_truth(tmp_path, name, truth):
    summary, printed = study(name, tmp_path)
    assert "simulating" in printed
    assert summary["mode"] == pytest.approx([truth], abs=0.15)
    assert summary["accuracy"]["ks"][-1] < 0.05
    assert all(gap < 0.2 for key, gap in summary.items() if key.endswith("gap_in_sds"))


@pytest.mark.slow
def test_mortality_prints_a_date(tmp_path):
    summary, printed = study("mortality", tmp_path, "--budget", 6)
    assert summary["date"][:4] == str(2015 + int(summary["mode"][0] + 0.02))
    assert "Most likely change" in printed


@pytest.mark.slow
def test_galaxy_finds_the_faint_one(tmp_path):
    summary, _ = study("galaxy", tmp_path, "--budget", 8)
    assert summary["hotspot"] == pytest.approx([60, 12], abs=3)


@pytest.mark.parametrize(
    "name",
    [
        "quickstart",
        *map(slow, ["guided_ode", "custom_loop", "parallel", "statsmodels_fitter", "r_fitter"]),
    ],
)
def test_a_short_example_converges(name):
    if name == "r_fitter":
        needs_r("mgcv")
    assert "evaluations, converged" in python(EXAMPLES / f"{name}.py")


@pytest.mark.slow
def test_aliases_and_breaks_prints_both(tmp_path):
    printed = python(EXAMPLES / "aliases_and_breaks.py", cwd=tmp_path)
    assert (tmp_path / "aliases_and_breaks.png").stat().st_size > 10_000
    assert "of the mass is at period = 3.3" in printed
    means = {
        row[0]: row[1]
        for row in map(str.split, printed.splitlines())
        if len(row) == 5 and row[1][0].isdigit()
    }
    assert [float(means["start"]), float(means["turn"])] == pytest.approx([1975, 2000], abs=1.5)


@pytest.mark.slow
def test_the_gradients_of_tmb_are_used():
    needs_r("TMB", "RcppEigen")
    printed = python(EXAMPLES / "tmb_fitter.py")
    rows = {row[0]: row[1:] for row in map(str.split, printed.splitlines()) if row}
    assert "evaluations, converged" in printed
    assert int(rows["derivatives"][1]) == 4 * int(rows["Posterior"][1])
    modes = [float(rows[name][0]) for name in ("asymptote", "midpoint", "scale", "sigma")]
    assert modes == pytest.approx([192.1, 727.9, 348.1, 7.84], rel=0.01)  # as lme4's nlmer finds


def test_the_quickstart_is_short():
    assert len((EXAMPLES / "quickstart.py").read_text().splitlines()) < 20


@pytest.mark.slow
def test_resume_evaluates_nothing_the_second_time(tmp_path):
    first = python(EXAMPLES / "resume.py", cwd=tmp_path)
    saved = (tmp_path / "resume.json").read_bytes()
    assert python(EXAMPLES / "resume.py", cwd=tmp_path) == first
    assert (tmp_path / "resume.json").read_bytes() == saved


@pytest.mark.slow
def test_the_epidemic_goes_from_a_run_to_a_check(tmp_path):
    printed = python(EXAMPLES / "epidemic.py", cwd=tmp_path)
    assert (tmp_path / "epidemic.png").stat().st_size > 10_000
    assert "evaluations, converged" in printed
    assert "Warning" not in printed
    rows = [line.split() for line in printed.splitlines()]
    vague, informed = ([float(x) for x in row[1:]] for row in rows if row[:1] == ["R0"])
    assert vague[2] < informed[2] < 3.7 < informed[3] < vague[3]
    assert next(float(row[1]) for row in rows if row[:1] == ["distance"]) < 0.05
