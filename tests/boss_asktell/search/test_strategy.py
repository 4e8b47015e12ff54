"""The default strategy, on posteriors as users bring them."""

import numpy as np
import pytest
from hypothesis import given, settings
from scipy import stats

from boss_asktell import BossSampler, BossWarning, run
from boss_asktell.testing import posteriors
from helpers import LOG_ROOT_TWO_PI, bell, explored, quietly, slow

BOX = [(-5, 5)]


def settled(bounds, logpost, **options):
    sampler = BossSampler(bounds, seed=0, **options)
    return quietly(run, sampler, logpost, 40 * len(bounds))


def evidence(sampler):
    return quietly(sampler.surrogate).log_evidence


def test_a_huge_constant():
    assert evidence(settled(BOX, lambda a: bell(a) - 1e9)) + 1e9 == pytest.approx(
        LOG_ROOT_TWO_PI, abs=0.1
    )


def test_axes_of_very_different_scale():
    sampler = settled([(-5e-6, 5e-6), (-5e6, 5e6)], lambda a: bell(a / [1e-6, 1e6]))
    assert evidence(sampler) == pytest.approx(2 * LOG_ROOT_TWO_PI, abs=0.1)
    np.testing.assert_allclose(sampler.surrogate().sd, [1e-6, 1e6], rtol=0.02)


@pytest.mark.parametrize("floor", [-np.inf, -1e50, -9999.0])
def test_zero_density_below_the_mode(floor):
    sampler = settled(BOX, lambda a: bell(a) if a[0] >= 0 else floor)
    assert evidence(sampler) == pytest.approx(LOG_ROOT_TWO_PI - np.log(2), abs=0.1)
    assert quietly(sampler.surrogate).marginal().cdf(0) < 0.005
    assert (quietly(sampler.quadrature_points, 4).points > 0).all()


def test_an_ordering_constraint():
    sampler = settled(BOX * 2, lambda a: bell(a) if a[0] < a[1] else -np.inf)
    assert evidence(sampler) == pytest.approx(2 * LOG_ROOT_TWO_PI - np.log(2), abs=0.1)


def test_a_bottomless_value_in_the_tail():
    assert evidence(settled(BOX, lambda a: bell(a) if a[0] < 4 else -1e50)) == pytest.approx(
        LOG_ROOT_TWO_PI, abs=0.1
    )


def test_failures_in_the_tail_draw_few_asks():
    sampler = explored(BOX, lambda a: bell(a) if a[0] < 3 else np.nan, 40)
    assert evidence(sampler) == pytest.approx(LOG_ROOT_TWO_PI, abs=0.1)
    assert len(sampler.failed) <= 5


def test_failures_are_not_zero_density_and_warn_where_they_matter():
    sampler = settled(BOX, lambda a: np.nan if 0 < a[0] < 2 else bell(a))
    with pytest.warns(BossWarning, match="nearest to failed evaluations"):
        assert sampler.surrogate().log_evidence == pytest.approx(LOG_ROOT_TWO_PI, abs=0.1)


def test_every_starting_point_has_zero_density():
    sampler = settled(
        BOX, lambda a: bell(a) if 0.2 < a[0] < 1 else -np.inf, initial_points=[-4, -2, 0, 2, 4]
    )
    exact = LOG_ROOT_TWO_PI + np.log(stats.norm.cdf(1) - stats.norm.cdf(0.2))
    assert evidence(sampler) == pytest.approx(exact, abs=0.1)


@pytest.mark.parametrize("seed", range(3))
def test_a_doubly_exponential_tail(seed):
    sampler = run(BossSampler([(-30, 30)], seed=seed), lambda a: stats.gumbel_r.logpdf(a[0]), 60)
    assert evidence(sampler) == pytest.approx(0, abs=0.05)


def test_a_mode_on_a_bound():
    sampler = explored([(0, 1)], lambda a: 5 * a[0], 40)
    posterior, rule = quietly(sampler.surrogate), quietly(sampler.quadrature_points, 3)
    assert posterior.log_evidence == pytest.approx(np.log(np.expm1(5) / 5), abs=0.1)
    assert [posterior.mean[0], rule.weights @ rule.points[:, 0]] == pytest.approx(
        [0.807] * 2, abs=0.002
    )
    assert posterior.mode[0] == 1
    assert np.diff(np.sort(sampler.history["alpha"])).min() > 1e-6


@pytest.mark.parametrize(("sd", "declared", "slack"), [(0.05, 0, 0.1), (0.5, 0.5, 0.25)])
def test_noise(sd, declared, slack):
    rng = np.random.default_rng(0)
    sampler = quietly(
        run, BossSampler(BOX, seed=0), lambda a: bell(a) + rng.normal(0, sd), 40, noise_sd=declared
    )
    assert evidence(sampler) == pytest.approx(LOG_ROOT_TWO_PI, abs=slack)


