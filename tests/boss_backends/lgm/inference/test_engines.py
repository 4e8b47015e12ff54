"""Each kind of linear algebra, and the search over the hyperparameters."""

import io
import itertools
import pickle
import re
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy import sparse, special

import reference_fitter
from boss_asktell import BossSampler, BossWarning, run
from boss_asktell._base import progress
from boss_backends import LaplaceBackend
from boss_backends.lgm import (
    AR1,
    IID,
    IWP,
    LGM,
    Binomial,
    Custom,
    Fixed,
    Gaussian,
    Intercept,
    InverseGamma,
    Likelihood,
    Matern,
    Mesh,
    NegativeBinomial,
    PCPrior,
    Poisson,
    RangePrior,
    Seasonal,
)  # fmt: skip
from boss_backends.lgm._inference import designs
from boss_backends.lgm._inference.designs import standard_rule
from boss_backends.lgm._inference.doubts import search_doubts
from boss_backends.lgm._inference.newton import NewtonEngine
from boss_backends.lgm._inference.protocol import Conditional
from boss_backends.lgm._inference.search import Mode
from helpers import quietly


def structures():
    rng, n = np.random.default_rng(0), 400
    x, places = rng.uniform(0, 10, n), rng.uniform(0, 10, (n, 2))
    y = rng.poisson(np.exp(1 + np.sin(x)))
    field = Matern(places, Mesh.lattice(places, spacing=0.3, margin=1), range=RangePrior(12, 0.5))
    one, rows, gappy = (
        {"b": Intercept()},
        {"r": IID(rng.permutation(n))},
        np.where(x < 1, np.nan, y),
    )
    crossed = {"g": IID(rng.integers(300, size=n)), "h": IID(rng.integers(25, size=n))}
    return {
        "GaussianEngine": LGM(
            Gaussian(y), one | {"f": IWP(x), "s": Seasonal(x, period=3, splines=6)}
        ),
        "DenseSystem": LGM(NegativeBinomial(y), one | {"t": AR1(np.floor(x))}),
        "ObservationSystem": LGM(
            Poisson(gappy[:60], allow_missing=True), one | {"f": IWP(x[:60], knots=90)}
        ),
        "RowEffectSystem": LGM(Binomial(y, y + 3), one | rows | {"f": IWP(x, knots=8)}),
        "RowEffectSystem banded": LGM(Poisson(y), rows | one | {"t": AR1(np.floor(40 * x))}),
        "BorderedSystem": LGM(Poisson(y), one | {"u": field}),
        "BorderedSystem crossed": LGM(Gaussian(y), crossed),
    }


STRUCTURES = structures()


