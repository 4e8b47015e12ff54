import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from boss_asktell import BossSampler, BossWarning, run
from helpers import bell, explored, fresh, quietly, slow, spend

pytestmark = pytest.mark.filterwarnings("error::boss_asktell.BossWarning")
BOX = [(-8, 9), (-9, 8)]


def skewed(alpha):
    return float(stats.skewnorm.logpdf(alpha[0], 1.5) + stats.norm.logpdf(alpha[1], 0.5 * alpha[0]))


@pytest.fixture(scope="module")
def saved():
    return pickle.dumps(run(BossSampler(BOX, seed=0), bell))


@pytest.fixture
def done(saved):
    return pickle.loads(saved)


def test_another_prior_costs_little_and_is_exact(done):
    def ratio(alphas):
        return stats.norm.logpdf(alphas[:, 0], 2, 1)

    before = done.history
    other = run(done.reweighted(ratio), lambda a: bell(a) + ratio(a[None])[0])
    assert other.n_evaluations <= done.n_evaluations + 10
    assert (posterior := other.surrogate()).mean == pytest.approx([1, 0], abs=0.03)
    exact = np.log(2 * np.pi) + stats.norm.logpdf(2, 0, 2**0.5)
    assert posterior.log_evidence == pytest.approx(exact, abs=0.03)
    np.testing.assert_equal(done.history, before)


@pytest.mark.slow
def test_a_prior_that_lifts_dismissed_ground_reopens_the_search(done):
    def ratio(alphas):  # it raises a second mode, at (5, 5), to the first's height
        lifted = -(((alphas - 5) / 0.7) ** 2).sum(axis=1) / 2 + (alphas**2).sum(axis=1) / 2
        return np.logaddexp(0, lifted)

    other = done.reweighted(ratio)
    assert not other.converged
    modes = run(other, lambda a: bell(a) + ratio(a[None])[0], 400).surrogate().modes
    assert [mass for _, mass in modes] == pytest.approx([1 / 1.49, 0.49 / 1.49], abs=0.03)


@given(st.floats(-1e3, 1e3), st.floats(-2, 2))
def test_a_ratio_is_added_to_every_value_and_gradient(level, slope):
    sampler = fresh()
    sampler.tell([1, 2, 3, 4], [-1, -np.inf, np.nan, -4], gradient=[-1, None, None, 2])
    sampler.ask()
    other = sampler.reweighted(lambda a: level + slope * a[:, 0])
    expected = [level + slope - 1, -np.inf, np.nan, level + 4 * slope - 4]
    assert other.history["logpost"] == pytest.approx(expected, nan_ok=True)
    assert other.history["gradient_alpha"][[0, 3]] == pytest.approx(
        [slope - 1, slope + 2], abs=1e-5
    )
    assert len(other.pending) == 0


@pytest.mark.parametrize("ratio", [3, lambda a: a[0], lambda a: np.nan * a[:, 0]])
def test_a_bad_ratio_is_named(done, ratio):
    with pytest.raises((TypeError, ValueError), match="log_ratio"):
        done.reweighted(ratio)


@pytest.mark.parametrize("seed", [0, slow(1), slow(2)])
def test_good_points_do_not_undo_a_stop(seed):
    sampler = run(BossSampler(BOX, seed=seed), skewed, 200)
    for part in sampler.surrogate().sample(60, seed=0).reshape(3, 20, 2):
        sampler.tell(part, list(map(skewed, part)))
        assert sampler.converged


def test_a_new_hill_does_undo_a_stop(done):
    done.tell([6.1, -6.3], -3.0)
    assert not done.converged


@pytest.mark.parametrize("seed", [0, slow(1), slow(2)])
def test_yesterdays_posterior_guides_todays(seed):
    data = stats.t(4, 3, 2).rvs(200, random_state=seed)

    def of(n):
        return lambda a: stats.t.logpdf(data[:n], 4, *a).sum()

    box = {"place": (-10, 15), "scale": (0.2, 12)}
    before = run(BossSampler(box, seed=seed), of(170), 200)
    guided = pickle.loads(pickle.dumps(BossSampler(box, seed=1, guide=before.surrogate())))
    posterior = run(guided, of(200)).surrogate()
    assert posterior.diagnostics.is_guided
    assert guided.n_evaluations <= 0.4 * before.n_evaluations
    points = posterior.sample(100, seed=0)
    assert posterior.verify(points, list(map(of(200), points))).distance < 0.03


