"""The sines and cosines in a formula that alpha moves, however they are spelled."""

from __future__ import annotations

import ast
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any

import attrs
import numpy as np

from boss_asktell._base.types import Array, Indices

from .._columns.scope import Scope
from .._fitting.plan import Plan
from .._language.expression import Expression
from .stacking import Stacked

_TABULATED = 2048  # values of a parameter, between which the count of cycles is taken as straight


@attrs.frozen(eq=False, slots=False)
class Wave:
    """Its angle is 2 pi x / period; or x itself, if it has no period."""

    plan: Plan
    x: Expression
    period: Expression | None
    harmonics: int

    def angles(self, scope: Scope) -> Array:
        x = np.broadcast_to(scope.numbers(self.x), scope.n_rows)
        return np.asarray(x if self.period is None else 2 * np.pi * x / scope.numbers(self.period))

    @cached_property
    def central(self) -> Array:
        return self.angles(self.plan.central)

    @cached_property
    def ends(self) -> Indices:
        """The rows of its least and its greatest angle."""
        return np.array([np.argmin(self.central), np.argmax(self.central)])

    def at(self, alphas: Array, rows: Indices) -> Array:
        """(m, rows)"""
        names = [p.name for p in self.plan.parameters]
        with np.errstate(all="ignore"):
            return self.angles(Stacked.of(self.plan.data, names, alphas, rows)).reshape(
                len(alphas), -1
            )

    def cycles(self, axis: int) -> tuple[Array, Array]:
        """Values of one parameter, and the cycles that the ends have turned through by each."""
        own = self.plan.parameters[axis]
        low, high = np.where(
            np.isfinite(own.bounds), own.bounds, own.quantile(np.array([1e-4, 1 - 1e-4]))
        )
        if low == 0:  # where a period has no end of lobes
            low = float(own.quantile(1e-4))
        spaced: list[Any] = [
            np.linspace(low, high, _TABULATED),
            np.geomspace(low, high, _TABULATED) if low > 0 else [],
        ]
        values = np.unique(np.concatenate(spaced))
        alphas = np.tile(list(self.plan.central.alpha.values()), (len(values), 1))
        alphas[:, axis] = values
        angles = self.at(alphas, self.ends)
        turned = np.nan_to_num(np.abs(np.diff(angles[:, 1] - angles[:, 0])), posinf=0)
        return values, np.append(0, np.cumsum(turned)) / (2 * np.pi)


def wave_of(plan: Plan, call: Expression) -> Wave | None:
    """If the call is one."""
    head = getattr(call.tree, "func", None)
    if isinstance(head, ast.Attribute) and getattr(head.value, "id", "") == "np":
        name: str | None = head.attr
    else:
        name = call.function
    if name in ("sin", "cos") and call.arguments:
        return Wave(plan, call.arguments[0], None, 1)
    if (
        name == "harmonics"
        and (x := call.argument(0, "x"))
        and (period := call.argument(1, "period"))
    ):
        return Wave(plan, x, period, plan.central.unabridged(call).values.shape[1] // 2)
    return None


def waves(plan: Plan) -> Iterator[Wave]:
    for whole in plan.formula.predictors:
        for part in whole.walk():
            if part.parameters and (wave := wave_of(plan, part)):
                yield wave
    for effect in plan.effects:
        if effect.varies and (cycle := effect.cycle):
            yield Wave(plan, *cycle)


def _counted(found: Sequence[Wave], axis: int, *, with_harmonics: bool) -> tuple[Array, Array]:
    tables = [wave.cycles(axis) for wave in found]
    steps = [
        np.diff(t[1]) * (w.harmonics if with_harmonics else 1)
        for w, t in zip(found, tables, strict=True)
    ]
    return tables[0][0], np.append(0, np.cumsum(np.max(steps, axis=0)))


def count_lobes(plan: Plan) -> dict[str, float]:
    """Between the bounds of each parameter that moves a wave."""
    found = list(waves(plan))
    return {
        own.name: float(_counted(found, axis, with_harmonics=False)[1][-1])
        for axis, own in enumerate(plan.parameters if found else ())
    }


def knots(plan: Plan) -> dict[int, Array]:
    """By axis, values with some on every lobe."""
    found, placed = list(waves(plan)), {}
    knots_a_lobe = 3  # the tracing adds more where a lobe could matter
    most_knots = 2**21
    for axis, own in enumerate(plan.parameters if found else ()):
        values, cycles = _counted(found, axis, with_harmonics=True)
        if (n := int(knots_a_lobe * cycles[-1])) > most_knots:
            raise ValueError(f"{own.name} has {cycles[-1]:,.0f} lobes, too many to scan")
        if n and own.edges is None and not own.integer:
            placed[axis] = np.interp(np.linspace(0, cycles[-1], n + 1), cycles, values)
    return placed
