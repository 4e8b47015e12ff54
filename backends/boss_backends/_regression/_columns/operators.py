"""Arithmetic, comparison and logic on columns, by their kinds."""

from __future__ import annotations

import ast
import math
import numbers
import operator
from collections.abc import Callable
from typing import Any

import attrs
import numpy as np

from boss_asktell._base.derived import nearest
from boss_asktell._base.doubts import Doubt, issue

from .column import Column, as_number, objects, of_numbers, tidy
from .reading import matched
from .times import Clock, kind_of, to_microseconds

Sign = type[ast.AST]
PLAIN: dict[Sign, Callable[..., Any]] = {
    **{
        getattr(ast, name): getattr(operator, name.lower())
        for name in [
            "Add",
            "Sub",
            "Mod",
            "Pow",
            "FloorDiv",
            "LShift",
            "RShift",
            "Invert",
            "Eq",
            "Lt",
            "Gt",
        ]
    },
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.MatMult: operator.matmul,
    ast.BitAnd: operator.and_,
    ast.BitOr: operator.or_,
    ast.BitXor: operator.xor,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
    ast.NotEq: operator.ne,
    ast.LtE: operator.le,
    ast.GtE: operator.ge,
}
_WHOLE = (ast.Add, ast.Sub, ast.Mult, ast.Mod, ast.FloorDiv)  # these keep whole numbers whole
_EQUALITY = (ast.Eq, ast.NotEq)
COMPARISONS = (*_EQUALITY, ast.Lt, ast.LtE, ast.Gt, ast.GtE)


def numeric(value: Any, clock: Clock) -> Any:
    if isinstance(value, Column):
        return value.numbers
    return np.asarray(clock.days(value), dtype=float)[()]


def elementwise(function: Callable[..., Any], *operands: Any, clock: Clock) -> Any:
    """On their numbers. A vector meets each column of a block, whose names are kept."""
    values = [numeric(operand, clock) for operand in operands]
    blocks = [v for v in operands if isinstance(v, Column) and v.values.ndim == 2]
    if blocks:
        values = [
            v[:, None] if isinstance(own, Column) and v.ndim == 1 else v
            for own, v in zip(operands, values, strict=True)
        ]
    result = function(*values)
    if not any(isinstance(operand, Column) for operand in operands):
        return result
    names = max((block.names for block in blocks), key=len, default=("",))
    return Column("flag" if result.dtype == bool else "number", result, names=names)


def _integers(value: Any) -> Any:
    """As Python's, or None if it is not whole."""
    if not isinstance(value, Column):
        return math.floor(value) if isinstance(value, numbers.Real) and value % 1 == 0 else None
    if value.exact is not None or value.is_factor or value.values.ndim > 1:
        return value.exact
    filled = np.nan_to_num(value.numbers)
    return None if (filled % 1).any() else objects(map(int, filled))


def _exactly(sign: Sign, *operands: Any) -> Column | None:
    if all(getattr(operand, "exact", None) is None for operand in operands):
        return None
    left, right = map(_integers, operands)
    if left is None or right is None:
        return None
    result = PLAIN[sign](left, right)
    return Column("flag", result) if sign in COMPARISONS else of_numbers(result)


def _is_text(value: Any) -> bool:
    if isinstance(value, Column):
        return value.is_factor and all(isinstance(v, str) for v in value.present)
    return isinstance(value, str)


def arithmetic(sign: Sign, left: Any, right: Any, clock: Clock) -> Any:
    if sign is ast.Add and _is_text(left) and _is_text(right):
        parts = (objects(map(str, v.labels)) if isinstance(v, Column) else v for v in (left, right))
        pasted = operator.add(*parts)
        return pasted if isinstance(pasted, str) else Column("factor", pasted)
    exact = _exactly(sign, left, right) if sign in _WHOLE else None
    return elementwise(PLAIN[sign], left, right, clock=clock) if exact is None else exact


def as_time(found: Any, sign: Sign, left: Any, right: Any) -> Any:
    """A sum or difference of dates and durations, without the rounding of their numbers."""
    kinds = [side.kind if isinstance(side, Column) else kind_of(side) for side in (left, right)]
    if sign not in (ast.Add, ast.Sub) or not {"date", "duration"} & set(kinds):
        return found
    if getattr(found, "kind", None) != "number":
        return found
    found = attrs.evolve(found, values=to_microseconds(found.values))
    if "number" in kinds:  # which may be a date, or days
        return found
    if kinds.count("date") != 1:
        return attrs.evolve(found, kind="duration")
    zone = getattr((left, right)[kinds.index("date")], "zone", None)
    return attrs.evolve(found, kind="date", zone=zone)


