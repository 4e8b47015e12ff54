"""The posterior of the number of breaks."""

from __future__ import annotations

import inspect
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from boss_asktell import BossSampler
from boss_asktell._base.checks import as_floats, as_gaps, whole_number
from boss_asktell._base.derived import nearest
from boss_asktell._base.doubts import Doubt, issue, listening
from boss_asktell._base.types import Array, Seed
from boss_asktell._base.weights import normalised

from .._fitting.alpha import MOST_PARAMETERS
from .._fitting.specification import in_days
from .._results.doubts import UNCHECKED, attempted
from .._results.result import RegressionFit
from ..model import RUN_OPTIONS, Regression
from .leftovers import of_residuals
from .result import NEGLIGIBLE, Breaks
from .sensitivity import log_changes
from .template import Template

_ACCURACY = 0.03  # of each probability
_MUCH = 0.25  # of the mass, at the largest number
_SENSITIVE = 0.2  # by which another number overtakes the likeliest, under other priors
_MOST_EVALUATIONS = 240  # for each number, unless the user sets a budget
_NODES = 40  # exact fits a number, which give the probabilities under other priors to about 0.03


def _log_prior(prior: Any, most: int) -> Array:
    if prior is None:
        return np.zeros(most + 1)
    if hasattr(prior, "pmf"):
        prior = prior.pmf(np.arange(most + 1))
    elif hasattr(prior, "keys"):
        known = set(prior.keys()) <= set(range(most + 1))
        prior = [prior.get(count, 0) for count in range(most + 1)] if known else []
    weights = as_floats(prior, "prior")
    if (
        weights.shape != (most + 1,)
        or not (np.isfinite(weights) & (weights >= 0)).all()
        or not weights.any()
    ):
        raise ValueError(
            f"prior must give a weight to each number of breaks from 0 to {most}, or be a "
            "distribution such as scipy.stats.poisson(1). Those of coefficients go in priors=."
        )
    return np.log(weights, out=np.full(most + 1, -np.inf), where=weights > 0)


def _errors(results: Sequence[RegressionFit], log_prior: Array) -> Array:
    """For each number: how far the error of its evidence could move a probability."""
    logs = log_prior + [result.log_evidence for result in results]
    found = np.zeros(len(results))
    for count, result in enumerate(results):
        if result.posterior is not None:
            move = min(result.posterior.diagnostics.evidence_error, 50) * np.eye(len(logs))[count]
            found[count] = max(
                np.abs(normalised(logs + m) - normalised(logs)).max() for m in (move, -move)
            )
    return found


def _explored(
    models: Sequence[Regression],
    samplers: Sequence[BossSampler | None],
    log_prior: Array,
    budget: int | None,
    options: dict[str, Any],
) -> list[RegressionFit]:
    """Each number gets enough evaluations to test its scan, and then more while they could matter.

    The likeliest is run to its own stop. With a budget of the user's, each is run to its own stop.
    """
    spent = [budget or 20 + 8 * len(model.names) for model in models]
    each = zip(models, samplers, spent, strict=True)
    results = [model._explored(sampler, n, options) for model, sampler, n in each]
    while budget is None:
        errors = _errors(results, log_prior)
        errors[np.argmax(log_prior + [r.log_evidence for r in results])] = np.inf  # it will be read
        for count, result in enumerate(results):
            status = result.posterior and result.posterior.diagnostics
            if not status or status.converged or spent[count] >= _MOST_EVALUATIONS:
                errors[count] = 0
            elif not status.is_guided:  # then its error says nothing of places not yet seen
                errors[count] = np.inf
        if errors[count := int(np.argmax(errors))] <= _ACCURACY:
            break
        spent[count] = min(2 * spent[count], _MOST_EVALUATIONS)
        results[count] = models[count]._explored(samplers[count], spent[count], options)
    return results


def _of_the_number(found: Breaks, errors: Array, has_room: bool) -> Iterator[Doubt]:
    table = found._table
    best, most = found.likeliest, len(found) - 1
    if table[1, -1] > _MUCH and has_room:
        finding = f"The largest number of breaks, {most}, has a probability of {table[1, -1]:.2f}."
        yield Doubt(
            "most", f"{finding} There may be more.", "Raise most=, or model what else changes."
        )
    for row, word in ((table[0], "narrower"), (table[2], "wider")):
        if (other := int(np.argmax(row))) != best and row[other] - row[best] > _SENSITIVE:
            finding = (
                f"The likeliest number of breaks, {best}, depends on the priors of their sizes: "
                f"with ones three times {word} it is {other}, with a probability of "
                f"{row[other]:.2f}."
            )
            yield Doubt("sensitive", finding, "Report both, or state the sizes' prior in priors=.")
    if (error := errors.max()) > _ACCURACY:
        finding = (
            f"The probabilities may be off by {error:.2f}, as the evidence for "
            f"{np.argmax(errors)} breaks is inexact."
        )
        yield Doubt("inexact", finding, "Fit again with a larger budget=.")
    for count, result in enumerate(found._fits):
        status = result.posterior and result.posterior.diagnostics
        if status and not status.is_guided and not status.converged:
            finding = (
                f"The search for {count} breaks had no scan, and may have missed their places."
            )
            yield Doubt(
                "unscanned", finding, "Fit again with a larger budget=, or a smaller most=."
            )


