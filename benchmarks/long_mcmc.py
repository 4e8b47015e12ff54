"""A regression's table by NumPyro's NUTS.

The designs and the priors' settings are the model's. The likelihoods, the panel's covariance and
the inference are not.
"""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
from jax.scipy.special import expit, ndtr
from numpyro.diagnostics import effective_sample_size

from boss_backends import RegressionFit, lgm
from boss_backends._regression._results import readouts
from boss_backends.lgm._checks import to_dense

numpyro.enable_x64()
INVERSES = {"logit": expit, "probit": ndtr, "cloglog": lambda x: -jnp.expm1(-jnp.exp(x))}


def _drawn(name: str, prior: Any) -> Any:
    if isinstance(prior, lgm.CorrelationPrior):
        return numpyro.sample(name, dist.Uniform(-1, 1))
    return numpyro.sample(name, dist.Exponential(-np.log(prior.probability) / prior.upper))


def _panel(term: lgm.PanelAR1, z: Any, sd: Any, correlation: Any) -> Any:
    """Each value is a sum of its series' innovations so far. Its times must have no gaps."""
    labels, times = (pd.Series(part) for part in zip(*term._places, strict=True))
    rows, steps = pd.factorize(labels)[0], (times - times.groupby(labels).transform("min"))
    steps = steps.to_numpy(int)
    assert (steps < np.bincount(rows)[rows]).all()
    shocks = jnp.zeros((steps.max() + 1, rows.max() + 1)).at[steps, rows].set(z)

    def advance(last: Any, shock: Any) -> tuple[Any, Any]:
        return (correlation * last + jnp.sqrt(1 - correlation**2) * shock,) * 2

    return (
        sd * jnp.vstack([shocks[0], jax.lax.scan(advance, shocks[0], shocks[1:])[1]])[steps, rows]
    )


def _log_densities(likelihood: Any, eta: Any, values: dict[str, Any]) -> Any:
    y = likelihood.y
    match likelihood:
        case lgm.Gaussian():
            return dist.Normal(eta, values["sd"]).log_prob(y)
        case lgm.Poisson():
            return dist.Poisson(jnp.exp(eta)).log_prob(y)
        case lgm.NegativeBinomial():
            return dist.NegativeBinomial2(jnp.exp(eta), values["sd"] ** -2).log_prob(y)
    inverse = INVERSES[likelihood.link]
    match likelihood:
        case lgm.Binomial():
            return dist.Binomial(likelihood.trials, inverse(eta)).log_prob(y)
        case lgm.Beta():
            return dist.BetaProportion(inverse(eta), values["sd"] ** -2).log_prob(y)
    cuts = jnp.cumsum(jnp.array([0, *values.values()]))
    below = inverse(numpyro.deterministic("cuts", cuts - cuts.mean()) - eta[:, None])
    chances = jnp.diff(below, prepend=0, append=1)
    return jnp.log(chances[np.arange(len(y)), np.searchsorted(likelihood.levels, y)])


def table(result: RegressionFit, n_draws: int) -> pd.DataFrame:
    plan, node = result._plan, result._nodes[0]
    model, likelihood = node.fit.model, node.fit.model.likelihood
    designs = {name: term._design() for name, term in model.terms.items()}

    def target() -> None:
        eta = model.offset
        for name, term in model.terms.items():
            own = [_drawn(f"{name}.{key}", p) for key, p in term._hyperparameters.items()]
            z = numpyro.sample(f"z {name}", dist.Normal().expand(term._shape[1:]))
            if isinstance(term, lgm.PanelAR1):
                u = _panel(term, z, *own)
            else:
                prior = term._prior()
                u = z * prior.precision**-0.5 * (own[0] ** prior.scaled if own else 1)
            u = numpyro.deterministic(f"u {name}", u + (0 if term._mean is None else term._mean))
            if isinstance(term, lgm.IID | lgm.PanelAR1):
                eta = eta + u[designs[name].indices]
            else:
                eta = eta + to_dense(designs[name]) @ u
        values = {k: _drawn(f"likelihood.{k}", p) for k, p in likelihood.hyperparameters.items()}
        numpyro.factor("y", likelihood._times @ _log_densities(likelihood, eta, values))

    size = sum(term._shape[1] for term in model.terms.values())
    start = numpyro.infer.init_to_median(num_samples=2001)
    kernel = numpyro.infer.NUTS(
        target, target_accept_prob=0.9, dense_mass=size < 150, init_strategy=start
    )
    chain = numpyro.infer.MCMC(kernel, num_warmup=1500, num_samples=n_draws, progress_bar=False)
    chain.run(jax.random.key(0))
    drawn = {name: np.asarray(values) for name, values in chain.get_samples().items()}

    def read(blocks: dict[str, Any]) -> Any:
        return sum(block @ drawn[f"u {name}"].T for name, block in blocks.items())

    labels = [plan.fixed.labels[j] for j in plan.fixed.shown]
    rows = dict(zip(labels, read(readouts.coefficient_blocks(plan, node)), strict=True))
    rows |= {row: drawn[name] for name, row in plan.rows.items()}
    if names := readouts.threshold_names(plan):
        cuts = drawn["cuts"].T - read(readouts.absorbed_blocks(plan, node))
        rows |= zip(names, cuts, strict=True)
    figures = {k: [v.mean(), v.std(), effective_sample_size(v[None])] for k, v in rows.items()}
    return pd.DataFrame(figures, ["mean", "sd", "useful"]).T.loc[result.table().index]
