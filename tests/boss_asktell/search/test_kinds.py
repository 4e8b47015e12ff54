"""Unbounded, whole-numbered and periodic parameters."""

import numpy as np
import pytest
from hypothesis import given, settings
from matplotlib.figure import Figure
from scipy import special, stats

import regressions
from boss_asktell import BossSampler, BossWarning, run
from boss_asktell.testing import check_backend, posteriors
from boss_backends import LaplaceBackend
from boss_backends.lgm import LGM, Fixed, Poisson
from helpers import LOG_ROOT_TWO_PI, bell, quietly, slow

pytestmark = pytest.mark.filterwarnings("error::boss_asktell.BossWarning")
LINE, HALF = (-np.inf, np.inf), (0, np.inf)


def settle(bounds, logpost, budget, **options):
    return run(BossSampler(bounds, seed=0, **options), logpost, budget)


@pytest.mark.parametrize(
    ("truth", "bounds", "options", "budget"),
    [
        (stats.norm(300, 5), LINE, {"plausible": [(-10, 10)]}, 50),
        (stats.gamma(3, scale=4), HALF, {"plausible": [(0.5, 5)]}, 60),
        (stats.t(4), LINE, {"plausible": [(-3, 3)]}, 60),
        (stats.lognorm(1, scale=1e-3), HALF, {"plausible": [(1, 10)], "log_scale": [0]}, 60),
        (stats.norm(5, 1), (0, 1e10), {}, 60),
        # The default tolerance does not fix a quantile in so long a tail to 0.1 SD.
        slow(stats.logistic(5, 1), (-1e10, 1e10), {"tolerance": 0.02}, 100),
    ],
)
def test_the_mass_is_followed_wherever_it_is(truth, bounds, options, budget):
    posterior = settle([bounds], lambda a: truth.logpdf(a[0]), budget, **options).surrogate()
    assert posterior.log_evidence == pytest.approx(0, abs=0.02)
    assert posterior.interval()[0] == pytest.approx(truth.interval(0.95), abs=0.1 * truth.std())


@pytest.mark.parametrize(
    ("logpost", "message"),
    [
        (lambda a: -np.logaddexp(0, a[0]), "as x falls"),
        (lambda a: bell(a) if a[0] < 0 else -np.log1p(a[0]), "as x rises"),
        (lambda a: np.logaddexp(bell(a), -7 + min(a[0], 0)), "as x rises"),
    ],
)
@pytest.mark.slow
def test_an_improper_posterior_never_converges(logpost, message):
    with pytest.warns(BossWarning, match=f"{message}.*improper"):
        assert not settle({"x": LINE}, logpost, 35, plausible={"x": (-3, 3)}).converged


def test_a_hard_bound_earns_no_warning():
    assert not settle([(0, 6)], bell, 40, hard_bounds={0: "lower"}).surrogate().warnings
    with pytest.warns(BossWarning, match="box cuts.*lower.*hard_bounds"):
        settle([(0, 6)], bell, 40, hard_bounds={0: "upper"}).surrogate()


def test_the_coal_mining_change_year(shared):
    coal, exact = regressions.load("coal"), regressions.reference("coal")

    def model(alpha):
        after = coal.year >= alpha[0]
        return LGM(Poisson(coal.disasters), {"b": Fixed(np.column_stack([~after, after]))})

    backend = LaplaceBackend(model, lambda alpha: -np.log(100))
    sampler = settle({"year": (1857, 1956)}, backend, 45, integer=["year"])
    posterior, years = sampler.surrogate(), np.array(list(map(float, exact["step_mass"])))
    gaps = posterior.marginal().pdf(years) - list(exact["step_mass"].values())
    assert np.abs(gaps).sum() / 2 < 0.005
    assert posterior.log_evidence == pytest.approx(exact["log_evidence"], abs=0.02)
    assert posterior.interval().tolist() == [[1887, 1897]]
    rule = sampler.quadrature_points(2)
    assert not (np.append(rule.points, posterior.sample(50, 0)) % 1).any()
    np.testing.assert_allclose(
        backend.average(rule).coefficients("b").mean, exact["b"]["mean"], atol=0.005
    )


def test_a_small_lattice_is_summed_exactly_and_ends_the_run():
    values = np.random.default_rng(0).normal(0, 2, (3, 4))
    values[1, 2] = -np.inf
    sampler = BossSampler([(0, 2), (0, 3)], integer=[0, 1], hard_bounds=[0, 1], seed=0)
    batch = sampler.ask(20)
    assert len(set(map(tuple, batch))) == len(batch) == 12
    with pytest.raises(ValueError, match="none to ask"):
        sampler.ask()
    run(sampler, lambda a: values[int(a[0]), int(a[1])], stop_when_converged=False)
    assert (sampler.stop_reason, sampler.converged) == ("exhausted", True)
    posterior, masses = sampler.surrogate(), special.softmax(values)
    assert posterior.log_evidence == pytest.approx(special.logsumexp(values), abs=1e-12)
    np.testing.assert_allclose(
        np.exp(posterior.logpdf([[2, 1], [1, 2], [0.5, 1]])), [masses[2, 1], 0, 0]
    )
    np.testing.assert_allclose(posterior.marginal(1).cdf([0, 1.5, 2]), masses.sum(0).cumsum()[:3])
    assert tuple(posterior.mode) == np.unravel_index(values.argmax(), values.shape)


