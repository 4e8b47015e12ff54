"""The value of an expression, on some rows and at one alpha.

On the data an expression sees every row, so that a lag finds its neighbours, and incomplete rows
are dropped from its value. A mean or the like is of the complete rows, and new rows use the data's.
"""

from __future__ import annotations

import ast
import builtins
import functools
import operator
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import attrs
import numpy as np

from boss_asktell._base.types import Mask, T

from .._language.expression import Expression, Variable
from .._language.names import FormulaError, blaming
from . import functions, operators
from .column import Column
from .foreign import Call, as_column, columns_in, mapped, unknown_rows
from .rows import Intermediate, Rows

_OURS = set(map(id, functions.OURS.values()))
_CONTAINERS: dict[type, Any] = {ast.List: list, ast.Tuple: tuple, ast.Set: set}
_LOGIC = {ast.And: np.logical_and, ast.Or: np.logical_or}


class OtherRowsError(FormulaError):
    def __init__(self, text: str, mend: str = "Make it a column.") -> None:
        super().__init__(
            f"The formula's {text} depends on other rows than its own, so it has no meaning on "
            f"new ones. {mend}"
        )


class Scope(Rows):
    def column(self, e: Expression) -> Column:
        """Its value at the rows that are kept."""
        return self.once((e,), e.parameters, lambda: self._complete(e, self.unabridged(e)))

    def numbers(self, e: Expression) -> Any:
        """Of a part that is compared with alpha: at the rows that are kept, or just one."""
        with blaming(e.text), np.errstate(all="ignore"):
            return operators.numeric(self._cut(self._value(e)), self.clock(e))

    def gaps(self, e: Expression, *, is_call: bool) -> Mask:
        """Of every row: whether it has no value; or, for a call of the caller's, an argument."""
        with blaming(e.text), np.errstate(all="ignore"):
            found = columns_in(self._needed_arguments(e)[0]) if is_call else [self.unabridged(e)]
        masks = [column.missing for column in found if column.missing is not None]
        return np.asarray(np.any([np.zeros(self.size, dtype=bool), *masks], axis=0))

    def is_by_row(self, e: Expression) -> bool:
        """Whether it has a value for each row. On new rows it may raise OtherRowsError."""
        with blaming(e.text), np.errstate(all="ignore"):
            return isinstance(self._value(e), Column)

    def unabridged(self, e: Expression) -> Column:
        """Its value at every row."""
        with blaming(e.text), np.errstate(all="ignore"):
            value = self._value(e)
            if not isinstance(value, Column) and value is not None and np.ndim(value) == 0:
                value = np.full(self.size, self.clock(e).days(value) if e.columns else value)
            if not isinstance(value := self._by_row(value), Column):
                raise ValueError(f"it must give one value for each of the {self.size} rows.")
        return value

    def arguments(self, call: Expression) -> tuple[list[Any], dict[str, Any]]:
        """Of a call that the caller interprets. Columns are at the rows that are kept."""
        with blaming(call.text), np.errstate(all="ignore"):
            needed, spared = self._needed_arguments(call)
        values, options = mapped(needed, lambda v: self._complete(call, v))
        return [*values, *map(self._cut, spared)], options

    def _needed_arguments(self, call: Expression) -> tuple[Any, list[Any]]:
        """And the upper end in cens(c, upper), which only the intervals' rows need."""
        values, options = self._arguments(call)
        if call.function != "cens":
            return (values, options), []
        return (values[:1], options), [*values[1:], *[options.pop(k) for k in {"y2"} & {*options}]]

    def _complete(self, e: Expression, value: Any) -> Any:
        if getattr(value := self._cut(value), "missing", None) is not None:
            raise FormulaError(
                f"In the formula's {e.text}: it is missing in row {np.argmax(value.missing)}. Fill "
                "in or drop such rows; or, if that depends on alpha, narrow its bounds."
            )
        return value

    def _value(self, e: Expression) -> Any:
        return self.once(e, e.parameters, lambda: self._found(e))

    def _found(self, e: Expression) -> Any:
        if self.whole is not None and e.columns:
            scope, rows = self.whole
            if isinstance(
                known := (scope._at_alpha if e.parameters else scope.kept).get(e), Column
            ):
                return known[rows]
        if self.data is not None and e.columns and isinstance(e.tree, ast.Call | ast.Subscript):
            known = self.data._value(e)
            if not columns_in(known):
                return known
        return self._computed(e, e.tree)

    def _computed(self, e: Expression, node: ast.AST) -> Any:
        def value(part: ast.AST | None) -> Any:
            return None if part is None else self._value(e.part(part))

        match node:
            case Variable(id=name):
                return np.float64(self.alpha[name]) if e.parameters else self.columns[name]
            case ast.Name(id=name):
                spaces = e.objects, functions.FUNCTIONS, vars(builtins)
                return next(space[name] for space in spaces if name in space)
            case ast.Constant(value=constant):
                return constant
            case ast.List(elts=items) | ast.Tuple(elts=items) | ast.Set(elts=items):
                return _CONTAINERS[type(node)](self._unpacked(e, items))
            case ast.Dict(keys=keys, values=values):
                return dict(zip(map(value, keys), map(value, values), strict=True))
            case ast.Slice(lower=lower, upper=upper, step=stride):
                return slice(value(lower), value(upper), value(stride))
            case ast.IfExp(test=test, body=yes, orelse=no):
                if isinstance(value(test), Column):
                    raise ValueError("write ifelse(test, yes, no) to choose row by row.")
                return value(yes if value(test) else no)
            case ast.UnaryOp(op=sign, operand=operand):
                return self._operate(e, type(sign), value(operand))
            case ast.BinOp(left=left, op=sign, right=right):
                vectors = (
                    np.array(value(p)) if e.part(p).function == "c" else value(p)
                    for p in (left, right)
                )
                return self._operate(e, type(sign), *vectors)
            case ast.BoolOp(op=sign, values=parts):
                return functools.reduce(
                    functools.partial(self._operate, e, type(sign)), map(value, parts)
                )
            case ast.Compare(left=left, ops=signs, comparators=parts):
                sides = list(map(value, [left, *parts]))
                each = (
                    self._operate(e, type(sign), *sides[i : i + 2]) for i, sign in enumerate(signs)
                )
                return functools.reduce(functools.partial(self._operate, e, ast.And), each)
            case ast.Subscript(value=owner, slice=index):
                return self._foreign(e, Call(operator.getitem, [value(owner), value(index)], {}))
            case ast.Attribute(value=owner, attr=name) if e.columns:
                return self._foreign(e, Call(getattr, [value(owner), name], {}))
            case ast.Attribute(value=owner, attr=name):
                return getattr(value(owner), name)
            case ast.Call():
                return self._called(e, self._call(e))
        raise ValueError(f"a formula cannot hold {ast.unparse(node)}. Make it a function in env=.")

    def _unpacked(self, e: Expression, nodes: Sequence[ast.expr]) -> Iterator[Any]:
        for node in nodes:
            if isinstance(node, ast.Starred):
                yield from self._value(e.part(node.value))
            else:
                yield self._value(e.part(node))

    def _arguments(self, e: Expression) -> tuple[list[Any], dict[str, Any]]:
        assert isinstance(e.tree, ast.Call)
        options: dict[str, Any] = {}
        for option in e.tree.keywords:
            value = self._value(e.part(option.value))
            options |= value if option.arg is None else {option.arg: value}
        return list(self._unpacked(e, e.tree.args)), options

    def _call(self, e: Expression) -> Call:
        assert isinstance(e.tree, ast.Call)
        (values, options), head = self._arguments(e), e.tree.func
        if isinstance(head, ast.Attribute) and e.part(head).columns:
            method = functools.partial(_call_method, head.attr)
            return Call(method, [self._value(e.part(head.value)), *values], options)
        return Call(self._value(e.part(head)), values, options)

    def _operate(self, e: Expression, sign: operators.Sign, *operands: Any) -> Any:
        if sign is ast.MatMult:
            return self._foreign(e, Call(operator.matmul, operands, {}))
        clock, is_search = self.clock(e), sign in (ast.In, ast.NotIn)
        if columns := columns_in(operands[: 2 - is_search]):
            operands = (*map(self._by_row, operands[: 2 - is_search]), *operands[2 - is_search :])
        if sign in _LOGIC:
            return operators.connected(_LOGIC[sign], operands[0], operands[1], clock)
        elif sign in (ast.Not, ast.Invert):
            found = operators.logic(np.logical_not, *operands, clock=clock)
        elif is_search or sign in operators.COMPARISONS:
            found = operators.compared(
                sign, operands[0], operands[1], clock, is_data=self.data is None
            )
            if is_search:  # what is missing is no member, as in R and in pandas
                return found
        elif not columns and sign is not ast.Pow:  # lists and whole numbers stay what they are
            return operators.PLAIN[sign](*map(clock.days, operands))
        elif len(operands) == 2:
            found = operators.arithmetic(sign, *operands, clock=clock)
            found = found if e.parameters else operators.as_time(found, sign, *operands)
        else:
            found = operators.elementwise(operators.PLAIN[sign], *operands, clock=clock)
        if not columns and all(isinstance(v, int) for v in operands) and found % 1 == 0:
            return int(found) if sign is ast.Pow else found
        return _lacking(found, operands[: 2 - is_search])

    def _called(self, e: Expression, call: Call) -> Any:
        function = call.function
        if (own := functions.our_twin(function, call.values)) is not None:
            return self._our_own(e, attrs.evolve(call, function=own))
        if id(function) in _OURS:
            return self._our_own(e, call)
        if not isinstance(function, np.ufunc) or function.signature:
            call.refuse_mistakes()
            return self._foreign(e, call)
        if len(call.values) != function.nin or call.options:  # NumPy would write into the next
            many = {"maximum": " For more, write pmax.", "minimum": " For more, write pmin."}
            raise ValueError(
                f"{function.__name__} takes {function.nin} argument{'s' * (function.nin > 1)}, and "
                f"no options.{many.get(function.__name__, '')}"
            )
        if any(c.is_factor or c.kind == "flag" for c in call.columns) and "d" not in "".join(
            function.types
        ):
            return self._foreign(e, call)
        values = list(map(self._by_row, call.values)) if call.columns else call.values
        return _lacking(operators.elementwise(function, *values, clock=self.clock(e)), values)

    def _our_own(self, e: Expression, call: Call) -> Any:
        function, wanted = call.function, functions.supplied_to(call.function)
        self.once(
            (e, "checked"), False, lambda: functions.check_call(function, call.values, call.options)
        )
        if "series" in wanted and self.data is not None and self.series is None:
            mend = "If the frame is a whole series, pass series=True to predict or contrast."
            raise OtherRowsError(e.text, mend)
        n_by_row = {functions.ifelse: 3, functions.combined: 0}.get(function, 1)
        values = [*map(self._by_row, call.values[:n_by_row]), *call.values[n_by_row:]]
        supplied: dict[str, Any] = {"clock": self.clock(e)} if "clock" in wanted else {}
        if "series" in wanted:
            supplied["series"] = self.series
        if "seen" in wanted:
            data = self.data or self
            own = data._call(e)
            seen = data._by_row(own.values[0] if own.values else own.options["x"])
            if isinstance(seen, Column):
                seen = seen[data.complete]
                seen = seen if seen.missing is None else seen[~seen.missing]
            supplied["seen"] = seen
        found = function(*values, **call.options, **supplied)
        return found if function in functions.MIND_GAPS else _lacking(found, [values, call.options])

    def _foreign(self, e: Expression, call: Call) -> Any:
        if not e.columns:
            return call.on([], -1)
        if self.data is not None:
            return self._on_new_rows(e, call, self.data)
        self.once((e, "call"), e.parameters, lambda: call)
        if len(rows := self.complete_in(e.columns)) == self.size or self.whole is not None:
            return self._marked(e, call, call.on(call.columns, self.size))
        try:
            found = call.on(call.columns, self.size)
            is_useful = (
                not unknown_rows(found).all()
                if isinstance(found, Column)
                else np.size(found) > self.size / 2
            )
        except (ArithmeticError, AttributeError, LookupError, TypeError, ValueError):
            is_useful = False  # if the gaps were not the cause, it raises again below
        if is_useful:
            return self._marked(
                e, call, found.view(Intermediate) if isinstance(found, np.ndarray) else found
            )
        complete = Scope(
            {k: c[rows] for k, c in self.columns.items()},
            len(rows),
            None,
            self.alpha,
            whole=(self, rows),
        )
        found = complete._value(e)
        self.once((e, "complete"), e.parameters, lambda: complete)
        return self._spread(found, rows)

    def _is_rowwise(self, e: Expression, call: Call, found: Column) -> bool:
        return bool(self.once((e, "rowwise"), False, lambda: call.is_rowwise(found)))

    def _marked(self, e: Expression, call: Call, found: Any) -> Any:
        """With the rows that it has no value for."""
        if not isinstance(found, Column):
            return found
        masks = [c.missing for c in call.columns if c.missing is not None]
        if not (masks or unknown_rows(found).any()) or self._is_rowwise(e, call, found):
            return found.lacking(*masks)
        return found.lacking(call.lacking(found))

    def _on_new_rows(self, e: Expression, call: Call, data: Scope) -> Any:
        if not isinstance(known := data._value(e), Column):
            return known
        store = data._at_alpha if e.parameters else data.kept
        data = store.get((e, "complete"), data)
        old, known = data.once((e, "call"), e.parameters, lambda: None), data._value(e)
        if not data._is_rowwise(e, old, known):
            raise OtherRowsError(e.text)
        found = call.on(call.columns, self.size)
        if not isinstance(found, Column) and self.size == 1:
            found = as_column(np.reshape(found, (1, *known.values.shape[1:])), 1)
        if not self.once((e, "extends"), False, lambda: old.extends(known, call, found)):
            raise OtherRowsError(e.text)
        return found


