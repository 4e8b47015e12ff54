import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from scipy.spatial.distance import pdist

from boss_asktell import BossSampler, BossWarning
from boss_asktell.testing import boxes
from helpers import bell, explored, quietly, step

BOX = {"a": (-5, 5), "b": (-4, 6)}
STRATEGIES = pytest.mark.parametrize("strategy", ["default", "paper"])


@pytest.mark.parametrize(
    ("bounds", "options", "message"),
    [
        ([(1, 0)], {}, "low < high"),
        ({"rate": (0, np.inf)}, {}, "'rate' must be finite"),
        ([(0, np.nan)], {}, "finite"),
        ([(0, 1)] * 21, {}, "1 to 20"),
        ([], {}, "one .low, high. pair"),
        ([(0, 1, 2)], {}, "one .low, high. pair"),
        ([(1e15, 1e15 + 1)], {}, "Subtract a constant"),
        ({"r": (0, 1)}, {"log_scale": ["r"]}, "positive bounds"),
        ({"r": (1, 2)}, {"log_scale": ["s"]}, "log_scale takes a name"),
        ([(0, 1)], {"strategy": "ucb"}, "strategy must be one of"),
        ([(0, 1)], {"seed": -1}, "seed"),
        ([(0, 1)], {"tolerance": 0}, "tolerance"),
        ([(0, 1)], {"initial_points": [2]}, "initial_points must lie in the box"),
    ],
)
def test_bad_settings_are_named(bounds, options, message):
    with pytest.raises(ValueError, match=message):
        BossSampler(bounds, **options)


@pytest.mark.parametrize(
    ("alpha", "logpost", "options", "message"),
    [
        ([[0, 0], [1, 1]], [0, np.inf], {}, r"\+inf"),
        ([[0, 0], [1, 7]], [0, 0], {}, "outside the box"),
        ([[0, 0], [1, np.inf]], [0, 0], {}, "outside the box"),
        ([[0, 0], [1, np.nan]], [0, 0], {}, "NaN"),
        ([[0, 0], [1, 1]], [0], {}, "one value for each"),
        ([0, 0, 0], 0, {}, "alpha must have shape"),
        ([0, 0], None, {}, "logpost must be real numbers"),
        ({"a": 0, "c": 0}, 0, {}, "parameters are"),
        ([0, 0], 0, {"noise_sd": -1}, "noise_sd"),
        ([0, 0], 0, {"extras": {"f": print}}, "extras may hold"),
        ([0, 0], 0, {"extras": {"big": np.ones(20_001)}}, "extras exceed"),
    ],
)
def test_a_bad_tell_changes_nothing(alpha, logpost, options, message):
    sampler = BossSampler(BOX, seed=0, initial_points=[[0, 0]])
    sampler.ask()
    before = pickle.dumps(sampler)
    with pytest.raises(ValueError, match=message):
        sampler.tell(alpha, logpost, **options)
    assert pickle.dumps(sampler) == before


def test_too_little_data_is_refused():
    sampler = explored(BOX, bell, 2)
    assert not sampler.converged
    for method in (sampler.surrogate, sampler.quadrature_points):
        with pytest.raises(ValueError, match="at least 3 evaluations"):
            method()


@STRATEGIES
@pytest.mark.parametrize("d", [1, 2, 10])
def test_batches_are_distinct_and_told_in_any_order(strategy, d):
    sampler = BossSampler([(-5, 5)] * d, seed=1, strategy=strategy)
    first = sampler.ask(2 * d + 6)
    sampler.tell(first[::-1], [bell(a) for a in first[::-1]])
    batch = np.vstack([sampler.ask(3), sampler.ask()])
    assert batch.shape == (4, d)
    np.testing.assert_array_equal(sampler.pending, batch)
    assert pdist(batch).min() > 1e-3


@given(boxes(4))
def test_every_ask_can_be_told_after_a_trip_through_text(bounds):
    sampler = BossSampler(bounds, seed=0, strategy="paper")
    asks = sampler.ask(5)
    sampler.tell([[float(f"{x:.7g}") for x in alpha] for alpha in asks], np.arange(5.0))
    assert (sampler.n_evaluations, len(sampler.pending)) == (5, 0)


def test_a_rounded_bound_is_clipped_and_counts_once():
    sampler = BossSampler([(1 / 3, 2 / 3)], strategy="paper")
    asks = sampler.ask(5).round(4)
    for _ in range(2):
        sampler.tell(asks, -asks[:, 0])
    assert sampler.n_evaluations == 5
    assert sampler.history["alpha"][[0, -1]].tolist() == [1 / 3, 2 / 3]


def test_a_replayed_result_does_not_clear_a_pending_neighbour():
    sampler = BossSampler([(0, 10)], initial_points=[5.0, 5.01])
    sampler.ask(2)
    sampler.tell([5.0, 5.0], [-1, -1])
    assert sampler.pending.tolist() == [[5.01]]


