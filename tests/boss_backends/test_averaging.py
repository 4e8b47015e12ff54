import numpy as np
import pytest
from scipy import special, stats

from boss_asktell import BossSampler, QuadratureRule, run
from boss_backends import LaplaceBackend, average_draws, average_summaries
from boss_backends.lgm import IWP, LGM, Fixed, Gaussian, Intercept

RULE = QuadratureRule([-1.0, 2.0], [0.25, 0.75])
X = np.linspace(0, 4, 40)
Y = 2 * np.exp(-0.8 * X) + np.random.default_rng(0).normal(0, 0.2, 40)


def test_the_averaged_fit_agrees_with_a_brute_force_grid():
    backend = LaplaceBackend(
        lambda a: LGM(Gaussian(Y), {"decay": Fixed(np.exp(-a[0] * X), 10)}),
        log_prior=stats.expon.logpdf,
        k=7,
    )
    sampler = run(BossSampler([(0.1, 3)], seed=0), backend, 40)
    fit, new = backend.average(sampler.quadrature_points(5)), np.array([0.3, 2.0, 6.0])

    rate, sd = (
        g.ravel() for g in np.meshgrid(np.linspace(0.1, 3, 581), np.linspace(0.05, 0.5, 181))
    )
    column = np.exp(-np.outer(rate, X))
    variance = 1 / (0.1 + (column**2).sum(axis=1) / sd**2)
    slope = variance * (column @ Y) / sd**2
    log_joint = (
        (np.log(variance / 10) + slope**2 / variance - Y @ Y / sd**2) / 2
        - 40 * np.log(sd)
        - rate
        - np.log(2) * sd
    )
    evidence = (
        special.logsumexp(log_joint) + np.log(np.log(2) * 0.005 * 0.0025) - 20 * np.log(2 * np.pi)
    )
    weights, shape = special.softmax(log_joint), np.exp(-np.outer(rate, new))
    means, sds = slope[:, None] * shape, np.sqrt(variance)[:, None] * shape

    curve = fit.effect("decay", at=lambda a: np.exp(-a[0] * new))
    assert sampler.surrogate().log_evidence == pytest.approx(evidence, abs=0.01)
    np.testing.assert_allclose(curve.mean, weights @ means, rtol=0.005)
    np.testing.assert_allclose(
        curve.sd**2, weights @ (means**2 + sds**2) - (weights @ means) ** 2, rtol=0.02
    )
    assert (weights @ stats.norm.cdf(curve.quantile(0.9), means, sds))[0] == pytest.approx(
        0.9, abs=0.005
    )
    assert fit.coefficients("decay").mean[0] == pytest.approx(weights @ slope, rel=0.002)
    assert fit.hyperparameter("likelihood.sd").mean == pytest.approx(weights @ sd, rel=0.005)
    assert "averaged over 5" in fit.summary()


def test_bases_of_different_sizes_and_memory_maps_in_workers(tmp_path):
    np.save(tmp_path / "y.npy", Y)
    mapped = np.load(tmp_path / "y.npy", mmap_mode="r")
    backend = LaplaceBackend(
        lambda a: LGM(Gaussian(mapped), {"b": Intercept(), "f": IWP(X, knots=int(8 + 3 * a[0]))})
    )
    serial, parallel = (backend.average(RULE, n_jobs=n).effect("f", at=[1.0, 2.0]) for n in (1, 2))
    np.testing.assert_array_equal(parallel.quantile(0.3), serial.quantile(0.3))
    each = [backend.fit(alpha).effect("f", at=[1.0, 2.0]).mean for alpha in RULE.points]
    np.testing.assert_allclose(serial.mean, RULE.weights @ each, atol=0.01 * serial.sd.min())


def test_no_fit_is_made_where_the_prior_is_zero():
    assert LaplaceBackend(pytest.fail, log_prior=stats.uniform.logpdf)([2.0]) == -np.inf


def test_summaries_of_any_fitter():
    mixture = average_summaries(RULE, lambda a: ([a[0], 5], [0.5, 0]))
    np.testing.assert_allclose(
        [mixture.mean, mixture.sd], [[1.25, 5], [np.sqrt(0.25 + 9 * 3 / 16), 0]]
    )
    quantiles = mixture.quantile([0.1, 0.25, 0.6])
    np.testing.assert_allclose(
        stats.norm.cdf(quantiles[:, :1], [-1, 2], 0.5) @ RULE.weights, [0.1, 0.25, 0.6]
    )
    assert quantiles[:, 1].tolist() == [5, 5, 5]


def test_draws_of_any_fitter_stay_joint():
    draws = average_draws(
        RULE, lambda a: {"a": np.full(900, a[0]), "i": np.arange(900) + 1000 * a}, 1000, seed=0
    )
    assert np.mean(draws["a"] == 2) == 0.75
    np.testing.assert_array_equal(draws["i"] // 1000, draws["a"])
    assert len(set(draws["i"])) == 1000


@pytest.mark.parametrize(
    ("average", "function", "message"),
    [
        (average_summaries, lambda a: (np.nan, 1), "not finite at alpha"),
        (average_summaries, lambda a: (1, a[0]), "negative"),
        (average_draws, lambda a: np.ones((5, int(2 + a[0]))), "same quantities"),
    ],
)
def test_a_bad_node_is_named(average, function, message):
    with pytest.raises(ValueError, match=message):
        average(RULE, function)
