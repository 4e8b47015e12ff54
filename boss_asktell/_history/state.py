"""Everything that a sampler knows, as immutable plain data."""

from __future__ import annotations

import enum
from typing import Any

import attrs
import numpy as np

from .._base.types import Array
from .._base.weights import GOLDEN_RATIO
from ..paper import PaperStrategy
from .box import Box
from .guide import CheckedGuide
from .observations import Observations, Slopes, WarmStart
from .window import Window

MAX_EVALUATIONS = 2000

Point = tuple[float, ...]
Gradient = tuple[float | None, ...]  # empty if no component is known


def default_design_size(dimension: int) -> int:
    return 5 if dimension == 1 else 2 * dimension + 2


class Stream(enum.IntEnum):
    """Each use of random numbers has its own, so that looking never changes what is asked."""

    DESIGN, ASK, FIT, SURVEY, ERRORS, GAPS, INTEGRAL, RULE, LEADS = range(9)
    GUIDE_MAP, GUIDE_TESTS = 10, 11


@attrs.frozen
class Evaluation:
    point: Point
    logpost: float | None  # None if it failed
    noise_sd: float = 0.0
    attempts: int = 1
    message: str = ""  # why it failed, or what it warned of
    extras: dict[str, Any] = attrs.field(factory=dict)
    asked: bool = False
    gradient: Gradient = ()


@attrs.frozen
class State:
    box: Box
    strategy: PaperStrategy | None  # None is the default strategy
    seed: int
    tolerance: float
    n_initial: int
    queued: tuple[Point, ...] = ()  # the user's starting points that are still to be asked
    evaluations: tuple[Evaluation, ...] = ()
    pending: tuple[Point, ...] = ()
    n_asked: int = 0
    warm_start: WarmStart = attrs.field(factory=dict)
    former_bounds: tuple[tuple[tuple[float, float], ...], ...] = ()
    thoroughness: float = 1.0
    is_guided: bool = False  # a checkpoint holds this, and not the guide itself
    guide_fault: str = ""  # why it was dropped, if it was
    guide: CheckedGuide | None = None
    checks: tuple[tuple[Point, Point], ...] = ()  # the ends of steps that test the gradients
    n_searched: int = 0  # the evaluations that it had when it last converged, if that still counts

    def stack(self, points: Any) -> Array:
        return np.array(points, dtype=float).reshape(-1, self.box.dimension)

    @property
    def points(self) -> Array:
        return self.stack([e.point for e in self.evaluations])

    @property
    def values(self) -> Array:
        """NaN where an evaluation failed."""
        return np.array([e.logpost for e in self.evaluations], dtype=float)

    @property
    def is_flat(self) -> bool:
        finite = self.values[np.isfinite(self.values)]
        return len(finite) > 2 and bool(finite.min() == finite.max())

    def stream(self, purpose: Stream) -> np.random.Generator:
        """For something that is derived from these evaluations."""
        return self.generator(purpose, len(self.evaluations))

    def generator(self, *purpose: int) -> np.random.Generator:
        """A stream of its own for each purpose, so that no use of one can shift another."""
        return np.random.default_rng(np.random.SeedSequence(self.seed, spawn_key=purpose))

    def window(self) -> Window:
        order = np.lexsort(
            (self.values, *self.points.T)
        )  # so that the order of tells cannot matter
        return Window.of(
            self.box, self.points[order], self.values[order], zoom=self.strategy is None
        )

    @property
    def is_exhausted(self) -> bool:
        """Whether every point of a lattice has been told or is pending."""
        return len({*self.pending, *(e.point for e in self.evaluations)}) >= self.box.n_points

    def searching(self, thoroughness: float) -> State:
        """A search that has ended does not count for a more thorough one."""
        n_searched = self.n_searched * (thoroughness <= self.thoroughness)
        return attrs.evolve(self, thoroughness=thoroughness, n_searched=n_searched)

    def observations(self, window: Window, gradients: Array | None = None) -> Observations:
        """`gradients` (n, d) are those to use, in the user's units, and NaN elsewhere."""
        points, values = self.points, self.values
        order = np.lexsort((values, *points.T))
        order = order[window.contains(points[order])]
        points, values = points[order], values[order]
        noise = np.array([e.noise_sd for e in self.evaluations])[order]
        unit, finite = window.to_unit(points), np.isfinite(values)
        # Subtract the top first, so that a large constant does not round the Jacobian away.
        top = values[finite].max() if finite.any() else 0.0
        with np.errstate(over="ignore"):
            relative = values[finite] - top + window.log_jacobian(points[finite])
        shift = relative.max() if finite.any() else 0.0
        # Points that were never asked, such as an old grid, have no order in time. Scatter them.
        asked = np.array([e.asked for e in self.evaluations], dtype=bool)[order]
        recency = np.where(asked, order + 1, np.arange(len(order)) * GOLDEN_RATIO % 1)
        slopes = np.nan * points if gradients is None else gradients[order]
        slopes = slopes * window.stretch(points) + window.log_jacobian_slope
        return Observations(
            unit[finite],
            relative - shift,
            noise[finite],
            order[finite].astype(float),
            recency[finite],
            float(top + shift),
            unit[values == -np.inf],
            unit[np.isnan(values)],
            window.origins,
            window.cells,
            window.turns,
            Slopes.of(slopes[finite]),
            *((window.allows, window.sorts) if self.box.ordered else ()),
        )

    def table(self) -> dict[str, Any]:
        values = self.values
        columns: dict[str, Any] = dict(zip(self.box.names, self.points.T, strict=True))
        keys = dict.fromkeys(key for e in self.evaluations for key in e.extras)
        gradients = [e.gradient or [None] * self.box.dimension for e in self.evaluations]
        has_gradients = any(e.gradient for e in self.evaluations)
        slopes = zip(self.box.gradient_names, self.stack(gradients).T, strict=True)
        for name, column in [
            ("logpost", values),
            ("noise_sd", np.array([e.noise_sd for e in self.evaluations])),
            ("failed", np.isnan(values)),
            ("attempts", np.array([e.attempts for e in self.evaluations], dtype=int)),
            ("message", [e.message for e in self.evaluations]),
            *(slopes if has_gradients else ()),
            *((key, [e.extras.get(key) for e in self.evaluations]) for key in keys),
        ]:
            free = name
            while free in columns:
                free += "_"
            columns[free] = column
        return columns