def test_a_count_without_an_upper_bound():
    truth = stats.poisson(40)
    sampler = settle(
        {"n": HALF}, lambda a: truth.logpmf(a[0]), 60, plausible={"n": (0, 5)}, integer="n"
    )
    marginal = sampler.surrogate().marginal()
    assert marginal.interval() == truth.interval(0.95)
    assert [marginal.mean, marginal.sd] == pytest.approx([40, 40**0.5], abs=0.05)


def test_an_undeclared_staircase_points_to_integer():
    sampler = BossSampler([(0, 20)], seed=2)
    quietly(run, sampler, lambda a: -0.5 * ((int(a[0]) - 7.3) / 1.5) ** 2, 40)
    with pytest.warns(BossWarning) as caught:
        sampler.surrogate()
    assert any("staircase" in str(w.message) and "integer=" in str(w.message) for w in caught)


def test_a_peak_across_the_seam_is_one_mode():
    sampler = settle({"phase": (0, 2 * np.pi)}, lambda a: 4 * np.cos(a[0]), 40, periodic=["phase"])
    posterior, rule, end = (
        sampler.surrogate(),
        sampler.quadrature_points(4),
        stats.vonmises(4).ppf(0.975),
    )
    assert len(posterior.modes) == len(posterior.marginal().hdi()) == 1
    assert np.cos([posterior.mean[0], posterior.mode[0]]) == pytest.approx([1, 1], abs=1e-4)
    assert posterior.interval()[0] == pytest.approx([2 * np.pi - end, end], abs=0.01)
    assert posterior.log_evidence == pytest.approx(np.log(2 * np.pi * special.i0(4)), abs=0.005)
    assert np.ptp(posterior.logpdf([0, 1e-9, 2 * np.pi - 1e-9, 2 * np.pi])) < 1e-6
    assert rule.weights @ np.cos(rule.points[:, 0]) == pytest.approx(
        special.i1(4) / special.i0(4), abs=0.005
    )
    for points in (rule.points, posterior.sample(100, 0), sampler.history["phase"]):
        assert ((points >= 0) & (points < 2 * np.pi)).all()


def mixed(a):
    return (
        bell((a[0] - 8 - 0.2 * (a[1] - 100)) / 2)
        + bell((a[1] - 100) / 1.5)
        + 6 * np.cos(a[2] / 12 * np.pi)
    )


KINDS = {"plausible": {"shift": (-3, 3)}, "integer": ["day"], "periodic": ["phase"]}
MIXED = {"shift": LINE, "day": (1, 365), "phase": (0, 24)}


@pytest.mark.slow
def test_all_three_in_batches_with_failures_and_in_plots():
    sampler = BossSampler(MIXED, seed=0, thoroughness=0.3, **KINDS)
    while not sampler.converged:
        batch = sampler.ask(4)
        sampler.tell(batch, [np.nan if a[1] > 330 else mixed(a) for a in batch])
        assert sampler.n_evaluations < 150
    posterior = sampler.surrogate()
    exact = 2 * LOG_ROOT_TWO_PI + np.log(3 * 24 * special.i0(6))
    assert posterior.log_evidence == pytest.approx(exact, abs=0.05)
    assert posterior.mean[:2] == pytest.approx([8, 100], abs=0.1)
    assert posterior.interval()[1].tolist() == [97, 103]
    assert posterior.interval()[2, 0] > 20 > 4 > posterior.interval()[2, 1]
    assert not (sampler.quadrature_points(3).points[:, 1] % 1).any()
    assert len(posterior.plot(figure=Figure()).axes) == 6
    check_backend(mixed, MIXED, **KINDS)


@pytest.mark.slow
@settings(max_examples=5)
@given(posteriors(2, kinds=["unbounded", "integer", "periodic"]))
def test_known_posteriors_of_every_kind(known):
    sampler = BossSampler(known.bounds, seed=0, thoroughness=0.2, **known.options)
    posterior = quietly(quietly(run, sampler, known).surrogate)
    assert posterior.log_evidence == pytest.approx(known.log_evidence, abs=0.05)
    np.testing.assert_allclose(
        posterior.sd, known.sd, rtol=0.05, atol=0.02 * ("integer" in known.kinds)
    )


@pytest.mark.parametrize(
    ("bounds", "options", "message"),
    [
        (LINE, {}, "plausible="),
        (LINE, {"periodic": [0], "plausible": [(0, 1)]}, "periodic, so its bounds must be finite"),
        (HALF, {"plausible": [(-1, 1)]}, "within the bounds"),
        (HALF, {"plausible": [(1, 2)], "hard_bounds": [0]}, "infinite bound"),
        ((0.5, 3), {"integer": [0]}, "whole numbers"),
        ((1, 30), {"integer": [0], "log_scale": [0]}, "both integer and log_scale"),
        ((1, 3), {"integer": ["beta"]}, "integer takes a name"),
        ((1, 3), {"hard_bounds": {0: "left"}}, "hard_bounds"),
        ((1, 3), {"integer": [0], "strategy": "paper"}, "default strategy"),
    ],
)
def test_contradictions_are_named(bounds, options, message):
    with pytest.raises(ValueError, match=message):
        BossSampler([bounds], **options)


def test_tell_wraps_a_phase_and_refuses_a_fraction_of_a_day():
    sampler = BossSampler(MIXED, **KINDS)
    sampler.tell([1e6, 10, -1], 0.0)
    assert sampler.history["phase"] == [23]
    with pytest.raises(ValueError, match="whole where it is integer"):
        sampler.tell([0, 10.5, 1], 0.0)
    with pytest.raises(ValueError, match="cannot move"):
        sampler.widen({"phase": (0, 48)})
