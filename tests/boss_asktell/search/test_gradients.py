"""Gradients save evaluations, in the user's units; and wrong ones are named and cost no truth."""

import pickle
import sys

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

from boss_asktell import BossSampler, BossWarning, run
from boss_asktell._cli.main import main
from boss_backends import CommandBackend, CommandError
from helpers import quietly, slow

BOX = {"a": (0.2, 15), "b": (0.5, 25), "c": (-6, 8)}
PROGRAM = """import sys
a, b = map(float, sys.argv[1:])
value = -(a - 1) ** 2 / 2 - 2 * (b - a) ** 2
print("[1]", value, 1 - a + 4 * (b - a), "NA" if a > 4 else 4 * (a - b))
"""


def model(alpha):
    """a ~ Gamma(12, 3), b ~ Gamma(20, 2) and c ~ N(a / 4, 0.5)."""
    a, b, c = alpha
    value = stats.gamma.logpdf([a, b], [12, 20], scale=[1 / 3, 1 / 2]).sum()
    pull = 4 * (c - a / 4)
    slopes = np.array([11 / a - 3 + pull / 4, 19 / b - 2, -pull])
    return value + stats.norm.logpdf(c, a / 4, 0.5), slopes


def altered(change):
    return lambda alpha: (model(alpha)[0], change(alpha, model(alpha)[1]))


def assert_right(sampler):
    posterior = quietly(sampler.surrogate)
    assert sampler.converged
    assert posterior.log_evidence == pytest.approx(0, abs=0.03)
    assert posterior.mean == pytest.approx([4, 10, 1], abs=0.05)
    assert posterior.sd == pytest.approx(np.sqrt([4 / 3, 5, 1 / 3]), rel=0.04)


@pytest.mark.parametrize("options", [{}, slow({"log_scale": ["a", "b"]})])
def test_they_save_evaluations(options):
    sampler = run(BossSampler(BOX, seed=0, thoroughness=0, **options), model, gradient=True)
    assert_right(sampler)
    assert sampler.n_evaluations <= 22
    assert sampler.surrogate().warnings == ()


@pytest.mark.slow
@pytest.mark.parametrize(
    "change", [lambda x, g: {"a": g[0], "c": g[2]}, lambda x, g: g if x[1] > 8 else None]
)
def test_some_may_be_missing(change):
    sampler = run(BossSampler(BOX, seed=0), altered(change), gradient=True)
    assert_right(sampler)
    assert 0 < sampler.diagnostics.n_slopes < 3 * sampler.n_evaluations


@pytest.mark.slow
def test_every_kind_of_parameter():
    def mixed(alpha):
        count, scale, angle, far = alpha
        value = stats.poisson.logpmf(count, 4) + stats.lognorm.logpdf(scale, 0.5)
        value += stats.vonmises.logpdf(angle, 9) + stats.norm.logpdf(far, 8, 2)
        return value, [123, -(1 + 4 * np.log(scale)) / scale, -9 * np.sin(angle), (8 - far) / 4]

    bounds = {"n": (0, 20), "scale": (0.05, 20), "angle": (0, 2 * np.pi), "far": (-np.inf, np.inf)}
    kinds = {"integer": "n", "log_scale": "scale", "periodic": "angle", "hard_bounds": "n"}
    sampler = BossSampler(bounds, seed=0, plausible={"far": (0, 3)}, **kinds)
    posterior = run(sampler, mixed, 150, gradient=True).surrogate()
    assert posterior.diagnostics.n_slopes == 3 * sampler.n_evaluations
    assert posterior.log_evidence == pytest.approx(0, abs=0.04)
    assert posterior.mean[[0, 1, 3]] == pytest.approx([4, np.exp(0.125), 8], abs=0.08)
    turned = np.cos(posterior.sample(20_000, 0)[:, 2]).mean()
    assert turned == pytest.approx(special.i1(9) / special.i0(9), abs=0.005)


@pytest.mark.parametrize(
    ("change", "named"),
    [
        (lambda x, g: -g, "sign were wrong"),
        (lambda x, g: 2 * g, "wrong scale"),
        (lambda x, g: g[[1, 0, 2]], "a and b were in the wrong order"),
        (lambda x, g: g * [1, 1, -1], "c had the wrong sign"),
        (lambda x, g: g * [1, x[1], 1], "b were for its log"),
    ],
)
def test_a_wrong_one_is_named_at_once(change, named):
    sampler = BossSampler(BOX, seed=0)
    with pytest.warns(BossWarning, match=f"gradients disagree.*{named}"):
        run(sampler, altered(change), 9, gradient=True, stop_when_converged=False)
    assert sampler.diagnostics.n_slopes == 0


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_a_missing_term_is_caught_and_costs_no_truth(seed):
    sampler = BossSampler(BOX, seed=seed)
    with pytest.warns(BossWarning, match="gradients disagree"):
        run(sampler, altered(lambda x, g: g + np.array([0.3, 0.1, 0])), gradient=True)
    assert_right(sampler)
    assert "gradients disagree" in quietly(sampler.surrogate).warnings[0]


def test_those_that_cannot_be_checked_are_not_used():
    points = np.random.default_rng(0).uniform([2, 5, 0], [6, 15, 2], (30, 3))
    values, slopes = zip(*map(model, points), strict=True)
    exact, noisy = BossSampler(BOX, seed=0), BossSampler(BOX, seed=0)
    exact.tell(points, values, gradient=slopes)
    noisy.tell(points, values, gradient=slopes, noise_sd=0.1)
    assert "come with noisy values" in noisy.diagnostics.warnings[0]
    assert exact.diagnostics.n_slopes == noisy.diagnostics.n_slopes == 0
    alpha = [float(f"{x:.7g}") for x in exact.ask()]  # as R prints it
    exact.tell(alpha, model(alpha)[0], gradient=model(alpha)[1])
    assert exact.diagnostics.n_slopes == 93


