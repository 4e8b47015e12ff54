"""Every form of scipy distribution, against its own density, far into its tails."""

import numpy as np
import pytest
from scipy import integrate, special, stats

from boss_asktell import BossWarning
from boss_backends import Regression
from frames import D, fit

CONTINUOUS = [
    stats.norm(1, 2),
    stats.gamma(0.5, scale=3),
    stats.t(3),
    stats.truncnorm(-1, 9),
    stats.rv_histogram(([1, 3, 2], [0, 1, 2, 9]), density=False),
    stats.Normal(mu=1, sigma=2),
    stats.Uniform(a=0, b=9),
    2 * stats.Normal() + 1,
    stats.exp(stats.Normal()),
    stats.truncate(stats.Normal(), 0, 9),
    stats.make_distribution(stats.gamma)(a=2),
    stats.Mixture([stats.Normal(), stats.Normal(mu=4, sigma=1)], weights=[0.3, 0.7]),
]
DISCRETE = [
    stats.poisson(3),
    stats.binom(9, 0.3),
    stats.geom(0.4, loc=-1),
    stats.rv_discrete(values=([0, 1, 2, 3, 7], [0.1, 0.2, 0.3, 0.3, 0.1])),
    *([stats.Binomial(n=9, p=0.3)] if hasattr(stats, "Binomial") else []),
]


def log_prior(x, alpha, **options):
    """With a likelihood that alpha does not move."""
    flat = Regression("y ~ 1", D, priors={"sigma": 1})()
    options["priors"] = options.get("priors", {}) | {"sigma": 1}
    model = Regression("y ~ offset(0 * p * x)", D, alpha={"p": alpha}, **options)
    return np.array([model(value) for value in x]) - flat


@pytest.mark.parametrize("law", CONTINUOUS)
def test_a_continuous_prior_is_its_own_density(law):
    x = np.array([1.0, 2.5, 3.0])
    np.testing.assert_allclose(log_prior(x, law), law.logpdf(x), atol=1e-9)
    mass = integrate.quad(law.pdf, 0.5, 3.5, points=[1, 2])[0]
    cut = {"alpha": (0.5, 3.5), "priors": {"p": law}}
    np.testing.assert_allclose(log_prior(x, **cut), law.logpdf(x) - np.log(mass), atol=1e-7)
    rounded = [integrate.quad(law.pdf, k - 0.5, k + 0.5, points=[k])[0] / mass for k in (1, 2, 3)]
    np.testing.assert_allclose(np.exp(log_prior([1, 2, 3], **cut, integer="p")), rounded, atol=1e-7)


@pytest.mark.parametrize("law", DISCRETE)
def test_a_discrete_prior_is_its_own_mass(law):
    x = np.arange(4)
    np.testing.assert_allclose(log_prior(x, law), law.logpmf(x), atol=1e-9)
    cut = log_prior(x[1:], (1, 3), priors={"p": law})
    np.testing.assert_allclose(cut, special.log_softmax(law.logpmf(x[1:])), atol=1e-9)
    assert log_prior([1.5], law) == -np.inf


@pytest.mark.parametrize("law", [stats.norm(), stats.Normal()])
@pytest.mark.parametrize("ends", [(10, 12), (-60, -50), (45, np.inf)])
def test_bounds_may_lie_far_out_in_a_tail(law, ends):
    x = ends[0] + 0.01
    assert log_prior([x], ends, priors={"p": law}) == pytest.approx(
        stats.truncnorm(*ends).logpdf(x), abs=1e-6
    )


@pytest.mark.parametrize(
    "law",
    [
        stats.norm,
        stats.Normal,
        stats.norm([0, 1]),
        stats.norm(0, -1),
        stats.poisson(3, loc=0.5),
        stats.multivariate_normal([0, 0]),
        stats.vonmises(1),
    ],
)
def test_what_is_not_one_proper_distribution_is_refused(law):
    with pytest.raises(ValueError, match=r"alpha\['p'\]"):
        log_prior([], law)


@pytest.mark.parametrize("mean", [0, 60])
@pytest.mark.parametrize("term", ["step(t, tau)", "hinge(t, tau)"])
def test_data_may_put_alpha_ten_sds_out_with_a_warning(term, mean):
    signal = 20 * (D.t >= 30) if "step" in term else 9 * np.maximum(D.t - 29.9, 0)
    model = Regression(f"y ~ {term}", D.assign(y=D.x + signal), alpha={"tau": stats.norm(mean, 3)})
    with pytest.warns(BossWarning, match="conflict with the prior of tau"):
        result = model.fit(seed=0)
    grid = np.linspace(29, 31, 200)[:-1] + 0.005
    values = np.array([model(tau) for tau in grid])
    assert result.posterior.mean[0] == pytest.approx(special.softmax(values) @ grid, abs=0.01)
    assert result.log_evidence == pytest.approx(
        special.logsumexp(values) + np.log(2 / 199), abs=0.1
    )


def test_the_edge_of_a_flat_prior_is_no_conflict():
    result = fit(
        "y ~ step(t, tau)", D.assign(y=D.x + 20 * (D.t >= 30)), alpha={"tau": stats.uniform(0, 1e6)}
    )
    assert result.posterior.mean == pytest.approx([29.5])


def test_the_mend_for_a_cut_posterior_ends_the_warning_and_keeps_the_answer():
    formula, data = "y ~ x + hinge(x, tau)", D.assign(y=D.x + np.maximum(D.x - 1, 0) + D.z / 3)
    with pytest.warns(BossWarning, match=r"box cuts .* stats.uniform\(low, width\)"):
        bounded = Regression(formula, data, alpha={"tau": (-1, 1)}).fit(seed=0)
    stated = fit(formula, data, alpha={"tau": stats.uniform(-1, 2)})
    assert stated.log_evidence == pytest.approx(bounded.log_evidence, abs=0.02)
    assert stated.posterior.mean == pytest.approx(bounded.posterior.mean, abs=0.02)
