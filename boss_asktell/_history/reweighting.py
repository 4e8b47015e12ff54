"""The history that the same evaluations would have made under another prior."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import attrs
import numpy as np

from .._base.cube import sobol
from .._base.types import Array
from .guide import CheckedGuide, GuideError
from .state import Evaluation, State, Stream


def _checked(log_ratio: Any) -> Callable[[Array], Array]:
    if not callable(log_ratio):
        raise TypeError(
            "log_ratio must be a function from (m, d) points to the (m,) values of log new prior "
            f"- log old prior; got {type(log_ratio).__name__}."
        )

    def function(points: Array) -> Array:
        try:
            return CheckedGuide(log_ratio)(points)
        except GuideError as error:
            raise ValueError(f"log_ratio {error}.") from error

    return function


def _slopes(ratio: Callable[[Array], Array], state: State, point: Array) -> Array:
    """(d,), by central differences; NaN where the ratio is not finite on both sides."""
    box, stretch = state.box, state.window().stretch(point[None])[0]
    steps = np.diag(np.where(box.integer, 0, 1e-7 * stretch))
    ahead, behind = ((point + side * steps).clip(box.low, box.high) for side in (1, -1))
    with np.errstate(invalid="ignore", divide="ignore"):
        return np.asarray((ratio(ahead) - ratio(behind)) / (ahead - behind).diagonal())


def _lifts_low_ground(ratio: Callable[[Array], Array], state: State, shifts: Array) -> bool:
    """Whether some place that was dismissed is now under half as deep.

    A place is taken to be as deep as the nearest evaluation, since a prior may lift it alone.
    """
    window, finite = state.window(), np.isfinite(state.values)
    points, values = state.points[finite], state.values[finite]
    probes = window.sorts(sobol(1024, state.box.dimension, state.stream(Stream.GAPS)))
    told = window.to_unit(points)
    nearest = np.argmin((told**2).sum(axis=1) - 2 * probes @ told.T, axis=1)
    before = np.append(values, values[nearest])
    after = before + np.append(shifts[finite], ratio(window.from_unit(probes)))
    depths, new_depths = values.max() - before, np.max(values + shifts[finite]) - after
    dismissed = 10.0 + state.box.dimension  # in log units
    return bool(np.any((depths > dismissed) & (new_depths < np.minimum(depths / 2, 2 * dismissed))))


def _tilted(guide: CheckedGuide, log_ratio: Callable[[Array], Any]) -> CheckedGuide:
    function = guide.function

    def tilted(points: Array) -> Array:
        return CheckedGuide(function)(points) + CheckedGuide(log_ratio)(points)

    return CheckedGuide(tilted)


def reweighted(state: State, log_ratio: Any) -> State:
    """Pending points are dropped, as their results will be those of the old function."""
    ratio, shifts = _checked(log_ratio), np.zeros(len(state.evaluations))
    finite = np.isfinite(state.values)
    shifts[finite] = ratio(state.points[finite])
    is_reopened = not np.isfinite(shifts[finite]).any() or _lifts_low_ground(ratio, state, shifts)

    def changed(old: Evaluation, shift: float) -> Evaluation:
        gradient = old.gradient
        if gradient:
            total = np.array(gradient, dtype=float) + _slopes(ratio, state, np.array(old.point))
            gradient = tuple(x if np.isfinite(x) else None for x in total.tolist())
        return attrs.evolve(
            old,
            logpost=None if old.logpost is None else old.logpost + shift,
            gradient=gradient,
            asked=old.asked and not is_reopened,  # only asks use up the search's patience
        )

    return attrs.evolve(
        state,
        evaluations=tuple(map(changed, state.evaluations, shifts.tolist())),
        pending=(),
        n_searched=0 if is_reopened else state.n_searched,
        guide=None if state.guide is None else _tilted(state.guide, log_ratio),
    )
