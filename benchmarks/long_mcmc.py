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
from jax.scipy.linalg import block_diag, solve_triangular
from jax.scipy.special import expit, ndtr
from numpyro.diagnostics import effective_sample_size

from boss_backends import RegressionFit, lgm
from boss_backends._regression._results import readouts
from boss_backends.lgm._checks import to_dense
from boss_backends.lgm._terms.protocol import Independent, prior_mean

numpyro.enable_x64()
_MOST_WHITENED = 120  # latent values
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


def _precision(term: Any, sds: list[Any]) -> Any:
    if isinstance(prior := term._prior(), Independent):
        return jnp.diag(prior.precision * (sds[0] ** (-2 * prior.scaled) if sds else 1))
    matrix = jnp.zeros(term._shape[1:] * 2).at[prior.rows, prior.columns]
    return matrix.add(prior.evaluate(1.0)[0]) / sds[0] ** 2


def _from_the_prior(model: Any, own: dict[str, list[Any]]) -> dict[str, Any]:
    """For many effects, each with few data."""
    found = {}
    for name, term in model.terms.items():
        z = numpyro.sample(f"z {name}", dist.Normal().expand(term._shape[1:]))
        if isinstance(term, lgm.PanelAR1):
            found[name] = _panel(term, z, *own[name])
        else:
            found[name] = z * term._prior().precision ** -0.5 * (own[name] or [1])[0]
    return found


def _whitened(model: Any, own: dict[str, list[Any]], gram: Any, pull: Any) -> dict[str, Any]:
    """By a rough Gaussian at each SD, which removes the funnels. With its Jacobian it is exact."""
    prior = block_diag(*(_precision(term, own[name]) for name, term in model.terms.items()))
    root = jnp.linalg.cholesky(prior + gram)
    z = numpyro.sample("z", dist.Normal().expand(pull.shape))
    u = solve_triangular(root.T, z + solve_triangular(root, pull, lower=True))
    volumes = jnp.log(jnp.linalg.cholesky(prior).diagonal() / root.diagonal()).sum()
    numpyro.factor("prior", volumes + (z @ z - u @ prior @ u) / 2)
    ends = np.cumsum([term._shape[1] for term in model.terms.values()])
    return dict(zip(model.terms, jnp.split(u, ends[:-1]), strict=True))


def table(result: RegressionFit, n_draws: int) -> pd.DataFrame:
    plan, node = result._plan, result._nodes[0]
    model, likelihood = node.model, node.model.likelihood
    designs = {name: term._design() for name, term in model.terms.items()}
    size = sum(term._shape[1] for term in model.terms.values())
    if is_small := size < _MOST_WHITENED:
        design, eta = (
            np.hstack(list(map(to_dense, designs.values()))),
            result._fits[0].predictor().mean,
        )
        guess = model._engine().layout.hyperparameters.values(
            None, result._fits[0]._nodes.centres[0]
        )
        slope, bend = likelihood.derivatives(eta, **guess)
        working = slope + np.abs(bend) * (eta - model.offset - prior_mean(model.terms, designs))
        rough = design.T * np.abs(bend) @ design, design.T @ working

    def target() -> None:
        eta = model.offset
        own = {
            name: [_drawn(f"{name}.{key}", p) for key, p in term._hyperparameters.items()]
            for name, term in model.terms.items()
        }
        latent = _whitened(model, own, *rough) if is_small else _from_the_prior(model, own)
        for name, term in model.terms.items():
            mean = 0 if term._mean is None else term._mean
            u = numpyro.deterministic(f"u {name}", latent[name] + mean)
            is_picked = isinstance(term, lgm.IID | lgm.PanelAR1)
            eta = eta + (u[designs[name].indices] if is_picked else to_dense(designs[name]) @ u)
        values = {k: _drawn(f"likelihood.{k}", p) for k, p in likelihood.hyperparameters.items()}
        numpyro.factor("y", likelihood._times @ _log_densities(likelihood, eta, values))

    start = numpyro.infer.init_to_median(num_samples=2001)
    kernel = numpyro.infer.NUTS(target, target_accept_prob=0.9, init_strategy=start)
    chain = numpyro.infer.MCMC(kernel, num_warmup=1000, num_samples=n_draws, progress_bar=False)
    chain.run(jax.random.key(0))
    drawn = {name: np.asarray(values) for name, values in chain.get_samples().items()}

    def read(blocks: dict[str, Any]) -> Any:
        return sum(block @ drawn[f"u {name}"].T for name, block in blocks.items())

    labels = [plan.fixed.labels[j] for j in plan.fixed.shown]
    rows = dict(
        zip(labels, read(readouts.coefficient_blocks(plan, node.alpha, model)), strict=True)
    )
    rows |= {row: drawn[name] for name, row in plan.rows.items()}
    if names := readouts.threshold_names(plan):
        cuts = drawn["cuts"].T - read(readouts.absorbed_blocks(plan, node.alpha, model))
        rows |= zip(names, cuts, strict=True)
    figures = {k: [v.mean(), v.std(), effective_sample_size(v[None])] for k, v in rows.items()}
    return pd.DataFrame(figures, ["mean", "sd", "useful"]).T.loc[result.table().index]
