"""What people report beyond the table: contrasts of means."""

from __future__ import annotations

from typing import Any

import attrs
import numpy as np

from boss_asktell._base.doubts import Doubt, issue
from boss_asktell._base.types import Array

from ...lgm import Contrast, Estimate
from .._columns.frames import as_frame
from .._columns.times import pandas
from .._fitting.plan import Plan


def stacked(first: Any, second: Any) -> Any:
    """One frame, so that a new level which is in both is the same level."""
    frames = as_frame(first, "first"), as_frame(second, "second")
    if len(frames[0]) != len(frames[1]):
        raise ValueError(
            f"first has {len(frames[0]):,} rows and second {len(frames[1]):,}. They are compared "
            "row by row, so make one from the other, as in first.assign(dose=0)."
        )
    return pandas().concat(frames, join="inner", ignore_index=True)


def shares(plan: Plan, both: Any) -> Array:
    """(2, m): of each row in its frame's average."""
    counts, names = None, plan.response.columns_of_freq
    if names and names <= set(both.columns):
        counts = plan.response.freq(plan.new_rows(both, names).at(plan.central.alpha))
    halves = np.reshape(np.ones(len(both)) if counts is None else counts, (2, -1))
    if not halves.sum(axis=1).all():
        raise ValueError("freq is 0 throughout first or second, so it has no average.")
    return np.asarray(halves / halves.sum(axis=1, keepdims=True))


def contrast(means: Estimate, shares: Array | None, *, is_linear: bool, ratio: bool) -> Estimate:
    """Of the two halves of `means`, or of their averages. A linear difference needs no draws."""
    m = len(means._readouts[0].offset) // 2
    if ratio or not is_linear:
        low, high = means.interval(0.999) if is_linear else np.ones((2, 2 * m))
        ends = np.array([low[m:], high[m:]])
        if (np.prod(ends if shares is None else ends @ shares[1], axis=0) <= 0).any():
            finding = "A mean in second may be 0, so the ratio has no mean or SD."
            issue(Doubt("wild draws", finding, "Report its interval, or the difference."))
        return Contrast(means._readouts, None, means._exposure, is_ratio=ratio, shares=shares)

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
