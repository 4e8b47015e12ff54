"""A regression's arguments, checked and kept as plain data. `Regression` adds `fit`."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any, Self

import attrs
import numpy as np

from boss_asktell._base.checks import as_chains, as_floats, as_gaps
from boss_asktell._base.derived import nearest
from boss_asktell._base.doubts import Doubt, issue, listening
from boss_asktell._base.pickling import Saved
from boss_asktell._base.tables import table
from boss_asktell._base.types import Array

from ...lgm import LGM, Fit
from .._columns.column import Column
from .._columns.frames import as_frame, column_names, select
from .._columns.reading import merged_spellings, read
from .._columns.scope import Scope
from .._columns.times import Clock, kind_of
from .._language.formula import Formula, read_formula, read_varied
from .._language.names import composed, within_limit
from .._language.saving import formula_of, plain_formula
from .alpha import MOST_PARAMETERS
from .meaning import refuse_bare_parameters, refuse_groups_in_calls, refuse_undefined_curve
from .plan import Arguments, Plan, special_calls


def _mapping(value: Any, name: str) -> dict[str, Any]:
    if not isinstance(value, Mapping | None):
        raise TypeError(f"{name} must map names to values; got {type(value).__name__}.")
    return {composed(key): item for key, item in (value or {}).items()}


def _kinds(parameters: Mapping[str, Any], plausible: Any, **listed: Any) -> dict[str, Any]:
    kinds: dict[str, Any] = {
        key: list(map(composed, [names] if isinstance(names, str) else names))
        for key, names in listed.items()
    }
    kinds["plausible"] = _mapping(plausible, "plausible")
    for argument, names in kinds.items():
        for name in set(names) - set(parameters):
            raise ValueError(
                f"{argument} names {name!r}, which is not in alpha. {nearest(name, parameters)}"
            )
    return kinds


def in_days(gap: Any) -> Any:
    """A distance or several, with any durations as numbers."""
    if np.iterable(gap) and not isinstance(gap, str):
        return list(map(in_days, gap))
    if kind_of(gap) == "date":
        raise ValueError(f"gap must be a number or a duration, such as '90 days'; got {gap!r}.")
    return Clock(()).days(gap)


def _chains(
    parameters: Mapping[str, Any], ordered: Any, periodic: Sequence[str]
) -> list[list[str]]:
    chains = [list(map(composed, chain)) for chain in as_chains(ordered)]
    _kinds(parameters, None, ordered=(members := [name for chain in chains for name in chain]))
    if (
        len(set(members)) < len(members)
        or set(members) & set(periodic)
        or any(len(c) < 2 for c in chains)
    ):
        raise ValueError("ordered must list two or more parameters, none twice and none periodic.")
    return chains


@attrs.frozen(eq=False, slots=False, init=False, repr=False)
class Specification(Saved):
    formula: str
    n_dropped: int
    _given: Arguments
    _parsed: Formula
    _columns: dict[str, Column]  # those that are used, with every row
    _every_index: list[Any]
    _doubts: tuple[Doubt, ...]  # about the formula and the data
    _choices: dict[str, Any]  # the levels, codings and default priors that the data decided
    _remark: str = ""  # printed under the formula
    _varies: dict[str, str] | None = None  # as it was typed

    def __init__(
        self,
        formula: str,
        data: Any,
        *,
        family: Any = None,
        alpha: Mapping[str, Any] | None = None,
        priors: Mapping[str, Any] | None = None,
        env: Mapping[str, Any] | None = None,
        plausible: Mapping[str, Any] | None = None,
        integer: Sequence[str] = (),
        periodic: Sequence[str] = (),
        log_scale: Sequence[str] = (),
        ordered: Sequence[str] | Sequence[Sequence[str]] = (),
        link: str | None = None,
        nonlinear: bool = False,
        varies: Mapping[str, str] | None = None,
        gap: Any = 0.0,
    ) -> None:
        parameters, doubts = _mapping(alpha, "alpha"), list[Doubt]()
        mend = "A coefficient needs no place in it."
        within_limit(len(parameters), "alpha has {} parameters", mend, MOST_PARAMETERS)
        kinds = _kinds(
            parameters, plausible, integer=integer, periodic=periodic, log_scale=log_scale
        )
        kinds["ordered"] = _chains(parameters, ordered, kinds["periodic"])
        kinds["gaps"] = as_gaps(in_days(gap), len(kinds["ordered"]))
        with listening(doubts.append):
            names, labels = column_names(data, "data")
            if both := set(parameters) & set(names):
                raise ValueError(
                    f"{both.pop()!r} is both in alpha and a column of data. Rename one."
                )
            stated, objects = _mapping(priors, "priors"), _mapping(env, "env")
            given = Arguments(family, parameters, stated, objects, kinds, link)
            known = given.vocabulary(names)
            labels = [
                name for name in labels if name not in {*parameters, *objects, *known.functions}
            ]
            known = attrs.evolve(known, columns=dict.fromkeys([*names, *labels]), dot=names)
            parsed = read_formula(formula, known, special_calls(), nonlinear=bool(nonlinear))
            for key, text in _mapping(varies, "varies").items():
                parsed.varied.append(read_varied(key, text, parsed, known, special_calls()))
            if nonlinear and not parameters:
                raise ValueError("nonlinear=True needs the curve's parameters in alpha=.")
            frame = as_frame(data, "data", parsed.columns)
            used = select(frame, parsed.columns, "data")
            columns = {name: merged_spellings(name, read(series)) for name, series in used.items()}
            refuse_bare_parameters(parsed)
            refuse_groups_in_calls(parsed, columns)
            plan = Plan(given, parsed, Scope(columns, len(frame)))
            if nonlinear:
                refuse_undefined_curve(
                    plan.response.offsets[0], plan.data, plan.parameters, plan.order
                )
            plan.issue_doubts()
        n_dropped = len(frame) - plan.with_uncounted.n_rows
        found = tuple(map(plan.voice, dict.fromkeys([*doubts, *remarks(plan, n_dropped)])))
        index, choices = frame.index.tolist(), plan.data.choices
        self.__attrs_init__(formula, n_dropped, given, parsed, columns, index, found, choices)
        vars(self).update(_plan=plan, _varies=_mapping(varies, "varies"))
        issue(*found)

    def _respecified(self, formula: str, given: Arguments, varies: dict[str, str]) -> Self:
        """Another model of the same rows, so that their evidences can be compared."""
        known = given.vocabulary(list(self._columns))
        choices = {key: self._choices[key] for key in ("rows", "counted rows")}
        with listening(lambda _: None):  # it has the same doubts
            parsed = read_formula(formula, known, special_calls())
            for key, text in varies.items():
                parsed.varied.append(read_varied(key, text, parsed, known, special_calls()))
        changed = {"formula": formula, "_given": given, "_parsed": parsed, "_varies": varies}
        return self._with(**changed, _choices=choices, _doubts=())

    @classmethod
    def _to_plain(cls, fields: dict[str, Any]) -> dict[str, Any]:
        return fields | {
            "_given": attrs.asdict(fields["_given"], recurse=False),
            "_parsed": plain_formula(fields["_parsed"]),
            "_columns": {k: attrs.asdict(c, recurse=False) for k, c in fields["_columns"].items()},
            "_doubts": [doubt.plain() for doubt in fields["_doubts"]],
        }

    @classmethod
    def _from_plain(cls, fields: dict[str, Any]) -> dict[str, Any]:
        given = Arguments(**fields["_given"])
        return fields | {
            "_given": given,
            "_parsed": formula_of(fields["_parsed"], given.alpha, given.env),
            "_columns": {name: Column(**column) for name, column in fields["_columns"].items()},
            "_doubts": tuple(Doubt(**doubt) for doubt in fields["_doubts"]),
        }

    @cached_property
    def _plan(self) -> Plan:
        every = Scope(self._columns, len(self._every_index), choices=self._choices)
        with listening(lambda _: None):  # they were issued when the model was built
            return Plan(self._given, self._parsed, every)

    @property
    def _index(self) -> list[Any]:
        """Of the rows kept."""
        rows = self._plan.data.rows
        return self._every_index if rows is None else [self._every_index[i] for i in rows]

    @property
    def names(self) -> tuple[str, ...]:
        """Of the parameters, in the order of alpha."""
        return tuple(self._given.alpha)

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
        listed = (
            list(alpha) if np.iterable(alpha) and not isinstance(alpha, str | Mapping) else [alpha]
        )
        parts = zip(self._plan.parameters, listed, strict=False)
        point = as_floats([own.clock.days(value) for own, value in parts], "alpha")
        if {point.shape, (len(listed),)} != {(len(self.names),)} or not np.isfinite(point).all():
            raise ValueError(
                f"alpha must be one number for each of {list(self.names)}; got {alpha!r:.80}."
            )
        return point

    def lgm(self, alpha: Any = ()) -> LGM:
        """The model at one alpha. Its fixed effects are in internal coordinates."""
        return self._model_at(self._point(alpha))

    def _model_at(self, alpha: Array) -> LGM:
        with listening(lambda _: None):  # making the plan issued them
            return self._plan.model(self._plan.scope(alpha))

    def _fit_at(self, alpha: Array) -> Fit:
        return self._fitted(self._model_at(alpha))

    def _fitted(self, model: LGM) -> Fit:
        is_plain = not self._plan.effects and self._plan.fixed.is_default.all()
        nodes = 4  # an axis, for the hyperparameters
        return model._fit(nodes, "auto", "auto", has_one_mode=bool(is_plain))

    def _log_jacobian(self, alpha: Array) -> float:
        """Of a response that alpha transforms."""
        if not self._plan.response.is_transformed:
            return 0.0
        jacobians = self._plan.response.log_jacobians(self._plan.scope(alpha))
        return float(np.sum(jacobians * (1 if self._plan.freq is None else self._plan.freq)))

    def _log_posterior(self, alpha: Array, log_prior: float) -> float:
        if log_prior == -np.inf:
            return log_prior
        fit = self._fit_at(alpha)
        issue(*map(self._plan.voice, fit._doubts), stacklevel=3)
        return log_prior + fit.log_marginal_likelihood + self._log_jacobian(alpha)

    def __call__(self, alpha: Any = ()) -> float:
        """log p(y | alpha) + log p(alpha), so that it is a backend like any other."""
        point = self._point(alpha)
        return self._log_posterior(point, float(self._plan.log_prior(point[None])[0]))

    def _from_search(self, searched: Array) -> Array:
        return np.asarray(self._plan.from_search(searched[None])[0])

    def _evaluate(self, searched: Array) -> float:
        """As the sampler sees it, where a step's parameter counts stretches."""
        log_mass = float(self._plan.log_mass(searched[None])[0])
        return self._log_posterior(self._from_search(searched), log_mass)

    @property
    def _heading(self) -> str:
        dropped = f" ({self.n_dropped:,} dropped)" * bool(self.n_dropped)
        rows = f"{self._plan.with_uncounted.n_rows:,} rows{dropped}"
        if (freq := self._plan.freq) is not None:
            rows += f" for {freq.sum():,.0f} observations"
        title = self._plan.response.family.title
        varied = "".join(f"\n  {name} ~ {text}" for name, text in (self._varies or {}).items())
        return f"{' '.join(self.formula.split())}{varied}\n{title}, {rows}\n{self._remark}".strip()

    @property
    def _prior_table(self) -> str:
        return table([["Priors", ""], *map(list, self.priors.items())], numeric=False)

    def __repr__(self) -> str:
        return f"{self._heading}\n\n{self._prior_table}"


def remarks(plan: Plan, n_dropped: int) -> list[Doubt]:
    found = []
    if n_dropped:
        total = n_dropped + plan.with_uncounted.n_rows
        found.append(
            Doubt("dropped", f"{n_dropped:,} of {total:,} rows were dropped for missing values.")
        )
    if plan.response.is_transformed:
        finding = "The response depends on alpha, so coefficients and predictions mix its scales."
        found.append(Doubt("mixed scales", finding, "Read alpha here; then fix it, and fit again."))
    return found
