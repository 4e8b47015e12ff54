"""Supports whose edge moves with the parameters, against sums over a grid."""

import numpy as np
import pytest
from scipy import special, stats

from boss_asktell import BossSampler, run

HEAT = stats.genextreme.rvs(0.3, 20, 2, size=60, random_state=np.random.default_rng(1))
LIVES = 10 + 30 * np.random.default_rng(2).weibull(2.0, 50)


def extremes(a):
    return stats.genextreme.logpdf(HEAT, -a[..., 2:], a[..., :1], a[..., 1:2]).sum(axis=-1)


def weibull_by_median(a):
    median, scale, k = a[..., :1], a[..., 1:2], a[..., 2:]
    start = median - scale * np.log(2) ** (1 / k)
    return stats.weibull_min.logpdf(LIVES, k, start, scale).sum(axis=-1)


def in_a_ball(a):
    return np.where((a**2).sum(axis=-1) < 1, -((a - 0.55) ** 2).sum(axis=-1) / 0.1, -np.inf)


def on_a_grid(box, side=64):
    axes = [low + (high - low) * (np.arange(side) + 0.5) / side for low, high in box]
    return np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, len(box))


CASES = {
    "extremes": (extremes, [(17, 23), (0.8, 4), (-0.8, 0.4)]),
    "weibull": (weibull_by_median, [(25, 45), (15, 60), (1, 4.5)]),
    "ball": (in_a_ball, [(-0.6, 1.2)] * 3),
}


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES)
def test_a_run_stops_rightly_beside_a_curved_edge(case):
    logpost, box = CASES[case]
    posterior = run(BossSampler(box, seed=0), lambda a: float(logpost(a)), 140).surrogate()
    assert posterior.diagnostics.converged
    exact = logpost(grid := on_a_grid(box))
    gaps = special.softmax(exact) - special.softmax(posterior.logpdf(grid))
    assert np.abs(gaps).sum() / 2 < 0.05
    evidence = special.logsumexp(exact) + np.log(np.prod(np.diff(box)) / len(grid))
    assert posterior.log_evidence == pytest.approx(evidence, abs=0.1)


@pytest.mark.slow
def test_a_saved_run_goes_on_alike_beside_an_edge(tmp_path):
    logpost, box = CASES["extremes"]
    sampler = BossSampler(box, seed=0)
    for _ in range(32):
        sampler.tell(alpha := sampler.ask(), logpost(alpha))
    assert "edge" in sampler._state.warm_start
    sampler.ask()
    sampler.save(tmp_path / "run.json")
    np.testing.assert_array_equal(BossSampler.load(tmp_path / "run.json").ask(2), sampler.ask(2))


@pytest.mark.slow
def test_gradients_hold_beside_an_edge():
    """x^2 + y^2 is Beta(1, 3) for a density (1 - x^2 - y^2)^2, whose integral is pi / 3."""

    def logpost(a):
        room = 1 - a @ a
        return (2 * np.log(room), -4 * a / room) if room > 0 else (-np.inf, None)

    posterior = run(BossSampler([(-1.2, 1.5)] * 2, seed=0), logpost, 150, gradient=True).surrogate()
    assert posterior.diagnostics.converged
    assert posterior.log_evidence == pytest.approx(np.log(np.pi / 3), abs=0.05)
    assert posterior.sd == pytest.approx([8**-0.5] * 2, rel=0.05)
