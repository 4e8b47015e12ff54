"""A marginal's density, its distribution function and its plots tell one story."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats

from boss_asktell import BossSampler, run
from boss_asktell._base.marginal import from_sample
from helpers import quietly


def assert_density_integrates_to_cdf(marginal, low, high):
    grid = np.linspace(low, high, 200_001)
    area = np.cumsum(marginal.pdf((grid[1:] + grid[:-1]) / 2) * np.diff(grid))
    np.testing.assert_allclose(area, marginal.cdf(grid[1:]) - marginal.cdf(low), atol=2e-3)


@settings(max_examples=15, derandomize=True, deadline=None)
@given(st.floats(0.01, 0.5), st.floats(6, 60), st.floats(0.05, 1), st.integers(0, 99))
def test_a_small_mode_is_kept_and_the_valley_before_it_is_empty(share, place, width, seed):
    z = np.random.default_rng(seed).normal(size=(2, 10_000))
    weights = np.repeat([1 - share, share], 10_000)
    marginal = from_sample(np.r_[z[0], place + width * z[1]], weights)
    assert_density_integrates_to_cdf(marginal, -6, place + 6)
    assert marginal.pdf(place) == pytest.approx(share * stats.norm.pdf(0, 0, width), rel=0.2)
    low, high = 4, max(place - 4 * width, 4)
    assert marginal.cdf(high) - marginal.cdf(low) < 5e-4
    levels = np.linspace(0.01, 0.99, 9)
    np.testing.assert_allclose(marginal.cdf(marginal.quantile(levels)), levels, atol=1e-9)


@pytest.mark.parametrize("seed", range(3))
def test_a_normal_sample_gives_a_smooth_bell(seed):
    marginal = from_sample(np.random.default_rng(seed).normal(size=5000), np.ones(5000))
    density = marginal.pdf(x := np.linspace(-2.5, 2.5, 400))
    np.testing.assert_allclose(density, stats.norm.pdf(x), atol=0.02)
    assert np.sum(np.diff(np.sign(np.diff(density))) < 0) == 1
    assert len(marginal.hdi()) == 1


def test_every_listed_mode_shows_in_the_marginal():
    centres, shares = np.array([[-3, 0, 1], [3, 1, -1]]), np.array([0.97, 0.03])

    def logpost(points):
        squares = ((np.asarray(points)[..., None, :] - centres) ** 2).sum(axis=-1)
        return special.logsumexp(-squares / 2 / 0.3**2, axis=-1, b=shares)

    posterior = run(BossSampler([(-6, 6)] * 3, seed=0, guide=logpost), logpost).surrogate()
    marginal, x = posterior.marginal(0), np.array([-3, 3])
    assert len(posterior.modes) == 2
    np.testing.assert_allclose(marginal.pdf(x), shares * stats.norm.pdf(0, 0, 0.3), rtol=0.2)
    assert marginal.cdf(1.5) - marginal.cdf(-1.5) < 1e-3
    assert_density_integrates_to_cdf(marginal, -6, 6)


def test_on_a_log_axis_the_diagonal_peaks_where_the_contours_do():
    from matplotlib.figure import Figure

    def logpost(a):
        return -np.sum(np.log(a) ** 2) / 2 - np.log(a).sum()  # two standard log-normals

    sampler = BossSampler({"a": (1e-3, 1e3), "b": (1e-3, 1e3)}, log_scale=["a", "b"], seed=0)
    figure = quietly(quietly(run, sampler, logpost, 30).surrogate).plot(figure=Figure())
    x, y = figure.axes[0].collections[0].get_paths()[0].vertices.T
    assert abs(np.log(x[np.argmax(y)])) < 0.25  # the density of a itself peaks at -1
