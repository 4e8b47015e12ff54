"""Convergence on real posteriors, and the search for other modes. benchmarks/ has the full set."""

import numpy as np
import pytest
from scipy import stats

from boss_asktell import BossSampler, run
from boss_asktell._history.box import Box
from boss_asktell._history.window import Window
from helpers import bell, explored, quietly, slow


@pytest.mark.parametrize(
    ("name", "n_modes", "budget"),
    [
        ("enso_wide", 1, 200),
        ("mgh17_swap", 2, 400),
        slow("gauss3_gap", 2, 400),
        ("misra1a", 1, 45),
        slow("garch11", 1, 165),
    ],
)
@pytest.mark.slow
def test_a_converged_run_has_all_the_mass(real, name, n_modes, budget):
    target = real[name]
    posterior = run(BossSampler(target.bounds, seed=0), target.logpost, budget).surrogate()
    assert posterior.diagnostics.converged
    assert target.distance(posterior.logpdf) < 0.05
    assert posterior.log_evidence == pytest.approx(target.log_evidence, abs=0.1)
    assert [mass for _, mass in posterior.modes] == pytest.approx([1 / n_modes] * n_modes, abs=0.03)
    if n_modes == 2:  # then a third is looked for closely
        assert posterior.diagnostics.allowed_gap == pytest.approx(0.25)


def test_a_line_on_calendar_years_with_an_unknown_sd():
    year = np.arange(1950.0, 2010)
    y = np.random.default_rng(0).normal(0.02 * year - 30, 1)
    line, covariance = np.polyfit(year, y, 1, cov=True)
    sampler = explored(
        [(-0.1, 0.1), (-300, 300), (0.1, 5)],
        lambda a: stats.norm.logpdf(y, a[0] * year + a[1], a[2]).sum() - np.log(a[2]),
        45,
    )
    posterior, sd = quietly(sampler.surrogate), np.sqrt(covariance.diagonal() * 58 / 56)
    np.testing.assert_allclose((posterior.mean[:2] - line) / sd, 0, atol=0.05)
    np.testing.assert_allclose(posterior.sd[:2], sd, rtol=0.03)


def test_the_summary_lists_the_modes_and_what_could_hide():
    sampler, x = BossSampler({"x": (0, 50)}, seed=0), np.linspace(0, 50, 101)
    sampler.tell(x, np.log(0.75 * stats.norm.pdf(x, 12, 2) + 0.25 * stats.norm.pdf(x, 33, 3)))
    posterior = sampler.surrogate()
    np.testing.assert_allclose(
        [[*place, mass] for place, mass in posterior.modes], [[12, 0.75], [33, 0.25]], atol=0.01
    )
    assert "75.0%  12.0\n25.0%  33.0" in posterior.summary()
    assert posterior.diagnostics.hiding_width == pytest.approx(0.01, rel=0.02)
    assert "narrower than 1% of the box (0.5), slopes included, could" in posterior.summary()


@pytest.mark.slow
def test_thoroughness_buys_a_finer_search(tmp_path):
    runs = [run(BossSampler([(-5, 5)], seed=0, thoroughness=t), bell) for t in (0, 1, 2)]
    assert runs[0].n_evaluations < runs[1].n_evaluations < runs[2].n_evaluations
    assert runs[2].diagnostics.hiding_width <= 0.05 < runs[1].diagnostics.hiding_width <= 0.1
    runs[2].save(tmp_path / "run.json")
    assert BossSampler.load(tmp_path / "run.json").diagnostics.allowed_gap == 0.05
    with pytest.raises(ValueError, match="thoroughness"):
        BossSampler([(0, 1)], thoroughness=-1)


def test_mirrors_swap_like_parameters_in_the_users_units():
    box = Window.start(Box.parse([(-5, 5), (-4, 6), (0.1, 2), (0.1, 2), (0, 100)]))
    mirrors = box.from_unit(box.mirrors(box.to_unit(np.array([1, 2, 0.5, 1.5, 7]))))
    np.testing.assert_allclose(
        mirrors, [[1, 2, 1.5, 0.5, 7], [2, 1, 0.5, 1.5, 7], [2, 1, 1.5, 0.5, 7]]
    )