def spares_gaps(e: Expression) -> bool:
    """Whether it may have a value where one of its operands has none."""
    signs = getattr(e.tree, "ops", [getattr(e.tree, "op", None)])
    name = e.function or getattr(getattr(e.tree, "func", None), "attr", None)
    is_logic = any(isinstance(sign, ast.And | ast.Or | ast.In | ast.NotIn) for sign in signs)
    return is_logic or name in ("ifelse", "where", "is.na", "isnan", "cens")


def _call_method(name: str, owner: Any, /, *values: Any, **options: Any) -> Any:
    if not hasattr(owner, name):
        raise ValueError(
            f"a column is a NumPy array here, which has no {name}(). For earlier rows, write "
            "lag(x, k); for the rest of pandas, make it a column."
        )
    return getattr(owner, name)(*values, **options)


def _lacking(found: Any, operands: Any) -> Any:
    masks = [column.missing for column in columns_in(operands)]
    return found.lacking(*masks) if isinstance(found, Column) else found


def possible(make: Callable[[Scope], T], scopes: Sequence[Scope]) -> Iterator[T]:
    """What `make` gives at each value of alpha where it can. It may overflow at others."""
    errors = []
    for scope in scopes:
        try:
            yield make(scope)
        except ValueError as error:
            errors.append(error)
    if len(errors) == len(scopes):
        raise errors[0]


def across(make: Callable[[Scope], T], scopes: Sequence[Scope], varies: Any) -> list[T]:
    return list(possible(make, scopes if varies else scopes[:1]))
