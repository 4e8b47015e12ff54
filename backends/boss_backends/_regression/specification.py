"""A regression's arguments, checked and kept as plain data. `Regression` adds `fit`."""

from __future__ import annotations

import warnings
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import attrs
import numpy as np

from boss_asktell import BossWarning
from boss_asktell._base.checks import as_floats
from boss_asktell._base.pickling import Saved
from boss_asktell._base.tables import table
from boss_asktell._base.types import Array

from ..lgm import LGM, Fit
from .data import (
    Values,
    as_frame,
    category_orders,
    composed,
    in_days,
    is_date,
    nearest,
    read_values,
    select,
)
from .expressions import Scope, Vocabulary
from .formula import read_formula
from .plan import SPECIALS, Plan

_NODES = 4  # an axis, for the hyperparameters


def _mapping(value: Any, name: str) -> dict[str, Any]:
    if not isinstance(value, Mapping | None):
        raise TypeError(f"{name} must map names to values; got {type(value).__name__}.")
    return {composed(key): item for key, item in (value or {}).items()}


@attrs.frozen(eq=False, slots=False, init=False, repr=False)
class Specification(Saved):
    formula: str
    n_dropped: int
    _values: Values
    _index: list[Any]  # of the rows kept
    _orders: dict[str, tuple[Any, ...]]
    _family: str | None
    _alpha: dict[str, Any]
    _priors: dict[str, Any]
    _env: dict[str, Any]
    _kinds: dict[str, Any]

    def __init__(
        self,
        formula: str,
        data: Any,
        *,
        family: str | None = None,
        alpha: Mapping[str, Any] | None = None,
        priors: Mapping[str, Any] | None = None,
        env: Mapping[str, Any] | None = None,
        plausible: Mapping[str, Any] | None = None,
        integer: Sequence[str] = (),
        periodic: Sequence[str] = (),
        log_scale: Sequence[str] = (),
    ) -> None:
        frame, parameters, objects = (
            as_frame(data, "data"),
            _mapping(alpha, "alpha"),
            _mapping(env, "env"),
        )
        if both := set(parameters) & set(frame.columns):
            raise ValueError(f"{both.pop()!r} is both in alpha and a column of data. Rename one.")
        kinds: dict[str, Any] = {"integer": integer, "periodic": periodic, "log_scale": log_scale}
        kinds = {k: list(map(composed, [v] if isinstance(v, str) else v)) for k, v in kinds.items()}
        kinds["plausible"] = _mapping(plausible, "plausible")
        for argument, names in kinds.items():
            for name in set(names) - set(parameters):
                raise ValueError(
                    f"{argument} names {name!r}, which is not in alpha. {nearest(name, parameters)}"
                )
        parsed = read_formula(
            formula, Vocabulary(set(frame.columns), parameters, objects), SPECIALS
        )
        used = select(frame, set().union(*(e.columns for e in parsed.expressions)), "data")
        if not len(kept := used.dropna()):
            raise ValueError(
                f"data has no complete row; {used.isna().sum().idxmax()!r} is missing most."
            )
        rows = len(frame) - len(kept), read_values(kept), kept.index.tolist(), category_orders(kept)
        self.__attrs_init__(
            formula, *rows, family, parameters, _mapping(priors, "priors"), objects, kinds
        )
        for note in self._notes:
            warnings.warn(note, BossWarning, stacklevel=2)

    @cached_property
    def _plan(self) -> Plan:
        days = {name: in_days(column) for name, column in self._values.items()}
        dates = {name for name, column in self._values.items() if is_date(column)}
        data = Scope(days, len(self._index), self._orders)
        return Plan(
            self.formula,
            data,
            dates,
            self._family,
            self._alpha,
            self._priors,
            self._env,
            self._kinds,
        )

    @property
    def _notes(self) -> list[str]:
        notes = list(self._plan.fixed.notes)
        if self.n_dropped:
            total = self.n_dropped + len(self._index)
            notes.append(f"{self.n_dropped:,} of {total:,} rows were dropped for missing values.")
        if self._plan.response.is_transformed:
            notes.append(
                "The response depends on alpha, so coefficients and predictions mix its scales. "
                "Read alpha here; then fix it, and fit again."
            )
        return notes

    @property
    def names(self) -> tuple[str, ...]:
        """Of the parameters, in the order of alpha."""
        return tuple(self._alpha)

    @property
    def priors(self) -> dict[str, str]:
        """Each prior in words, under the name by which `priors=` replaces it."""
        used, fixed = self._plan.priors.used, self._plan.fixed
        return {
            name: used[name]
            for name in (*self.names, *(fixed.labels[j] for j in fixed.shown), *used)
        }

    def _point(self, alpha: Any) -> Array:
        if hasattr(alpha, "keys") and set(self.names) <= set(alpha.keys()):
            alpha = [alpha[name] for name in self.names]
        listed = alpha if np.iterable(alpha) and not isinstance(alpha, str | Mapping) else [alpha]
        point = as_floats([in_days(value) for value in listed], "alpha")
        if point.shape != (len(self.names),) or not np.isfinite(point).all():
            raise ValueError(
                f"alpha must be one number for each of {list(self.names)}; got {alpha!r:.80}."
            )
        return point

    def lgm(self, alpha: Any = ()) -> LGM:
        """The model at one alpha. Its fixed effects are in internal coordinates."""
        return self._plan.model(self._plan.scope(self._point(alpha)))

    def _fit_at(self, alpha: Array) -> Fit:
        return self._plan.model(self._plan.scope(alpha))._fit(_NODES, "auto", "auto")

    def _log_evidence(self, alpha: Array, fit: Fit) -> float:
        jacobians = self._plan.response.log_jacobians(self._plan.scope(alpha))
        return fit.log_marginal_likelihood + float(jacobians.sum())

    def _log_posterior(self, alpha: Array, log_prior: float) -> float:
        if log_prior == -np.inf:
            return log_prior
        fit = self._fit_at(alpha)
        for message in fit.warnings:
            warnings.warn(self._plan.reworded(message), BossWarning, stacklevel=3)
        return log_prior + self._log_evidence(alpha, fit)

    def __call__(self, alpha: Any = ()) -> float:
        """log p(y | alpha) + log p(alpha), so that it is a backend like any other."""
        point = self._point(alpha)
        parts = zip(self._plan.parameters, point, strict=True)
        return self._log_posterior(point, float(sum(p.log_prior(x) for p, x in parts)))

    def _from_search(self, searched: Array) -> Array:
        return np.array([p.value(x) for p, x in zip(self._plan.parameters, searched, strict=True)])

    def _evaluate(self, searched: Array) -> float:
        """As the sampler sees it, where a step's parameter counts stretches."""
        parts = zip(self._plan.parameters, searched, strict=True)
        return self._log_posterior(
            self._from_search(searched), float(sum(p.log_mass(x) for p, x in parts))
        )

    @property
    def _heading(self) -> str:
        dropped = f" ({self.n_dropped:,} dropped)" * bool(self.n_dropped)
        rows = f"{len(self._index):,} rows{dropped}"
        return f"{' '.join(self.formula.split())}\n{self._plan.response.title}, {rows}"

    @property
    def _prior_table(self) -> str:
        return table([["Priors", ""], *map(list, self.priors.items())], numeric=False)

    def __repr__(self) -> str:
        return f"{self._heading}\n\n{self._prior_table}"
