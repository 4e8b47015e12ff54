"""The left of a formula, and its family."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import attrs
import numpy as np
from scipy import special

from boss_asktell._base.checks import one_of
from boss_asktell._base.types import Array

from .. import lgm
from ..lgm._checks import per_row, vector
from ..lgm._levels import in_order
from ..lgm._priors import ANY_PROPORTION, DEFAULT_SD
from .coding import tidy
from .effects import labels_of
from .expressions import Scope, across, blaming
from .formula import ADDITIONS, RESPONSES, Formula
from .functions import arguments
from .priors import Priors, Scale, root_mean_square, term_sd, typical

# The likelihood, what may follow a | with it, and its hyperparameters' names in the table.
FAMILIES: dict[str, tuple[Any, tuple[str, ...], dict[str, str]]] = {
    "gaussian": (lgm.Gaussian, ("weights", "se"), {"sd": "sigma"}),
    "student_t": (lgm.StudentT, (), {"sd": "sigma", "df": "df"}),
    "binomial": (lgm.Binomial, ("trials",), {}),
    "poisson": (lgm.Poisson, (), {}),
    "negative_binomial": (lgm.NegativeBinomial, (), {"sd": "dispersion"}),
    "zero_inflated_poisson": (lgm.ZeroInflatedPoisson, (), {"zeros": "zeros"}),
    "gamma": (lgm.Gamma, (), {"sd": "cv"}),
    "cox": (lgm.Cox, (), {}),
}
_ALIASES = {"normal": "gaussian", "bernoulli": "binomial", "t": "student_t", "student": "student_t"}
_IDENTITY = ("gaussian", "student_t")
_YES, _NO = {"yes", "y", "true", "t", "1"}, {"no", "n", "false", "f", "0"}
_OUTER = dict.fromkeys((*RESPONSES, *ADDITIONS, "offset"), arguments)


def _is_text(values: Any) -> bool:
    return np.asarray(values).dtype.kind in "OUS"


def _yes_or_no(values: Any) -> Array | None:
    words = [str(value).strip().casefold() for value in tidy(values)]
    return 1.0 * np.array([w in _YES for w in words]) if set(words) <= _YES | _NO else None


def _survival(*columns: Any, ties: str = "efron") -> dict[str, Any]:
    if not 1 <= len(columns) <= 3:
        raise ValueError("write Surv(time, event) or Surv(start, stop, event).")
    *times, event = columns if len(columns) > 1 else (*columns, [1] * len(columns[0]))
    if (seen := _yes_or_no(event)) is None:
        if set(tidy(event)) != {1, 2}:  # R's other coding, where 2 is an event
            raise ValueError("say which rows are events, as in Surv(time, status == 'dead').")
        seen = np.asarray(event, dtype=float) - 1
    return {
        "time": times[-1],
        "start": times[0] if times[1:] else None,
        "event": seen,
        "ties": ties,
    }


class Response:
    def __init__(
        self, formula: Formula, family: Any, scopes: Sequence[Scope], priors: Priors
    ) -> None:
        self.expression, self._additions, self._priors = formula.response, formula.additions, priors
        self.offsets, self._strata = (
            [e for e in formula.special if e.function == name] for name in ("offset", "strata")
        )
        self._success: Any = None
        self.is_transformed = bool(self.expression.parameters)
        self.family = self._choose(family, scopes)
        self.rows = FAMILIES[self.family][2]
        self.varies = any(e.parameters for e in (self.expression, *self._additions, *self._strata))
        self._scopes = scopes if any(e.parameters for e in self.offsets) else scopes[:1]

    def _choose(self, family: Any, scopes: Sequence[Scope]) -> str:
        function, added = self.expression.function, {e.function for e in self._additions}
        implied = {"Surv": "cox", "cbind": "binomial"}.get(function or "")
        if implied is None:
            values = across(self.expression, scopes, self.is_transformed)[0]
            if _is_text(values) or np.asarray(values).dtype == bool or "trials" in added:
                implied = "binomial"
            if _is_text(values) and _yes_or_no(values) is None:
                order = scopes[0].orders.get(self.expression.variable or "", ())
                present = in_order(tidy(values))
                if len(present) != 2:
                    raise ValueError(
                        f"The response {self.expression.text} is text with {len(present)} values, "
                        f"such as {list(present[:5])}. Make it numbers, or compare it with one."
                    )
                self._success = ([v for v in order if v in present] or present)[1]
        name = (implied or "gaussian") if family is None else family
        name = _ALIASES.get(name.lower(), name.lower()) if isinstance(name, str) else name
        one_of(name, "family", tuple(FAMILIES))
        if (name == "cox") != (function == "Surv") or (self._strata and name != "cox"):
            raise ValueError("family='cox' goes with Surv(time, event), and strata() only with it.")
        if function == "cbind":
            added.add("trials")
        if unfit := added - set(FAMILIES[name][1]):
            raise ValueError(f"family={name!r} takes no {unfit.pop()}.")
        if self.is_transformed and (name not in _IDENTITY or len(self.expression.columns) != 1):
            raise ValueError(
                "formula may use alpha in its response only to transform one column, with "
                "family 'gaussian' or 'student_t'."
            )
        return str(name)

    @property
    def title(self) -> str:
        return self.family + ("" if self._success is None else f", for {self._success!r}")

    def columns_for_new_rows(self) -> set[str]:
        """That an observation's distribution needs."""
        counted = [self.expression] if self.expression.function == "cbind" else []
        return set().union(*(e.columns for e in (*self._additions, *counted)))

    def offset(self, scope: Scope) -> Array:
        total = np.zeros(scope.n_rows)
        for expression in self.offsets:
            with blaming(expression.text):
                (values,), _ = expression(scope, _OUTER)
                total += per_row(values, "it", scope.n_rows)
        return total

    def _observed(self, scope: Scope) -> dict[str, Any]:
        """The likelihood's data. New rows have no response, so they get a harmless one."""
        found: dict[str, Any] = {}
        for addition in self._additions:
            (values,), _ = addition(scope, _OUTER)
            name = addition.function or ""
            found["sd" if name == "se" else name] = per_row(values, name, scope.n_rows)
        if self.expression.function == "Surv":
            columns, options = self.expression(scope, _OUTER)
            parts = [part for strata in self._strata for part in strata.arguments]
            return _survival(*columns, **options) | {
                "strata": labels_of(parts, scope) if parts else None
            }
        if self.expression.function == "cbind":
            (successes, failures), _ = self.expression(scope, _OUTER)
            return {"y": successes, "trials": successes + failures}
        if scope.data is not None:
            return found | {"y": np.full(scope.n_rows, float(self.family == "gamma"))}
        if _is_text(y := self.expression(scope)):
            y = _yes_or_no(y) if self._success is None else [v == self._success for v in tidy(y)]
        return found | {"y": per_row(y, "it", scope.n_rows)}

    def scale(self, scope: Scope) -> Scale:
        if self.family == "cox":
            return Scale()
        with blaming(self.expression.text):
            data = self._observed(scope)
            y, offsets = vector(data["y"], "it"), across(self.offset, self._scopes, True)
            if self.family in _IDENTITY:
                if not np.ptp(y):
                    raise ValueError("it is the same in every row.")
                location = float(np.median([np.mean(y - offset) for offset in offsets]))
                return Scale(location, typical(root_mean_square(y - o - location) for o in offsets))
            self._likelihood(data, Scale())  # which refuses what has no logarithm
        total = y.sum() + 0.5 * (self.family != "gamma")
        if self.family == "binomial":
            odds = special.logit(total / (np.sum(data.get("trials", 1) + 0 * y) + 1))
            return Scale(float(odds - np.median([offset.mean() for offset in offsets])))
        return Scale(float(np.log(total) - np.median([special.logsumexp(o) for o in offsets])))

    def _likelihood(self, data: dict[str, Any], scale: Scale) -> Any:
        weight = np.exp(np.log(np.abs(data.get("weights", 1)) + 1e-300).mean())
        noise = term_sd(scale, weight**-0.5) if self.family in _IDENTITY else DEFAULT_SD
        defaults = {"sd": noise, "df": lgm.DegreesPrior(), "zeros": ANY_PROPORTION}
        chosen = {
            k: self._priors.choose(row, defaults[k])
            for k, row in self.rows.items()
            if k not in data
        }
        return FAMILIES[self.family][0](**data, **chosen)

    def likelihood(self, scope: Scope, scale: Scale) -> Any:
        with blaming(self.expression.text):
            return self._likelihood(self._observed(scope), scale)

    def log_jacobians(self, scope: Scope) -> Array:
        """(n,): they keep the likelihood a density of the column itself, as alpha transforms it."""
        if not self.is_transformed:
            return np.zeros(scope.n_rows)
        (name,) = self.expression.columns
        y = scope.values[name]
        step = 1e-5 * np.minimum(np.where(y == 0, np.inf, np.abs(y)), np.std(y))
        ahead, behind = (
            self.expression(attrs.evolve(scope, values={name: y + h}, data=scope))
            for h in (step, -step)
        )
        with blaming(self.expression.text), np.errstate(divide="ignore", invalid="ignore"):
            return vector(np.log(np.abs(ahead - behind) / (2 * step)), "the log of its slope")
