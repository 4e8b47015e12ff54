import numpy as np
import pytest
from scipy import integrate, stats

from boss_asktell import BossSampler, paper
from boss_asktell.paper import Candidates, PaperStrategy
from helpers import LOG_ROOT_TWO_PI, bell, explored, quietly, step


def test_starting_points_are_equally_spaced_or_the_users():
    assert BossSampler([(2, 6)], strategy="paper").ask(5).ravel().tolist() == [2, 3, 4, 5, 6]
    assert BossSampler([(0, 10)], strategy="paper", n_initial=3).ask(3).ravel().tolist() == [
        0,
        5,
        10,
    ]
    assert BossSampler([(0, 10)], strategy="paper", initial_points=[7, 1]).ask(
        2
    ).ravel().tolist() == [7, 1]


def test_the_next_point_maximises_the_papers_bound():
    x = np.linspace(0, 10, 5)
    y = x * np.sin(x)
    sampler = explored([(0, 10)], lambda a: a[0] * np.sin(a[0]), 5, strategy="paper")
    grid = np.linspace(0, 10, 20001)
    cross, own = (y.var() * np.exp(-((v[:, None] - x) ** 2) / 2) for v in (grid, x))
    solved = np.linalg.solve(own + 1e-6 * np.eye(5), cross.T)
    mean, sd = y.mean() + (y - y.mean()) @ solved, np.sqrt(y.var() - (cross.T * solved).sum(axis=0))
    np.testing.assert_allclose(quietly(sampler.surrogate).predict(grid), [mean, sd], atol=1e-5)
    bound = mean + np.sqrt(2 * np.log(25 * np.pi**2 / 0.06)) * sd
    assert sampler.ask()[0] == pytest.approx(grid[bound.argmax()], abs=5e-3)


def test_hyperparameters_change_only_at_each_refit():
    sampler, lengths = explored([(0, 10)], lambda a: np.sin(a[0]), 9, strategy="paper"), []
    for _ in range(12):
        lengths.append(
            (
                sampler._analysis.surrogate.surface.length,
                sampler._analysis.surrogate.surface.amplitude,
            )
        )
        step(sampler, lambda a: np.sin(a[0]), 1)
    assert len(set(lengths[1:11])) == 1
    assert lengths[0] != lengths[1] != lengths[11]


def test_expected_improvement_is_the_integral():
    candidates = Candidates(mean=np.array([-0.7]), sd=np.array([1.3]), t=1, delta=0.01, draw=None)
    expected = integrate.quad(lambda f: f * stats.norm.pdf(f, -0.7, 1.3), 0, np.inf)[0]
    assert paper.expected_improvement(candidates)[0] == pytest.approx(expected)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"acquisition": paper.expected_improvement},
        {"acquisition": paper.thompson_sampling},
        {"acquisition": lambda c: c.sd},
        {"kernel": paper.matern52, "refit_every": 5, "nugget": 1e-8},
    ],
)
def test_each_option_finds_a_gaussian(options):
    sampler = explored([(-4, 5)], bell, 12, strategy=PaperStrategy(**options))
    assert quietly(sampler.surrogate).log_evidence == pytest.approx(LOG_ROOT_TWO_PI, abs=0.03)


def test_a_bad_acquisition_is_named_and_asks_nothing():
    sampler = explored([(-4, 5)], bell, 5, strategy=PaperStrategy(acquisition=lambda c: 1.0))
    with pytest.raises(ValueError, match="acquisition must return"):
        sampler.ask(2)
    assert not len(sampler.pending)
