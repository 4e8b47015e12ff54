"""A guide saves evaluations, and a bad one costs no truth. All against closed forms and sums."""

import pickle

import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy import special, stats

import guides
from boss_asktell import BossSampler, BossWarning, run
from helpers import quietly, slow, step

BANANA = [(-4, 4), (-3, 10)]


def banana(x):
    return -0.5 * x[:, 0] ** 2 - 2 * (x[:, 1] - 0.6 * x[:, 0] ** 2) ** 2


def twins(x):
    return np.logaddexp(stats.norm.logpdf(x[:, 0], -3, 0.4), stats.norm.logpdf(x[:, 0], 4, 0.5))


def comb(x):
    """3,000 lobes, of which a few dozen matter."""
    return 8 * np.cos(6000 * np.pi * x[:, 0]) + 9 * np.exp(-(((x[:, 0] - 0.3) / 0.004) ** 2))


def guided(bounds, truth, guide, budget=200, batch=1, **options):
    sampler = BossSampler(bounds, seed=0, guide=guide, **options)
    while not sampler.converged and sampler.n_evaluations < budget:
        points = quietly(sampler.ask, batch)
        sampler.tell(points, truth(points))
    assert sampler.converged
    return sampler


def assert_right(sampler, bounds, truth, side=400):
    axes = [np.linspace(*ends, 2 * side + 1)[1::2] for ends in bounds]
    grid = np.stack(np.meshgrid(*axes), -1).reshape(-1, len(bounds))
    volume, posterior = np.prod(np.ptp(bounds, axis=1)) / len(grid), quietly(sampler.surrogate)
    exact = special.softmax(truth(grid))
    assert np.abs(np.exp(posterior.logpdf(grid)) * volume - exact).sum() / 2 < 0.05
    assert posterior.log_evidence == pytest.approx(
        special.logsumexp(truth(grid)) + np.log(volume), abs=0.1
    )
    assert (np.abs(posterior.mean - exact @ grid) < 0.06 * posterior.sd).all()
    return posterior


@pytest.mark.parametrize(
    ("guide", "most"),
    [
        (lambda x: banana(x) + 70, 15),
        (lambda x: 0.4 * banana(x), 15),
        (lambda x: 2.5 * banana(x), 20),
        (lambda x: 0.8 * banana(x - [0.5, 0.4]), 25),
        (lambda x: banana(x) + 0.4 * np.sin(x[:, 0] + x[:, 1] / 2), 45),
    ],
)
@pytest.mark.parametrize("batch", [1, 4])
def test_a_flat_sharp_shifted_or_bent_guide_is_corrected(guide, most, batch):
    sampler = guided(BANANA, banana, guide, batch=batch)
    assert sampler.n_evaluations <= most + 2 * batch
    assert assert_right(sampler, BANANA, banana).warnings == ()


def test_a_smooth_guide_needs_few_values_and_none_outside_the_box():
    seen = []
    guided(
        [(-9, 9)], lambda x: -(x[:, 0] ** 2), lambda x: seen.append(x) or -((x[:, 0] - 0.3) ** 2)
    )
    assert len(np.vstack(seen)) < 10_000
    assert np.abs(np.vstack(seen)).max() <= 9


def test_thousands_of_lobes_and_their_rule():
    sampler = guided([(0, 1)], comb, lambda x: 0.9 * comb(x))
    posterior = assert_right(sampler, [(0, 1)], comb, side=10**6)
    rule = sampler.quadrature_points(3)
    assert sampler.n_evaluations < 25
    assert rule.weights @ rule.points == pytest.approx(posterior.mean, abs=0.02 * posterior.sd[0])
    assert (rule.weights @ np.cos(6000 * np.pi * rule.points)).item() == pytest.approx(
        special.i1(8) / special.i0(8), abs=0.03
    )
    assert "lesser ones hold" in posterior.summary()
    assert posterior.plot(figure=Figure()).axes[0].get_ylabel() == "mass"


@pytest.mark.parametrize(
    ("guide", "fault"),
    [
        (lambda x: np.zeros(len(x)), "is constant"),
        (lambda x: np.where(x[:, 0] > 0, np.nan, twins(x)), "is NaN"),
        (lambda x: 1.0, "returned shape"),
        (lambda x: 1 / 0, "raised ZeroDivisionError"),
        (lambda x: np.random.default_rng().normal(twins(x), 0.005), "different values"),
        (lambda x: -twins(x), "does not rise and fall|far off|lacks a hill"),
        (lambda x: stats.norm.logpdf(x[:, 0], -3, 0.4), "lacks a hill|far off|does not rise"),
        (lambda x: np.where(x[:, 0] < 0, twins(x), -np.inf), "lacks a hill"),
        (
            lambda x: twins(x) - 40 * special.expit(5 * x[:, 0]),
            "lacks a hill|far off|does not rise",
        ),
    ],
)
def test_a_bad_guide_is_dropped_with_a_reason_and_costs_no_truth(guide, fault):
    sampler = BossSampler([(-10, 10)], seed=0, guide=guide)
    with pytest.warns(BossWarning, match=f"The guide .*({fault})"):
        run(sampler, lambda alpha: twins(alpha[None])[0], 200)
    assert sampler.converged
    assert "dropped" in assert_right(sampler, [(-10, 10)], twins, 4000).warnings[0]


