"""What people report beyond the table: contrasts of means."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import attrs
import numpy as np

from boss_asktell._base.checks import as_floats
from boss_asktell._base.doubts import Doubt, issue
from boss_asktell._base.types import Array

from ...lgm import Contrast, Estimate
from ...lgm._likelihoods.censored import uncensored
from .._columns.frames import as_frame
from .._fitting.plan import Plan
from .._priors import Scale


def paired(plan: Plan, first: Any, second: Any, weights: Any) -> tuple[Any, Any]:
    """To be stacked as one frame, so that a new level which is in both is the same level."""
    names = plan.formula.columns | ({weights} if isinstance(weights, str) else set())
    frames = as_frame(first, "first", names), as_frame(second, "second", names)
    if len(frames[0]) != len(frames[1]):
        raise ValueError(
            f"first has {len(frames[0]):,} rows and second {len(frames[1]):,}. They are compared "
            "row by row, so make one from the other, as in first.assign(dose=0)."
        )
    return frames


def _in_both(frames: Sequence[Any], names: set[str], what: str) -> bool:
    """Whether they have those columns. One alone may not."""
    has = [bool(names) and names <= set(frame.columns) for frame in frames]
    if has[0] != has[1]:
        raise ValueError(
            f"Only {('second', 'first')[has[0]]} has {what} ({', '.join(sorted(names))}), so the "
            f"two would be averaged differently. Give it to both, or to neither."
        )
    return has[0]


def _trials(plan: Plan, frames: Sequence[Any]) -> Array | None:
    """(2, m), if it is a binomial's, and the frames have them."""
    response = plan.response
    names = set[str]().union(*(e.columns for e in response.trials))
    if not (names and all(names <= set(frame.columns) for frame in frames)):
        return None
    rows = (plan.new_rows(frame, names).at(plan.central.alpha) for frame in frames)
    return np.array([response.family.totals(plan.likelihood(r, Scale())) for r in rows])


def _weights(plan: Plan, frames: Sequence[Any], weights: Any) -> Array:
    """(2, m)"""
    m, trials = len(frames[0]), _trials(plan, frames)
    if weights is None:
        if trials is None and plan.response.trials and m == plan.data.n_rows:
            trials = plan.response.family.totals(uncensored(plan.likelihood(plan.central, Scale())))
        if trials is not None and np.ptp(trials):
            finding = (
                "The rows have different numbers of trials, but each counts once in this average."
            )
            issue(Doubt("trials", finding, "For the average over trials, pass weights='trials'."))
        return np.ones((2, m))
    if not isinstance(weights, str):
        found = as_floats(weights, "weights")
    elif _in_both(frames, {weights}, "the weights"):
        found = np.array([as_floats(frame[weights], "weights") for frame in frames])
    elif weights == "trials" and trials is not None:
        found = trials
    else:
        raise ValueError(f"weights is {weights!r}, but first and second have no such column.")
    if found.shape not in ((m,), (2, m)) or not ((found >= 0) & (found < np.inf)).all():
        raise ValueError(f"weights must be a finite number >= 0 for each of the {m:,} rows.")
    return np.broadcast_to(found, (2, m))


def shares(plan: Plan, frames: Sequence[Any], weights: Any) -> Array:
    """(2, m): of each row in its frame's average."""
    halves, names = _weights(plan, frames, weights), plan.response.columns_of_freq
    if _in_both(frames, names, "the formula's freq") and not (
        isinstance(weights, str) and {weights} == names
    ):
        rows = (plan.new_rows(frame, names).at(plan.central.alpha) for frame in frames)
        halves = halves * np.array([plan.response.freq(own) for own in rows])
    if not halves.sum(axis=1).all():
        raise ValueError("freq or weights is 0 throughout first or second, so it has no average.")
    return np.asarray(halves / halves.sum(axis=1, keepdims=True))


def contrast(means: Estimate, shares: Array | None, *, is_linear: bool, ratio: bool) -> Estimate:
    """Of the two halves of `means`, or of their averages. A linear difference needs no draws."""
    m = means._readouts[0].n_values // 2
    if ratio or not is_linear:
        low, high = means.interval(0.999) if is_linear else np.ones((2, 2 * m))
        ends = np.array([low[m:], high[m:]])
        if (np.prod(ends if shares is None else ends @ shares[1], axis=0) <= 0).any():
            finding = "A mean in second may be 0, so the ratio has no mean or SD."
            issue(Doubt("wild draws", finding, "Report its interval, or the difference."))
        of = None if type(means) is Estimate else means
        return Contrast(
            means._readouts, None, means._exposure, is_ratio=ratio, shares=shares, of=of
        )

    def difference(values: Any) -> Any:
        if shares is None:
            return values[:m] - values[m:]
        return np.append(shares[0], -shares[1])[None] @ values

    return Estimate(
        tuple(
            attrs.evolve(
                readout,
                blocks={name: difference(block) for name, block in readout.blocks.items()},
                offset=difference(readout.offset),
            )
            for readout in means._readouts
        )
    )
