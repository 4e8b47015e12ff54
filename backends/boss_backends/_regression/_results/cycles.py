"""The amplitude of each harmonic, and the time of its peak nearest the middle of the data."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import cache

import attrs
import numpy as np
from scipy import special

from boss_asktell import Marginal
from boss_asktell._base.marginal import from_sample
from boss_asktell._base.types import Array

from ...lgm import Estimate
from .._columns.column import Kind
from .._columns.scope import Scope
from .._columns.times import Clock
from .._fitting.plan import Plan
from .._language.expression import Expression
from .readouts import Node

_DRAWS = 2**13  # quasi-random, over all the nodes
_LEAST_DRAWS = 4


@attrs.frozen(eq=False)
class Cycle:
    """One harmonic of one term."""

    x: Expression
    period: Expression
    harmonic: int
    places: list[int]  # of its cosine and its sine, among the table's coefficients
    kind: Kind
    clock: Clock

    @property
    def names(self) -> tuple[str, str]:
        return (
            f"{self.x.text}[amplitude{self.harmonic}]",
            f"{self.x.text}[peak{self.harmonic}]",
        )

    def timing(self, scope: Scope) -> tuple[float, float]:
        """Its period, and the middle of the data."""
        return float(scope.numbers(self.period)) / self.harmonic, float(
            np.mean(scope.numbers(self.x))
        )

    def values(self, coefficients: Array, period: float, near: float) -> tuple[Array, Array]:
        """From the table's (k, m) coefficients."""
        cos, sin = coefficients[self.places]
        turns = np.arctan2(sin, cos) / (2 * np.pi) - near / period
        return np.hypot(cos, sin), near + period * (turns - np.round(turns))


def cycles(plan: Plan) -> Iterator[Cycle]:
    shown = [plan.fixed.labels[j] for j in plan.fixed.shown]
    for call in (p[0] for p in plan.formula.fixed if len(p) == 1 and p[0].function == "harmonics"):
        x, period = call.argument(0, "x"), call.argument(1, "period")
        if x is None or period is None or np.ndim(plan.central.numbers(period)):
            continue
        column = plan.central.column(x)
        for j in range(1, plan.central.column(call).values.shape[1] // 2 + 1):
            labels = [f"{call.text}[{wave}{j}]" for wave in ("cos", "sin")]
            if set(labels) <= set(shown):
                kind = column.kind if column.kind in ("date", "duration") else "number"
                yield Cycle(x, period, j, list(map(shown.index, labels)), kind, Clock.of([column]))


@cache
def _normals() -> Array:
    """(2, draws), of which any run is spread evenly: the R2 sequence."""
    return special.ndtri(
        (0.5 + np.outer([0.7548776662466927, 0.5698402909980532], np.arange(2 * _DRAWS))) % 1
    )


@attrs.frozen(eq=False)
class Cycles:
    plan: Plan
    found: list[Cycle]
    centres: list[float]  # the peak round which each is wrapped: that of the heaviest fit

    @classmethod
    def of(cls, plan: Plan, nodes: Sequence[Node], coefficients: Estimate) -> Cycles:
        if not (found := list(cycles(plan))):
            return cls(plan, [], [])
        top = int(np.argmax([node.weight for node in nodes]))
        weights, scope = coefficients._weights[top], plan.scope(nodes[top].alpha)
        readout = coefficients._readouts[top]
        assert readout.known is not None
        means = weights @ (readout.known[0] + readout.offset)
        return cls(
            plan, found, [float(c.values(means[:, None], *c.timing(scope))[1][0]) for c in found]
        )

    def rows(self, alpha: Array, coefficients: Array) -> dict[str, Array]:
        """From the table's (k, m) coefficients at one alpha."""
        scope, found = self.plan.scope(alpha), dict[str, Array]()
        for cycle, centre in zip(self.found, self.centres, strict=True):
            values = cycle.values(coefficients, cycle.timing(scope)[0], centre)
            found |= zip(cycle.names, values, strict=True)
        return found

    def marginals(
        self, nodes: Sequence[Node], coefficients: Estimate, covariances: Sequence[Array]
    ) -> dict[str, Marginal]:
        if not self.found:
            return {}
        parts, weights, used = list[dict[str, Array]](), [], 0
        for node, readout, shares, own in zip(
            nodes, coefficients._readouts, coefficients._weights, covariances, strict=True
        ):
            assert readout.known is not None
            counts = np.maximum(_DRAWS * shares, _LEAST_DRAWS).astype(int) * (shares > 0)
            which = np.repeat(range(len(shares)), counts)
            normals = np.take(_normals(), used + np.arange(len(which)), axis=1, mode="wrap")
            drawn, used = (readout.known[0] + readout.offset)[which].T, used + len(which)
            for i, j in (cycle.places for cycle in self.found):
                first = np.sqrt(own[which, i, i])
                shared = own[which, i, j] / first
                drawn[i] += first * normals[0]
                drawn[j] += (
                    shared * normals[0]
                    + np.sqrt(np.maximum(own[which, j, j] - shared**2, 0)) * normals[1]
                )
            parts.append(self.rows(node.alpha, drawn))
            weights.append(shares[which] / counts[which])
        pooled = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
        return {
            name: from_sample(v, np.concatenate(weights), v.min(), v.max())
            for name, v in pooled.items()
        }