def test_a_log_scaled_axis_keeps_the_users_units():
    truth = stats.lognorm(0.6, scale=0.003)
    posterior = settled(
        {"rate": (1e-4, 0.2)}, lambda a: truth.logpdf(a[0]), log_scale=["rate"]
    ).surrogate()
    x = truth.ppf([0.1, 0.5, 0.9])
    assert posterior.log_evidence == pytest.approx(0, abs=0.01)
    np.testing.assert_allclose(posterior.logpdf(x), truth.logpdf(x), atol=0.01)
    np.testing.assert_allclose(posterior.marginal().pdf(x), truth.pdf(x), rtol=0.01)
    np.testing.assert_allclose(
        posterior.gradient(x)[:, 0], -(1 + np.log(x / 0.003) / 0.36) / x, rtol=0.01
    )
    assert [posterior.mode[0], posterior.mean[0]] == pytest.approx(
        [0.003 * np.exp(-0.36), truth.mean()], rel=0.01
    )


def test_a_box_that_cuts_the_mass_warns_and_can_be_widened():
    sampler = settled(BOX, lambda a: bell(a - 6))
    with pytest.warns(BossWarning, match="box cuts.*upper bound"):
        assert sampler.surrogate().log_evidence == pytest.approx(
            LOG_ROOT_TWO_PI + stats.norm.logcdf(-1), abs=0.1
        )
    before = sampler.history["alpha"]
    sampler.widen([(-5, 12)])
    posterior = run(sampler, lambda a: bell(a - 6), 40).surrogate()
    assert posterior.log_evidence == pytest.approx(LOG_ROOT_TWO_PI, abs=0.1)
    assert not posterior.warnings
    np.testing.assert_array_equal(sampler.history["alpha"][: len(before)], before)


def test_a_tighter_tolerance_takes_longer_and_is_met():
    truth, x = stats.nct(3, 2, scale=0.15), np.linspace(-5, 5, 4001)
    loose, tight = (
        settled(BOX, lambda a: truth.logpdf(a[0]), tolerance=t, thoroughness=0)
        for t in (0.2, 0.002)
    )
    assert tight.converged
    assert loose.n_evaluations < tight.n_evaluations
    exact = truth.pdf(x) / (truth.cdf(5) - truth.cdf(-5))
    assert np.trapezoid(np.abs(np.exp(tight.surrogate().logpdf(x)) - exact), x) / 2 < 0.002


@pytest.mark.slow
@settings(max_examples=6)
@given(posteriors(2))
def test_known_posteriors_are_recovered(known):
    posterior = quietly(settled(known.bounds, known).surrogate)
    assert posterior.log_evidence == pytest.approx(known.log_evidence, abs=0.05)
    assert (np.abs(posterior.mean - known.mean) < 0.05 * known.sd).all()


@pytest.mark.parametrize(
    "name", ["medium", *map(slow, ["plummer", "periodicity", "mortality_nl", "two_modes"])]
)
def test_a_converged_run_is_right_and_so_is_its_rule(targets, name):
    target = targets[name]
    sampler = run(BossSampler(target.bounds, seed=0), target.logpost, 200)
    posterior, rule = quietly(sampler.surrogate), quietly(sampler.quadrature_points, 4)
    assert sampler.stop_reason == "converged"
    assert target.distance(posterior.logpdf) <= 0.05
    assert posterior.log_evidence == pytest.approx(target.log_evidence, abs=0.1)
    assert (np.abs(rule.weights @ rule.points - posterior.mean) < 0.02 * posterior.sd).all()
    np.testing.assert_allclose(
        np.cov(rule.points.T, aweights=rule.weights, ddof=0),
        posterior.covariance.squeeze(),
        rtol=0.05,
    )
    if name == "periodicity":
        assert rule.weights[rule.points[:, 0] > 2.5].sum() == pytest.approx(0.1, abs=0.02)


@pytest.mark.slow
def test_ten_dimensions_converge():
    sampler = BossSampler([(-5, 5)] * 10, seed=0)
    while not sampler.converged:
        batch = sampler.ask(12)
        sampler.tell(batch, [bell(alpha * np.arange(1, 11)) for alpha in batch])
        assert sampler.n_evaluations < 200
    assert evidence(sampler) == pytest.approx(10 * LOG_ROOT_TWO_PI - np.log(3628800), abs=0.05)


@pytest.mark.parametrize("seed", range(3))
def test_a_gaussian_is_learnt_soon_after_its_quadratic_is_fixed(seed):
    covariance = 0.1 * (np.eye(3) + 4)
    truth = stats.multivariate_normal([1, 0, -1], covariance)
    posterior = quietly(explored([(-6, 6)] * 3, truth.logpdf, 15, seed).surrogate)
    np.testing.assert_allclose(posterior.covariance, covariance, rtol=0.05)
