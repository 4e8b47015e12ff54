"""Everything that a formula and its data imply, and from it the LGM at each alpha."""

from __future__ import annotations

import functools
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from boss_asktell._base.types import Array

from ..lgm import LGM, Fixed
from ..lgm._checks import vector
from .alpha import Parameter, samples
from .coding import evaluate
from .data import Values, as_frame, in_days, read_values, select
from .effects import CALLED, Effect, Groups
from .expressions import Expression, Scope, Vocabulary, possible
from .fixed import Coefficients, FixedEffects
from .formula import read_formula
from .functions import Block
from .priors import Priors, Scale
from .response import Response

SPECIALS = (*CALLED, "offset", "strata")
_MENDS = {
    r"Centre the covariates and the response, or pass a variance on their scale\.|"
    r"Pass sd=PCPrior\(\.\.\.\) on the data's scale, or rescale them\.": "State one in priors=.",
    r"Call sampler\.widen.*hard_bounds\.": "Widen it in alpha=, unless the prior ends there.",
    r"Check that a larger k agrees\.": "Often two variances compete, and one can go.",
    r",? or pass approximation='laplace'| With approximation='laplace', try the default\.": "",
    r"Evaluate more points\.": "Fit again with a larger budget=.",
    r"\b(?:stated )?coefficients\[((?:[^][]|\[[^][]*\])*)\]": r"\1",
}


class Plan:
    def __init__(
        self,
        text: str,
        data: Scope,
        dates: set[str],
        family: str | None,
        alpha: Mapping[str, Any],
        stated: Mapping[str, Any],
        env: Mapping[str, Any],
        kinds: Mapping[str, Any],
    ) -> None:
        self.formula = read_formula(text, Vocabulary(data.values, alpha, env), SPECIALS)
        self.data, self.dates, self.priors = data, dates, Priors(stated)
        self.parameters = [self._parameter(name, given, kinds) for name, given in alpha.items()]
        scopes = [data.at(point) for point in samples(self.parameters)]
        self.response = Response(self.formula, family, scopes, self.priors)
        relative = self.response.family == "cox"
        self.fixed = FixedEffects(self.formula.fixed, scopes, self.priors, relative=relative)
        self.effects: list[Effect] = [
            *(
                CALLED[e.function](e, scopes, self.priors)
                for e in self.formula.special
                if e.function in CALLED
            ),
            *(Groups(grouped, scopes, self.priors) for grouped in self.formula.grouped),
        ]
        self.central, model = next(possible(lambda scope: (scope, self.model(scope)), scopes))
        self.rows = {f"likelihood.{key}": row for key, row in self.response.rows.items()}
        for effect in self.effects:
            for key in model.terms[effect.name]._hyperparameters:
                if (row := effect.row(key)) in self.rows.values():
                    raise ValueError(f"formula has {row} twice. Note that (x | g) holds (1 | g).")
                self.rows[f"{effect.name}.{key}"] = row
        self.fixed.note_priors(self.coefficients(self.central))
        self.priors.refuse_unknown()

    def thresholds(self, name: str) -> list[Expression] | None:
        """What a parameter is compared with; None if it has any other use."""
        compared = [e.thresholds(name) for e in self.formula.expressions]
        return None if None in compared else [side for sides in compared for side in sides or ()]

    def _parameter(self, name: str, given: Any, kinds: Mapping[str, Any]) -> Parameter:
        if (sides := self.thresholds(name)) == []:
            raise ValueError(f"alpha has {name!r}, which the formula does not use.")
        hint, integer = kinds["plausible"].get(name), name in kinds["integer"]
        parameter = Parameter.read(name, given, hint, self.priors, integer=integer)
        if parameter.integer or name in kinds["periodic"] or sides is None:
            return parameter
        return parameter.cut_at(
            np.concatenate([vector(side(self.data), side.text) for side in sides])
        )

    def scope(self, alpha: Sequence[float] | Array, rows: Scope | None = None) -> Scope:
        return (rows or self.data).at(
            dict(zip((p.name for p in self.parameters), alpha, strict=True))
        )

    def scale(self, scope: Scope) -> Scale:
        return scope.once("scale", self.response.is_transformed, lambda: self.response.scale(scope))

    def coefficients(self, scope: Scope) -> Coefficients:
        varies = self.response.is_transformed or self.fixed.varies
        return scope.once("coefficients", varies, lambda: self.fixed.at(scope, self.scale(scope)))

    def model(self, scope: Scope) -> LGM:
        """Only what depends on alpha is built again."""
        response, scale, terms = self.response, self.scale(scope), dict[str, Any]()
        terms |= self.coefficients(scope).terms
        for effect in self.effects:
            make = functools.partial(effect.term, scope, scale)
            terms[effect.name] = scope.once(effect, effect.varies or response.is_transformed, make)
        likelihood = scope.once(
            response, response.varies, lambda: response.likelihood(scope, scale)
        )
        # A formula that is all offset still has noise to fit.
        terms = terms or {"nothing": Fixed(np.zeros(scope.n_rows), 1.0)}
        return LGM(likelihood, terms, offset=response.offset(scope))

    def reworded(self, message: str) -> str:
        """A warning of the fitter or the sampler, in a formula's terms."""
        for name in sorted(self.rows, key=len, reverse=True):
            message = message.replace(name, self.rows[name])
        for pattern, mend in _MENDS.items():
            message = re.sub(pattern, mend, message)
        return message

    def new_rows(self, data: Any, columns: set[str]) -> Scope:
        if data is None:
            return self.data
        frame = select(as_frame(data, "data"), columns, "data")
        if (missing := frame.isna().sum()).any():
            raise ValueError(
                f"data has missing values in {missing.idxmax()!r}. Fill in or drop such rows."
            )
        self._refuse_shared_rows(columns)
        return self.with_values(read_values(frame, self.dates), len(frame))

    def with_values(self, values: Values, n_rows: int) -> Scope:
        days = {name: in_days(column) for name, column in values.items()}
        return Scope(days, n_rows, self.data.orders, data=self.data)

    def some_rows(self, rows: Any, **changed: Any) -> Scope:
        """Of the data, as if they were new."""
        return self.with_values(
            {k: v[rows] for k, v in self.data.values.items()} | changed, len(rows)
        )

    def _refuse_shared_rows(self, columns: set[str]) -> None:
        """A rank or a running sum would mean something else on new rows."""
        rows = np.arange(self.data.n_rows)[::-2]
        some, calls = (
            self.some_rows(rows).at(self.central.alpha),
            self.formula.special + self.formula.additions,
        )
        for whole in self.formula.expressions[1:]:
            for e in whole.arguments if whole in calls else [whole]:
                if not (e.columns and e.columns <= columns):
                    continue
                old, new = evaluate(e, self.central), evaluate(e, some)
                if isinstance(old, Block) and isinstance(new, Block):
                    same = (
                        np.abs(old.values[rows] - new.values).max()
                        <= 1e-8 * np.abs(old.values).max()
                    )
                else:
                    same = [getattr(old, "labels", rows)[i] for i in rows] == getattr(
                        new, "labels", None
                    )
                if not same:
                    raise ValueError(
                        f"The formula's {e.text} depends on other rows than its own, so it has no "
                        "meaning on new ones. Make it a column."
                    )
