import attrs
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, stats

from boss_asktell import BossSampler
from boss_asktell._base.gaussian_process import ConditionedGP, after_observing
from boss_asktell._surrogate.model import FAMILIES, Model
from boss_asktell._surrogate.prior import Hyperprior
from boss_asktell._surrogate.settings import Chart, Settings
from boss_asktell._surrogate.support import Support
from boss_asktell._surrogate.warps import warp_depths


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
    fit = ConditionedGP.fit(kernel[3:, 3:], basis[3:], sd, z)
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
@pytest.mark.parametrize(("share_known", "has_luck"), [(0, False), (0.6, False), (0, True)])
def test_the_likelihoods_gradient_agrees_with_differences(share_known, has_luck, family):
    rng = np.random.default_rng(1)
    x = rng.random((25, 3))
    y = -300 * ((x - 0.4) ** 2).sum(axis=1) ** 1.5
    sampler = BossSampler([(0, 1)] * 3)
    sampler.tell(x, y, noise_sd=0.3)
    slopes = -900 * np.linalg.norm(x - 0.4, axis=1, keepdims=True) * (x - 0.4)
    slopes[rng.random(x.shape) >= share_known] = np.nan
    data = sampler._state.observations(sampler._analysis.window, slopes)
    data = attrs.evolve(data, luck=rng.normal(0, 0.3, 25) if has_luck else None)
    centre = Hyperprior.of(family, data).centre
    start = Settings.of(centre + rng.uniform(0.1, 0.5, len(centre)), 3)
    start = attrs.evolve(start, noise=-1, fade=5, stretch=4, knee=5)
    chart = Chart(x[0], np.eye(3) + rng.normal(0, 0.2, (3, 3)), 20.0)
    numeric = optimize.approx_fprime(
        start.vector(), lambda p: Model(family, Settings.of(p, 3), chart, data).log_likelihood, 1e-6
    )
    model = Model(family, start, chart, data)
    value, gradient = model.log_likelihood_and_gradient()
    assert value == pytest.approx(model.log_likelihood)
    np.testing.assert_allclose(gradient.vector(), numeric, atol=1e-3, rtol=1e-4)


@given(st.floats(-5, 1e4), st.floats(1.5, 1e3), st.floats(5, 1e3))
def test_the_warp_of_values_has_its_inverse_and_its_slope(depth, stretch, knee):
    warped, log_slope = warp_depths(np.array([depth, depth + 1e-5]), stretch, knee)
    assert warp_depths(warped[0], knee, stretch)[0] == pytest.approx(depth, abs=1e-9, rel=1e-9)
    assert np.diff(warped)[0] / 1e-5 == pytest.approx(np.exp(log_slope[0]), rel=1e-3)


def test_the_warp_of_values_makes_a_student_t_a_parabola():
    x = np.linspace(-30, 30, 9)
    depths = stats.t.logpdf(0, 5) - stats.t.logpdf(x, 5)
    np.testing.assert_allclose(warp_depths(depths, 3, 1e15)[0], 0.6 * x**2)


def test_a_straight_edge_is_pinned_down_and_a_round_one_is_still_drawn():
    points, fresh = np.random.default_rng(0).random((2, 300, 3))
    for rule, slack in (
        (lambda x: x[:, 0] + x[:, 1] < 1.1, 0.02),
        (lambda x: np.linalg.norm(x - 0.5, axis=1) < 0.45, 0.1),
    ):
        support = Support(points[rule(points)], points[~rule(points)])
        assert np.mean(support.contains(fresh) != rule(fresh)) < slack
        assert np.abs(support.chance(fresh) - rule(fresh)).mean() < 2 * slack
