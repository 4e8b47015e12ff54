"""`Base.sums` for waves and for steps and hinges, at a cost for each alpha that is free of n.

Each column is a multiplier that is free of alpha, times a shape in one covariate.
"""

from __future__ import annotations

import ast
import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import attrs
import numpy as np

from boss_asktell._base.types import Array

from .._fitting.plan import Plan
from .._language.expression import Expression
from .base import Probes
from .spectrum import Spectrum, n_frequencies
from .stacking import Stacked
from .waves import Wave, wave_of

Sums = Callable[[Array], tuple[Array, Array]]  # from (m, d) alphas
_MOST_KEPT = 1e7  # numbers in the tables


@attrs.frozen(eq=False)
class Sinusoid:
    """cos(harmonic * angle - phase)"""

    wave: Wave
    harmonic: int
    phase: float


@attrs.frozen(eq=False)
class Ramp:
    """(x - knot)^power from the knot on."""

    x: Expression
    knot: Expression
    power: int
    side: Any = "left"  # "right" if a row at the knot is left out


Shaped = tuple[Sinusoid | Ramp, Array]  # and its multiplier, (n,)


def sinusoids(wave: Wave) -> list[Sinusoid]:
    return [Sinusoid(wave, j + 1, phase) for j in range(wave.harmonics) for phase in (0, np.pi / 2)]


def _shapes(plan: Plan, e: Expression) -> Sequence[Sinusoid | Ramp]:
    """Of its columns; none if it is of no kind that has a shortcut."""
    tree, parts = e.tree, e.arguments
    if e.function == "I" and parts:
        return _shapes(plan, parts[0])
    if (wave := wave_of(plan, e)) is not None:
        is_sine = wave.period is None and ast.unparse(tree.func).endswith("sin")  # type: ignore[attr-defined]
        return sinusoids(wave)[is_sine : None if wave.period else is_sine + 1]
    if e.function in ("hinge", "step") and len(parts) == 2:
        return [Ramp(parts[0], parts[1], int(e.function == "hinge"))]
    if e.function in ("pmax", "maximum") and parts and isinstance(gap := parts[0].tree, ast.BinOp):
        return [Ramp(e.part(gap.left), e.part(gap.right), 1)]
    if isinstance(tree, ast.Compare):
        side = "right" if isinstance(tree.ops[0], ast.Gt) else "left"
        return [Ramp(e.part(tree.left), e.part(tree.comparators[0]), 0, side)]
    return []


def shaped_columns(plan: Plan) -> Iterator[Shaped | None]:
    """A guess at each fixed column that holds alpha, from its spelling. The caller checks it."""
    coding = plan.fixed.coding
    for i in plan.fixed.varying:
        moving = [e for e in coding.products[i] if e.parameters]
        if len(moving) > 1 or not (shapes := _shapes(plan, moving[0])):
            yield None
            continue
        multipliers = list(coding.block(i, plan.central, without=moving[0]).T)
        if moving[0] is coding.products[i][0]:
            yield from itertools.product(shapes, multipliers)
        else:
            yield from ((shape, m) for m in multipliers for shape in shapes)


class _Tabulated:
    def __init__(self, probes: Probes, columns: Sequence[Shaped]) -> None:
        self._sign = probes.sign
        self.shapes: list[Any] = [shape for shape, _ in columns]
        distinct = {multiplier.tobytes(): multiplier for _, multiplier in columns}
        self.kinds = [list(distinct).index(multiplier.tobytes()) for _, multiplier in columns]
        own = list(distinct.values())
        self.single = [m[:, None] * probes.columns for m in own]
        pairs = itertools.combinations_with_replacement(range(len(own)), 2)
        self.double = {(a, b): (own[a] * own[b] * probes.diagonal)[:, None] for a, b in pairs}

    def _assembled(
        self, crossed: Sequence[Array], product: Callable[[int, int, Any], Array]
    ) -> tuple[Array, Array]:
        """From each column's (m, 1 + p) sums with the probes, and each pair's weighted product."""
        k = len(crossed)
        gram = np.empty((k, k, len(crossed[0])))
        for i, j in itertools.combinations_with_replacement(range(k), 2):
            key = tuple(sorted((self.kinds[i], self.kinds[j])))
            explained = np.einsum("mp,mp->m", crossed[i][:, 1:], crossed[j][:, 1:])
            gram[i, j] = gram[j, i] = product(i, j, key) + self._sign * explained
        return np.array([own[:, 0] for own in crossed]), gram


