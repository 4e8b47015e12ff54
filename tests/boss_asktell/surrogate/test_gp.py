import attrs
import numpy as np
import pytest
from scipy import optimize, stats

from boss_asktell._history.observations import Observations
from boss_asktell._surrogate.fitting import Prior
from boss_asktell._surrogate.model import FAMILIES, Model
from boss_asktell._surrogate.regression import Regression, after_observing


def test_regression_agrees_with_plain_gaussian_conditioning():
    rng = np.random.default_rng(0)
    root, basis, sd, z = (
        rng.normal(size=(9, 9)),
        rng.normal(size=(9, 3)),
        np.array([1, 2, 3.0]),
        rng.normal(size=6),
    )
    kernel = root @ root.T
    joint = kernel + basis * sd**2 @ basis.T
    fit = Regression.fit(kernel[3:, 3:], basis[3:], sd, z)
    gain = joint[:3, 3:] @ np.linalg.inv(joint[3:, 3:])
    covariance = joint[:3, :3] - gain @ joint[3:, :3]
    np.testing.assert_allclose(fit.mean(kernel[:3, 3:], basis[:3]), gain @ z)
    np.testing.assert_allclose(
        fit.covariance(kernel[:3, 3:], basis[:3], kernel[:3, :3]), covariance
    )
    np.testing.assert_allclose(after_observing(joint, np.zeros(6)), covariance)
    expected = stats.multivariate_normal(cov=joint[3:, 3:]).logpdf(z)
    assert fit.log_likelihood - 3 * np.log(2 * np.pi) == pytest.approx(expected)


@pytest.mark.parametrize("family", FAMILIES, ids=lambda family: family.name)
def test_the_likelihoods_gradient_agrees_with_differences(family):
    rng = np.random.default_rng(1)
    x = rng.random((25, 3))
    y = -300 * ((x - 0.4) ** 2).sum(axis=1) ** 1.5
    data = Observations(
        x, y - y.max(), np.full(25, 0.3), np.arange(25), np.arange(25), 0.0, x[:0], x[:0]
    )
    start = Prior.of(data).centre + rng.normal(0, 0.3, 13)
    start[2:4] = -1, 5
    model = Model(family, start, data)
    numeric = optimize.approx_fprime(
        start, lambda p: attrs.evolve(model, parameters=p).log_likelihood, 1e-6
    )
    value, gradient = model.log_likelihood_and_gradient()
    assert value == pytest.approx(model.log_likelihood)
    np.testing.assert_allclose(gradient, numeric, atol=1e-3)
