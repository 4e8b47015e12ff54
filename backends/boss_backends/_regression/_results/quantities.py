"""What people report beyond the table: functions of its rows, and contrasts of means."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from typing import Any

import attrs
import numpy as np

from boss_asktell._base.circle import circular_mean, wrapped
from boss_asktell._base.doubts import Doubt, issue
from boss_asktell._base.tables import interval_labels
from boss_asktell._base.types import Array

from ...lgm import Contrast, Estimate
from .._columns.frames import as_frame
from .._columns.times import pandas
from .._fitting.plan import Plan
from .._language.names import nearest


def _evaluated(name: str, function: Callable[[Any], Any], draws: Any) -> Any:
    if not callable(function):
        raise TypeError(f"{name} must be a function of the draws, as in lambda v: 2 * v['x'].")
    try:
        with np.errstate(all="ignore"):  # what is not finite is refused below
            values = function(draws.copy())
    except KeyError as error:
        raise ValueError(
            f"{name} asks for {error}, which is not a row of the table. "
            f"{nearest(str(error.args[0]), draws.columns)} The rows are {list(draws.columns)}."
        ) from error
    if np.shape(values) != (len(draws),):
        raise ValueError(
            f"{name} must give one value for each of the {len(draws):,} draws; got shape "
            f"{np.shape(values)}."
        )
    values = pandas().Series(values)
    is_time = values.dtype.kind in "mM"
    if n_bad := int(np.sum(values.isna() if is_time else ~np.isfinite(values.astype(float)))):
        raise ValueError(
            f"{name} is not finite in {n_bad:,} of {len(draws):,} draws. Define it for every draw, "
            "as with np.where."
        )
    return values if is_time else values.astype(float)


def _doubt_the_tails(name: str, values: Any) -> None:
    judged_from = 500  # draws
    if values.dtype.kind != "f" or len(values) < judged_from or values.nunique() < 3:
        return
    squares = (values - values.mean()) ** 2
    wild_share = 0.2  # of the variance, in one draw. Among 1,000 normal ones the most has 0.01.
    if squares.max() > wild_share * squares.sum():
        finding = (
            "The mean and SD of {about} rest on a few wild draws, as when a ratio's denominator "
            "may be near 0."
        )
        issue(Doubt("wild draws", finding, "Report its interval.", [name]))


def _unwrapped(draws: Any, circles: Mapping[str, float]) -> Iterator[tuple[str, Any]]:
    """For each periodic alpha with draws on both sides of its seam: all of them, on one side."""
    for name, period in circles.items():
        if (x := draws[name].to_numpy()).dtype.kind == "f":
            centre = circular_mean(x, np.full(len(x), 1 / len(x)), period)
            whole = wrapped(
                x, centre + period * np.round((np.median(x) - centre) / period) - period / 2, period
            )
            if whole.std() < 0.9 * x.std():
                yield name, draws.assign(**{name: whole})


def _doubt_the_seam(name: str, values: Any, alpha: str, unwrapped: Any) -> None:
    """A condition is read as it was written, and a periodic function does not feel the seam."""
    if values.dtype.kind == "f" and values.nunique() > 2 and not np.allclose(values, unwrapped):
        finding = (
            f"{alpha} is periodic, and its draws lie on both sides of where it wraps round. {name} "
            "jumps there, so its mean, SD and interval mix the two ends."
        )
        mend = f"Use a periodic function of {alpha}, or move its bounds away from its mass."
        issue(Doubt("seam", finding, mend))


def derived(
    functions: Mapping[str, Any], draws: Any, level: float, circles: Mapping[str, float]
) -> Any:
    """`circles` has the period of each periodic alpha."""
    rows, seams = {}, list(_unwrapped(draws, circles))
    for name, function in functions.items():
        _doubt_the_tails(name, values := _evaluated(name, function, draws))
        for alpha, others in seams:
            with np.errstate(all="ignore"):
                _doubt_the_seam(name, values, alpha, function(others.copy()))
        rows[name] = [
            values.mean(),
            values.std(),
            *values.quantile([0.5 - level / 2, 0.5 + level / 2]),
        ]
    return pandas().DataFrame.from_dict(
        rows, orient="index", columns=["mean", "sd", *interval_labels(level)]
    )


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
