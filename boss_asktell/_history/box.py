"""The parameters as the user declared them: names, bounds and kinds."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from typing import Any

import attrs
import numpy as np

from .._base.checks import as_chains, as_floats, as_gaps, one_of
from .._base.circle import wrapped
from .._base.doubts import Doubt
from .._base.labels import row_labels, warn_if_unaligned
from .._base.order import are_apart
from .._base.types import Array, Mask

MAX_DIMENSION = 20
SIDES = ("lower", "upper")
_LARGEST_WHOLE = 2.0**52
_MOST_COUNTED = 1e6  # points of a lattice. No sampler can exhaust the ordered part of a larger one.

Pair = tuple[float, float]
Chosen = Sequence[str | int]  # parameters, by name or position


def _pairs(value: Any, name: str) -> list[Pair]:
    pairs = as_floats(list(value.values()) if isinstance(value, Mapping) else value, name)
    if pairs.shape == (2,) and not isinstance(value, Mapping):
        pairs = pairs[None]
    if pairs.ndim != 2 or pairs.shape[1] != 2:
        raise ValueError(
            f"{name} must be one (low, high) pair for each parameter, as in [(0, 1)] or "
            f"{{'period': (2, 6)}}; got {value!r:.80}."
        )
    return [(low, high) for low, high in pairs.tolist()]


def _check_range(pair: Pair, what: str) -> None:
    low, high = pair
    if np.isnan(pair).any():
        raise ValueError(f"{what} must be numbers, finite or infinite; got ({low}, {high}).")
    if not low < high:
        raise ValueError(f"{what} must be (low, high) with low < high; got ({low}, {high}).")
    if high - low < 1e-11 * max(abs(low), abs(high)):
        raise ValueError(
            f"{what}, ({low}, {high}), are too close for floating point. Subtract a constant from "
            "the parameter."
        )


@attrs.frozen
class Axis:
    name: str
    bounds: Pair
    log_scale: bool = False
    plausible: Pair | None = None
    integer: bool = False
    periodic: bool = False
    hard: tuple[bool, bool] = (False, False)  # whether the prior really ends at each bound

    def __attrs_post_init__(self) -> None:
        name, (low, high), hint = repr(self.name), self.bounds, self.plausible
        _check_range(self.bounds, f"bounds of {name}")
        if self.periodic and (hint or self.log_scale or any(self.hard) or np.isinf(high - low)):
            raise ValueError(
                f"{name} is periodic, so its bounds must be finite and span one period. It takes "
                "no plausible range, log_scale or hard_bounds."
            )
        if hint is None and np.isinf(high - low):
            raise Doubt(
                "unbounded",
                f"bounds of {name} must be finite, or have a range to start from; got ({low}, "
                f"{high}).",
                f"Give one, as in plausible={{{name}: (1, 10)}}.",
                figures={"name": self.name},
            ).carried_by(ValueError)
        if hint is not None:
            _check_range(hint, f"the ends of plausible[{name}]")
            if not (low <= hint[0] and hint[1] <= high and np.isfinite(hint[1] - hint[0])):
                raise ValueError(
                    f"plausible[{name}] must be finite and within the bounds ({low}, {high}); "
                    f"got {hint}."
                )
        if self.log_scale and (low < 0 or (hint or self.bounds)[0] <= 0):
            raise ValueError(f"log_scale needs positive bounds, but {name} starts at {low}.")
        if (self.hard & np.isinf(self.bounds)).any():
            raise ValueError(f"hard_bounds names an infinite bound of {name}. Name the other side.")
        if self.integer and self.log_scale:
            raise ValueError(f"{name} is in both integer and log_scale. Leave it out of log_scale.")
        ends = [end for end in self.bounds if np.isfinite(end)]
        if self.integer and any(end % 1 or abs(end) > _LARGEST_WHOLE for end in ends):
            raise ValueError(
                f"{name} is integer, so its bounds must be whole numbers under 2^52; got "
                f"({low}, {high})."
            )

    @property
    def period(self) -> float:
        """0 if it has none. Both bounds of an integer are values of their own."""
        return (self.bounds[1] - self.bounds[0] + self.integer) if self.periodic else 0.0

    def describe(self) -> str:
        kinds = {"log scale": self.log_scale, "integer": self.integer, "periodic": self.periodic}
        notes = ", ".join(kind for kind, applies in kinds.items() if applies)
        low, high = self.bounds
        return f"{self.name} in [{low:.10g}, {high:.10g}]" + f" ({notes})" * bool(notes)


@attrs.frozen
class Box:
    parameters: tuple[Axis, ...]
    ordered: tuple[tuple[int, ...], ...] = ()  # the density is zero unless each of these rises
    gaps: tuple[float, ...] = ()  # for each of those, the least by which it must

    def __attrs_post_init__(self) -> None:
        if not 1 <= self.dimension <= MAX_DIMENSION:
            raise ValueError(
                f"bounds must have 1 to {MAX_DIMENSION} parameters; got {self.dimension}."
            )
        if len(set(self.names)) != self.dimension:
            raise ValueError("bounds must give each parameter one distinct name.")
        members = [axis for chain in self.ordered for axis in chain]
        if len(set(members)) < len(members) or any(len(chain) < 2 for chain in self.ordered):
            raise ValueError(
                "ordered must list two or more parameters, and none twice. Join lists that share "
                "one."
            )
        if any(self.parameters[axis].periodic for axis in members):
            raise ValueError("ordered has a periodic parameter, which has no order. Leave it out.")
        low, high = self._reachable
        if ((low > high) | ((low == high) & ~self.integer)).any():
            raise ValueError(
                f"ordered leaves no room in the box ({self.describe()}). Put the least first"
                + (", or use a smaller gap." if any(self.gaps) else ".")
            )

    @classmethod
    def parse(
        cls,
        bounds: Any,
        log_scale: Chosen = (),
        *,
        plausible: Any = None,
        integer: Chosen = (),
        periodic: Chosen = (),
        hard_bounds: Chosen | Mapping[Any, str] = (),
        ordered: Chosen | Sequence[Chosen] = (),
        gap: Any = 0.0,
    ) -> Box:
        pairs = _pairs(bounds, "bounds")
        names = ["alpha"] if len(pairs) == 1 else [f"alpha{i}" for i in range(len(pairs))]
        names = list(map(str, bounds)) if isinstance(bounds, Mapping) else names
        axis = cls(tuple(Axis(name, (0, 1)) for name in names)).axis

        def chosen(value: Any, argument: str) -> list[int]:
            listed = (
                value if isinstance(value, Iterable) and not isinstance(value, str) else [value]
            )
            return [axis(parameter, argument) for parameter in listed]

        given = isinstance(plausible, Mapping)
        hints = (
            _pairs(plausible, "plausible")
            if plausible is not None and (not given or plausible)
            else []
        )
        if hints and not given and len(hints) != len(pairs):
            raise ValueError("plausible must map names to ranges, or give one for every parameter.")
        hinted = dict(
            zip(chosen(plausible, "plausible") if given else range(len(hints)), hints, strict=True)
        )
        sides = (
            hard_bounds.values() if isinstance(hard_bounds, Mapping) else itertools.repeat("both")
        )
        hard = {
            i: one_of(side, "Each side in hard_bounds", (*SIDES, "both"))
            for i, side in zip(chosen(hard_bounds, "hard_bounds"), sides, strict=False)
        }
        chains = as_chains(ordered)
        logged, whole, circular = map(
            chosen, (log_scale, integer, periodic), ("log_scale", "integer", "periodic")
        )
        return cls(
            tuple(
                Axis(
                    *(name, pairs[i], i in logged, hinted.get(i), i in whole, i in circular),
                    (hard.get(i) in ("lower", "both"), hard.get(i) in ("upper", "both")),
                )
                for i, name in enumerate(names)
            ),
            tuple(tuple(chosen(chain, "ordered")) for chain in chains),
            as_gaps(gap, len(chains)),
        )

    def widened(self, bounds: Any) -> Box:
        """A mapping need name only what changes. Where a side opens, the old range is the hint."""
        pairs = _pairs(bounds, "bounds")
        if isinstance(bounds, Mapping):
            changed = dict(zip((self.axis(name, "bounds") for name in bounds), pairs, strict=True))
            pairs = [changed.get(i, pair) for i, pair in enumerate(self.bounds)]
        low, high = np.transpose(pairs)
        if len(pairs) != self.dimension or not ((low <= self.low) & (high >= self.high)).all():
            raise ValueError(
                f"bounds must contain the present box ({self.describe()}). To narrow it, start a "
                "new sampler."
            )
        parameters = []
        for old, pair in zip(self.parameters, pairs, strict=True):
            moved = np.not_equal(pair, old.bounds)
            if (moved & (np.array(old.hard) | old.periodic)).any():
                raise ValueError(
                    f"{old.name!r} is periodic or has a hard bound, which cannot move."
                )
            hint = old.plausible or (old.bounds if np.isinf(pair).any() else None)
            parameters.append(attrs.evolve(old, bounds=pair, plausible=hint))
        return Box(tuple(parameters), self.ordered, self.gaps)

    @cached_property
    def names(self) -> tuple[str, ...]:
        return tuple(parameter.name for parameter in self.parameters)

    @cached_property
    def bounds(self) -> tuple[Pair, ...]:
        return tuple(parameter.bounds for parameter in self.parameters)

    @property
    def gradient_names(self) -> list[str]:
        """Of a table's columns."""
        return [f"gradient_{name}" for name in self.names]

    def each(self, field: str) -> Any:
        """That field of every parameter, as an array."""
        return np.array([getattr(parameter, field) for parameter in self.parameters])

    @cached_property
    def integer(self) -> Mask:
        return np.asarray(self.each("integer"))

    @cached_property
    def periods(self) -> Array:
        return np.asarray(self.each("period"), dtype=float)

    @cached_property
    def widths(self) -> Array:
        """Of the plausible ranges, or else of the bounds."""
        return np.asarray(np.ptp([p.plausible or p.bounds for p in self.parameters], axis=1))

    @property
    def is_plain(self) -> bool:
        return not (
            self.ordered or any(p.plausible or p.integer or p.periodic for p in self.parameters)
        )

    @cached_property
    def is_free(self) -> Mask:
        """The parameters that may move by any amount, whatever the others are."""
        is_ordered = np.isin(range(self.dimension), sum(self.ordered, ()))
        return np.asarray(~(self.integer | (self.periods > 0) | is_ordered))

    @cached_property
    def _reachable(self) -> tuple[Array, Array]:
        """The bounds, drawn in to what the order allows."""
        low, high = self.low.copy(), self.high.copy()
        for chain, gap in zip(self.ordered, self.gaps, strict=True):
            for before, after in itertools.pairwise(chain):
                least = max(low[before] + gap, low[after])
                low[after] = np.ceil(least) if self.integer[after] else least
            for after, before in itertools.pairwise(chain[::-1]):
                most = min(high[before], high[after] - gap)
                high[before] = np.floor(most) if self.integer[before] else most
        return low, high

    def in_order(self, points: Array) -> Mask:
        found = np.ones(points.shape[:-1], dtype=bool)
        for chain, gap in zip(self.ordered, self.gaps, strict=True):
            found &= are_apart(points[..., list(chain)], gap)
        return found

    def put_in_order(self, points: Array) -> Array:
        """Points within the bounds, with their ordered coordinates sorted and pushed apart."""
        found, (low, high) = np.array(points), self._reachable
        for chain, gap in zip(map(list, self.ordered), self.gaps, strict=True):
            found[..., chain], least = np.sort(found[..., chain], axis=-1), np.array(-np.inf)
            for axis in chain:
                value = np.maximum(found[..., axis], least)
                value = np.ceil(value) if self.integer[axis] else value
                found[..., axis] = np.clip(value, low[axis], high[axis])
                least = found[..., axis] + gap
        return found

    @cached_property
    def n_points(self) -> float:
        """That it holds: finite only if every parameter is a bounded integer."""
        if self.ordered and self.whole_points is not None:
            return float(len(self.whole_points))
        low, high = self._reachable
        return float(np.prod(high - low + 1)) if self.integer.all() else np.inf

    @cached_property
    def whole_points(self) -> Array | None:
        """All that it holds, if they are few enough to list."""
        low, high = self._reachable
        if not self.integer.all() or np.prod(sizes := high - low + 1) > _MOST_COUNTED:
            return None
        points = low + np.indices(sizes.astype(int).tolist()).reshape(len(low), -1).T
        return np.asarray(points[self.in_order(points)])

    @property
    def dimension(self) -> int:
        return len(self.parameters)

    @cached_property
    def low(self) -> Array:
        return np.array(self.bounds)[:, 0]

    @cached_property
    def high(self) -> Array:
        return np.array(self.bounds)[:, 1]

    def axis(self, parameter: str | int | None, argument: str = "parameter") -> int:
        """The position of a parameter given by name or index; None will do in one dimension."""
        if parameter is None and self.dimension == 1:
            return 0
        if isinstance(parameter, str) and parameter in self.names:
            return self.names.index(parameter)
        if not isinstance(parameter, bool) and parameter in range(self.dimension):
            return int(parameter or 0)
        raise ValueError(
            f"{argument} takes a name from {list(self.names)} or its position; got {parameter!r}."
        )

    def points(self, value: Any, argument: str) -> Array:
        """Read one point or many as (n, d). Labelled data is matched by parameter name."""
        if hasattr(value, "keys"):
            keys = value.keys()  # iterating a Series would give its values
            labels = {str(key): key for key in keys}
            if set(self.names) <= set(labels):
                warn_if_unaligned(
                    {f"{argument}[{n!r}]": row_labels(value[labels[n]]) for n in self.names}
                )
                columns = [as_floats(value[labels[name]], argument) for name in self.names]
                value = as_floats(columns, argument).T
            elif isinstance(value, Mapping) or any(isinstance(k, str) for k in labels.values()):
                raise ValueError(
                    f"{argument} is labelled {list(labels)[:12]}, but the parameters are "
                    f"{list(self.names)}. Rename the labels, or pass a plain array."
                )
        array, d = as_floats(value, argument), self.dimension
        if d == 1 and array.ndim < 2:
            array = array.reshape(-1, 1)
        elif array.shape == (d,):
            array = array[None]
        if array.ndim != 2 or array.shape[1] != d:
            raise ValueError(f"{argument} must have shape ({d},) or (n, {d}); got {array.shape}.")
        if np.isnan(array).any():
            raise ValueError(f"{argument} contains NaN. Give a number for every parameter.")
        return array

    def wrap(self, points: Array, low: Array | None = None) -> Array:
        """Bring periodic coordinates into the period that starts at `low`, by default the bound."""
        return wrapped(points, self.low if low is None else low, self.periods)

    def contains(self, points: Array) -> Mask:
        """A periodic coordinate may be any number; an integer one must be whole."""
        within = ((points >= self.low) & (points <= self.high)) | (self.periods > 0)
        whole = (points == np.round(points)) | ~self.integer
        return np.asarray(
            (within & whole & np.isfinite(points)).all(axis=-1) & self.in_order(points)
        )

    def nearest(self, points: Array) -> Array:
        """The points of the box that are nearest."""
        rounded = np.where(self.integer, np.round(points) + 0.0, points)
        return np.clip(self.wrap(rounded), self.low, self.high)

    def describe(self) -> str:
        chains = (
            " <= ".join(self.names[axis] for axis in chain) + f" by {gap:.10g} or more" * (gap > 0)
            for chain, gap in zip(self.ordered, self.gaps, strict=True)
        )
        return ", ".join([*(parameter.describe() for parameter in self.parameters), *chains])