def test_an_earlier_posterior_must_have_the_same_parameters(done):
    with pytest.raises(ValueError, match="guide is a posterior of"):
        fresh(guide=done.surrogate())


@pytest.mark.parametrize("others", [[], slow([(-5, 5)])])
def test_a_guide_works_in_a_huge_box(others):
    def guide(alphas):
        return -(((alphas[:, 0] - 51) / 3) ** 2) / 2 - (alphas[:, 1:] ** 2).sum(axis=1) / 2

    sampler = BossSampler([(0, 1e10), *others], seed=0, guide=guide)
    run(sampler, lambda a: bell((a[0] - 50) / 2) + bell(a[1:]), 60)
    assert sampler.surrogate().sd[0] == pytest.approx(2, abs=0.05)


@pytest.mark.slow
def test_settings_take_effect_and_are_saved(done, tmp_path):
    assert done.converged
    done.thoroughness, n = 3, done.n_evaluations
    assert not done.converged
    assert run(done, bell, 300).n_evaluations > n
    done.tolerance = 1e-3
    done.save(tmp_path / "run.json")
    loaded = BossSampler.load(tmp_path / "run.json")
    assert (loaded.diagnostics.tolerance, loaded.thoroughness) == (1e-3, 3)
    with pytest.raises(ValueError, match="tolerance"):
        done.tolerance = -1
    with pytest.warns(BossWarning, match="seed has no effect"):
        done.seed = 3


def test_a_setting_reaches_others_that_share_the_file(tmp_path):
    (first := fresh()).save(path := tmp_path / "run.json")
    with BossSampler.transaction(path) as second:
        second.tolerance = 0.01
    first.tell(1, -1)
    first.save(path)
    assert first.tolerance == BossSampler.load(path).tolerance == 0.01


def counting(function, calls):
    return lambda alpha: calls.append(alpha) or function(alpha)


def test_a_checkpoint_of_another_model_is_named_for_one_evaluation(tmp_path):
    run(fresh(), bell, checkpoint=(path := tmp_path / "run.json"))
    before, calls = path.read_bytes(), []
    run(fresh(), counting(bell, calls), checkpoint=path)
    with pytest.warns(BossWarning, match="may be of another model"):
        run(fresh(), counting(lambda a: 2 * bell(a), calls), checkpoint=path)
    assert len(calls) == 2
    assert path.read_bytes() == before


def test_jobs_that_afford_one_evaluation_get_on_and_ask_the_same(tmp_path):
    calls, path = [], tmp_path / "run.json"
    for budget in range(1, 9):
        spend(fresh(), counting(bell, calls), budget, checkpoint=path)
    assert len(calls) == 8
    resumed = spend(fresh(), counting(bell, calls), 12, checkpoint=path)
    assert len(calls) == 13
    np.testing.assert_equal(resumed.history, explored([(-5, 5)], bell, 12).history)


def test_a_noisy_checkpoint_is_not_taken_for_another_model(tmp_path):
    def noisy(alpha, rng):
        return bell(alpha) + rng.normal(0, 0.5), {"noise_sd": 0.5}

    spend(fresh(), noisy, 8, checkpoint=(path := tmp_path / "run.json"))
    sampler = run(fresh(), noisy, 12, checkpoint=path, stop_when_converged=False)
    assert list(sampler.history["noise_sd"]) == [0.5] * 12


def test_a_gradient_and_extras_may_come_in_parts():
    sampler = BossSampler({"a": (-5, 5), "b": (-5, 5)}, seed=0)
    sampler.tell(point := sampler.ask(), -1, gradient=[1, None], extras={"x": 1})
    sampler.tell(point, -1, gradient=[None, 2], extras={"y": 2})
    assert [sampler.history[k][0] for k in ("gradient_a", "gradient_b", "x", "y")] == [1, 2, 1, 2]


def test_a_certain_whole_number_prints_plainly():
    sampler = run(
        BossSampler({"lag": (0, 8)}, integer=["lag"], seed=0), lambda a: 200 * bell(a - 3)
    )
    assert quietly(sampler.surrogate).summary().splitlines()[2].split() == [
        "lag",
        "3",
        "3.000",
        "0.000",
        "3",
        "3",
    ]
