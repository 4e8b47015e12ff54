import pickle
import warnings

import attrs
import numpy as np
import pytest
from scipy import interpolate, stats

from boss_asktell import BossSampler, BossWarning, QuadratureRule
from helpers import LOG_ROOT_TWO_PI, bell, explored, quietly, step

MEAN = np.array([0.5, -1.0, 0.2])
COVARIANCE = np.array([[0.5, 0.3, 0], [0.3, 0.8, -0.2], [0, -0.2, 0.3]])


def two_bumps(a):
    return np.logaddexp(
        np.log(0.7) + stats.norm.logpdf(a[0], -2, 0.5),
        np.log(0.3) + stats.norm.logpdf(a[0], 2.5, 0.4),
    )


@pytest.fixture(scope="module", params=[1, 2, 3])
def gaussian(request):
    d = request.param
    truth = stats.multivariate_normal(MEAN[:d], COVARIANCE[:d, :d])
    return explored([(-6, 6)] * d, lambda a: truth.logpdf(a) + 7, 8 * d + 6), truth


@pytest.fixture(scope="module")
def bimodal():
    return explored({"x": (-5, 5)}, two_bumps, 40, thoroughness=0.3)


@pytest.mark.parametrize("method", ["grid", "importance", "aghq", "mcmc"])
def test_each_normalisation_gives_the_gaussians_closed_forms(gaussian, method):
    sampler, truth = gaussian
    posterior, sd = quietly(sampler.surrogate, method=method), np.sqrt(truth.cov.diagonal())
    slack = 0.03 if method == "mcmc" else 0.012
    assert posterior.log_evidence == pytest.approx(7, abs=slack / 2)
    np.testing.assert_allclose(posterior.mode, truth.mean, atol=1e-3)
    np.testing.assert_allclose(posterior.mean, truth.mean, atol=slack)
    np.testing.assert_allclose(posterior.covariance, truth.cov, atol=slack)
    np.testing.assert_allclose(
        posterior.interval(0.9),
        np.transpose(stats.norm.interval(0.9, truth.mean, sd)),
        atol=2 * slack,
    )
    marginal, x = posterior.marginal(0), np.linspace(-1, 2, 7)
    np.testing.assert_allclose(marginal.cdf(x), stats.norm.cdf(x, MEAN[0], sd[0]), atol=slack)
    np.testing.assert_allclose(marginal.pdf(x), stats.norm.pdf(x, MEAN[0], sd[0]), atol=0.03)
    np.testing.assert_allclose(
        marginal.hdi(0.9), [stats.norm.interval(0.9, MEAN[0], sd[0])], atol=0.1
    )


def test_density_gradient_and_draws(gaussian):
    sampler, truth = gaussian
    posterior, d = quietly(sampler.surrogate), truth.dim
    points = truth.rvs(5, random_state=0).reshape(5, d)
    np.testing.assert_allclose(posterior.logpdf(points), truth.logpdf(points), atol=5e-3)
    np.testing.assert_allclose(posterior.predict(points)[0], truth.logpdf(points) + 7, atol=5e-3)
    np.testing.assert_allclose(
        posterior.gradient(points), (truth.mean - points) @ np.linalg.inv(truth.cov), atol=5e-3
    )
    assert posterior.logpdf(np.full((1, d), 6.1)).tolist() == [-np.inf]
    draws = posterior.sample(3000, seed=1)
    np.testing.assert_array_equal(draws, posterior.sample(3000, seed=1))
    assert len(np.unique(draws, axis=0)) > 2990
    assert (
        stats.kstest(
            draws.sum(axis=1), stats.norm(truth.mean.sum(), np.sqrt(truth.cov.sum())).cdf
        ).pvalue
        > 0.01
    )


def test_a_snapshot_is_immutable_and_pickles_alone():
    sampler = explored([(-5, 5)], two_bumps, 10)
    posterior, x = quietly(sampler.surrogate), np.linspace(-5, 5, 9)
    before = posterior.logpdf(x)
    step(sampler, two_bumps, 2)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(posterior)).logpdf(x), before)
    with pytest.raises(attrs.exceptions.FrozenInstanceError):
        posterior.mean = 0
    with pytest.raises(ValueError, match="read-only"):
        posterior.mean[0] = 0


@pytest.mark.parametrize("d", [1, 2, 3])
def test_a_peak_a_thousandth_of_the_box_is_resolved(d):
    sampler = explored([(0, 1)] * d, lambda a: bell((a - 0.3137) / 2e-4), 12 * d + 3)
    posterior = quietly(sampler.surrogate)
    assert posterior.log_evidence == pytest.approx(d * (LOG_ROOT_TWO_PI + np.log(2e-4)), abs=0.02)
    np.testing.assert_allclose(posterior.sd, 2e-4, rtol=0.02)


