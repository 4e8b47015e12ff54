"""From a transformed response, such as log(y), back to y. The inverse is found numerically."""

from __future__ import annotations

import ast
from collections.abc import Sequence

import numpy as np

from boss_asktell._base.doubts import Doubt, issue
from boss_asktell._base.types import Array

from ...lgm import Estimate
from ...lgm._results.estimate import Readout
from ...lgm._results.untransformed import Untransformed
from .._columns.column import Column
from .._columns.scope import Scope
from .._fitting.plan import Plan
from .readouts import Node

_STEPS = np.geomspace(1e-30, 1e30, 7000)  # of 2%, over which a line errs by under 1e-4 of y


def _transformed(plan: Plan, scope: Scope, y: Array) -> Array:
    (name,) = (e := plan.response.expression).columns
    rows = scope.new_rows({name: Column("number", y)}, len(y))
    return np.asarray(rows.unabridged(e).numbers.ravel())


def _outwards(plan: Plan, scope: Scope, start: float, spread: float, rising: float) -> Array:
    """Values of y from one end of the data, as far as the transform stays finite and monotone."""

    def sound(y: Array) -> Array:
        z = _transformed(plan, scope, y := np.append(start, y))
        with np.errstate(invalid="ignore"):
            is_sound = np.isfinite(z[1:]) & (np.diff(z) * rising * np.sign(spread) >= 0)
        return y[1:][np.logical_and.accumulate(is_sound)]

    steps = start + spread * _STEPS[_STEPS > 1e-4]
    if len(kept := sound(steps)) == len(steps):
        return kept
    low, high = (start, *kept)[max(len(kept) - 1, 0)], steps[len(kept)]
    for _ in range(4):  # the edge of its domain, as 0 is for a logarithm
        inside = sound(grid := np.linspace(low, high, 1001))
        low, high = grid[max(len(inside) - 1, 0)], grid[min(len(inside), 1000)]
    edge = float(
        np.round(low / 10 ** np.floor(np.log10(abs(spread))), 9)
        * 10 ** np.floor(np.log10(abs(spread)))
    )
    closing = edge + (start - edge) * _STEPS[_STEPS < 1][::-1]
    return sound(np.unique([*kept, *closing])[:: int(np.sign(spread))])


def _inverse(plan: Plan, scope: Scope) -> Array:
    """(2, m): rising values of the transformed response, and y at each."""
    (name,) = plan.response.expression.columns
    seen = np.unique(scope.own(name).numbers)
    low, high = seen[0], seen[-1]
    near_ends = (high - low) * _STEPS[(_STEPS > 1e-12) & (_STEPS < 1)]
    y = np.unique([*low + near_ends, *high - near_ends, low, high])
    z = _transformed(plan, scope, y)
    if not (np.isfinite(z).all() and (np.diff(z) * (rising := np.sign(z[-1] - z[0])) >= 0).all()):
        raise ValueError(
            f"scale='original' needs a response that rises, or falls, with {name}; "
            f"{plan.response.expression.text} does not."
        )
    below = _outwards(plan, scope, low, low - high, rising)[::-1]
    y = np.concatenate([below, y, _outwards(plan, scope, high, high - low, rising)])
    z, kept = np.unique(_transformed(plan, scope, y), return_index=True)
    return np.array([z, y[kept]])


def require_inverse(plan: Plan, kind: str) -> None:
    response = plan.response
    if len(response.expression.columns) != 1:
        raise ValueError(
            f"scale='original' needs a transform of one column, which {response.expression.text} "
            f"is not. Make a column of what it transforms, or move the rest to an offset."
        )
    if kind == "mean" and response.family.name != "gaussian":
        raise ValueError("Under such heavy tails y may have no mean. Pass kind='median'.")


def untransformed(
    plan: Plan, nodes: Sequence[Node], rows: Scope, readouts: tuple[Readout, ...], kind: str
) -> Estimate:
    if plan.response.is_transformed:  # each value of alpha has its own
        known = {id(n.model.likelihood): _inverse(plan, plan.scope(n.alpha)) for n in nodes}
        tables = [known[id(readout.model.likelihood)] for readout in readouts]
    else:
        tables = [_inverse(plan, plan.central)] * len(readouts)
    at = rows.at(plan.central.alpha)
    noise = None if kind == "median" else plan.likelihood(at, plan.scale(plan.central))
    found = Untransformed(readouts, tables=tuple(tables), kind=kind, likelihood=noise)
    if kind == "mean" and found._is_wild:
        finding = (
            "The noise reaches where the transform has no inverse, or a huge one, so y has no "
            "useful mean."
        )
        issue(Doubt("wild draws", finding, "Pass kind='median'."))
    return found


def doubt_the_ratio(plan: Plan) -> list[Doubt]:
    """A change of units, or a rate such as y / n, leaves a ratio its meaning."""
    e = plan.response.expression

    def is_proportional(node: ast.AST) -> bool:
        part = e.part(node)
        if part.function == "I":
            return all(is_proportional(argument.tree) for argument in part.arguments)
        if isinstance(node, ast.BinOp) and part.columns:
            is_shifted = not (e.part(node.left).columns and e.part(node.right).columns)
            kinds = (ast.Mult, ast.Div, *(() if is_shifted else (ast.Add, ast.Sub)))
            is_reciprocal = isinstance(node.op, ast.Div) and not e.part(node.left).columns
            sides = is_proportional(node.left) and is_proportional(node.right)
            return isinstance(node.op, kinds) and sides and not is_reciprocal
        return bool(part.variable) or not part.columns

    if plan.response.is_as_given or is_proportional(e.tree):
        return []
    finding = f"This is a ratio of means of {e.text}, and not of {', '.join(sorted(e.columns))}."
    return [Doubt("transformed ratio", finding, "For that, pass scale='original'.")]
