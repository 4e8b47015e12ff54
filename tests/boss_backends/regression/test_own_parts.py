"""A user's own likelihood; and a new family or term, which needs one class and one line."""

import cloudpickle
import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy import special, stats

from boss_backends import Regression, lgm
from boss_backends._regression._families.protocol import LogLinear
from boss_backends._regression._priors import term_sd
from boss_backends._regression._terms import CALLED
from boss_backends._regression._terms.protocol import Called
from boss_backends.lgm._likelihoods.correctable import is_correctable
from frames import D, assert_same, fit

WAITS = D.assign(y=400 * np.exp(D.x / 2) * np.random.default_rng(1).exponential(size=len(D)))


class Exponential(lgm.Likelihood):
    def __init__(self, y):
        self.y = y

    @property
    def n_rows(self):
        return len(self.y)

    def log_density(self, eta):
        return -np.sum(eta + self.y * np.exp(-eta))

    def derivatives(self, eta):
        return self.y * np.exp(-eta) - 1, self.y * np.exp(-eta)

    def inverse_link(self, eta):
        return np.exp(eta)


class Noisy(lgm.Gaussian):
    pass


@pytest.mark.parametrize(
    "family", [Exponential, Exponential(WAITS.y.to_numpy())], ids=["class", "object"]
)
def test_a_users_likelihood_gives_what_the_built_in_one_gives(family):
    ours, theirs = (
        fit("y ~ x", WAITS, family="gamma", priors={"cv": 1}),
        fit("y ~ x", WAITS, family=family),
    )
    theirs = cloudpickle.loads(cloudpickle.dumps(theirs))
    np.testing.assert_allclose(theirs.table(), ours.table(), atol=0.03)
    np.testing.assert_allclose(theirs.predict(D[:3]).mean, ours.predict(D[:3]).mean, rtol=0.03)
    assert theirs.log_evidence == pytest.approx(ours.log_evidence, abs=0.05)
    assert "Exponential, 60 rows" in theirs.summary()
    assert theirs.plot_fit(ax=Figure().subplots()).get_xlabel() == "x"
    with pytest.raises(ValueError, match="built-in families"):
        theirs.predict(kind="observation")


def test_its_hyperparameters_are_rows_that_take_priors():
    d, prior = D.assign(y=1e4 + 50 * D.y), lgm.HalfNormal(100)
    own = fit("y | weights(id) ~ x", d, family=Noisy, priors={"sd": prior})
    assert_same(own.predict(), fit("y | weights(id) ~ x", d, priors={"sigma": prior}).predict())
    assert list(own.table().index) == ["Intercept", "x", "sd"]
    with pytest.raises(ValueError, match="60 rows, but the data have 59"):
        Regression("y ~ lag(x)", WAITS, family=Exponential(WAITS.y.to_numpy()))


def test_a_subclass_is_corrected_unless_it_changes_the_density():
    class Changed(lgm.Poisson):
        def log_density(self, eta):
            return 2 * super().log_density(eta)

    Changed.log_density.__module__ = "boss_backends.lgm"
    assert not is_correctable(Changed([1]))
    assert is_correctable(type("Same", (lgm.Poisson,), {})([1]))


def test_known_errors_and_a_residual_against_a_grid():
    errors, sds = D.id / 4, np.linspace(0.001, 4, 800)
    priors = {"Intercept": stats.norm(0, 9), "sigma": lgm.HalfNormal(2)}
    result = fit("y | se(id / 4, sigma=TRUE) ~ 1", priors=priors)
    values = stats.halfnorm(0, 2).logpdf(sds) + [
        stats.multivariate_normal(cov=81 + np.diag(errors**2 + sd**2)).logpdf(D.y) for sd in sds
    ]
    assert result.table().loc["sigma", "mean"] == pytest.approx(
        special.softmax(values) @ sds, abs=0.01
    )
    assert result.log_evidence == pytest.approx(
        special.logsumexp(values) + np.log(sds[1] - sds[0]), abs=0.03
    )


def test_a_new_family_and_a_new_term_need_one_line_each(monkeypatch):
    class Waiting(LogLinear):
        name, kind = "exponential", Exponential

    class Walk(Called):
        def options(self, x, scale, *, knots=8):
            return lgm.IWP(x, self.prior("sd", term_sd(scale)), order=1, knots=knots)

    monkeypatch.setitem(CALLED, "walk", Walk)
    monkeypatch.setattr("boss_backends._regression._fitting.response.FAMILIES", (Waiting,))
    result = fit("y ~ walk(x, knots=6)", WAITS, family="exponential")
    assert list(result.table().index) == ["Intercept", "sd(walk(x, knots=6))"]
    assert result.predict({"x": [1]}).mean > result.predict({"x": [-1]}).mean
    assert result.plot_terms(figure=Figure()).axes[0].get_xlabel() == "x"
    assert result.to_arviz(10, 0).posterior["walk(x, knots=6)"].shape == (1, 10, 60)
