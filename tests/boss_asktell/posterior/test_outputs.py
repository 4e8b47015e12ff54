import pickle
import warnings

import numpy as np
import pytest
from scipy import special, stats

from boss_asktell import BossSampler, BossWarning, Verification, run
from boss_backends import average_draws, average_summaries
from helpers import LOG_ROOT_TWO_PI, bell, quietly

pytestmark = pytest.mark.filterwarnings("error::boss_asktell.BossWarning")
TIMES = np.linspace(0, 2, 5)


def outputs(a, b):
    return {
        "rate": np.exp(0.4 * a - 0.2 * b),
        "curve": special.expit(np.multiply.outer(a, TIMES) / 2 + np.expand_dims(b, -1) / 3),
        "fixed": 3.0 + 0 * a,
    }


def solved(extras, seed=0):
    sampler = BossSampler({"a": (-6, 7), "b": (-7, 6)}, seed=seed)
    return run(sampler, lambda alpha: (bell(alpha), extras(*alpha)))


@pytest.fixture(scope="module")
def sampler():
    return solved(lambda a, b: outputs(a, b) | {"note": "text"})


def figures(values):
    return np.array([np.mean(values, axis=0), *np.quantile(values, [0.025, 0.975], axis=0)])


def test_extras_have_the_exact_posterior(sampler):
    draws = sampler.surrogate().draws(40_000, seed=0)
    exact = outputs(*np.random.default_rng(1).standard_normal((2, 200_000)))
    assert list(draws) == ["a", "b", "rate", "curve", "fixed"]
    assert (draws["fixed"] == 3).all()
    for name in ("rate", "curve"):
        gaps = (figures(draws[name]) - figures(exact[name])) / exact[name].std(axis=0)
        assert np.abs(gaps).max() < 0.1
    assert draws["rate"] == pytest.approx(outputs(draws["a"], draws["b"])["rate"], rel=0.01)


def test_derive_gives_a_row_for_each_element(sampler):
    table = sampler.surrogate().derive(
        rate=lambda v: v["rate"],
        up=lambda v: v["a"] > 1,
        late=lambda v: v["curve"][:, 3:],
        level=0.9,
    )
    exact = stats.lognorm(np.hypot(0.4, 0.2))
    assert list(table.index) == ["rate", "up", "late[0]", "late[1]"]
    assert list(table.loc["rate"]) == pytest.approx(
        [exact.mean(), exact.std(), *exact.interval(0.9)], abs=0.04
    )
    assert table.loc["up", "mean"] == pytest.approx(stats.norm.sf(1), abs=0.01)
    with pytest.raises(ValueError, match="nearest is 'rate'"):
        sampler.surrogate().derive(x=lambda v: v["rates"])


def test_arviz_gets_the_extras(sampler):
    assert sampler.surrogate().to_arviz(50, seed=0).posterior["curve"].shape == (1, 50, 5)


@pytest.mark.parametrize("seed", [0, 1])
@pytest.mark.slow
def test_a_jump_is_named_only_to_those_who_read_it(seed):
    posterior = solved(lambda a, b: {"jump": a + 3.0 * (b > 0.2), "line": a + b}, seed).surrogate()
    assert posterior.derive(line=lambda v: v["line"]).loc["line", "sd"] == pytest.approx(
        2**0.5, 0.03
    )
    with pytest.warns(BossWarning, match="jump cannot be followed"):
        posterior.draws(10)


def test_an_extra_that_is_missing_near_the_top_is_named():
    posterior = solved(lambda a, b: {"x": a if b < 0 else np.nan}).surrogate()
    with pytest.warns(BossWarning, match="x is missing, not finite"):
        posterior.draws(10)


