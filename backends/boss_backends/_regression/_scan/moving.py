"""The columns that hold alpha, and a fit to which they can be added."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import attrs
import numpy as np
from scipy import linalg

from boss_asktell._base.types import Array, Mask

from ...lgm import LGM, Fit
from ...lgm._terms.protocol import prior_mean
from .._columns.scope import Scope
from .._fitting.alpha import samples
from .._fitting.plan import Plan
from .._terms.varied import OwnCoefficients
from .base import Base
from .shortcuts import Shaped, shaped_columns, sinusoids
from .stacking import Batch
from .waves import Wave


@attrs.frozen(eq=False, slots=False)
class Moving:
    """The columns that hold alpha: the fixed ones, waves lent by cyclic terms, and the offset."""

    plan: Plan

    @cached_property
    def lent(self) -> dict[Any, Wave]:
        cycles = ((e, e.cycle) for e in self.plan.effects if e.varies and self.copies[e])
        return {e: Wave(self.plan, *cycle) for e, cycle in cycles if cycle}

    @cached_property
    def copies(self) -> dict[Any, list[Array]]:
        return {e: e.copies(self.plan.central) for e in self.plan.effects if e.varies}

    @property
    def has_offset(self) -> bool:
        return any(e.parameters for e in self.plan.response.offsets)

    @property
    def is_empty(self) -> bool:
        variation = self.plan.variation
        if variation is not None and not (variation.has_plain_mean and self.is_rugged):
            return True
        return not (self.plan.fixed.varies or self.lent or self.has_offset or self.of_noise)

    @property
    def is_rugged(self) -> bool:
        """Whether it has breaks or waves, for which no smooth function could correct a scan."""
        has_steps = any(own.edges is not None for own in self.plan.parameters)
        kinks = (e.function == "hinge" and e.parameters for e in self.plan.formula.predictors)
        return not self.lent and (has_steps or any(kinks) or any(self.shaped))

    @cached_property
    def of_noise(self) -> list[OwnCoefficients]:
        """The fixed terms of the dispersion, if alpha is in any."""
        every = self.plan.variation.coefficients if self.plan.variation else []
        return every if any(effect.varies for effect in every) else []

    @cached_property
    def noise_batch(self) -> Batch:
        def columns(scope: Scope) -> Array:
            return np.hstack([effect.columns_at(scope) for effect in self.of_noise])

        names = [p.name for p in self.plan.parameters]
        return Batch.checked(columns, self.plan.data, names, self.trials)

    @cached_property
    def trials(self) -> Array:
        """A few alphas, at which short cuts are checked."""
        return np.array([list(point.values()) for point in samples(self.plan.parameters)[:6:2]])

    def _columns(self, scope: Scope) -> Array:
        plan = self.plan
        parts = [plan.fixed.coding.columns(scope, plan.fixed.varying)]
        for effect, wave in self.lent.items():
            angles = wave.angles(scope)
            own = [np.cos(s.harmonic * angles - s.phase) for s in sinusoids(wave)]
            for copy in self.copies[effect]:
                parts += [(c.reshape(-1, len(copy)) * copy).reshape(-1, 1) for c in own]
        for e in plan.response.offsets if self.has_offset else ():
            parts.append(scope.column(e.argument(0, "x") or e).numbers.reshape(-1, 1))
        if (n_offsets := len(plan.response.offsets)) > 1 and self.has_offset:
            parts[-n_offsets:] = [np.sum(parts[-n_offsets:], axis=0)]
        return np.hstack(parts)

    @cached_property
    def batch(self) -> Batch:
        names = [p.name for p in self.plan.parameters]
        return Batch.checked(self._columns, self.plan.data, names, self.trials)

    @cached_property
    def shaped(self) -> list[Shaped | None]:
        lent = [
            (shape, copy)
            for effect, wave in self.lent.items()
            for copy in self.copies[effect]
            for shape in sinusoids(wave)
        ]
        return [*shaped_columns(self.plan), *lent, *[None] * self.has_offset]

    def coefficients(self, model: Any) -> dict[str, Mask]:
        """By term of an LGM: which of them alpha moves."""
        fixed = self.plan.fixed
        labels = {label for label, moves in zip(fixed.labels, fixed.moves, strict=True) if moves}
        found = {
            name: np.array([label in labels for label in model.terms[name].columns])
            for name in self.plan.coefficients(self.plan.central).terms
        }
        varying = (e.name for e in self.plan.effects if e.varies and e.name in model.terms)
        return found | {name: np.ones(model.terms[name]._shape[1], bool) for name in varying}

    def without(self, model: LGM) -> LGM:
        """The model in which they are all 0."""
        moved, terms = self.coefficients(model), dict(model.terms)
        for name in list(moved):
            if name in {effect.name for effect in self.plan.effects}:
                del terms[name]
            else:
                terms[name] = terms[name]._with(design=terms[name]._design() * ~moved[name])
        return LGM(model.likelihood, terms or {"nothing": self.plan.nothing}, offset=model.offset)


class Addition:
    """About a fit at one alpha, or with None about one that lacks the moving columns."""

    def __init__(self, moving: Moving, fit: Fit, alpha: Array | None) -> None:
        self.moving, self.fit, self.alpha = moving, fit, alpha
        self.base = Base(fit, moving.coefficients(fit.model))
        plan = moving.plan
        scope = plan.central if alpha is None else plan.scope(alpha)
        prior, rows = plan.coefficients(scope), plan.fixed.moves
        parts = [
            prior.maps[name][rows] * np.sqrt(term.variance) for name, term in prior.terms.items()
        ]
        roots = [np.transpose(np.linalg.qr(np.hstack(parts).T, "r"))] if rows.any() else []
        for effect in moving.lent:
            known = (
                self.base.hyperparameters.values(effect.name, self.base.theta)
                if alpha is not None
                else {}
            )
            sds = np.repeat(effect.cycle_sds(plan.scale(scope), known), 2)
            roots.append(np.diag(np.tile(sds, len(moving.copies[effect]))))
        # From the columns to ones with N(0, 1) coefficients, and a last with the coefficient 1.
        self.map = linalg.block_diag(*roots, [[1.0]])
        self.map[: rows.sum(), -1] = (np.zeros(len(rows)) + prior_mean(prior.terms, prior.maps))[
            rows
        ]
        self.map = self.map[: None if moving.has_offset else -1]

    def columns(self, alphas: Array) -> Array:
        """(m, n, j), as `map` takes them."""
        if not len(self.map):
            return np.zeros((len(alphas), len(self.base.residual), 0))
        columns = self.moving.batch(alphas)
        if columns.shape[2] < len(self.map):  # they failed at every one of these alphas
            columns = np.broadcast_to(columns, (*columns.shape[:2], len(self.map))) + 0
        if self.moving.has_offset:
            columns[:, :, -1] -= self.fit.model.offset
        return columns
