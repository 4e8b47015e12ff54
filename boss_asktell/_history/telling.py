"""Add results to a state: match them to pending points, and settle repeats and conflicts."""

from __future__ import annotations

import itertools
from collections.abc import Mapping, Sequence
from decimal import Decimal
from typing import Any

import attrs
import numpy as np

from .._base.checks import as_floats
from .._base.doubts import Doubt
from .._base.labels import warn_of_indexes
from .._base.types import Array
from .box import Box
from .extras import clean_extras
from .state import MAX_EVALUATIONS, Evaluation, Gradient, Point, State

MAX_MESSAGE_CHARACTERS = 3_000


def _rounding(values: Array) -> Array:
    """How far each number may have moved on its way here: half its last digit, and float32's."""
    exponents = [Decimal(repr(v)).normalize().as_tuple().exponent for v in values.tolist()]
    last_digit = 10.0 ** np.array([min(e, 300) if isinstance(e, int) else 0 for e in exponents])
    return np.asarray(0.5001 * last_digit + 1.2e-7 * np.abs(values))


def _find(box: Box, point: Array, among: Array, reach: float) -> int | None:
    """The nearest of `among` that rounds to `point`, within `reach` times the box's width."""
    if not len(among):
        return None
    apart = np.abs(box.wrap(among - point, -box.periods / 2))
    gaps = apart / box.widths
    near = (apart <= np.where(box.integer, 1e-6, _rounding(point))).all(axis=1) & (
        gaps <= reach
    ).all(axis=1)
    return int(np.argmin(np.where(near, gaps.max(axis=1), np.inf))) if near.any() else None


def find_pending(state: State, point: Array, pending: Sequence[Point]) -> int | None:
    return _find(state.box, point, state.stack(pending), 1e-2)


def shorten(message: str) -> str:
    """Keep both ends: the first line names a failure, and the end of a traceback explains it."""
    if len(message) <= MAX_MESSAGE_CHARACTERS:
        return message
    return f"{message[:1000]}\n[...]\n{message[1007 - MAX_MESSAGE_CHARACTERS :]}"


def read_gradients(names: Sequence[str], gradient: Any, n: int) -> list[Gradient]:
    """One for each of n points, in any form that alpha may take. None or NaN is unknown."""
    d, labels = len(names), getattr(gradient, "columns", getattr(gradient, "index", ()))
    if gradient is None:
        return [()] * n
    if not callable(labels) and set(labels) & set(names):  # a frame, or a row of one
        gradient = {name: gradient[name] for name in labels}
    if isinstance(gradient, list | tuple) and len(gradient) == n:  # one item a point
        return [read_gradients(names, row, 1)[0] for row in gradient]
    if isinstance(gradient, Mapping):
        if unknown := [name for name in gradient if name not in names]:
            raise ValueError(f"gradient names {unknown}, but the parameters are {list(names)}.")
        columns = [_floats(gradient.get(name, [None] * n)).ravel() for name in names]
        rows = np.transpose(columns) if {len(c) for c in columns} == {n} else np.empty(0)
    else:
        rows = _floats(gradient)
    if rows.shape != (n, d) and not (rows.size == n * d and 1 in (n, d)):
        raise ValueError(
            f"gradient must hold {d} values a point, in the order of alpha, with None where one is "
            f"unknown; got {gradient!r:.80}."
        )
    steepest = 1e100  # a larger derivative is as good as infinite, and so unknown
    usable = np.where(np.abs(rows) < steepest, rows, np.array(None)).reshape(n, d).tolist()
    return [tuple(row) if any(x is not None for x in row) else () for row in usable]


def _floats(values: Any) -> Array:
    if isinstance(values, list | tuple):
        values = [np.nan if value is None else value for value in values]
    return as_floats(np.nan if values is None else values, "gradient")


def read_results(
    box: Box, alpha: Any, logpost: Any, noise_sd: Any, extras: Any, gradient: Any = None
) -> list[Evaluation]:
    points, values = box.points(alpha, "alpha"), as_floats(logpost, "logpost")
    n = len(points)
    rows = next(iter(alpha.values())) if isinstance(alpha, Mapping) else alpha
    if n > 1:  # one point's index is its parameters' names
        warn_of_indexes(alpha=rows, logpost=logpost, noise_sd=noise_sd)
    if values.shape not in ((n,), (n, 1)) and not (n == 1 and values.ndim == 0):
        raise ValueError(
            f"logpost must hold one value for each of the {n} points in alpha; got shape "
            f"{values.shape}."
        )
    if (values == np.inf).any():
        raise ValueError(
            f"logpost is +inf at alpha = {points[np.argmax(values == np.inf)].tolist()}. Tell NaN "
            "if the evaluation failed, or -inf for zero density."
        )
    noise = as_floats(noise_sd, "noise_sd")
    if noise.shape not in ((), (n,)) or not ((noise >= 0) & (noise < 1e100)).all():
        raise ValueError(
            f"noise_sd must be one finite number >= 0, or one a point; got {noise_sd!r:.80}."
        )
    each = [{}] * n if extras is None else extras if isinstance(extras, list | tuple) else [extras]
    if len(each) != n:
        raise ValueError(f"extras must be a list of {n} mappings, one a point; got {len(each)}.")
    if n > MAX_EVALUATIONS:  # before the slow matching. Noisy replicates each take a place.
        replicates = np.where(noise > 0, np.nan_to_num(values.ravel()), 0)
        require_room(len(np.unique(np.column_stack([points, replicates]), axis=0)))
    results = zip(
        points.tolist(),
        values.ravel().tolist(),
        np.broadcast_to(noise, n).tolist(),
        each,
        read_gradients(box.names, gradient, n),
        strict=True,
    )
    return [
        Evaluation(
            tuple(point),
            None if np.isnan(value) else value,
            sd,
            extras=clean_extras(extra),
            gradient=slopes,
        )
        for point, value, sd, extra, slopes in results
    ]