def _of_the_bounds(template: Template, found: Breaks) -> Iterator[Doubt]:
    own = template.first_break(found._fits[1].model)
    x = np.unique(template.x)
    if (idle := 1 - float(np.diff(own.cdf(x[[0, -1]]))[0])) > 0.05:
        finding = (
            f"{idle:.0%} of the prior of {{about}} lies beyond the data, where a break changes "
            "nothing. Such breaks are counted too."
        )
        yield Doubt("idle", finding, "Narrow its bounds in alpha=.", [template.name])
    inner = x[(x > own.bounds[0]) & (x < own.bounds[1])]
    if len(inner) > 20 and np.isfinite(own.bounds).all():
        chances = found._chances(np.array([own.bounds[0], inner[0], inner[-1], own.bounds[1]]))
        for side in np.array(["lower", "upper"])[chances[[0, 2]] > 0.3]:
            finding = f"A break lies against the {side} bound of {{about}}, and may be beyond it."
            mend = "Widen it in alpha=, and state gap=; or look for outliers at that end."
            yield Doubt("against", finding, mend, [template.name])


def find_breaks(
    formula: str,
    data: Any,
    *,
    alpha: Mapping[str, Any],
    most: int = 5,
    gap: Any = None,
    prior: Any = None,
    seed: Seed = None,
    budget: int | None = None,
    tolerance: float = 0.05,
    **options: Any,
) -> Breaks:
    """Fit 0 to `most` breaks, and weigh each number by its evidence.

    Parameters
    ----------
    formula
        Written with one break, as in "y ~ x + step(t, tau)" or "y ~ t + hinge(t, tau)". The terms
        that hold it are repeated for tau1, tau2 and so on; so are those in `varies=`, for a break
        in the noise, and any entries of `priors=` that name it.
    alpha
        The break's bounds, and any other parameters. Given their number, the breaks are uniform
        wherever they are in order and at least `gap` apart.
    gap
        A number, or a duration for dates. By default it leaves about three rows between two
        breaks, five for the noise and ten for a binary response; and the bounds are drawn in to
        leave as many at each end.
    prior
        Of the number: a weight for each from 0, or a discrete distribution of scipy.stats. By
        default it is uniform.
    seed, budget, tolerance
        As for `Regression.fit`. A budget is for each number. By default each gets only as many
        evaluations as the probabilities need, so any but the likeliest may not have converged.
    options
        Those of `Regression`, such as `family`; and `n_jobs`, and others of `run`.
    """
    of_model = [name for name in inspect.signature(Regression).parameters if name != "nonlinear"]
    of_run = [name for name in RUN_OPTIONS if name != "checkpoint"]  # one file holds one model
    for name in set(options) - {*of_model, *of_run}:
        raise TypeError(f"find_breaks takes no option {name!r}. {nearest(name, of_model + of_run)}")
    running = {name: options.pop(name) for name in of_run if name in options}
    template = Template(Regression(formula, data, alpha=alpha, **options))
    limit = MOST_PARAMETERS + 1 - len(alpha)
    if (most := whole_number(most, "most")) > limit:
        raise ValueError(
            f"most must be {limit} or fewer, as alpha may have {MOST_PARAMETERS} in all."
        )
    log_prior = _log_prior(prior, most)
    models = template.models(most, None if gap is None else as_gaps(in_days(gap), 1)[0])
    log_prior, doubts = log_prior[: len(models)], list[Doubt]()
    if len(models) <= most:
        finding = f"At most {len(models) - 1} breaks fit within the bounds, and keep their gap."
        doubts.append(Doubt("no room", finding, "Use a smaller gap= to allow more."))
    seeds = np.random.default_rng(seed).integers(2**32, size=len(models)).tolist()
    samplers = [m._sampler(seed=s, tolerance=tolerance) for m, s in zip(models, seeds, strict=True)]
    with listening(lambda _: None):  # each result keeps its own
        results = _explored(models, samplers, log_prior, budget, running)
        chances = normalised(log_prior + [result.log_evidence for result in results])
        sizes = _NODES * (chances > NEGLIGIBLE)
        changes = list(map(log_changes, results, sizes.tolist()))
    found = Breaks(template.model, tuple(results), log_prior, np.array(changes), [])
    best = found.likeliest
    doubts += _of_the_number(found, _errors(results, log_prior), not doubts)
    doubts += attempted("the bounds", _of_the_bounds, template, found)
    doubts += attempted(
        "the residuals", of_residuals, results[best], template.x, template.label, best
    )
    cut = [doubt for doubt in results[best]._surrogate[1] if doubt.kind == "cut"]  # of other alphas
    doubts += map(results[best]._plan.voice, [*cut, *results[best]._doubts_of_fits])
    found._doubts.extend(doubts)
    issue(*(doubt for doubt in doubts if doubt.kind != UNCHECKED))
    return found