class RunningSums(_Tabulated):
    def __init__(self, plan: Plan, probes: Probes, columns: Sequence[Shaped]) -> None:
        super().__init__(probes, columns)
        self._plan, x = plan, plan.central.numbers(self.shapes[0].x)
        order = np.argsort(x)
        self._x, self._top = x[order], x.max()
        powers = (self._x - self._top)[:, None, None] ** np.arange(3)[:, None]

        def from_each_row(channels: Array) -> Array:
            """(n + 1, 3, q). Measured from the top, the sums near it keep their digits."""
            return np.cumsum(
                np.pad(powers * channels[order, None], ((0, 1), (0, 0), (0, 0)))[::-1], axis=0
            )[::-1]

        self._single = list(map(from_each_row, self.single))
        self._double = {
            key: from_each_row(channel)[:, :, 0] for key, channel in self.double.items()
        }

    def __call__(self, alphas: Array) -> tuple[Array, Array]:
        names = [p.name for p in self._plan.parameters]
        scope = Stacked.of(self._plan.data, names, alphas, np.array([0]))
        knots = [np.broadcast_to(scope.numbers(ramp.knot), len(alphas)) for ramp in self.shapes]
        starts = [
            np.searchsorted(self._x, t, r.side) for t, r in zip(knots, self.shapes, strict=True)
        ]
        # Each is a + b (x - top) from its start.
        lines = [
            (self._top - t, 1) if r.power else (np.ones(len(t)), 0)
            for t, r in zip(knots, self.shapes, strict=True)
        ]
        crossed = [
            a[:, None] * self._single[kind][start, 0] + b * self._single[kind][start, 1]
            for (a, b), kind, start in zip(lines, self.kinds, starts, strict=True)
        ]

        def product(i: int, j: int, key: Any) -> Array:
            a, b = lines[i]
            c, d = lines[j]
            sums = self._double[key][np.maximum(starts[i], starts[j])]
            return np.asarray(
                a * c * sums[:, 0] + (a * d + b * c) * sums[:, 1] + b * d * sums[:, 2]
            )

        return self._assembled(crossed, product)


class Spectra(_Tabulated):
    def __init__(self, plan: Plan, probes: Probes, columns: Sequence[Shaped]) -> None:
        super().__init__(probes, columns)
        first = self.shapes[0].wave
        self._ends, (low, high) = first.ends, first.central[first.ends]
        self._x, self._highest = (first.central - low) / (high - low) - 0.5, -1.0

    def _reach(self, highest: float) -> None:
        """Tabulate up to that frequency, with room to grow."""
        if highest <= self._highest:
            return
        highest = 2 ** np.ceil(np.log2(highest + 1))
        if (
            2
            * n_frequencies(highest)
            * (self.single[0].shape[1] * len(self.single) + 2 * len(self.double))
            > 2 * _MOST_KEPT
        ):
            raise MemoryError
        self._single = [Spectrum(self._x, channels, highest) for channels in self.single]
        self._double = {key: Spectrum(self._x, c, 2 * highest) for key, c in self.double.items()}
        self._highest = highest

    def __call__(self, alphas: Array) -> tuple[Array, Array]:
        ends = {
            wave: np.nan_to_num(wave.at(alphas, self._ends), posinf=0, neginf=0)
            for wave in {s.wave for s in self.shapes}
        }
        rates = {wave: own[:, 1] - own[:, 0] for wave, own in ends.items()}
        # The same wave may be written twice, as in a sine and a cosine.
        same = {w: next(v for v in rates if np.array_equal(rates[v], rates[w])) for w in rates}
        self._reach(max(s.harmonic * np.abs(rates[s.wave]).max() for s in self.shapes))
        turns = [
            np.exp(1j * (s.harmonic * ends[s.wave].mean(axis=1) - s.phase)) for s in self.shapes
        ]
        known: dict[Any, Array] = {}

        def read(table: Spectrum, *parts: tuple[Sinusoid, int]) -> Array:
            counts = dict.fromkeys((same[s.wave] for s, _ in parts), 0)
            for shape, sign in parts:
                counts[same[shape.wave]] += sign * shape.harmonic
            if (key := (table, *counts.items())) not in known:
                frequencies = sum(count * rates[wave] for wave, count in counts.items())
                known[key] = table(frequencies[: None if any(counts.values()) else 1])  # type: ignore[index]
            return known[key]

        crossed = [
            (turn[:, None] * read(self._single[kind], (shape, 1))).real
            for turn, kind, shape in zip(turns, self.kinds, self.shapes, strict=True)
        ]

        def product(i: int, j: int, key: Any) -> Array:
            total, gap = (
                read(self._double[key], (self.shapes[i], 1), (self.shapes[j], sign))[:, 0]
                for sign in (1, -1)
            )
            return np.asarray((turns[i] * (turns[j] * total + turns[j].conj() * gap)).real / 2)

        return self._assembled(crossed, product)


def shortcut(plan: Plan, probes: Probes | None, columns: Sequence[Shaped | None]) -> Sums | None:
    known = [column for column in columns if column is not None]
    if not known or len(known) < len(columns) or probes is None:
        return None
    kinds, n_multipliers = {type(shape) for shape, _ in known}, len({m.tobytes() for _, m in known})
    if (
        len(kinds) > 1
        or 3 * n_multipliers * (probes.columns.size + n_multipliers * len(probes.columns))
        > 3 * _MOST_KEPT
    ):
        return None
    if kinds == {Sinusoid}:
        return Spectra(plan, probes, known) if np.ptp(known[0][0].wave.central) else None  # type: ignore[union-attr]
    ramps: list[Any] = [shape for shape, _ in known]
    is_plain = all(r.x.columns and not r.x.parameters and not r.knot.columns for r in ramps)
    return RunningSums(plan, probes, known) if is_plain else None
