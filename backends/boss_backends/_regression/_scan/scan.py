"""log p(y | alpha) at many alphas, by adding their columns to one fit."""

from __future__ import annotations

import contextlib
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
from .base import Base
from .shortcuts import Shaped, Sums, shaped_columns, shortcut, sinusoids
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
        return not (self.plan.fixed.varies or self.lent or self.has_offset)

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


class Scan:
    """About a fit at one alpha, or with None about one that lacks the moving columns."""

    def __init__(self, moving: Moving, fit: Fit, alpha: Array | None) -> None:
        self._moving = moving
        self._base = Base(fit, moving.coefficients(fit.model))
        plan = moving.plan
        self._offset = fit.model.offset
        scope = plan.central if alpha is None else plan.scope(alpha)
        prior, rows = plan.coefficients(scope), plan.fixed.moves
        parts = [
            prior.maps[name][rows] * np.sqrt(term.variance) for name, term in prior.terms.items()
        ]
        roots = [np.transpose(np.linalg.qr(np.hstack(parts).T, "r"))] if rows.any() else []
        for effect in moving.lent:
            known = (
                self._base.hyperparameters.values(effect.name, self._base.theta)
                if alpha is not None
                else {}
            )
            sds = np.repeat(effect.cycle_sds(plan.scale(scope), known), 2)
            roots.append(np.diag(np.tile(sds, len(moving.copies[effect]))))
        # From the columns to ones with N(0, 1) coefficients, and a last with the coefficient 1.
        self._map = linalg.block_diag(*roots, [[1.0]])
        self._map[: rows.sum(), -1] = (np.zeros(len(rows)) + prior_mean(prior.terms, prior.maps))[
            rows
        ]
        self._map = self._map[: None if moving.has_offset else -1]
        self._shortcut = self._checked(shortcut(plan, self._base, moving.shaped))
        k = self._map.shape[1]
        here = (
            self._base.gain(np.zeros((k, 1)), np.zeros((k, k, 1)))
            if alpha is None
            else self._gain(alpha[None])
        )
        self.level = fit.log_marginal_likelihood
        self._constant = fit.log_marginal_likelihood - here[0]

    def _plain(self, alphas: Array) -> tuple[Array, Array]:
        cells = 2**18  # of the columns that are held at once, which then stay in the cache
        size, parts = max(cells // (len(self._offset) * len(self._map)), 1), []
        for start in range(0, len(alphas), size):
            columns = self._moving.batch(alphas[start : start + size])
            columns = (
                np.broadcast_to(columns, (*columns.shape[:2], len(self._map))) + 0
                if columns.shape[2] < len(self._map)
                else columns
            )
            if self._moving.has_offset:
                columns[:, :, -1] -= self._offset
            parts.append(self._base.sums(columns))
        pulls, grams = zip(*parts, strict=True)
        return np.concatenate(pulls, axis=-1), np.concatenate(grams, axis=-1)

    def _checked(self, sums: Sums | None) -> Sums | None:
        """It was guessed from the spelling."""
        if sums is None:
            return None
        agreement = 1e-7  # of a shortcut with the plain sums
        with contextlib.suppress(MemoryError, ValueError):
            pairs = zip(sums(self._moving.trials), self._plain(self._moving.trials), strict=True)
            if all(
                a.shape == b.shape and np.abs(a - b).max() <= agreement * np.abs(b).max()
                for a, b in pairs
            ):
                return sums
        return None

    def _gain(self, alphas: Array) -> Array:
        try:
            pulls, gram = (self._shortcut or self._plain)(alphas)
        except MemoryError:  # the frequencies are too high to tabulate
            pulls, gram = self._plain(alphas)
        half = np.tensordot(self._map.T, gram, 1)
        return self._base.gain(self._map.T @ pulls, np.tensordot(self._map.T, half, (1, 1)))

    def __call__(self, alphas: Array) -> Array:
        """-inf where the columns overflow."""
        with np.errstate(all="ignore"):
            values = self._gain(alphas) + self._constant
        return np.where(np.isfinite(values), values, -np.inf)