def _level(factor: Column, label: Any, *, is_data: bool) -> Any:
    known = (*(factor.levels or ()), *factor.present)
    found = matched([label], tuple(dict.fromkeys(known)))[label]
    if is_data and found not in known:
        hint = nearest(str(label), map(str, known))
        issue(
            Doubt("no level", f"The formula compares with {label!r}, which is not a level.", hint)
        )
    return found


def _ranks(value: Any, order: tuple[Any, ...]) -> Any:
    labels = value.present if isinstance(value, Column) else [tidy(value)]
    places = {level: i for i, level in enumerate(order)}
    ranks = {label: places.get(level) for label, level in matched(labels, order).items()}
    if unknown := [label for label, rank in ranks.items() if rank is None]:
        raise ValueError(f"{unknown[0]!r} is not among the ordered levels {list(order)}.")
    return value.mapped(ranks).astype(float) if isinstance(value, Column) else ranks[labels[0]]


def _on_labels(sign: Sign, left: Any, right: Any, *, is_data: bool) -> Column | None:
    """Where one side is a factor. None if it should go by its numbers."""
    factor = left if getattr(left, "is_factor", False) else right
    order = factor.levels or ()
    is_numeric = all(isinstance(v, int | float) for v in (*order, *factor.present))
    if factor.kind == "ordered" and order and sign not in _EQUALITY:
        if is_numeric and list(order) == sorted(order):
            return None
        return Column("flag", PLAIN[sign](_ranks(left, order), _ranks(right, order)))
    if sign not in _EQUALITY and is_numeric:
        return None
    sides = []
    for side in (left, right):
        if not isinstance(side, Column):
            label = _level(factor, tidy(side), is_data=is_data and sign in _EQUALITY)
            sides.append(objects([label] * len(factor)))
        else:
            sides.append(
                side.values
                if side is factor
                else side.mapped(matched(side.present, factor.present))
            )
    known = np.array([None not in pair for pair in zip(*sides, strict=True)])
    result = np.zeros(len(factor), dtype=bool)
    if sign not in _EQUALITY and is_data and factor.kind != "ordered":
        finding = (
            "The formula compares text with < or >, so it goes by the alphabet: "
            f"{list(factor.present[:5])}."
        )
        mend = "For another order, make it an ordered category; or convert it to numbers or dates."
        issue(Doubt("alphabetical", finding, mend))
    result[known] = PLAIN[sign](sides[0][known], sides[1][known])
    return Column("flag", result)


def _written(value: Any, other: Any, clock: Clock) -> Any:
    """Text that is compared with numbers: a date if they may be dates, or else a number."""
    if not isinstance(value, str):
        return value
    is_time = bool(clock.zones) or getattr(other, "kind", "") == kind_of(value) == "duration"
    if is_time or (number := as_number(value)) is None:
        if not is_time and kind_of(value) != "duration":
            raise ValueError(f"it compares numbers with the text {value!r}.")
        return clock.days(value)
    return number


def compared(sign: Sign, left: Any, right: Any, /, clock: Clock, *, is_data: bool) -> Any:
    """`is_data` is False on new rows, which need not hold every level."""
    if sign in (ast.In, ast.NotIn):
        members = right.present if isinstance(right, Column) else right
        members = members if np.iterable(members) and not isinstance(members, str) else [members]
        each = [compared(ast.Eq, left, member, clock, is_data=is_data) for member in members]
        found = np.any([getattr(one, "values", one) for one in each], axis=0)
        if getattr(left, "missing", None) is not None:
            found = found & ~left.missing
        found = found == (sign is ast.In)
        return Column("flag", found) if isinstance(left, Column) else found
    if not (isinstance(left, Column) or isinstance(right, Column)):
        return PLAIN[sign](left, right)
    has_labels = any(getattr(side, "is_factor", False) for side in (left, right))
    if has_labels and (found := _on_labels(sign, left, right, is_data=is_data)) is not None:
        return found
    left, right = _written(left, right, clock), _written(right, left, clock)
    exact = _exactly(sign, left, right)
    return elementwise(PLAIN[sign], left, right, clock=clock) if exact is None else exact


def logic(function: Callable[..., Any], *operands: Any, clock: Clock) -> Any:
    """Any number but 0 is true, as in R."""
    return elementwise(lambda *values: function(*(v != 0 for v in values)), *operands, clock=clock)


def connected(function: np.ufunc, left: Any, right: Any, /, clock: Clock) -> Any:
    """By "and" or "or". One side may settle it though the other is missing, as in R."""
    found = logic(function, left, right, clock=clock)
    gaps = [side.missing for side in (left, right) if getattr(side, "missing", None) is not None]
    if not gaps or found.values.ndim > 1:
        return found.lacking(*gaps) if gaps else found
    # A missing side is NaN, which counts as true; so it is settled if false would give the same.
    otherwise = function(*(np.nan_to_num(numeric(side, clock)) != 0 for side in (left, right)))
    return found.lacking(np.any(gaps, axis=0) & (found.values != otherwise))