def test_resuming_is_exact(tmp_path):
    def go_on(sampler, n):
        return run(sampler, model, n, gradient=True, stop_when_converged=False)

    sampler = go_on(BossSampler(BOX, seed=0), 8)
    sampler.ask()  # the first check is pending
    sampler.save(tmp_path / "run.json")
    others = BossSampler.load(tmp_path / "run.json"), pickle.loads(pickle.dumps(sampler))
    expected = pd.DataFrame(go_on(sampler, 11).history)
    assert sampler.diagnostics.n_slopes == 33
    for other in others:
        pd.testing.assert_frame_equal(
            pd.DataFrame(go_on(other, 11).history), expected, check_exact=True
        )


@given(st.integers(1, 3), st.integers(1, 3), st.integers(0, 99))
def test_every_form_is_read_alike(n, d, seed):
    rng, names = np.random.default_rng(seed), list("abc"[:d])
    points, slopes = rng.random((n, d)), rng.normal(size=(n, d))
    slopes[1:, 0] = np.nan
    frame = pd.DataFrame(slopes, columns=names).iloc[:, ::-1]
    nones = [[None if np.isnan(x) else x for x in row] for row in slopes]
    single = [slopes[0], slopes[0].tolist(), frame.iloc[0], frame.iloc[0].to_dict()] * (n == 1)
    for form in (slopes, nones, frame, frame.to_dict("list"), frame.to_dict("records"), *single):
        sampler = BossSampler(dict.fromkeys(names, (0, 1)))
        sampler.tell(points, np.arange(n), gradient=form)
        np.testing.assert_array_equal([sampler.history[f"gradient_{x}"] for x in names], slopes.T)


def test_bad_input_names_the_mend_and_loses_nothing():
    sampler = BossSampler(BOX, seed=0)
    for bad, mend in (
        ([1, 2], "3 values a point"),
        ({"z": 1}, "parameters are"),
        ("up", "gradient"),
    ):
        with pytest.raises((TypeError, ValueError), match=mend):
            sampler.tell([1, 1, 1], 0.0, gradient=bad)
    assert sampler.n_evaluations == 0
    sampler.tell([1, 1, 1], 0.0)
    sampler.tell([1, 1, 1], 0.0, gradient=[1, np.inf, 3])
    assert [sampler.history[f"gradient_{x}"][0] for x in "abc"] == pytest.approx(
        [1, np.nan, 3], nan_ok=True
    )
    with pytest.raises(RuntimeError, match="pass gradient=True"):
        run(BossSampler(BOX), model)
    with pytest.raises(RuntimeError, match=r"must return \(number, gradient\)"):
        run(BossSampler(BOX), lambda alpha: 1.0, gradient=True)
    with pytest.warns(BossWarning, match="gradient was dropped"):
        run(sampler, lambda x: (-x[0], [1], {"k": 1}), 3, gradient=True, stop_when_converged=False)
    assert sampler.history["k"] == [None, 1, 1]


def test_programs_the_command_and_its_tables(tmp_path):
    (tmp_path / "fit.py").write_text(PROGRAM)
    program = [sys.executable, "-S", str(tmp_path / "fit.py")]
    value, slopes = CommandBackend(program, gradient=True)([5, 4])
    assert [value, *slopes] == pytest.approx([-10, -8, np.nan], nan_ok=True)
    with pytest.raises(CommandError, match="and then 2 derivatives"):
        CommandBackend([sys.executable, "-c", "print(1, 2)"], gradient=True)([5, 4])
    first, second, table = (str(tmp_path / name) for name in ("1.json", "2.json", "told.csv"))
    for file in (first, second):
        main(["init", file, "--bound", "a=-5:7", "--bound", "b=-6:8", "--seed", "0"])
    assert main(["tell", first, "--gradient", "5 4", "-10 -8 NA"]) == 0
    assert main(["tell", first, "--gradient", "6 -5", "NA"]) == 0
    assert main(["tell", first, "--gradient", "5 3", "-10"]) == 1
    assert main(["run", first, "--gradient", "--budget", "12", "--", *program]) == 4
    main(["export", first, "history", "-o", table])
    assert main(["tell", second, "--table", table, "--gradient"]) == 0
    one, other = BossSampler.load(first), BossSampler.load(second)
    assert one.diagnostics.n_slopes > 15
    assert quietly(one.surrogate).sd == pytest.approx([1, 1.25**0.5], abs=0.02)
    np.testing.assert_array_equal(one.history["gradient_b"], other.history["gradient_b"])


@pytest.mark.slow
def test_twelve_dimensions_stop_rightly():
    """The logs of independent Gamma(100) variables, mixed."""
    mixing = 0.3 * (np.eye(12) + 0.3 * np.eye(12, k=1))

    def logpost(alpha):
        z = mixing @ alpha
        return 100 * (z - np.exp(z)).sum(), 100 * (1 - np.exp(z)) @ mixing

    posterior = run(BossSampler([(-3, 4)] * 12, seed=0), logpost, 150, gradient=True).surrogate()
    assert posterior.diagnostics.converged
    evidence = 12 * (special.gammaln(100) - 100 * np.log(100) - np.log(0.3))
    assert posterior.log_evidence == pytest.approx(evidence, abs=0.1)
    sds = np.linalg.norm(np.linalg.inv(mixing), axis=1) * special.polygamma(1, 100) ** 0.5
    assert posterior.sd == pytest.approx(sds, rel=0.04)
