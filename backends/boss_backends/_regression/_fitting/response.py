"""The left of a formula, read for its family; and the offsets."""

from __future__ import annotations

import functools
import inspect
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np

from boss_asktell._base.checks import one_of
from boss_asktell._base.types import Array

from ... import lgm
from ...lgm import Likelihood
from ...lgm._checks import vector
from .._columns.column import Column
from .._columns.functions import check_call
from .._columns.scope import Scope, across
from .._families import FAMILIES
from .._families.censoring import ends
from .._families.own import Own, passed_on
from .._families.protocol import FOR_EVERY_FAMILY, Data, Family, Left, Reader, numbers
from .._language.expression import Expression
from .._language.formula import Formula
from .._language.names import blaming, unused
from .._priors import Priors, Scale


def calls(place: str) -> list[str]:
    """That any family takes there: "forms", "additions" or "on_right"."""
    names = [name for family in FAMILIES for name in getattr(family, place)]
    return list(dict.fromkeys([*names, *(FOR_EVERY_FAMILY if place == "additions" else ())]))


def _choose(family: Any, left: Left) -> Family:
    if family is None:
        claimed = next((kind for kind in FAMILIES if kind.claims(left)), FAMILIES[0])
        family = left.chosen("family", lambda: claimed.name)
    if isinstance(family, Likelihood) or callable(family):
        built_in = (
            k for k in FAMILIES if family is getattr(lgm, k.__name__.removesuffix("Family"))
        )
        return kind(left) if (kind := next(built_in, None)) else Own(left, family)
    named = {name: kind for kind in FAMILIES for name in (kind.name, *kind.aliases)}
    if not isinstance(family, str) or family.lower() not in named:
        one_of(family, "family, if it is not a Likelihood,", tuple(kind.name for kind in FAMILIES))
    return named[family.lower()](left)


def _offset(x: Column) -> Data:
    return {"offset": numbers(x, "it")}


def _read(call: Expression, reader: Reader, scope: Scope) -> Data:
    with blaming(call.text):
        values, options = scope.arguments(call)
        check_call(reader, values, options)
        bound = (signature := inspect.signature(reader)).bind(*values, **options)
        for name, value in bound.arguments.items():
            if (own := signature.parameters[name]).kind is own.VAR_POSITIONAL:
                bound.arguments[name] = tuple(map(scope.by_row, value))
            elif own.default is own.empty or np.ndim(value):
                bound.arguments[name] = scope.by_row(value)
        return reader(*bound.args, **bound.kwargs)


def frequencies_of(call: Expression, scope: Scope) -> Array:
    return np.asarray(_read(call, FOR_EVERY_FAMILY["freq"], scope)["freq"])


