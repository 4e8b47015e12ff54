"""Links, proportions, shares and ordered categories, against brute force and statsmodels."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats
from statsmodels.miscmodels.ordinal_model import OrderedModel
from statsmodels.othermod.betareg import BetaModel

from boss_backends import Regression, lgm
from frames import ORDER, assert_same, fit

LAWS = {"logit": stats.logistic, "probit": stats.norm, "cloglog": stats.gumbel_l}
THEIRS = {"logit": "Logit", "probit": "Probit", "cloglog": "CLogLog"}
CUTS = np.array([-1.0, 0.2, 0.9])
links = pytest.mark.parametrize("link", LAWS)


def simulated(link, n, seed=0):
    rng, law = np.random.default_rng(seed), LAWS[link]
    d = pd.DataFrame({"x": rng.normal(size=n), "n": rng.integers(1, 9, n), "g": np.arange(n) % 10})
    chance = law.cdf(0.5 * d.x - 0.3)
    return d.assign(
        wins=rng.binomial(d.n, chance),
        share=rng.beta(20 * chance, 20 * (1 - chance)).clip(1e-9, 1 - 1e-9),
        grade=np.searchsorted(CUTS, 0.8 * d.x + law.rvs(size=n, random_state=rng)) + 1,
    )


def assert_near(table, estimates, errors):
    np.testing.assert_array_less(np.abs(table["mean"] - estimates) / errors, 0.1)
    np.testing.assert_allclose(table["sd"], errors, rtol=0.03)


@links
@given(level=st.floats(-12, 6))
def test_densities_and_derivatives(link, level):
    eta, law, h = level + np.array([0, 0.3, -0.4, 0.1]), LAWS[link], 1e-4
    edges = np.array([-np.inf, -1, 0.25, 0.75, np.inf])[:, None] - eta
    low, high = np.diagonal(edges), np.diagonal(edges, -1)
    chances = np.where(low > 0, law.sf(low) - law.sf(high), law.cdf(high) - law.cdf(low))
    y, shares = np.arange(4), np.array([0.01, 0.3, 0.6, 0.95])
    binomial = y * law.logcdf(eta) + (3 - y) * law.logsf(eta) + np.log([1, 3, 3, 1])
    beta = stats.beta.logpdf(shares, 4 * law.cdf(eta), 4 * law.sf(eta))
    for likelihood, values, logs in (
        (lgm.Binomial(y, 3, link=link), {}, binomial),
        (lgm.Beta(shares, link=link), {"sd": 0.5}, beta),
        (lgm.Ordinal(y, link=link), {"gap1": 1.25, "gap2": 0.5}, np.log(chances + 1e-320)),
    ):
        if not logs.min() > -150:  # where SciPy has underflowed
            continue
        ahead, here, behind = (
            likelihood._kernel(eta + s, slice(None), **values) for s in (h, 0, -h)
        )
        assert likelihood.log_density(eta, **values) == pytest.approx(logs.sum(), abs=1e-7)
        np.testing.assert_allclose(here[1], (ahead[0] - behind[0]) / (2 * h), 1e-5, 1e-6)
        np.testing.assert_allclose(here[2], (behind[1] - ahead[1]) / (2 * h), 1e-4, 1e-6)


@links
def test_against_statsmodels(link):
    d, own = simulated(link, 1500), getattr(sm.families.links, THEIRS[link])()
    x = sm.add_constant(d[["x"]].to_numpy())
    glm = sm.GLM(np.c_[d.wins, d.n - d.wins], x, sm.families.Binomial(own)).fit()
    assert_near(fit("wins | trials(n) ~ x", d, link=link).table(), glm.params, glm.bse)
    beta = BetaModel(d.share.to_numpy(), x, link=own).fit(disp=0)
    table = fit("share ~ x", d, family="beta", link=link).table()
    assert_near(table[:2], beta.params[:2], beta.bse[:2])
    assert table.loc["dispersion", "mean"] ** -2 == pytest.approx(np.exp(beta.params[2]), rel=0.01)
    model = OrderedModel(d.grade.to_numpy(), x[:, 1:], distr=LAWS[link])
    ordered = model.fit(method="bfgs", disp=0)
    table = fit("grade ~ x", d, family="ordinal", link=link).table()
    assert list(table.index) == ["x", "1|2", "2|3", "3|4"]
    assert_near(table[:2], ordered.params[:2], ordered.bse[:2])
    cuts = model.transform_threshold_params(ordered.params)[1:-1]
    np.testing.assert_allclose(table["mean"][1:], cuts, atol=0.01)


def test_a_few_ratings_against_brute_force():
    counts, rng = np.array([9, 4, 12, 3]), np.random.default_rng(0)
    gaps, level = rng.exponential(1 / np.log(2), (2, 10**6)), rng.normal(0, 1, 10**6)
    cuts = np.vstack([0 * level, gaps.cumsum(axis=0)])
    cuts = cuts - cuts.mean(axis=0) - level
    chances = np.diff(special.expit(cuts), axis=0, prepend=0, append=1)
    weights = np.exp(counts @ np.log(chances))
    ratings = lgm.Ordinal([1, 2, 3, 5], lgm.PCPrior(1, 0.5)).repeated(counts)
    ours = lgm.LGM(ratings, {"level": lgm.Intercept(1)}).fit()
    assert ours.log_marginal_likelihood == pytest.approx(np.log(weights.mean()), abs=0.03)
    kept = rng.choice(10**6, 10**5, p=weights / weights.sum())
    for estimate, exact in (
        (ours.thresholds(), cuts[:, kept]),
        (ours.probabilities(), chances[:, kept]),
        (ours.response(), [1, 2, 3, 5] @ chances[:, kept]),
    ):
        sd = exact.std(axis=-1)
        np.testing.assert_array_less(np.abs(estimate.mean[0] - exact.mean(axis=-1)) / sd, 0.06)
        np.testing.assert_allclose(estimate.sd[0], sd, rtol=0.06)
        ends = np.array(estimate.interval())[:, 0] - np.quantile(exact, [0.025, 0.975], axis=-1)
        np.testing.assert_array_less(np.abs(ends / sd), 0.2)


@pytest.mark.slow
def test_the_parts_of_an_ordinal_result_agree():
    d = simulated("probit", 150)
    d["grade"] = pd.Categorical.from_codes(d.grade.clip(upper=3) - 1, ORDER, ordered=True)
    result, new = fit("grade ~ s(x)", d, link="probit"), pd.DataFrame({"x": [-1.0, 1.0]})
    table, names = result.table(), ["low|moderate", "moderate|high"]
    assert "probit link, for low < moderate < high" in result.summary()
    draws = result.draws(4000, 0)
    assert list(draws) == list(table.index)
    np.testing.assert_allclose(draws[names].mean(), table["mean"][names], atol=0.015)
    chances = pickle.loads(pickle.dumps(result.predict(new, kind="probability")))
    np.testing.assert_allclose(chances.mean.sum(axis=1), 1)
    plug_in = stats.norm.cdf(table["mean"][names[0]] - result.predict(new, kind="link").mean)
    np.testing.assert_allclose(chances.mean[:, 0], plug_in, atol=0.015)
    np.testing.assert_allclose(chances.sample(4000, 0).mean(axis=0), chances.mean, atol=0.005)
    scores = result.predict(new).mean
    np.testing.assert_allclose(chances.mean @ [1, 2, 3], scores)
    seen = result.predict(new, kind="observation").sample(8000, 0)
    np.testing.assert_allclose((seen == 2).mean(axis=0), chances.mean[:, 1], atol=0.02)
    assert result.contrast(new[1:], new[:1]).mean == pytest.approx(np.diff(scores), abs=0.01)
    assert stats.kstest(result.residuals(0), "norm").pvalue > 0.05
    assert [line.get_label() for line in chances.plot(new.x).lines] == ORDER
    assert result.plot_fit().get_ylabel() == "grade"


def test_an_order_given_in_the_formula():
    d = simulated("logit", 100)
    plain = fit("grade ~ x", d, family="ordinal").table()
    turned = fit("ordered(grade, levels=c(4, 3, 2, 1)) ~ x", d, family="ordinal").table()
    assert list(turned.index) == ["x", "4|3", "3|2", "2|1"]
    np.testing.assert_allclose(turned["mean"], -plain["mean"].iloc[[0, 3, 2, 1]], atol=0.005)


def test_two_categories_are_a_binary_response():
    d = simulated("logit", 200)
    ordered, binary = fit("grade > 2 ~ x", d, family="ordinal"), fit("grade > 2 ~ x", d)
    assert ordered.log_evidence == pytest.approx(binary.log_evidence, abs=1e-3)
    assert ordered.table()["mean"].iloc[1] == pytest.approx(-binary.coefficients.mean[0], abs=1e-3)


@pytest.mark.parametrize(
    ("left", "family"), [("grade", "ordinal"), ("share", "beta"), ("wins | trials(n)", None)]
)
@pytest.mark.slow
def test_an_unknown_period_is_scanned(left, family):
    d = simulated("cloglog", 150)
    rng = np.random.default_rng(1)
    turns = np.arccos((d.x / 2).clip(-1, 1)) / (2 * np.pi) * rng.choice([-1, 1], 150)
    d["t"] = 7.3 * (turns + rng.integers(1, 30, 150))
    formula, alpha = f"{left} ~ harmonics(t, period)", {"period": (3, 20)}
    result = fit(formula, d, family=family, link="cloglog", alpha=alpha)
    assert result.posterior.diagnostics.is_guided
    assert abs(result.posterior.mean[0] - 7.3) < 3 * result.posterior.sd[0] < 0.1


def test_a_proportion_with_its_trials():
    d = simulated("logit", 80).eval("p = wins / n")
    counted = fit("wins | trials(n) ~ x", d).coefficients
    for left in (
        "p | trials(n)",
        "p | weights(n)",
        "round(p, 2) | trials(n)",
        "wins / n | trials(n)",
    ):
        assert_same(fit(f"{left} ~ x", d, family="binomial").coefficients, counted)


@pytest.mark.parametrize(
    ("formula", "options", "words"),
    [
        ("word ~ x", {"family": "ordinal"}, "no order.*ordered=True"),
        ("factor(grade) ~ x", {"family": "ordinal"}, "no order"),
        ("x ~ n", {"family": "ordinal"}, "2 to 21 categories"),
        ("0 * n ~ x", {"family": "ordinal"}, "2 to 21 categories"),
        ("wins / n ~ x", {"family": "beta"}, "strictly between 0 and 1.*binomial"),
        ("share | trials(n) ~ x", {}, "family='beta'"),
        ("wins ~ x", {"family": "poisson", "link": "probit"}, "link.*'log'"),
        ("wins > 0 ~ x", {"link": "prob"}, "probit"),
    ],
)
def test_bad_responses(formula, options, words):
    d = simulated("logit", 60).assign(word=ORDER * 20)
    with pytest.raises(ValueError, match=words):
        Regression(formula, d, **options)


def test_the_wine_judges_against_clmm(shared):
    wine = pd.read_csv(shared / "data/regressions/wine.csv")
    table = fit("rating ~ temp + contact + (1 | judge)", wine, family="ordinal").table()
    np.testing.assert_allclose(table["mean"][:2], [3.06, 1.83], atol=0.1)
    np.testing.assert_allclose(table["sd"][:2], [0.60, 0.51], rtol=0.03)


def test_fixed_gaps_and_a_prior_on_their_centre():
    priors = {"gaps": 1.0, "Intercept": stats.norm(0, 1e-3)}
    result = fit("grade ~ x", simulated("logit", 60), family="ordinal", priors=priors)
    np.testing.assert_allclose(result.table()["mean"][1:], [-1, 0, 1], atol=1e-3)
    chances = result.predict({"x": [0.0]}, kind="probability").mean
    np.testing.assert_allclose(chances.cumsum()[:3], special.expit([-1, 0, 1]), atol=1e-3)