def test_a_flat_grid_is_kept_whole():
    sampler = BossSampler([(0, 10)])
    sampler.tell(np.arange(201) / 20, np.zeros(201))
    assert sampler.n_evaluations == 201


def test_the_rule_for_conflicts():
    sampler = BossSampler([(0, 1)])
    sampler.tell(0.123456789, -1.23456789)
    sampler.tell(0.1234568, -1.234568)
    assert sampler.n_evaluations == 1
    with pytest.warns(BossWarning, match="replaces"):
        sampler.tell(0.123456789, -2)
    with pytest.warns(BossWarning, match="keeps its value"):
        sampler.tell(0.123456789, np.nan)
    sampler.tell([0.5, 0.5], [1, 2], noise_sd=0.5)
    assert sampler.history["logpost"].tolist() == [-2, 1, 2]


def test_failures_are_apart_from_zero_density_and_can_be_retried():
    sampler = BossSampler([(0, 1)], seed=0)
    a, b, c = sampler.ask(3)
    sampler.tell([a, b], [np.nan, -np.inf])
    sampler.fail(c, "out of memory")
    assert sampler.n_evaluations == 1
    assert sampler.history["message"] == ["", "", "out of memory"]
    np.testing.assert_array_equal(sampler.retry_failed(), [a, c])
    sampler.tell(a, -1.0)
    assert sampler.history["attempts"].tolist() == [2, 1, 1]
    np.testing.assert_array_equal(sampler.pending, [c])


def test_give_up():
    sampler = BossSampler(BOX, seed=0)
    a, b = sampler.ask(2)
    sampler.give_up(a)
    with pytest.raises(ValueError, match="not pending"):
        sampler.give_up([b, a])
    np.testing.assert_array_equal(sampler.pending, [b])


def test_tell_takes_what_users_hold():
    sampler = BossSampler(BOX)
    sampler.tell({"b": 1, "a": 0}, np.float32(-1))
    sampler.tell(pd.Series({"b": 2, "a": 0}), np.array([-2]))
    frame = pd.DataFrame(
        {"b": [3, 4], "note": ["x", "y"], "a": [0, 0], "f": pd.array([-3, None], dtype="Int64")}
    )
    sampler.tell(frame, frame.f, extras=[{"a": np.int64(1)}, {"v": np.arange(2)}])
    history = pd.DataFrame(sampler.history)
    assert history.b.tolist() == [1, 2, 3, 4]
    assert history.failed.tolist() == [False, False, False, True]
    assert (history.a_[2], history.v[3]) == (1, [0, 1])


def test_a_warm_start_skips_the_starting_design():
    sampler, grid = BossSampler([(-50, 50)], seed=0), np.linspace(-45, 45, 6)
    sampler.tell(grid, -(np.abs(grid - 20) ** 1.5))
    assert abs(sampler.ask()[0] - 20) < 15


def test_a_fine_old_grid_has_converged_in_whatever_order_it_is_told():
    sampler, grid = BossSampler([(0, 10)], seed=0), np.linspace(0, 10, 60)
    sampler.tell(grid, grid * np.sin(grid))
    assert sampler.converged


@STRATEGIES
def test_looking_changes_no_ask_and_no_global_generator(strategy):
    def wavy(a):
        return bell(a) + np.sin(3 * a[0])

    before = np.random.get_state()[1].copy()  # noqa: NPY002
    watched, left = (explored([(-5, 5)], wavy, 6, strategy=strategy) for _ in range(2))
    for _ in range(5):
        quietly(watched.quadrature_points, 2)
        quietly(watched.surrogate).sample(5)
        watched.summary()
        np.testing.assert_array_equal(step(watched, wavy, 1), step(left, wavy, 1))
    np.testing.assert_array_equal(np.random.get_state()[1], before)  # noqa: NPY002


def test_the_order_of_tells_does_not_matter():
    points = np.random.default_rng(0).uniform(-4, 4, (20, 2))
    evidences = []
    for order in (points, points[::-1]):
        sampler = BossSampler(BOX, seed=0)
        sampler.tell(order, [bell(a) + np.sin(a[0]) for a in order])
        evidences.append(quietly(sampler.surrogate).log_evidence)
    assert evidences[0] == evidences[1]


def test_the_limit_on_points_is_stated():
    sampler = BossSampler([(0, 1)])
    with pytest.raises(ValueError, match="at most 2,000"):
        sampler.tell(np.linspace(0, 1, 2001), np.arange(2001))
    assert sampler.n_evaluations == 0


def test_widen_refuses_to_narrow():
    with pytest.raises(ValueError, match="must contain the present box"):
        BossSampler(BOX).widen({"a": (0, 9)})