class Response:
    def __init__(
        self,
        formula: Formula,
        family: Any,
        link: str | None,
        scopes: Sequence[Scope],
        priors: Priors,
    ) -> None:
        self.expression, self._priors = formula.response, priors
        self.is_transformed = bool(self.expression.parameters)
        self.offsets = [e for e in formula.special if e.function == "offset"]
        form = self.expression.function if self.expression.function in calls("forms") else None
        added = frozenset(e.function or "" for e in formula.additions)
        first = (
            None
            if form
            else across(lambda s: s.column(self.expression), scopes, self.is_transformed)[0]
        )
        left = Left(first, form, added, scopes[0].chosen, link)
        self.family = _choose(family, left)
        if link is not None and isinstance(self.family, Own):
            raise ValueError(
                "link is for the built-in families. Yours has its own, so leave it out."
            )
        if link is not None:
            one_of(link, f"link, for family={self.family.name!r},", self.family.links)
        self._form = self._reader(self.expression, "forms") if form else None
        self._additions = [(e, self._reader(e, "additions")) for e in formula.additions]
        self._on_right = [
            (e, self._reader(e, "on_right"))
            for e in formula.special
            if e.function in calls("on_right")
        ]
        self.varies = self.is_transformed or any(
            e.parameters for e, _ in self._additions + self._on_right
        )
        self._scopes = scopes if any(e.parameters for e in self.offsets) else scopes[:1]
        self.rows: dict[str, str] = {}  # the table's names for the likelihood's hyperparameters
        self.least_noise = 0.0  # an SD that stands for a stated one of 0
        is_fit = (self.family.is_identity or callable(family)) and len(self.expression.columns) == 1
        if self.is_transformed and not is_fit:
            raise ValueError(
                "formula may use alpha in its response only to transform one column, with "
                "family 'gaussian' or 'student_t'."
            )

    def _reader(self, call: Expression, place: str) -> Reader:
        name = call.function or ""
        if place == "additions" and name in FOR_EVERY_FAMILY:
            is_numbers = not (self.family.is_relative or self.family.categories)
            if name == "cens" and (isinstance(self.family, Own) or not is_numbers):
                raise ValueError(
                    f"formula's {call.text} needs a built-in family with a distribution function, "
                    f"which {self.family.name!r} lacks. For times, use family='weibull'."
                )
            if name == "cens" and self.is_transformed:
                raise ValueError(f"formula's {call.text} needs a response that is free of alpha.")
            if call.parameters:
                raise ValueError(f"formula's {call.text} cannot depend on alpha.")
            return FOR_EVERY_FAMILY[name]
        if isinstance(self.family, Own):
            return passed_on("response" if place == "forms" else name)
        if name not in (own := getattr(self.family, place)):
            others = " or ".join(
                repr(kind.name) for kind in FAMILIES if name in getattr(kind, place)
            )
            raise ValueError(
                f"family={self.family.name!r} takes no {name}(), which goes with {others}."
                + " For rows that stand for several observations, write freq(n)."
                * (name == "weights")
            )
        return own[name]

    @property
    def is_as_given(self) -> bool:
        """Whether the mean response is that of a column itself, or of counts or labels."""
        return bool(self.expression.variable) or not self.family.is_identity

    @property
    def trials(self) -> list[Expression]:
        """The parts of the formula that give a binomial's numbers of trials."""
        return self._counted + self._added if "trials" in self.family.additions else []

    def columns_for_new_rows(self) -> set[str]:
        """That an observation's distribution needs."""
        return set[str]().union(*(e.columns for e in (*self._counted, *self._added)))

    @property
    def _added(self) -> list[Expression]:
        return [e for e, _ in self._of_any_row]

    @property
    def _counted(self) -> list[Expression]:
        """The response, if it gives the trials too, as cbind(...) does."""
        return [self.expression] * bool(self._form and "trials" in self.family.additions)

    @property
    def _of_any_row(self) -> list[tuple[Expression, Reader]]:
        return [pair for pair in self._additions if pair[0].function not in FOR_EVERY_FAMILY]

    @property
    def _counting(self) -> list[tuple[Expression, Reader]]:
        return [pair for pair in self._additions if pair[0].function == "freq"]

    @property
    def columns_of_freq(self) -> set[str]:
        return set[str]().union(*(e.columns for e, _ in self._counting))

    def freq(self, scope: Scope) -> Array | None:
        return next((frequencies_of(call, scope) for call, _ in self._counting), None)

    def offset(self, scope: Scope) -> Array:
        def add() -> Array:
            return sum(
                (_read(e, _offset, scope)["offset"] for e in self.offsets), np.zeros(scope.n_rows)
            )

        return scope.once((self, "offset"), any(e.parameters for e in self.offsets), add)

    def data(self, scope: Scope) -> Data:
        """The likelihood's."""
        return scope.once((self, "data"), self.varies, lambda: self._data(scope))

    def _data(self, scope: Scope) -> Data:
        if self._form is not None and (scope.data is None or self._counted):
            found = _read(self.expression, self._form, scope)
        elif scope.data is not None:
            found = self.family.blank(scope.n_rows)
        else:
            with blaming(self.expression.text):
                found = self.family.read(scope.column(self.expression))
        additions = self._additions if scope.data is None else self._of_any_row
        for call, reader in additions + self._on_right:
            for key, value in _read(call, reader, scope).items():
                if key in found and isinstance(value, list):
                    value = found[key] + value
                elif key in found:
                    raise ValueError(f"formula gives {key} twice, the second time in {call.text}.")
                found[key] = value
        return found

    def scale(self, scope: Scope) -> Scale:
        with blaming(self.expression.text):
            return self.family.scale(self.data(scope), across(self.offset, self._scopes, True))

    def working(self, scope: Scope) -> Array:
        """(n,): roughly the predictor that each row would have alone, less the offset."""
        make = functools.partial(self.family.working, self.data(scope))
        found = scope.once((self, "working"), self.varies, make) - self.offset(scope)
        return np.asarray(found / np.exp(self.log_jacobians(scope).mean()))

    def likelihood(self, scope: Scope, scale: Scale, taken: Collection[str]) -> Likelihood:
        """`taken` are the names of the table's other rows."""
        with blaming(self.expression.text):
            data, chosen = self.data(scope), {}
            for key, (row, default) in self.family.priors(data, scale).items():
                self.rows[key] = unused(row, taken)
                chosen[key] = self._priors.choose(self.rows[key], default)
            if self.least_noise:
                chosen["sd"] = self.least_noise
            found = self.family.observations(data, chosen)
            if (censoring := self.family.censoring(data)) is None:
                return found
            return lgm.Censored(found, *ends(found.y, *censoring))

    def log_jacobians(self, scope: Scope) -> Array:
        """(n,): they keep the likelihood a density of the column itself, as alpha transforms it."""
        if not self.is_transformed:
            return np.zeros(scope.n_rows)
        return self.log_slopes(scope, *self.expression.columns)

    def log_slopes(self, scope: Scope, name: str) -> Array:
        """(n,): of the response in one of its columns."""
        columns = {other: scope.own(other) for other in self.expression.columns}
        y = columns[name].numbers
        step = 1e-5 * np.minimum(np.where(y == 0, np.inf, np.abs(y)), np.std(y))
        moved = (columns | {name: Column("number", y + h)} for h in (step, -step))
        ahead, behind = (scope.new_rows(c, len(y)).column(self.expression).numbers for c in moved)
        with blaming(self.expression.text), np.errstate(divide="ignore", invalid="ignore"):
            slopes = (ahead - behind).ravel() / (2 * step)
            if not self.is_transformed and slopes.min() <= 0 <= slopes.max():
                raise ValueError(
                    f"it must rise, or fall, with {name}. Only then has it a Jacobian."
                )
            logs = vector(np.log(np.abs(slopes)), "the log of its slope")
        censoring = self.family.censoring(self.data(scope))  # a probability needs no Jacobian
        return logs if censoring is None else logs * (censoring[0] == 0)

    def strata(self, scope: Scope) -> Sequence[Any] | None:
        """It needs only the columns on the right of the formula."""
        read = [_read(call, reader, scope).get("strata", []) for call, reader in self._on_right]
        return self.family.strata({"strata": [c for some in read for c in some]} if read else {})
