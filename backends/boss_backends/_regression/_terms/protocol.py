"""What a kind of term provides: its LGM term, its rows, its priors, its plot and its draws."""

from __future__ import annotations

import abc
import functools
import inspect
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, Protocol

import numpy as np

from boss_asktell._base.doubts import Doubt
from boss_asktell._base.types import Array, Indices

from ... import lgm
from ...lgm._checks import Matrix, vector
from ...lgm._terms.protocol import Term, indicators
from .._columns.functions import check_call
from .._columns.scope import Scope, across
from .._columns.spans import root_mean_square
from .._columns.times import Clock
from .._language.expression import Expression
from .._language.names import blaming
from .._priors import Priors, Scale, coefficient_sd, typical

Panel = Callable[[Any], None]  # it draws on the axes given
Drawn = dict[str, tuple[Array, Sequence[Any] | None]]  # (draws, m), and m's labels unless by row
_GRID = 200, 1000  # the fewest and the most points of a curve


class Canvas(Protocol):
    """The ways to draw a term."""

    def along(self, names: list[str], grid: Callable[[Array], Array]) -> Panel:
        """A sum of terms against its columns. `grid` gives the places, from a column's values."""

    def by_level(self, names: list[str], *, ranked: bool) -> Panel:
        """A sum of terms, at each combination of its columns' values."""

    def surface(self, name: str, x: str, y: str) -> Panel: ...

    def coefficients(self, name: str, rows: Matrix, labels: Sequence[Any], title: str) -> Panel:
        """`rows` times the term's coefficients, in order of size."""


def even_grid(x: Array, span: float | None = None) -> Array:
    distinct = np.unique(x)
    span = np.ptp(distinct) if span is None else span
    return np.asarray(distinct[0] + np.linspace(0, span, np.clip(len(distinct), *_GRID)))


class Effect(abc.ABC):
    """A term that has hyperparameters."""

    is_centred: bool = False  # whether its level is reported with the intercept
    is_by_group: bool = False  # whether `groups=False` leaves it out
    is_curve: ClassVar[bool] = True  # whether it has a value between the data's

    def __init__(self, name: str, expressions: Sequence[Expression], priors: Priors) -> None:
        self.name, self.priors = name, priors
        self.columns = set[str]().union(*(e.columns for e in expressions))
        self.varies = any(e.parameters for e in expressions)
        self.label_columns: set[str] = set()  # those that it reads as labels, even if numbers

    def row(self, hyperparameter: str) -> str:
        """Its name in the table."""
        short = {"correlation": "cor", "predictive_sd": "sd"}.get(hyperparameter, hyperparameter)
        return f"{short}({self.name})"

    def prior(self, hyperparameter: str, default: Any, remark: str = "") -> Any:
        return self.priors.choose(self.row(hyperparameter), default, remark)

    @abc.abstractmethod
    def term(self, scope: Scope, scale: Scale) -> Term: ...

    @abc.abstractmethod
    def rows(self, term: Any, scope: Scope) -> tuple[Term, Matrix]:
        """The term, with more coefficients if these rows need them; and its design at them."""

    @property
    def has_derived_rows(self) -> bool:
        """Whether its rows of the table are functions of several hyperparameters."""
        return False

    def derived_rows(self, term: Any, values: Sequence[Array]) -> dict[str, Array]:
        return {}

    @property
    def cycle(self) -> tuple[Expression, Expression, int] | None:
        """If it is nearly a sum of harmonics: its covariate, its period, and how many."""
        return None

    def cycle_sds(self, scale: Scale, hyperparameters: dict[str, float]) -> Array:
        """Of those harmonics' coefficients. Before any fit, there are no hyperparameters."""
        raise NotImplementedError

    def copies(self, scope: Scope) -> list[Array]:
        """By what each copy of its cycle is multiplied, row by row; none if they are too many."""
        return [np.ones(scope.n_rows)]

    def overlap(self, term: Any) -> tuple[Matrix, str] | None:
        """Columns of its own; and what only the prior informs, if the fixed effects span them."""
        return None

    def needs(self, term: Any) -> Matrix | None:
        """Columns that it leaves to another term."""
        return None

    def finer_cells(self, term: Any) -> Indices | None:
        """If it is a curve on knots: labels of the rows, for cells too small for it to follow."""
        return None

    def series(self, term: Any) -> Indices | None:
        """If it is a series: the rows, in the order of time within each."""
        return None

    def doubts(self, term: Any, ends: list[dict[str, float]]) -> list[Doubt]:
        """Once fitted, given its hyperparameters at both ends of their plausible range."""
        return []

    def drawn(self, term: Any, coefficients: Array, at_data: Matrix) -> Drawn:
        """From (p, draws) coefficients, and its design at the data."""
        return {self.name: ((at_data @ coefficients).T, None)}

    def grid(self, term: Any, x: Array) -> Array:
        """Where to draw it, given a column's values."""
        return even_grid(x)

    def panels(self, term: Any, canvas: Canvas) -> list[Panel]:
        return [canvas.along([self.name], functools.partial(self.grid, term))]


