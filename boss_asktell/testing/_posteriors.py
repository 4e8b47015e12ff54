"""Posteriors with exact answers, as Hypothesis strategies."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import attrs
import numpy as np
from numpy.typing import ArrayLike
from scipy import special, stats

from .._base.checks import as_floats, one_of, optional_import, whole_number
from .._base.circle import wrapped
from .._base.pickling import Saved
from .._base.types import Array
from ._mixtures import SHAPES, KnownMixture

if TYPE_CHECKING:
    from hypothesis.strategies import SearchStrategy

_KINDS = ("bounded", "unbounded", "integer", "periodic")


@attrs.frozen(eq=False, slots=False)
class KnownPosterior(Saved):
    """Independent Gaussians cut to a box, with a known evidence and mean. Call it for `logpost`.

    A parameter's kind may instead be "unbounded", "integer" or "periodic" (von Mises). Pass
    `**options` to the sampler with the `bounds`.
    """

    bounds: list[tuple[float, float]]
    centre: Array
    scale: Array
    log_evidence: float
    kinds: tuple[str, ...] = ()

    @property
    def _axes(self) -> list[tuple[str, float, float, float, float]]:
        kinds = self.kinds or ("bounded",) * len(self.bounds)
        return list(zip(kinds, *np.transpose(self.bounds), self.centre, self.scale, strict=True))

    @cached_property
    def _distributions(self) -> list[Any]:
        found = []
        for kind, low, high, centre, scale in self._axes:
            if kind == "integer":
                masses = special.softmax(
                    -((((values := np.arange(low, high + 1)) - centre) / scale) ** 2) / 2
                )
                found.append(stats.rv_discrete(values=(values, masses)))
            elif kind == "periodic":
                radius = (high - low) / (2 * np.pi)
                found.append(stats.vonmises_line((radius / scale) ** 2, centre, radius))
            else:
                found.append(
                    stats.truncnorm((low - centre) / scale, (high - centre) / scale, centre, scale)
                )
        return found

    @property
    def options(self) -> dict[str, Any]:
        """`plausible`, `integer` and `periodic`. The plausible range misses the centre."""
        axes = list(enumerate(self._axes))
        return {
            "plausible": {
                i: (c + s, c + 4 * s) for i, (kind, _, _, c, s) in axes if kind == "unbounded"
            },
            **{key: [i for i, axis in axes if axis[0] == key] for key in ("integer", "periodic")},
        }

    @property
    def mean(self) -> Array:
        """(d,)"""
        return np.array([distribution.mean() for distribution in self._distributions])

    @property
    def sd(self) -> Array:
        """(d,)"""
        return np.array([distribution.std() for distribution in self._distributions])

    def __call__(self, alpha: ArrayLike) -> float:
        total, point = self.log_evidence, np.atleast_1d(as_floats(alpha, "alpha"))
        for x, (kind, low, high, centre, scale), distribution in zip(
            point, self._axes, self._distributions, strict=True
        ):
            if kind == "integer":  # relative to the likeliest value, as a far mass underflows
                best = np.clip(np.round(centre), low, high)
                total += distribution.logpmf(best) - ((x - centre) ** 2 - (best - centre) ** 2) / (
                    2 * scale**2
                )
            else:
                period = (high - low) * (kind == "periodic") if np.isfinite(high - low) else 0
                total += distribution.logpdf(wrapped(x, centre - period / 2, period))
        return float(total)


def boxes(max_dimension: int = 3) -> SearchStrategy[list[tuple[float, float]]]:
    """Bounds for a `BossSampler`, with widths from 1e-6 to 1e6, at up to 1,000 widths from 0."""
    st = optional_import("hypothesis.strategies", "testing")
    sides = st.tuples(st.floats(-1e3, 1e3), st.floats(-6, 6))
    pairs = sides.map(lambda side: (side[0] * 10 ** side[1], (side[0] + 1) * 10 ** side[1]))
    return st.lists(pairs, min_size=1, max_size=whole_number(max_dimension, "max_dimension"))


def posteriors(
    max_dimension: int = 3,
    *,
    kinds: Sequence[str] = ("bounded",),
    shapes: Sequence[str] = ("gaussian",),
) -> SearchStrategy[KnownPosterior | KnownMixture]:
    """Posteriors in such boxes: anywhere in the box, and from a hundredth to half of it wide.

    Each parameter is of one of the `kinds`: "bounded", "unbounded", "integer" or "periodic". The
    `shapes` are "gaussian"; and "skewed", "ridge" and "multimodal", whose parameters are bounded.
    """
    st = optional_import("hypothesis.strategies", "testing")
    choices = st.sampled_from([one_of(kind, "Each of kinds", _KINDS) for kind in kinds])

    def of_kinds(bounds: list[tuple[float, float]]) -> Any:
        sizes = st.tuples(*(st.tuples(choices, st.integers(30, 200)) for _ in bounds))
        return sizes.flatmap(lambda drawn: within(bounds, drawn))

    def within(box: list[tuple[float, float]], drawn: Any) -> Any:
        bounds = [
            (-3.0, size - 3.0) if kind == "integer" else pair
            for pair, (kind, size) in zip(box, drawn, strict=True)
        ]
        chosen = tuple(kind for kind, _ in drawn)
        declared = [
            (-np.inf, np.inf) if kind == "unbounded" else pair
            for pair, kind in zip(bounds, chosen, strict=True)
        ]
        centres = st.tuples(*(st.floats(low, high) for low, high in bounds)).map(np.array)
        scales = st.tuples(
            *(st.floats((high - low) / 100, (high - low) / 2) for low, high in bounds)
        ).map(np.array)
        return st.builds(
            KnownPosterior,
            st.just(declared),
            centres,
            scales,
            st.floats(-1e4, 1e4),
            st.just(chosen),
        )

    def of_shape(shape: str) -> Any:
        if one_of(shape, "Each of shapes", ("gaussian", *SHAPES)) == "gaussian":
            return boxes(max_dimension).flatmap(of_kinds)
        seeds = st.integers(0, 2**32)
        return st.builds(KnownMixture._drawn, st.just(shape), boxes(max_dimension), seeds)

    return st.one_of([of_shape(shape) for shape in shapes])
