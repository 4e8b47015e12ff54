"""Survival curves at new rows."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from boss_asktell._base.checks import as_floats
from boss_asktell._base.doubts import Doubt, issue
from boss_asktell._base.types import Array, Indices

from ...lgm import Cox, LifetimeCurves, SurvivalCurves
from ...lgm._likelihoods.censored import uncensored
from ...lgm._likelihoods.lifetimes import Lifetime
from ...lgm._results.estimate import Readout
from ...lgm._risk_sets import tie_width
from .._columns.frames import as_frame
from .._columns.scope import Scope
from .._fitting.plan import Plan
from . import doubts
from .readouts import Node, blocks_at, columns_of, readouts, resolved


def _times(times: Any) -> Array:
    if np.asarray(times).dtype.kind == "m":  # as Surv reads durations
        times = np.asarray(times) / np.timedelta64(1, "D")
    found = np.atleast_1d(as_floats(times, "times"))
    if found.ndim > 1 or not len(found) or not np.isfinite(found).all():
        raise ValueError(f"times must be one or more finite numbers; got {times!r:.80}.")
    return found


def _strata(plan: Plan, cox: Cox, rows: Scope) -> Indices:
    """The likelihood's code for each row's."""
    if cox._strata is None:
        return np.zeros(rows.n_rows, dtype=np.intp)
    known, new = (
        plan.response.strata(rows) for rows in (plan.central, rows.at(plan.central.alpha))
    )
    codes = dict(zip(known or (), cox._strata, strict=True))
    for label in set(new or ()) - set(codes):
        raise ValueError(
            f"data has the stratum {label!r}, whose baseline the fit has not seen. It has "
            f"{list(codes)[:20]}."
        )
    return np.array([codes[label] for label in new or ()])


def _after_the_data(
    plan: Plan, node: Node, rows: Scope, terms: list[str], every: list[str]
) -> Readout:
    """The predictors of the data, on which the baseline rests, and then those of the rows."""
    extended, new = blocks_at(plan, node, rows, terms, centred=False)
    blocks = {}
    for name, old in blocks_at(plan, node, plan.data, every, centred=False)[1].items():
        term = extended.model.terms[name]
        if term._shape[1] != old.shape[1]:  # it has gained new levels
            old = term._design()
        own = new.get(name, sparse.csr_array((rows.n_rows, old.shape[1])))
        blocks[name] = (
            sparse.vstack([sparse.csr_array(old), sparse.csr_array(own)], format="csr")
            if sparse.issparse(old)
            else np.vstack([old, own.toarray() if sparse.issparse(own) else own])
        )
    offsets = [plan.response.offset(plan.scope(node.alpha, at)) for at in (plan.data, rows)]
    return extended.readout(blocks, np.concatenate(offsets))


def _labels(frame: Any, names: set[str]) -> tuple[str, ...]:
    """Of the rows, by the columns in which they differ."""
    shown = frame[[name for name in frame.columns if name in names]].astype(str)
    return tuple(
        ", ".join(f"{name} = {value}" for name, value in row.items()) or f"row {i}"
        for i, (_, row) in enumerate(shown.loc[:, shown.nunique() > 1].iterrows())
    )


def curves(
    plan: Plan, nodes: Sequence[Node], data: Any, times: Any, terms: list[str], every: list[str]
) -> SurvivalCurves:
    """`terms` are those of the new rows, and `every` all of the model's."""
    response, cox = plan.response, nodes[0].model.likelihood
    if not isinstance(uncensored(cox), Cox | Lifetime):
        raise ValueError(
            f"survival needs a Cox model, or a 'weibull' or 'lognormal' one; and this one is "
            f"{response.family.name!r}. Fit Surv(time, event) ~ ..., or use predict()."
        )
    if response.varies:
        raise ValueError("survival needs strata that are free of alpha.")
    names = columns_of(plan, terms).union(
        plan.columns_of_curve, *(e.columns for e in plan.formula.special if e.function == "strata")
    )
    frame, at = as_frame(data, "data", names), _times(times)
    rows = plan.new_rows(frame, names)
    issue(*doubts.of_new_rows(plan, max(nodes, key=lambda node: node.weight), rows))
    labels = _labels(frame, names)
    each = tuple(f"{label}; time {t:g}" for label in labels for t in at)
    if not isinstance(cox, Cox):
        found = readouts(plan, nodes, rows, terms, whole=True)
        return LifetimeCurves(found, each, times=at, n_events=np.empty(0, int), names=labels)
    strata = _strata(plan, cox, rows)
    ends = cox._last_times[strata]
    if at.max() > ends.min() + tie_width(cox.time):
        finding = (
            f"times go up to {at.max():g}, but the follow-up ends at {ends.min():g}"
            f"{' in one of these strata' * (cox._strata is not None)}. Beyond it the curve is flat "
            "for want of data."
        )
        issue(Doubt("beyond the data", finding, "Leave out those times."))
    return SurvivalCurves(
        tuple(_after_the_data(plan, n, rows, terms, every) for n in resolved(plan, nodes, rows)),
        each,
        times=at,
        n_events=cox._events_by(strata, at),
        names=labels,
    )