def test_an_error_at_a_lesser_peak_is_learnt():
    sampler = guided([(-10, 10)], twins, lambda x: twins(x) - 3 * special.expit(5 * x[:, 0]))
    assert assert_right(sampler, [(-10, 10)], twins, 4000).modes[1][1] == pytest.approx(
        0.5, abs=0.03
    )


def test_every_kind_of_parameter():
    def truth(x):
        count, scale, angle, far = x.T
        return (
            stats.poisson.logpmf(count, 4)
            + stats.lognorm.logpdf(scale, 0.5)
            + stats.vonmises.logpdf(angle, 9)
            + stats.norm.logpdf(far, 40, 2)
        )

    sampler = guided(
        {"count": (0, 30), "scale": (0.01, 100), "angle": (0, 2 * np.pi), "far": (-np.inf, np.inf)},
        truth,
        lambda x: 0.8 * truth(x),
        integer="count",
        log_scale="scale",
        periodic="angle",
        plausible={"far": (0, 1)},
        hard_bounds={"count": "lower"},
    )
    posterior = sampler.surrogate()
    assert posterior.log_evidence == pytest.approx(0, abs=0.03)
    assert posterior.mean[[0, 1, 3]] == pytest.approx([4, np.exp(0.125), 40], abs=0.06)
    assert np.cos(posterior.mean[2]) > 0.999
    assert len(posterior.modes) == 1
    assert sampler.n_evaluations < 30
    assert not (sampler.quadrature_points().points[:, 0] % 1).any()


def test_last_months_posterior_noise_and_a_wider_box():
    earlier = guided(BANANA, banana, banana).surrogate()
    rng, sampler = (
        np.random.default_rng(0),
        BossSampler(BANANA, seed=1, guide=earlier.logpdf, tolerance=0.1),
    )
    run(sampler, lambda alpha: rng.normal(1.2 * banana(alpha[None])[0], 0.1), noise_sd=0.1)
    assert sampler.surrogate().sd[0] == pytest.approx(1.2**-0.5, abs=0.05)
    narrow = guided([(-4, 0), (-3, 10)], banana, banana)
    narrow.widen({"alpha0": (-4, 4)})
    assert_right(run(narrow, lambda alpha: banana(alpha[None])[0]), BANANA, banana)


def test_resuming_is_exact_with_the_guide_and_is_said_without(tmp_path):
    def guide(x):
        return 0.8 * banana(x - 0.3)

    def truth(alpha):
        return banana(alpha[None])[0]

    sampler = BossSampler(BANANA, seed=0, guide=guide)
    step(sampler, truth, 12)
    sampler.save(path := tmp_path / "run.json")
    others = BossSampler.load(path, guide=guide), pickle.loads(pickle.dumps(sampler))
    expected = step(sampler, truth, 5)
    for other in others:
        np.testing.assert_array_equal(step(other, truth, 5), expected)
    posterior = quietly(sampler.surrogate)
    assert pickle.loads(pickle.dumps(posterior)).log_evidence == posterior.log_evidence
    with pytest.warns(BossWarning, match=r"made with a guide.*load\(path, guide="):
        bare = BossSampler.load(path)
    assert bare.n_evaluations == 12
    assert "made with a guide" in quietly(bare.surrogate).warnings[0]


@pytest.mark.parametrize(
    "name", ["boxbod", "mgh10", slow("kilpisjarvi"), slow("mgh09"), slow("gauss3")]
)
def test_real_posteriors_with_a_guide_that_is_flat_and_off(real, name):
    target = real[name]
    shift, (low, high) = target.draws.std(axis=0) / 2, np.transpose(target.bounds)
    sampler = guided(
        target.bounds, target._values, lambda x: 0.8 * target._values((x - shift).clip(low, high))
    )
    assert target.distance(quietly(sampler.surrogate).logpdf) < 0.05


@pytest.mark.slow
def test_a_peak_that_the_report_would_find_is_tested_before_the_stop(shared):
    """After this guide is dropped, a GP raises a false peak beside a lesser summit."""
    found = guides.stop("rat43", -1)
    assert found["marks"] == " dropped"
    assert found["distance"] < 0.05


def test_a_guide_that_is_shifted_across_a_thin_ridge_leads_straight_to_it():
    def logposts(points):
        a, b = np.atleast_2d(points).T
        return -(((a + b) / 0.01) ** 2 + (a - b) ** 2) / 2

    sampler = BossSampler([(-9, 9)] * 2, seed=0, guide=lambda p: 0.8 * logposts(p - 0.3))
    while not sampler.converged and sampler.n_evaluations < 40:
        sampler.tell(alpha := sampler.ask(), logposts(alpha)[0])
    assert sampler.converged
    assert sampler.surrogate().log_evidence == pytest.approx(np.log(np.pi * 0.01), abs=0.1)