class Called(Effect):
    """Written as a call. Its first arguments are covariates, and the rest go to `options`."""

    n_covariates: ClassVar[int] = 1
    # (covariates, scale, ...) -> Term. Dates and durations among its arguments arrive in days.
    options: Callable[..., Term]
    takes_by: ClassVar[bool] = False
    has_level: ClassVar[bool] = False  # whether, with by=, its average needs a term of its own
    times: ClassVar[tuple[str, ...]] = ("period", "step", "domain")

    def __init__(self, call: Expression, scopes: Sequence[Scope], priors: Priors) -> None:
        super().__init__(call.text, [call], priors)
        self._call = call
        with blaming(self.name):
            read = across(self._read, scopes, self.varies)
            self._learn([x for x, _ in read])
            by = across(self._by, scopes, self.varies)
            if by[0] is not None and all(len(column.present) < 2 for column in by):
                raise ValueError("by is the same in every row. Name a column, without quotes.")
        self._has_by = by[0] is not None
        self._is_by_level = self._has_by and self._are_levels(by[0])
        if self._is_by_level and (labels := call.argument(len(call.arguments), "by")):
            self.label_columns = set(labels.columns)
        elif self._has_by:
            self._by_size = typical(root_mean_square(column.numbers) for column in by)
        self.is_centred &= not self._has_by
        self._first_options = read[0][1]

    def _read(self, scope: Scope) -> tuple[Any, dict[str, Any]]:
        """Its covariates, and its options by name."""
        values, named = scope.arguments(self._call)
        named = {key: value for key, value in named.items() if key != "by" or not self.takes_by}
        if "sd" in named:
            raise ValueError(f"give its SD or its prior as priors={{{self.row('sd')!r}: ...}}.")
        if len(values) < self.n_covariates:
            raise ValueError(f"it needs {self.n_covariates} columns first.")
        rest, bound = values[self.n_covariates :], functools.partial(self.options, None, None)
        check_call(bound, rest, named)
        options = inspect.signature(bound).bind(*rest, **named).arguments
        for key in set(self.times) & set(options):
            options[key] = _in_days(options[key], scope.clock(self._call))
        return self._covariates(*map(scope.by_row, values[: self.n_covariates])), options

    def _by(self, scope: Scope) -> Any:
        by = scope.arguments(self._call)[1].get("by") if self.takes_by else None
        return None if by is None else scope.by_row(by)

    def _are_levels(self, by: Any) -> bool:
        return bool(by.is_factor or by.kind == "flag")

    def _by_values(self, scope: Scope) -> Any:
        by = self._by(scope)
        return by.labels if self._is_by_level else vector(by.numbers, "by")

    def _covariates(self, *columns: Any) -> Any:
        return vector(columns[0].numbers, "x")

    def _learn(self, samples: list[Any]) -> None:
        self._extent = typical(np.ptp(x, axis=0).max() for x in samples)

    def _cycle(self, harmonics: int) -> tuple[Expression, Expression, int] | None:
        period = self._call.argument(1, "period")
        return None if period is None else (self._call.arguments[0], period, harmonics)

    def _as_fitted(self, scope: Scope) -> tuple[Any, dict[str, Any]]:
        """What `_read` gives on the data."""
        data = scope.data or scope
        return data.once((self, "read"), self.varies, lambda: self._read(data))

    def term(self, scope: Scope, scale: Scale) -> Term:
        with blaming(self.name):
            x, options = self._as_fitted(scope)
            if not self._has_by:
                return self.options(x, scale, **options)
            by = self._by_values(scope.data or scope)
            if self._is_by_level:
                return self._for_each(self.options(x, scale, **options), by)
            scale = Scale(0.0, scale.spread / self._by_size, scale.width)
            level = coefficient_sd(scale) ** 2 * self.has_level
            return lgm.Varying(self.options(x, scale, **options), by, level_variance=level)

    def copies(self, scope: Scope) -> list[Array]:
        if not self._has_by:
            return super().copies(scope)
        by = self._by(scope)
        if not self._is_by_level:
            return [by.numbers / self._by_size]
        most_copies = 12  # that a scan borrows. Its cost grows as their cube.
        levels = by.present if len(by.present) <= most_copies else ()
        return [np.array([label == v for label in by.labels], dtype=float) for v in levels]

    def _for_each(self, term: Any, labels: Any) -> Term:
        return lgm.ByLevel(term, labels, centred=self.has_level)

    def rows(self, term: Any, scope: Scope) -> tuple[Term, Matrix]:
        with blaming(self.name):
            x = self._read(scope)[0]
            if not isinstance(term, lgm.ByLevel | lgm.Varying):
                return self._rows(term, x, scope)
            inner, design = self._rows(term.term, x, scope)
            term = term._with(term=inner)
            return term, term._spread(design, self._by_values(scope))

    def overlap(self, term: Any) -> tuple[Matrix, str] | None:
        if not (isinstance(term, lgm.Varying) and term.level_variance):
            return None
        return term.factor[:, None], f"the constant part of {self.name}"

    def needs(self, term: Any) -> Matrix | None:
        is_centred = isinstance(term, lgm.ByLevel) and self.has_level
        return indicators(term._codes, len(term.levels)) if is_centred else None

    def _rows(self, term: Any, x: Any, scope: Scope) -> tuple[Term, Matrix]:
        return term, term._design(x)


def _in_days(value: Any, clock: Clock) -> Any:
    return list(map(clock.days, value)) if isinstance(value, list | tuple) else clock.days(value)