@pytest.mark.parametrize("name", STRUCTURES)
def test_the_analytic_gradient_and_the_variances(name):
    engine = STRUCTURES[name]._engine()
    assert type(getattr(engine, "system", engine)).__name__ == name.split()[0]
    theta = engine.layout.hyperparameters.modes() + 0.3
    at, steps = engine.condition(theta), 1e-3 * np.eye(len(theta))
    sides = [[engine.condition(theta + sign * step) for step in steps] for sign in (1, -1)]
    slopes = engine.slopes(at)
    numeric = [(a.log_joint - b.log_joint) / 2e-3 for a, b in zip(*sides, strict=True)]
    np.testing.assert_allclose(slopes.gradient, numeric, atol=1e-3, rtol=1e-5)
    if slopes.exact:
        bend = [
            (engine.slopes(b).gradient - engine.slopes(a).gradient) / 2e-3
            for a, b in zip(*sides, strict=True)
        ]
        np.testing.assert_allclose(slopes.curvature, bend, atol=1e-3, rtol=1e-4)
    rows = np.eye(engine.layout.size)[::7]
    rows[0, -1] = rows[1, engine.layout.size // 2] = 2  # pairs that no row of the data joins
    exact = np.sum(rows.T * at.factor.solve(rows.T), axis=0)
    np.testing.assert_allclose(at.factor.variances(rows), exact, rtol=1e-6)
    ratios = np.var(rows @ at.factor.draw(1500, np.random.default_rng(0)), axis=1) / exact
    np.testing.assert_allclose(ratios, 1, atol=0.2)


def test_poisson_with_row_effects_agrees_with_the_reference_and_is_smooth():
    import periodicity

    x, y = periodicity.load(None)
    ours = (
        periodicity.regression(x, y)
        .lgm([1.5])
        .fit(4, approximation="laplace")
        .log_marginal_likelihood
    )
    assert ours == pytest.approx(reference_fitter.periodicity(x, y, 1.5), abs=0.005)
    periods = np.arange(1.48, 1.52, 5e-4)
    values = [periodicity.regression(x, y).lgm([a]).fit(4).log_marginal_likelihood for a in periods]
    assert np.abs(np.diff(values, 4)).max() < 3e-4


def test_two_iwps_agree_with_the_reference_fitter_and_are_smooth_in_alpha():
    import change_point

    x, y = change_point.load(None)
    model = change_point.make_model(x, y)
    values = [model([6.503 + 1e-5 * i]).fit(3).log_marginal_likelihood for i in range(8)]
    assert values[0] == pytest.approx(reference_fitter.change_point(x, y, 6.503), abs=0.01)
    assert np.abs(np.diff(values, 2)).max() < 1e-4
    assert np.isfinite(
        model([10.0]).fit(3).log_marginal_likelihood
    )  # nothing is left after the change


def test_a_result_does_not_depend_on_earlier_calls_or_on_pickling():
    model = STRUCTURES["DenseSystem"]
    first = model.fit(2)
    STRUCTURES["GaussianEngine"].fit(1)
    again = pickle.loads(pickle.dumps(model)).fit(2)
    assert again.log_marginal_likelihood == first.log_marginal_likelihood
    np.testing.assert_array_equal(
        pickle.loads(pickle.dumps(first)).predictor().sd, again.predictor().sd
    )


@pytest.mark.parametrize("noise", [1e-3, 1e-6])
def test_variances_at_which_cholesky_fails(noise):
    x, y = np.ones((50, 2)), 3 + noise * np.random.default_rng(0).normal(size=50)
    twice = LGM(Gaussian(y, sd=noise), {"x": Fixed(x, 1e10)}).fit().log_marginal_likelihood
    spread = noise**2 + 50 * 2e10
    exact = (
        -(
            49 * np.log(noise**2)
            + np.log(spread)
            + 50 * (y.var() / noise**2 + y.mean() ** 2 / spread)
        )
        / 2
    )
    assert twice == pytest.approx(exact - 25 * np.log(2 * np.pi), abs=1e-4)


@pytest.mark.parametrize("scale", [1e-5, 1e5])
def test_data_on_a_scale_far_from_one(scale):
    x = np.linspace(0, 1, 80)
    y = np.sin(6 * x) + np.random.default_rng(0).normal(0, 0.1, 80)

    def evidence(c):
        terms = {
            "b": Intercept(c**2),
            "f": IWP(x, PCPrior(c, 0.5), order=3, boundary_variance=100 * c**2),
        }
        return LGM(
            Gaussian(c * y, sd=PCPrior(c, 0.5)), terms
        ).fit().log_marginal_likelihood + 80 * np.log(c)

    assert evidence(scale) == pytest.approx(evidence(1), abs=1e-3)


@pytest.mark.parametrize("s", [1, 3, 7, 12])
def test_the_small_design_has_the_gaussians_moments(s):
    nodes, log_weights = standard_rule("ccd", 3, s)
    weights = np.exp(log_weights - (nodes**2).sum(axis=1) / 2) / (2 * np.pi) ** (s / 2)
    assert len(nodes) <= 2 * s**2 + 3
    assert [weights.sum(), weights @ nodes[:, 0] ** 4] == pytest.approx([1, 3])
    np.testing.assert_allclose(nodes.T * weights @ nodes, np.eye(s), atol=1e-12)
    assert all(
        abs(weights @ nodes[:, c].prod(axis=1)) < 1e-12 for c in itertools.combinations(range(s), 4)
    )


def test_many_hyperparameters_take_the_small_design():
    rng = np.random.default_rng(0)
    groups = rng.integers(12, size=(6, 300))
    y = rng.normal(size=(6, 12))[np.arange(6)[:, None], groups].sum(axis=0) + rng.normal(size=300)
    model = LGM(Gaussian(y), {f"g{i}": IID(g) for i, g in enumerate(groups)})
    fit = model.fit(4)
    assert len(fit._nodes.weights) == 79
    assert fit.log_marginal_likelihood == pytest.approx(
        model.fit(3, design="product").log_marginal_likelihood, abs=0.1
    )


def test_two_modes_are_both_integrated_and_reported():
    rng = np.random.default_rng(0)
    groups = np.repeat(np.arange(20), 5)
    y, prior = rng.normal(0, 0.6, 20)[groups] + rng.normal(size=100), InverseGamma(1, 1e-4)

    def model(sd):
        return LGM(Gaussian(y, sd=1.0), {"g": IID(groups, sd=sd)})

    with pytest.warns(BossWarning, match="several modes.*g.sd"):
        fit = model(prior).fit(7)
    theta = np.arange(-4, 13, 0.1)
    joint = np.array(
        [model(np.exp(-t / 2)).fit().log_marginal_likelihood + prior._log_density(t) for t in theta]
    )
    assert fit.log_marginal_likelihood == pytest.approx(
        special.logsumexp(joint) + np.log(0.1), abs=0.05
    )
    assert fit.hyperparameter("g.sd").cdf(0.1) == pytest.approx(
        special.softmax(joint)[theta > 4.6].sum(), abs=0.03
    )


def test_a_flat_hyperparameter_is_reported():
    y = np.random.default_rng(0).normal(0, 0.5, 40)
    with pytest.warns(BossWarning, match="flat along g.sd"):
        fit = LGM(
            Gaussian(y, sd=1.0), {"g": IID(np.arange(40) % 4, sd=InverseGamma(1e-3, 1e-8))}
        ).fit()
    assert "Warning" in repr(fit)


def test_a_marginal_that_is_cut_short_is_reported():
    idle = Fixed(np.ones(3)), IWP(np.zeros(3), sd=InverseGamma(1e-3, 1e-3))
    fit = LGM(Gaussian(np.zeros(3), sd=1.0), dict(zip("bf", idle, strict=True)))._fit(
        3, "auto", "auto"
    )
    with pytest.warns(BossWarning, match="marginal of f.sd is cut short"):
        fit.hyperparameter("f.sd")


@pytest.mark.parametrize(("mean", "sd", "name"), [(1000, 0.5, "b"), (0, 1e4, "likelihood.sd")])
def test_default_priors_on_large_values_are_reported(mean, sd, name):
    y = np.random.default_rng(0).normal(mean, sd, 1000)
    with pytest.warns(BossWarning, match=f"far outside the prior of {name}"):
        LGM(Gaussian(y), {"b": Intercept()}).fit()


def test_a_saddle_and_an_unfinished_search_are_reported():
    saddle = Mode(
        Conditional(np.zeros(2), 0.0, np.zeros(1), None, None),
        np.diag([1.0, -0.5]),
        None,
        converged=False,
    )
    unfinished, indefinite = map(str, search_doubts(["a.sd", "b.sd"], [saddle], np.ones(1), 0, 0.0))
    assert "did not converge" in unfinished
    assert "indefinite along b.sd" in indefinite


def test_wrong_derivatives_are_reported():
    class Backwards(Likelihood):
        n_rows = 3

        def log_density(self, eta):
            return -np.sum((eta - 1) ** 2)

        def derivatives(self, eta):
            return 2 * (eta - 1), np.full(3, 2.0)

    with pytest.warns(BossWarning, match="did not converge"):
        LGM(Backwards(), {"b": Intercept()}).fit()


def test_a_model_too_large_is_refused_with_its_size():
    x = np.linspace(0, 1, 100_000)
    with pytest.raises(MemoryError, match=r"100,000 rows.* GB"):
        LGM(Gaussian(x), {"f": IWP(x, knots=10**6)}).fit()


@pytest.mark.parametrize("convert", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize("order", [1, 2])
def test_a_singular_precision_is_refused_by_name(convert, order):
    differences = np.diff(np.eye(200), order, axis=0) * np.random.default_rng(0).uniform(
        1, 2, (200 - order, 1)
    )
    with pytest.raises(ValueError, match="precision is singular"):
        Custom(np.eye(200), convert(differences.T @ differences))


def test_a_dear_model_takes_the_small_design_unless_its_nodes_object(monkeypatch):
    def model(levels):
        rng = np.random.default_rng(0)
        groups = rng.integers(levels, size=(3, 600))
        y = rng.normal(size=(3, levels))[np.arange(3)[:, None], groups].sum(axis=0)
        terms = {f"g{i}": IID(g) for i, g in enumerate(groups)}
        return LGM(Gaussian(y + rng.normal(size=600)), terms)

    monkeypatch.setattr(designs, "_AFFORDABLE", 0)
    for levels, small in ((25, True), (3, False)):
        fit, exact = (quietly(model(levels).fit, design=d) for d in ("auto", "product"))
        assert (len(fit._nodes.weights) == 25) == small
        assert fit.log_marginal_likelihood == pytest.approx(exact.log_marginal_likelihood, abs=0.1)


def test_a_summary_of_a_dear_model_takes_fewer_fits_than_its_evidence(monkeypatch):
    rng = np.random.default_rng(0)
    groups = rng.integers(300, size=3000)
    y = rng.poisson(np.exp(rng.normal(size=300))[groups])
    calls, factor = [], NewtonEngine.factor
    monkeypatch.setattr(NewtonEngine, "factor", lambda *a: calls.append(1) or factor(*a))
    fit = LGM(Poisson(y), {"b": Intercept(), "g": IID(groups)}).fit()
    for_evidence = len(calls)
    assert "g.sd" in fit.summary()
    assert len(calls) < 2 * for_evidence
    closer = fit.refined(16)
    for read in (lambda f: f.hyperparameter("g.sd"), lambda f: f.coefficients("b")):
        np.testing.assert_allclose(read(fit).interval(), read(closer).interval(), atol=1e-3)


def test_a_slow_fit_shows_progress_on_a_terminal_but_not_from_a_worker(monkeypatch):
    model, terminal = STRUCTURES["GaussianEngine"], io.StringIO()
    terminal.isatty = lambda: True
    monkeypatch.setattr(sys, "stderr", terminal)
    model.fit(1)
    monkeypatch.setattr(progress, "_PATIENCE", 0)
    with ThreadPoolExecutor(1) as pool:
        pool.submit(model.fit, 1).result()
    backend = LaplaceBackend(lambda alpha: model, k=1)
    run(BossSampler([(0, 1)]), backend, 1, progress=False, stop_when_converged=False)
    assert terminal.getvalue() == ""
    model.fit(1)
    assert re.fullmatch(r"(\rFitting: \d+ values.*)+done\n", terminal.getvalue())
