"""The amplitude of each harmonic, and the time of its peak nearest the middle of the data."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import attrs
import numpy as np
from scipy import special

from boss_asktell._base.types import Array

from .._columns.column import Kind
from .._columns.scope import Scope
from .._columns.times import Clock
from .._fitting.plan import Plan
from .._language.expression import Expression
from .readouts import Node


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


@attrs.frozen(eq=False)
class Cycles:
    plan: Plan
    found: list[Cycle]
    centres: list[float]  # the peak round which each is wrapped: that at the heaviest alpha

    @classmethod
    def of(cls, plan: Plan, nodes: Sequence[Node]) -> Cycles:
        if not (found := list(cycles(plan))):
            return cls(plan, [], [])
        top = max(nodes, key=lambda node: node.weight)
        means, scope = top.fits.weights @ _gaussians(plan, top)[0], plan.scope(top.alpha)
        return cls(
            plan, found, [float(c.values(means[:, None], *c.timing(scope))[1][0]) for c in found]
        )

    def rows(self, alpha: Array, coefficients: Array) -> dict[str, Array]:
        """From the table's (k, m) coefficients at one alpha."""
        scope, found = self.plan.scope(alpha), dict[str, Array]()
        for cycle, centre in zip(self.found, self.centres, strict=True):
            period = float(scope.numbers(cycle.period)) / cycle.harmonic
            found |= zip(cycle.names, cycle.values(coefficients, period, centre), strict=True)
        return found

    def sample(self, nodes: Sequence[Node], n: int = 2**13) -> tuple[dict[str, Array], Array]:
        """About n quasi-random draws of each row, and their weights."""
        parts, weights, used = list[dict[str, Array]](), [], 0
        for node in nodes:
            means, covariances = _gaussians(self.plan, node)
            shares = node.weight * node.fits.weights
            counts = np.maximum(n * shares, 4).astype(int)
            which = np.repeat(range(len(shares)), counts)
            # Any run of this sequence is spread evenly over the square.
            even = np.outer([0.7548776662466927, 0.5698402909980532], used + np.arange(len(which)))
            normals = special.ndtri((0.5 + even) % 1)
            drawn = means[which].T
            used = used + len(which)
            for cycle in self.found:
                pair = covariances[:, cycle.places][:, :, cycle.places]
                roots = np.linalg.cholesky(pair * (1 + 1e-9 * np.eye(2)) + 1e-300 * np.eye(2))
                drawn[cycle.places] += np.einsum("mij,jm->im", roots[which], normals)
            parts.append(self.rows(node.alpha, drawn))
            weights.append(shares[which] / counts[which])
        pooled = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
        return pooled, np.concatenate(weights)


def _gaussians(plan: Plan, node: Node) -> tuple[Array, Array]:
    """The means (fits, k) and covariances of the table's coefficients, less any smooth's level."""
    blocks = {name: values[plan.fixed.shown] for name, values in plan.maps(node.alpha).items()}
    return node.readout(blocks, np.zeros(len(plan.fixed.shown))).gaussians()