def test_each_mode_has_its_own_outputs():
    def evaluate(alpha):
        value = np.logaddexp(bell((alpha + 3) / 0.3), bell((alpha - 3) / 0.5))
        return value, {"side": float(alpha[0] ** 2 + 100 * (alpha[0] > 0))}

    draws = run(BossSampler([(-6, 6)], seed=0), evaluate, 200).surrogate().draws(2000, seed=0)
    assert draws["side"] == pytest.approx(draws["alpha"] ** 2 + 100 * (draws["alpha"] > 0), abs=0.1)


def test_ten_thousand_numbers_a_point_survive_a_checkpoint(tmp_path):
    grid = np.linspace(0, 1, 10_000).reshape(100, 100)
    done = run(BossSampler([(-6, 6)], seed=0), lambda a: (bell(a), {"field": a[0] * grid}))
    done.save(tmp_path / "run.json")
    loaded = BossSampler.load(tmp_path / "run.json")
    assert loaded.history["field"] == done.history["field"]
    draws = loaded.surrogate().draws(20, seed=0)
    assert np.abs(draws["field"] - draws["alpha"][:, None, None] * grid).max() < 0.01


def test_a_check_measures_a_known_distance_and_evidence(sampler):
    posterior, found = sampler.surrogate(), []
    points = posterior.sample(40 * 30, seed=0).reshape(40, 30, 2)
    for some in points:  # the truth is half an SD away, and its evidence is 2 pi
        found.append(quietly(posterior.verify, some, [bell(alpha - [0.5, 0]) for alpha in some]))
    distances, evidences = np.transpose([(v.distance, v.log_evidence) for v in found])
    assert distances.mean() == pytest.approx(2 * stats.norm.cdf(0.25) - 1, abs=0.015)
    assert evidences.mean() == pytest.approx(2 * LOG_ROOT_TWO_PI, abs=0.05)
    assert np.mean([v.distance_error for v in found]) == pytest.approx(distances.std(), rel=0.35)
    assert np.mean([v.log_evidence_error for v in found]) == pytest.approx(
        evidences.std(), rel=0.35
    )
    assert all("distance of" in v.warnings[0] for v in found)


def test_a_check_passes_the_truth_and_says_what_it_cannot_see(sampler):
    points = (posterior := sampler.surrogate()).sample(30, seed=1)
    check = pickle.loads(pickle.dumps(posterior.verify(points, list(map(bell, points)))))
    assert isinstance(check, Verification)
    assert check.distance < 0.01
    assert "cannot see a mode" in repr(check)


def test_a_check_refuses_or_doubts_what_is_not_fresh_draws(sampler):
    posterior, history = sampler.surrogate(), sampler.history
    with pytest.raises(ValueError, match="one value for each of the 30"):
        posterior.verify(posterior.sample(30), [0.0])
    with pytest.warns(BossWarning, match="test nothing"):
        posterior.verify(np.c_[history["a"], history["b"]], history["logpost"])
    with pytest.warns(BossWarning, match="do not look like draws"):
        posterior.verify(
            wide := 2.5 * posterior.sample(40, seed=0).clip(-2, 2), list(map(bell, wide))
        )


def test_a_coarse_rule_is_named_where_its_interval_is_off():
    done, rng = run(BossSampler([(-6, 6)], seed=0), bell), np.random.default_rng(0)
    coarse, fine = done.quadrature_points(4), done.quadrature_points(100, method="spread")
    for rule, sd in ((coarse, 1.0), (fine, 0.05)):
        end = average_summaries(rule, lambda a, sd=sd: (a[0], sd)).interval()[1]
        assert end == pytest.approx(1.96 * np.hypot(1, sd), abs=0.1)
    mixture = average_summaries(coarse, lambda a: (a[0], 0.05))
    assert mixture.sd == pytest.approx(1, abs=0.01)
    with pytest.warns(BossWarning, match="too few for an interval"):
        assert mixture.interval()[1] > 2.2
    with warnings.catch_warnings(record=True, action="always") as caught:
        average_draws(coarse, lambda a: rng.normal(a[0], 0.05, 500), seed=0)
    assert ["too few" in str(w.message) for w in caught] == [True]
