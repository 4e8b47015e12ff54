"""A non-linear mixed model by NumPyro's NUTS, written apart from ours but with the same priors."""

from __future__ import annotations

import re
import time
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
from numpyro.diagnostics import effective_sample_size
from numpyro.infer import MCMC, NUTS, init_to_value

from boss_backends import RegressionFit

numpyro.enable_x64()
DRAWS = 6000
ENOUGH = 3000  # effective draws, which give an interval's end to about 0.06 SDs, as we aim to


def _prior(words: str) -> Any:
    """From the words in which a model prints it."""
    first, *rest = map(float, re.findall(r"-?[\d.]+(?:e[-+]?\d+)?", words))
    if words.startswith("uniform"):
        return dist.Uniform(first, rest[0])
    if words.startswith("lognorm"):
        return dist.LogNormal(np.log(rest[0]), first)
    is_half_normal = words.startswith("HalfNormal")
    return dist.HalfNormal(first) if is_half_normal else dist.Exponential(-np.log(rest[0]) / first)


def by_nuts(
    result: RegressionFit, data: Any, group: str, varied: list[str]
) -> tuple[Any, float, float]:
    """Its table; its least effective sample size; and the seconds that ENOUGH of those would take.

    It starts at our means, and its time includes compiling and warming up.
    """
    response, curve = (side.strip() for side in result.model.formula.split("~"))
    codes, levels = pd.factorize(data[group])
    columns = {name: data[name].to_numpy(float) for name in data.select_dtypes("number")}

    def model() -> None:
        drawn = {
            name: numpyro.sample(name, _prior(words)) for name, words in result.model.priors.items()
        }
        for own in varied:
            name, is_log = own.removeprefix("log(").removesuffix(")"), own.startswith("log(")
            law = dist.Normal(
                jnp.log(drawn[name]) if is_log else drawn[name], drawn[f"{own}: sd(1 | {group})"]
            )
            each = numpyro.sample(f"each {name}", law.expand([len(levels)]))[codes]
            drawn[name] = jnp.exp(each) if is_log else each
        mean = eval(curve.replace("^", "**"), {"exp": jnp.exp, "log": jnp.log}, columns | drawn)
        numpyro.sample("y", dist.Normal(mean, drawn["sigma"]), obs=columns[response])

    start = dict(result.table()["mean"])
    for own in varied:
        name = own.removeprefix("log(").removesuffix(")")
        start[f"each {name}"] = np.full(
            len(levels), np.log(start[name]) if own != name else start[name]
        )
    kernel = NUTS(model, target_accept_prob=0.9, init_strategy=init_to_value(values=start))
    chain, began = (
        MCMC(kernel, num_warmup=1000, num_samples=DRAWS, progress_bar=False),
        time.process_time(),
    )
    chain.run(jax.random.PRNGKey(0))
    draws = pd.DataFrame({name: chain.get_samples()[name] for name in result.model.priors})
    seconds, size = time.process_time() - began, effective_sample_size(draws.to_numpy()[None]).min()
    table = draws.agg(["mean", "std"]).T.set_axis(["mean", "sd"], axis=1)
    table["2.5%"], table["97.5%"] = draws.quantile([0.025, 0.975]).to_numpy()
    return table, float(size), seconds * max(ENOUGH / size, 1)