def _same_value(new: float | None, old: float | None) -> bool:
    if new is None or old is None or new == old:
        return new == old
    return abs(new - old) <= min(_rounding(np.array([new, old])).max(), 1e-2)


def _completed(old: Evaluation, new: Evaluation) -> Evaluation:
    """A gradient or an extra may come later than its value, and in parts."""
    pairs = itertools.zip_longest(old.gradient, new.gradient)
    gradient = tuple(earlier if later is None else later for earlier, later in pairs)
    found = attrs.evolve(old, gradient=gradient, extras=old.extras | new.extras)
    return old if found == old else found


def record(state: State, results: Sequence[Evaluation]) -> tuple[State, list[Doubt]]:
    """The state with the results in it, and what to warn of. An error leaves no trace."""
    box, pending, evaluations, notes = state.box, list(state.pending), list(state.evaluations), []
    known = state.points
    for result in results:
        told = np.array(result.point)
        point = box.nearest(told)
        if np.isinf(told).any() or (np.abs(told - np.round(told)) > 1e-6)[box.integer].any():
            raise ValueError(
                f"alpha = {told.tolist()} is outside the box ({box.describe()}). It must be "
                "finite, and whole where it is integer."
            )
        if not box.in_order(point):
            raise ValueError(
                f"alpha = {told.tolist()} is out of order ({box.describe()}), so its density is "
                "zero. Leave it out."
            )
        # A result already recorded must not take the place of a pending neighbour.
        same = np.flatnonzero((known == point).all(axis=1))
        asked = find_pending(state, told, pending)
        twin = _find(box, told, known, 1e-2)
        if twin is not None and not _same_value(result.logpost, evaluations[twin].logpost):
            twin = None
        if asked is not None and twin is not None:
            nearer = np.abs(pending[asked] - point).max() <= np.abs(known[twin] - point).max()
            asked, twin = (asked, None) if nearer else (None, twin)
        if asked is None and twin is None and _find(box, told, point[None], 1e-6) is None:
            finding = f"alpha = {told.tolist()} is outside the box ({box.describe()})."
            raise Doubt("outside", finding, "Leave it out, or call widen() first.").carried_by(
                ValueError
            )
        if asked is not None:
            del pending[asked]
        elif twin is not None and _find(box, told, known[twin : twin + 1], 1e-4) is not None:
            evaluations[twin] = _completed(evaluations[twin], result)
            continue
        new = attrs.evolve(result, point=tuple(point.tolist()), asked=asked is not None)
        notes += settle(evaluations, int(same[-1]) if len(same) else None, new)
        known = np.vstack([known, point]) if len(evaluations) > len(known) else known
    return attrs.evolve(state, evaluations=within_limit(evaluations), pending=tuple(pending)), notes


def settle(evaluations: list[Evaluation], same: int | None, new: Evaluation) -> list[Doubt]:
    """Add a result to the list, where `same` is the last one at its point. Gives any warning."""
    old, where = new if same is None else evaluations[same], f"alpha = {list(new.point)}"
    if same is None or (new.noise_sd and old.noise_sd and None not in (new.logpost, old.logpost)):
        evaluations.append(new)
        return []
    if new.logpost is None and old.logpost is not None:
        return [Doubt("kept", f"{where} was told as failed, but keeps its value {old.logpost!r}.")]
    if old.logpost is not None and _same_value(new.logpost, old.logpost):
        whole = _completed(old, new)
        new = attrs.evolve(new, gradient=whole.gradient, extras=whole.extras)
    evaluations[same] = attrs.evolve(new, attempts=old.attempts + new.attempts * new.asked)
    if old.logpost is None or _same_value(new.logpost, old.logpost):
        return []
    finding = f"{where} was told again: {new.logpost!r} replaces {old.logpost!r}."
    return [
        Doubt("told again", finding, "If evaluations are noisy, pass noise_sd and both are kept.")
    ]


def within_limit(evaluations: list[Evaluation]) -> tuple[Evaluation, ...]:
    require_room(len(evaluations))
    return tuple(evaluations)


def require_room(n_points: int) -> None:
    if n_points > MAX_EVALUATIONS:
        raise ValueError(
            f"A sampler holds at most {MAX_EVALUATIONS:,} points, as its GP costs n^3; this makes "
            f"{n_points:,}. Tell a subset, such as the highest values and a coarse grid."
        )


def given_up(state: State, points: Array) -> State:
    pending = list(state.pending)
    for point in points:
        if (index := find_pending(state, point, pending)) is None:
            finding = f"alpha = {point.tolist()} is not pending."
            raise Doubt(
                "not pending", finding, "See sampler.pending for those that are."
            ).carried_by(ValueError)
        del pending[index]
    return attrs.evolve(state, pending=tuple(pending))
