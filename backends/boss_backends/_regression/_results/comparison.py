"""Ranks fits of the same observations, on one scale."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import special

from boss_asktell._base.doubts import Doubt, issue
from boss_asktell._base.types import Array, Seed

from ...lgm import Cox
from ...lgm._likelihoods.correctable import keeps_density
from .._columns.times import pandas
from . import draws
from .loo import TRUSTED_SHAPE, left_out
from .result import RegressionFit

_DRAWS, _MOST_ROWS = 4000, 20_000  # for LOO, whose matrix then takes 640 MB
# A prior ten times as wide costs a well-measured parameter this much evidence.
_PRIOR_SWING = float(np.log(10))
_CLEAR_SES = 2.0


def _likelihood(result: RegressionFit) -> Any:
    return result._fits[0].model.likelihood


def _measure(result: RegressionFit) -> str:
    """What its likelihood is."""
    if isinstance(likelihood := _likelihood(result), Cox):
        return f"a partial likelihood with {likelihood.ties.title()}'s ties"
    if not keeps_density(likelihood, "_distribution"):
        return "a likelihood of your own"
    values = dict.fromkeys(likelihood.hyperparameters, 0.5)
    is_counted = hasattr(likelihood._distribution(np.zeros(likelihood.n_rows), **values), "logpmf")
    return "a probability of counts" if is_counted else "a density"


def _observed(result: RegressionFit, column: str | None) -> list[Any]:
    if column is not None:
        return [result._plan.data.own(column).numbers]
    if isinstance(likelihood := _likelihood(result), Cox):
        return [likelihood.time, likelihood.event, likelihood.start, likelihood._strata]
    response = result._plan.response.data(result._plan.central)
    return [getattr(likelihood, "y", None) if "y" in response else None]


def _common_column(results: Mapping[str, RegressionFit]) -> str | None:
    """Of which every response is a transformation; None if they need no Jacobian."""
    responses = [result._plan.response for result in results.values()]
    first = next(iter(results.values()))
    is_same = all(
        not response.is_transformed and _same(_observed(result, None), _observed(first, None))
        for response, result in zip(responses, results.values(), strict=True)
    )
    if is_same or _measure(first) != "a density":
        return None
    shared = set.intersection(*(set(response.expression.columns) for response in responses))
    if len(shared) != 1:
        texts = [response.expression.text for response in responses]
        raise ValueError(
            f"results have the responses {texts}, which are not transformations of one column. "
            "Write each in its formula, as in log(y) ~ x."
        )
    return str(shared.pop())


def _same(one: list[Any], other: list[Any]) -> bool:
    return all(np.array_equal(a, b) for a, b in zip(one, other, strict=True))


def _refuse_unlike(results: Mapping[str, RegressionFit]) -> str | None:
    """Returns the common column."""
    (name, first), *others = results.items()
    for other, result in others:
        if (rows := result.model._index) != first.model._index:
            raise ValueError(
                f"results {name!r} and {other!r} are on different rows "
                f"({len(first.model._index):,} "
                f"and {len(rows):,}). Fit all to one frame, with incomplete rows dropped first."
            )
        if _measure(result) != _measure(first):
            raise ValueError(
                f"results cannot be compared: {name!r} has {_measure(first)}, and {other!r} "
                f"{_measure(result)}. Use families of one kind."
            )
    column = _common_column(results)
    for other, result in others:
        if not _same(*([*_observed(r, column), r._plan.freq] for r in (result, first))):
            raise ValueError(
                f"results {name!r} and {other!r} have different observations or strata in their "
                "rows. Fit all to the same response, in one frame."
            )
    return column


def _log_jacobians(result: RegressionFit, column: str | None) -> Array:
    """Those that its own evidence lacks: a response that depends on alpha has them already."""
    plan = result._plan
    if column is None or plan.response.is_transformed:
        return np.zeros(plan.data.n_rows)
    return plan.response.log_slopes(plan.central, column)


def _pointwise(name: str, result: RegressionFit, seed: Seed) -> Array:
    """Each row's log density given the others; NaN if that cannot be had or trusted."""
    plan = result._plan
    missing = np.full(plan.data.n_rows, np.nan)
    if not keeps_density(_likelihood(result), "_distribution"):
        return missing
    if plan.data.n_rows > _MOST_ROWS:
        finding = f"LOO is left out above {_MOST_ROWS:,} rows."
        issue(Doubt("loo", finding, "Hold out rows, or pass loo=False."), stacklevel=4)
        return missing
    rng = np.random.default_rng(seed)
    values, shapes = left_out(
        draws.log_likelihoods(plan, result._nodes, result._sample, _DRAWS, rng)
    )
    if n_bad := int(np.sum(~(shapes <= TRUSTED_SHAPE) & (_likelihood(result)._times > 0))):
        finding = (
            f"LOO cannot be trusted for {name!r}, and is left out: {n_bad:,} of {len(values):,} "
            "rows "
            f"each move the fit too much (Pareto k above {TRUSTED_SHAPE})."
        )
        issue(Doubt("loo", finding, "Hold out rows, or pass loo=False."), stacklevel=4)
    return missing if n_bad else values


