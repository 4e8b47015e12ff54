"""The amplitude of each harmonic, and the time of its peak nearest the middle of the data."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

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
    """One harmonic of one term, in one group if it has an interaction with factors."""

    x: Expression
    period: Expression
    harmonic: int
    sums: Array  # (2, k): its cosine's and its sine's coefficients, from those of the table
    kind: Kind
    clock: Clock
    group: str = ""

    @property
    def names(self) -> tuple[str, str]:
        return (
            f"{self.x.text}[amplitude{self.harmonic}]{self.group}",
            f"{self.x.text}[peak{self.harmonic}]{self.group}",
        )

    def timing(self, scope: Scope) -> tuple[float, float]:
        """Its period, and the middle of the data."""
        return float(scope.numbers(self.period)) / self.harmonic, float(
            np.mean(scope.numbers(self.x))
        )

    def values(self, pair: Array, period: float, near: float) -> tuple[Array, Array]:
        """From the (2, m) coefficients of its cosine and its sine."""
        cos, sin = pair
        turns = np.arctan2(sin, cos) / (2 * np.pi) - near / period
        return np.hypot(cos, sin), near + period * (turns - np.round(turns))


def _groups(plan: Plan, call: Expression) -> Iterator[tuple[str, Array]]:
    """For the term alone, and in each cell of the factors that it meets: the (waves, k) map from
    the table's coefficients to those of its columns.
    """
    fixed, scope, coding = plan.fixed, plan.central, plan.fixed.coding
    width = scope.column(call).values.shape[1]

    def is_label(e: Expression) -> bool:
        return not e.parameters and (scope.column(e).is_factor or scope.column(e).kind == "flag")

    others = {
        i: [e for e in product if e.text != call.text]
        for i, product in enumerate(coding.products)
        if any(e.text == call.text for e in product)
    }
    others = {i: own for i, own in others.items() if all(map(is_label, own))}
    factors = {e.text: scope.column(e) for own in others.values() for e in own}
    cells: dict[tuple[Any, ...], int] = {}
    for row, cell in enumerate(zip(*(c.labels for c in factors.values()), strict=True)):
        cells.setdefault(cell, row)
    ranks = [{v: i for i, v in enumerate(column.present)} for column in factors.values()]
    wanted = [("", 0, [i for i, own in others.items() if not own])]
    most_cells = 50
    for cell in sorted(cells, key=lambda c: list(map(dict.get, ranks, c)))[:most_cells]:
        name = "".join(f":{text}[{label}]" for text, label in zip(factors, cell, strict=True))
        wanted.append((name, cells[cell], list(others)))
    for name, row, products in (each for each in wanted if each[2]):
        sums = np.zeros((width, len(fixed.labels)))
        for i in products:
            sums[:, fixed.owners == i] = coding.loadings(i, scope, call, row)
        yield name, sums[:, fixed.shown]


def cycles(plan: Plan) -> Iterator[Cycle]:
    calls = {e.text: e for p in plan.formula.fixed for e in p if e.function == "harmonics"}
    for call in calls.values():
        x, period = call.argument(0, "x"), call.argument(1, "period")
        if x is None or period is None or np.ndim(plan.central.numbers(period)):
            continue
        column = plan.central.column(x)
        kind = column.kind if column.kind in ("date", "duration") else "number"
        for group, sums in _groups(plan, call):
            for j, pair in enumerate(sums.reshape(-1, 2, sums.shape[1]), 1):
                if pair.any(axis=1).all():
                    yield Cycle(x, period, j, pair, kind, Clock.of([column]), group)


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
            plan,
            found,
            [float(c.values(c.sums @ means[:, None], *c.timing(scope))[1][0]) for c in found],
        )

    def rows(self, alpha: Array, coefficients: Array) -> dict[str, Array]:
        """From the table's (k, m) coefficients at one alpha."""
        return self._rows(alpha, [cycle.sums @ coefficients for cycle in self.found])

    def _rows(self, alpha: Array, pairs: Sequence[Array]) -> dict[str, Array]:
        scope, found = self.plan.scope(alpha), dict[str, Array]()
        for cycle, centre, pair in zip(self.found, self.centres, pairs, strict=True):
            period = float(scope.numbers(cycle.period)) / cycle.harmonic
            found |= zip(cycle.names, cycle.values(pair, period, centre), strict=True)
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
            pairs, used = [], used + len(which)
            for cycle in self.found:
                pair = cycle.sums @ covariances @ cycle.sums.T
                roots = np.linalg.cholesky(pair * (1 + 1e-9 * np.eye(2)) + 1e-300 * np.eye(2))
                noise = np.einsum("mij,jm->im", roots[which], normals)
                pairs.append(cycle.sums @ means[which].T + noise)
            parts.append(self._rows(node.alpha, pairs))
            weights.append(shares[which] / counts[which])
        pooled = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
        return pooled, np.concatenate(weights)


def _gaussians(plan: Plan, node: Node) -> tuple[Array, Array]:
    """The means (fits, k) and covariances of the table's coefficients, less any smooth's level."""
    blocks = {name: values[plan.fixed.shown] for name, values in plan.maps(node.alpha).items()}
    return node.readout(blocks, np.zeros(len(plan.fixed.shown))).gaussians()
