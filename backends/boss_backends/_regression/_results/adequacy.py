"""Whether a default, and not the data, sets the answer: a prior, a bound, or a smooth's knots."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from scipy import special

from boss_asktell import Posterior
from boss_asktell._base.circle import wrapped
from boss_asktell._base.doubts import Doubt
from boss_asktell._base.types import Array
from boss_asktell._base.weights import normalised

from ...lgm import Fit
from ...lgm._priors import DEFAULT_VARIANCE
from .._fitting.plan import Plan
from .._fitting.specification import Specification
from .._terms.fixed import DEFAULT
from .readouts import Node
from .sites import Sites

_WIDER = 10.0  # a prior so many times wider stands for a flat one
_MOVED = 0.2  # in posterior SDs
_ENDS = 0.05, 0.95  # as far out as a few dozen nodes can tell of an interval


def _gain_if_wider(node: Node, columns: list[int]) -> float:
    """In the log evidence at one alpha, up to a constant, if those coefficients' prior were wider.

    In units of the prior, it is log E exp(c u'u / 2) under their posterior, with c = 1 - 1 /
    wider^2.
    """
    width = node.model.terms[DEFAULT]._shape[1]
    rows = np.eye(width)[columns] / DEFAULT_VARIANCE**0.5
    means, covariances = node.readout({DEFAULT: rows}, np.zeros(len(rows))).gaussians()
    c, best = 1 - _WIDER**-2, np.argmax(node.fits.weights)
    variances, axes = np.linalg.eigh(covariances[best])
    left = np.maximum(1 - c * variances, _WIDER**-2)
    return float((c * (means[best] @ axes) ** 2 / left - np.log(left)).sum() / 2)


def of_default_priors(plan: Plan, nodes: Sequence[Node], posterior: Posterior) -> Iterator[Doubt]:
    """Alpha's sample is weighted again, as if the columns that it moves had flat priors."""
    fixed, term = plan.fixed, nodes[0].model.terms.get(DEFAULT)
    moving = [label for label, moves in zip(fixed.labels, fixed.moves, strict=True) if moves]
    labels = getattr(term, "columns", ())
    if not (columns := [i for i, label in enumerate(labels) if label in moving]):
        return
    weights = np.array([node.weight for node in nodes])
    flatter = normalised(np.log(weights) + [_gain_if_wider(node, columns) for node in nodes])
    periods = np.array([own.period for own in plan.parameters])
    offsets = wrapped(np.array([n.alpha for n in nodes]) - posterior.mean, -periods / 2, periods)
    z = offsets / (posterior.sd + 1e-300)
    weights = weights / weights.sum()
    shifts = np.abs((flatter - weights) @ z)
    for axis, order in enumerate(np.argsort(z, axis=0).T):  # a tail may grow, and move no mean
        tails = np.interp(_ENDS, np.cumsum(weights[order]), np.cumsum(flatter[order]))
        moves = special.ndtri(tails.clip(1e-6, 1 - 1e-6)) - special.ndtri(_ENDS)
        shifts[axis] = max(shifts[axis], np.abs(moves).max() * (len(nodes) > 20))
    if (is_moved := shifts > _MOVED).any() or np.abs(flatter - weights).sum() / 2 > 0.15:
        names = np.array(posterior.names)[is_moved if is_moved.any() else shifts == shifts.max()]
        finding = (
            f"The default prior of {{about}} sets part of the answer for {', '.join(names)}: a "
            f"wider one would move it by {shifts.max():.2g} SDs or more, and change its shape."
        )
        yield Doubt("default prior", finding, about=[labels[i] for i in columns[:10]])


def of_bounds(model: Specification, posterior: Posterior) -> Iterator[Doubt]:
    """Where mass reaches a bound, and the fitted values have all but stopped changing with alpha.

    Doubling the way from the other bound doubles their change, if the data limit alpha; and halves
    it, as they near an asymptote.
    """
    plan, draws = model._plan, None
    for axis, own in enumerate(plan.parameters):
        is_open = not (own.is_stated or own.is_periodic or own.edges is not None)
        if not is_open or own.name in plan.breaks or not np.isfinite(np.ptp(own.bounds)):
            continue
        for side, (start, end) in (("above", own.bounds), ("below", own.bounds[::-1])):
            way = start + (end - start) * np.array([0.25, 0.5, 0.9, 0.999])
            if abs(np.diff(posterior.marginal(own.name).cdf([way[2], end]))[0]) < 0.01:
                continue
            draws = posterior.sample(300, 0) if draws is None else draws
            places = np.round(way[[0, 1, 3]]) if own.integer else way[[0, 1, 3]]
            if _levels_off(model, posterior, draws, axis, places):
                finding = (
                    f"The data do not limit {{about}} from {side}: the fit has all but stopped "
                    f"changing at its bound. So its mean, SD and interval follow that bound, "
                    f"wherever it is."
                )
                mend = "State a prior for it, or report only the end that the data set."
                yield Doubt("unlimited", finding, mend, [own.name], {"side": side})


def _levels_off(
    model: Specification, posterior: Posterior, draws: Array, axis: int, places: Array
) -> bool:
    fits = []
    for place in places:
        moved = np.where(np.arange(draws.shape[1]) == axis, place, draws)
        if not np.isfinite(heights := posterior.logpdf(moved)).any():
            return False
        fits.append(Sites.of_fit(model._fit_at(moved[np.argmax(heights)])))
    changes = np.diff([fit.predictor for fit in fits], axis=0)
    near, far = np.sqrt(changes**2 @ np.maximum(fits[-1].precisions, 0))  # in standard errors
    return bool(far < min(0.75 * near + 0.01, 1.0))


def of_knots(plan: Plan, fit: Fit) -> Iterator[Doubt]:
    """A score test, for a mean of its own in each of some cells that are finer than the knots."""
    cells = [(e, e.finer_cells(fit.model.terms[e.name])) for e in plan.effects]
    if not (cells := [(e, own) for e, own in cells if own is not None]):
        return
    sites = Sites.of_fit(fit)
    slopes, precisions = sites.slopes, np.maximum(sites.precisions, 0)
    dispersion = max(slopes @ slopes / precisions.sum(), 1.0)
    for effect, own in cells:
        factor: Any = getattr(fit.model.terms[effect.name], "factor", 1.0)
        scores = np.bincount(own, factor * slopes)
        variances = np.bincount(own, factor**2 * np.maximum(dispersion * precisions, slopes**2 / 2))
        scores, variances = scores[variances > 0], variances[variances > 0]
        if np.sum(scores**2 / variances) > len(scores) + 4 * np.sqrt(2 * len(scores)):
            finding = (
                "The basis of {about} is too coarse: the residuals still follow its covariate "
                "between the knots, so its band is too narrow."
            )
            mend = (
                "Give it more knots, or list them, as in knots=100 or knots=[1, 2, 5]; or "
                "transform the covariate."
            )
            yield Doubt("coarse basis", finding, mend, [effect.name])


def of_exactness(plan: Plan, fit: Fit) -> Iterator[Doubt]:
    """Gaussian noise is then as small as rounding lets it be."""
    if not plan.response.family.is_identity or "likelihood.sd" not in plan.rows:
        return
    likelihood: Any = fit.model.likelihood
    residuals = likelihood.y - Sites.of_fit(fit).predictor
    if not plan.effects and np.abs(residuals).max() < 1e-9 * np.ptp(likelihood.y):
        finding = (
            "The fit is exact: the data have no noise about it. So {about} is 0 but for "
            "rounding, and the SDs and the evidence mean nothing."
        )
        mend = (
            "Check that the response is not computed from the terms; or state its error with se()."
        )
        yield Doubt("exact", finding, mend, [plan.rows["likelihood.sd"]])