def _n_defaults(result: RegressionFit) -> int:
    plan = result._plan
    stated = [plan.priors.stated(plan.rows[name]) for name in result._fits[0].hyperparameter_names]
    return int(plan.fixed.is_default[plan.fixed.shown].sum()) + sum(s is None for s in stated)


def _doubts(results: Mapping[str, RegressionFit], table: Any) -> list[Doubt]:
    best, found = table.index[0], []
    for name, row in table.iloc[1:].iterrows():
        extra = abs(_n_defaults(results[name]) - _n_defaults(results[best]))
        if -row["log_bayes_factor"] < extra * _PRIOR_SWING:
            finding = (
                f"Default priors decide the ranking of {best!r} above {name!r}: its lead of "
                f"{-row['log_bayes_factor']:.2g} could be undone by priors ten times as wide or as "
                "narrow."
            )
            found.append(
                Doubt("default prior", finding, "State your own in priors=, or go by LOO.")
            )
        elif row["loo_difference"] > _CLEAR_SES * row["loo_difference_se"]:
            finding = f"The evidence ranks {best!r} above {name!r}, but LOO clearly the reverse."
            found.append(
                Doubt("loo", finding, "Check the priors, on which only the evidence rests.")
            )
    for name, result in results.items():
        if result.posterior is not None and not result.posterior.diagnostics.converged:
            finding = f"The evidence of {name!r} has not converged."
            found.append(Doubt("not converged", finding, "Fit it again with a larger budget=."))
    return found


def compare(results: Mapping[str, RegressionFit], *, loo: bool = True, seed: Seed = 0) -> Any:
    """A DataFrame of fits by name, the highest evidence first.

    A transformed response, as in `log(y) ~ x`, gets its Jacobian, so all are densities of y.
    `log_bayes_factor` and `loo_difference` are against the first row, and `probability`
    takes the models as equally likely beforehand. `loo` is the sum of each row's log density given
    the others. It is NaN where it cannot be trusted, for Cox's model, and with `loo=False`.
    """
    if not isinstance(results, Mapping) or not all(
        isinstance(result, RegressionFit) for result in results.values()
    ):
        raise TypeError("results must map names to fits, as in {'raw': Regression(...).fit()}.")
    if not results:
        raise ValueError("results is empty. Give two or more fits by name.")
    column = _refuse_unlike(results)
    jacobians = np.array([_log_jacobians(result, column) for result in results.values()])
    freq = next(iter(results.values()))._plan.freq
    times = np.ones(jacobians.shape[1]) if freq is None else freq
    evidence = np.array([result.log_evidence for result in results.values()]) + jacobians @ times
    pointwise = jacobians + (
        [_pointwise(*item, seed) for item in results.items()] if loo else np.nan
    )
    gaps = pointwise - pointwise[np.argmax(evidence)]
    columns = {
        "log_evidence": evidence,
        "log_bayes_factor": evidence - evidence.max(),
        "probability": special.softmax(evidence),
        "loo": pointwise @ times,
        "loo_difference": gaps @ times,
        "loo_difference_se": np.sqrt((gaps.T - gaps @ times / times.sum()).T ** 2 @ times),
    }
    table = pandas().DataFrame(columns, list(results)).iloc[np.argsort(-evidence, kind="stable")]
    issue(*_doubts(results, table))
    return table