def test_a_thin_diagonal_ridge_is_not_left_to_the_grid():
    truth = stats.multivariate_normal([0, 0], [[1, 0.999999], [0.999999, 1]])
    assert quietly(
        explored([(-6, 6)] * 2, truth.logpdf, 25).surrogate
    ).log_evidence == pytest.approx(0, abs=0.03)


def test_the_spline_is_the_natural_cubic(bimodal):
    posterior, order = bimodal.surrogate(interpolant="spline"), np.argsort(bimodal.history["x"])
    spline = interpolate.CubicSpline(
        bimodal.history["x"][order], bimodal.history["logpost"][order], bc_type="natural"
    )
    x = np.linspace(-3, 3, 11)
    np.testing.assert_allclose(posterior.logpdf(x) + posterior.log_evidence, spline(x), atol=1e-8)


def test_two_modes_in_the_interval_the_summary_and_the_rule(bimodal):
    posterior, rule = bimodal.surrogate(), bimodal.quadrature_points(3)
    assert len(posterior.marginal().hdi(0.9)) == 2
    assert "2 modes, with 70%, 30% of the mass" in posterior.summary()
    assert len(rule.weights) == 6
    assert rule.weights[rule.points[:, 0] > 0].sum() == pytest.approx(0.3, abs=0.005)
    assert rule.weights @ np.cos(rule.points[:, 0]) == pytest.approx(
        0.7 * np.cos(2) * np.exp(-0.125) + 0.3 * np.cos(2.5) * np.exp(-0.08), abs=0.005
    )
    with pytest.warns(BossWarning, match="2 modes"):
        bimodal.quadrature_points(3, method="aghq")
    with pytest.warns(BossWarning, match="2 modes"):
        bimodal.surrogate(method="aghq")


@pytest.mark.parametrize("k", [1, 2, 5])
def test_aghq_is_exact_for_a_gaussian_in_its_own_coordinates(k):
    from boss_asktell._base.peaks import Peak
    from boss_asktell._posterior.aghq import adaptive_rule

    truth = stats.multivariate_normal(MEAN[:2], COVARIANCE[:2, :2])

    def in_cube(u):
        return np.atleast_1d(truth.logpdf(np.log(u / (1 - u)))) - np.log(u * (1 - u)).sum(axis=1)

    log_masses = adaptive_rule(in_cube, Peak(np.array([0.5, 0.5]), 0.0, 0.1 * np.eye(2)), k)[1]
    assert np.exp(log_masses).sum() == pytest.approx(1, abs=1e-5)


@pytest.mark.parametrize(("method", "k"), [("moments", 2), ("moments", 4), ("aghq", 5)])
def test_rules_have_the_gaussians_moments(gaussian, method, k):
    sampler, truth = gaussian
    rule = quietly(sampler.quadrature_points, k, method=method)
    np.testing.assert_allclose(rule.weights @ rule.points, truth.mean, atol=0.01)
    np.testing.assert_allclose(
        np.cov(rule.points.T, aweights=rule.weights, ddof=0), truth.cov.squeeze(), atol=0.015
    )


def test_the_rule_grows_polynomially():
    sampler, points = (
        BossSampler([(-5, 5)] * 6, seed=0),
        np.random.default_rng(0).uniform(-4, 4, (50, 6)),
    )
    sampler.tell(points, [bell(a) for a in points])
    rule = quietly(sampler.quadrature_points, 4)
    assert len(rule.weights) <= 84
    np.testing.assert_allclose(
        np.cov(rule.points.T, aweights=rule.weights, ddof=0), np.eye(6), atol=0.03
    )


def test_a_doubtful_posterior_warns_and_a_sound_one_does_not(bimodal):
    with pytest.warns(BossWarning, match="has not converged"):
        explored([(-5, 5)], two_bumps, 5).surrogate()
    with warnings.catch_warnings(action="error"):
        bimodal.quadrature_points()


def test_bad_options_are_named(gaussian, bimodal):
    with pytest.raises(ValueError, match="method must be one of"):
        gaussian[0].surrogate(method="laplace")
    with pytest.raises(ValueError, match="q must lie"):
        bimodal.surrogate().quantile(95)
    with pytest.raises(ValueError, match="sum to 1"):
        QuadratureRule([1, 2], [1, 1])


@pytest.mark.parametrize(("d", "k"), [(1, 100), (3, 200)])
def test_a_spread_rule_follows_the_tails_in_every_direction(d, k):
    rule = quietly(explored([(-6, 7)] * d, bell, 8 * d).quadrature_points, k, method="spread")
    directions = np.random.default_rng(0).normal(size=(d, 20))
    along = rule.points @ (directions / np.linalg.norm(directions, axis=0))
    assert len(rule.weights) <= k
    np.testing.assert_allclose(rule.weights @ along**2, 1, atol=0.02)
    np.testing.assert_allclose(rule.weights @ (along > 1.96), 0.025, atol=0.013)
