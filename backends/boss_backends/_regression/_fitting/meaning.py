"""Formulas that can be read, but cannot mean what was typed."""

from __future__ import annotations

import ast
from collections.abc import Iterator, Mapping, Sequence

import numpy as np
from scipy import stats

from boss_asktell._base.doubts import Doubt, issue

from .._columns.column import Column
from .._columns.scope import OtherRowsError, Scope
from .._language.expression import Expression
from .._language.formula import Formula, name_of
from .._language.names import FormulaError
from .alpha import Parameter
from .order import Order


def _is_constant(e: Expression) -> bool:
    """In the rows. An array in env may stand for a column."""
    named = (getattr(part.tree, "id", None) for part in e.walk())
    return not e.columns and not any(hasattr(e.objects.get(str(name)), "__len__") for name in named)


def refuse_bare_parameters(formula: Formula) -> None:
    for grouped in formula.grouped:
        for e in (e for e in grouped.expressions if e.parameters and _is_constant(e)):
            raise FormulaError(
                f"In the formula's ({grouped.name}): {e.text} is alpha, and not a column. To "
                f"let it differ by group, pass "
                f"varies={{{e.text!r}: '(1 | {name_of(grouped.group)})'}}."
            )
    for product in formula.fixed:
        for e in (e for e in product if e.parameters and _is_constant(e)):
            raise FormulaError(
                f"In the formula's {name_of(product)}: {e.text} is alpha, and not a column, yet it "
                "would get a coefficient. For a curve such as y ~ a + b * x, pass nonlinear=True."
            )
    if any(
        len(p) == 1 and ast.dump(p[0].tree) == ast.dump(formula.response.tree)
        for p in formula.fixed
    ):
        raise FormulaError(
            f"formula has its response, {formula.response.text}, on the right too. Remove it; for "
            "its earlier values, write lag(...)."
        )


def _is_group_term(e: Expression, columns: Mapping[str, Column]) -> bool:
    """Whether a | can only be meant as that of (1 | g), and not as "or"."""
    if not (isinstance(e.tree, ast.BoolOp) and isinstance(e.tree.op, ast.Or)):
        return False
    left, group = e.tree.values[0], columns.get(e.part(e.tree.values[-1]).variable or "")
    while isinstance(left, ast.BinOp) and isinstance(left.op, ast.Add):
        left = left.left
    if isinstance(left, ast.Constant) and type(left.value) is int and left.value in (0, 1):
        return True
    is_labels = group is not None and not set(group.present) <= {0, 1}
    return is_labels and bool(e.whole.parameters)


def refuse_groups_in_calls(formula: Formula, columns: Mapping[str, Column]) -> None:
    for e in formula.expressions:
        if any(_is_group_term(part, columns) for part in e.walk()):
            raise FormulaError(
                f'In the formula\'s {e.text}: within a call, | is "or", so a group term such as '
                f"(1 | g) cannot stand there. Make it a term of its own. To let a parameter "
                "differ between groups, pass varies={'k': '(1 | g)'}."
            )


def refuse_undefined_curve(
    curve: Expression, data: Scope, parameters: Sequence[Parameter], order: Order
) -> None:
    """Across alpha's prior. A curve that only overflows is no fault: it fits nothing there."""
    levels = stats.qmc.Sobol(len(parameters), seed=0).random(64)
    points = np.column_stack([p.quantile(q) for p, q in zip(parameters, levels.T, strict=True)])
    for point in points[order.holds(points)]:
        alpha = dict(zip((own.name for own in parameters), point.tolist(), strict=True))
        scope = data.at(alpha)
        values = scope._cut(scope.unabridged(curve.arguments[0])).numbers
        if (is_undefined := np.isnan(values)).any():
            at = ", ".join(f"{name} = {value:.4g}" for name, value in alpha.items())
            raise FormulaError(
                f"The formula's curve is not finite in row {np.argmax(is_undefined)} at {at}. "
                "Narrow the bounds in alpha to where it is defined, or guard it with ifelse()."
            )


def _own_row(e: Expression, some: Scope, *, is_special: bool) -> Iterator[str]:
    """The columns whose value in a row it uses for that row."""
    if e.variable:
        yield from e.columns
        return
    if not is_special and isinstance(e.tree, ast.Call | ast.Subscript) and e.columns:
        try:
            if not some.is_by_row(e):
                return
        except OtherRowsError:
            is_lagged = any(part.function == "lag" for part in e.walk())
            if e.function == "lag" or not (is_lagged or e.function == "carryover"):
                return
    for node in ast.iter_child_nodes(e.tree):
        yield from _own_row(e.part(node), some, is_special=False)


def doubt_the_response(formula: Formula, scope: Scope) -> None:
    """A change may be regressed on its baseline, and a count on its trials or its start."""
    response = formula.response
    parts = {"Surv": response.arguments[-2:], "cbind": response.arguments[:1]}
    wholes = [e.columns for e in parts.get(response.function or "", [response]) if e.columns]
    suspects = [e for e in formula.predictors if e.columns & response.columns]
    some = scope.some_rows(np.arange(scope.n_rows)) if suspects else scope
    used = {name for e in suspects for name in _own_row(e, some, is_special=e in formula.special)}
    for columns in (columns for columns in wholes if columns <= used):
        finding = (
            "The response's {about} is on the right of the formula too, so it explains itself."
        )
        mend = "Remove it; for its earlier values, write lag(...)."
        issue(Doubt("response on the right", finding, mend, sorted(columns)))
