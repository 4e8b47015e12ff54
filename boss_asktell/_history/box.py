"""The search box, and the map between the user's units and the unit cube."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import attrs
import numpy as np

from .._base.checks import as_floats
from .._base.labels import row_labels, warn_if_unaligned
from .._base.types import Array, Mask

MAX_DIMENSION = 10
_MOST_SWAPS = 4  # each costs an evaluation, and many like parameters are seldom labels


@attrs.frozen
class Box:
    names: tuple[str, ...]
    bounds: tuple[tuple[float, float], ...]
    log_scale: tuple[bool, ...]

    def __attrs_post_init__(self) -> None:
        if not 1 <= self.dimension <= MAX_DIMENSION:
            raise ValueError(
                f"bounds must have 1 to {MAX_DIMENSION} parameters; got {self.dimension}."
            )
        if len(set(self.names)) != self.dimension or len(self.log_scale) != self.dimension:
            raise ValueError("bounds must give each parameter one distinct name and one scale.")
        for name, (low, high), log in zip(self.names, self.bounds, self.log_scale, strict=True):
            if not np.isfinite(high - low):
                raise ValueError(f"bounds of {name!r} must be finite; got ({low}, {high}).")
            if low >= high:
                raise ValueError(
                    f"bounds of {name!r} must be (low, high) with low < high; got ({low}, {high})."
                )
            if high - low < 1e-11 * max(abs(low), abs(high)):
                raise ValueError(
                    f"bounds of {name!r}, ({low}, {high}), are too close for floating point. "
                    "Subtract a constant from the parameter."
                )
            if log and low <= 0:
                raise ValueError(f"log_scale needs positive bounds, but {name!r} starts at {low}.")

    @classmethod
    def parse(cls, bounds: Any, log_scale: Sequence[str | int] = ()) -> Box:
        named = isinstance(bounds, Mapping)
        pairs = as_floats(list(bounds.values()) if named else bounds, "bounds")
        if pairs.shape == (2,) and not named:
            pairs = pairs[None]
        if pairs.ndim != 2 or pairs.shape[1] != 2:
            raise ValueError(
                "bounds must be one (low, high) pair for each parameter, as in [(0, 1)] or "
                f"{{'period': (2, 6)}}; got {bounds!r:.80}."
            )
        if named:
            names = tuple(map(str, bounds))
        else:
            names = ("alpha",) if len(pairs) == 1 else tuple(f"alpha{i}" for i in range(len(pairs)))
        box = cls(names, tuple(map(tuple, pairs.tolist())), (False,) * len(names))
        if isinstance(log_scale, str | int):
            log_scale = [log_scale]
        logged = {box.axis(parameter, "log_scale") for parameter in log_scale}
        return attrs.evolve(box, log_scale=tuple(i in logged for i in range(len(names))))

    @property
    def dimension(self) -> int:
        return len(self.bounds)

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

    def along(self, axis: int) -> Box:
        return Box((self.names[axis],), (self.bounds[axis],), (self.log_scale[axis],))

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

    def contains(self, points: Array) -> Mask:
        return np.asarray(((points >= self.low) & (points <= self.high)).all(axis=-1))

    def _straighten(self, points: Array) -> Array:
        return np.log(points, out=np.array(points, dtype=float), where=np.array(self.log_scale))

    def to_unit(self, points: Array) -> Array:
        low, high = self._straighten(self.low), self._straighten(self.high)
        return (self._straighten(points) - low) / (high - low)

    def from_unit(self, unit: Array) -> Array:
        low, high = self._straighten(self.low), self._straighten(self.high)
        points = low + unit * (high - low)
        np.exp(points, out=points, where=np.array(self.log_scale))
        return np.clip(points, self.low, self.high)

    @cached_property
    def _widths(self) -> Array:
        return self._straighten(self.high) - self._straighten(self.low)

    def stretch(self, points: Array) -> Array:
        """d point / d unit along each axis, (n, d) -> (n, d)."""
        return self._widths * np.where(self.log_scale, points, 1.0)

    def log_jacobian(self, points: Array) -> Array:
        """(n, d) -> (n,). Adding it turns a log density in the box to one in the cube."""
        return np.asarray(np.log(self.stretch(points)).sum(axis=1))

    @property
    def log_jacobian_slope(self) -> Array:
        """(d,): in the cube, the log Jacobian is linear."""
        return self._widths * np.array(self.log_scale)

    @property
    def origins(self) -> Array:
        """(d,): where 0 lies in the cube, for a positive parameter on a linear scale; else NaN."""
        positive = (self.low >= 0) & ~np.array(self.log_scale)
        return np.where(positive, -self.low / (self.high - self.low), np.nan)

    def mirrors(self, unit: Array) -> Array:
        """(m, d): a point of the cube, with parameters of like range swapped in the user's units.

        Each such pair is swapped alone, and then all together: a mixture's means and SDs.
        """
        point, width = self.from_unit(unit), self.high - self.low
        shared = np.minimum.outer(self.high, self.high) - np.maximum.outer(self.low, self.low)
        likeness = np.triu(shared / np.maximum.outer(width, width), 1)
        pairs = sorted(np.argwhere(likeness > 0.6).tolist(), key=lambda p: -likeness[p[0], p[1]])
        together, orders = np.arange(self.dimension), []
        for i, j in pairs[:_MOST_SWAPS]:
            orders.append(np.arange(self.dimension))
            orders[-1][[i, j]] = j, i
            if together[i] == i and together[j] == j:
                together[[i, j]] = j, i
        swapped = point[np.array([*orders, together])]
        return self.to_unit(swapped[self.contains(swapped)])

    def describe(self) -> str:
        return ", ".join(
            f"{name} in [{low:.10g}, {high:.10g}]" + (" (log scale)" if log else "")
            for name, (low, high), log in zip(self.names, self.bounds, self.log_scale, strict=True)
        )
