"""A model whose alpha is only in its curve, so that one model can serve for every alpha."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import attrs
import numpy as np

from boss_asktell._base.types import Array, Mask

from ...lgm import LGM, Fixed
from ...lgm._curve import Curve
from .._columns.curves import tree_of
from .._fitting.plan import Plan
from .._fitting.variation import Freed
from .._language.names import FormulaError
from .waves import waves

TERM = "alpha itself"


@attrs.frozen(eq=False, slots=False)
class OpenCurve:
    plan: Plan
    pooled: Curve  # in alpha, with nothing varied

    @classmethod
    def of(cls, plan: Plan) -> OpenCurve | None:
        """It needs a smooth curve, as with nonlinear=True, and some parameter that varies."""
        is_elsewhere = (
            plan.fixed.varies or plan.response.varies or any(e.varies for e in plan.effects)
        )
        is_rugged = any(p.integer or p.is_periodic or p.edges is not None for p in plan.parameters)
        if (
            not (plan.variation and plan.parameters)
            or is_elsewhere
            or is_rugged
            or any(waves(plan))
        ):
            return None
        if any(len(e.parameters) > 1 for own in plan.formula.varied for e in own.of_fitted):
            return None
        inputs = {own.name: ("input", j) for j, own in enumerate(plan.parameters)}
        try:
            first, *others = (tree_of(e, plan.central, inputs) for e in plan.response.offsets)
        except FormulaError:  # it has a function that needs alpha to be one number
            return None
        for other in others:
            first = np.add, first, other
        return cls(plan, Curve((0.0,) * len(inputs), (False,) * len(inputs), first))

    @cached_property
    def logged(self) -> Mask:
        varied = {own.parameter: own.is_log for own in self.plan.formula.varied}
        return np.array([varied.get(p.name, p.bounds[0] >= 0) for p in self.plan.parameters])

    def straightened(self, alphas: Array) -> Array:
        """Each on its own scale, or the log's."""
        return np.where(self.logged, np.log(np.maximum(alphas, 1e-300)), alphas)

    @cached_property
    def reaches(self) -> Array:
        """(d,): half the width of alpha's prior, on those scales."""
        ends = np.transpose([p.quantile(np.array([0.025, 0.975])) for p in self.plan.parameters])
        return np.asarray(np.ptp(self.straightened(ends), axis=0) / 2)

    def model(self, alpha: Array, *, is_latent: bool) -> LGM:
        """Each parameter is a predictor. If latent, it is normal about alpha with SD `reaches`."""
        plan, n, freed = self.plan, self.plan.data.n_rows, {}
        for j, own in enumerate(plan.parameters):
            design: Any = {TERM: np.tile(np.eye(len(alpha))[j], (n, 1))} if is_latent else {}
            freed[own.name] = Freed(design, self.reaches[j] / 100, bool(self.logged[j]))
        model = plan.model(plan.scope(alpha), freed)
        added = {TERM: Fixed(np.ones((n, len(alpha))), self.reaches**2)} if is_latent else {}
        return model._with(terms=model.terms | added)
