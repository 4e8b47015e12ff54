"""The amplitude of each harmonic, and the time of its peak nearest the middle of the data."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import cache

import attrs
import numpy as np
from scipy import special

from boss_asktell import Marginal
from boss_asktell._base.marginal import from_sample
from boss_asktell._base.threads import single_threaded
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

    call: Expression
    harmonic: int
    places: list[int]  # of its cosine and its sine, among the table's coefficients
    kind: Kind
    clock: Clock

    @property
    def names(self) -> tuple[str, str]:
        return (
            f"{self.call.text}[amplitude{self.harmonic}]",
            f"{self.call.text}[peak{self.harmonic}]",
        )

    def timing(self, scope: Scope) -> tuple[float, float]:
        """Its period, and the middle of the data."""
        x, period = self.call.argument(0, "x"), self.call.argument(1, "period")
        assert x is not None
        assert period is not None
        return float(scope.numbers(period)) / self.harmonic, float(np.mean(scope.numbers(x)))

    def values(self, coefficients: Array, period: float, near: float) -> tuple[Array, Array]:
        """From the table's (k, m) coefficients."""
        cos, sin = coefficients[self.places]
        turns = np.arctan2(sin, cos) / (2 * np.pi) - near / period
        return np.hypot(cos, sin), near + period * (turns - np.round(turns))


def cycles(plan: Plan) -> Iterator[Cycle]:
    shown = [plan.fixed.labels[j] for j in plan.fixed.shown]
    for call in (p[0] for p in plan.formula.fixed if len(p) == 1 and p[0].function == "harmonics"):
        x, period = call.argument(0, "x"), call.argument(1, "period")
        if plan.is_format_2 or x is None or period is None or np.ndim(plan.central.numbers(period)):
            continue
        column = plan.central.column(x)
        for j in range(1, plan.central.column(call).values.shape[1] // 2 + 1):
            labels = [f"{call.text}[{wave}{j}]" for wave in ("cos", "sin")]
            if set(labels) <= set(shown):
                kind = column.kind if column.kind in ("date", "duration") else "number"
                yield Cycle(call, j, list(map(shown.index, labels)), kind, Clock.of([column]))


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
    @single_threaded
    def of(cls, plan: Plan, nodes: Sequence[Node], coefficients: Estimate) -> Cycles:
        if not (found := list(cycles(plan))):
            return cls(plan, [], [])
        top = int(np.argmax([node.weight for node in nodes]))
        means = next(coefficients._readouts[top].gaussians(coefficients._weights[top]))[1][:, None]
        scope = plan.scope(nodes[top].alpha)
        return cls(plan, found, [float(c.values(means, *c.timing(scope))[1][0]) for c in found])

    def rows(self, alpha: Array, coefficients: Array) -> dict[str, Array]:
        """From the table's (k, m) coefficients at one alpha."""
        scope, found = self.plan.scope(alpha), {}
        for cycle, centre in zip(self.found, self.centres, strict=True):
            values = cycle.values(coefficients, cycle.timing(scope)[0], centre)
            found |= zip(cycle.names, values, strict=True)
        return found

    @single_threaded
    def marginals(self, nodes: Sequence[Node], coefficients: Estimate) -> dict[str, Marginal]:
        if not self.found:
            return {}
        parts, weights, used = list[dict[str, Array]](), [], 0
        for node, readout, shares in zip(
            nodes, coefficients._readouts, coefficients._weights, strict=True
        ):
            drawn = []
            for share, means, covariance in readout.gaussians(shares):
                n = max(int(_DRAWS * share), _LEAST_DRAWS)
                normals = np.take(_normals(), np.arange(used, used + n), axis=1, mode="wrap")
                used += n
                drawn.append(np.repeat(means[:, None], n, axis=1))
                for cycle in self.found:
                    drawn[-1][cycle.places] += (
                        _root(covariance[cycle.places][:, cycle.places]) @ normals
                    )
                weights.append(np.full(n, share / n))
            parts += [self.rows(node.alpha, np.hstack(drawn))] if drawn else []
        pooled = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
        return {
            name: from_sample(v, np.concatenate(weights), v.min(), v.max())
            for name, v in pooled.items()
        }


def _root(covariance: Array) -> Array:
    """Cholesky's, of a 2 x 2 matrix that may be singular."""
    first = np.sqrt(covariance[0, 0])
    shared = covariance[1, 0] / first
    return np.array([[first, 0], [shared, np.sqrt(max(covariance[1, 1] - shared**2, 0))]])
