"""A curved model's Laplace approximation at many thetas together, with all groups solved at once.

One small fit is nearly all Python's overhead, which a batch pays only once.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import sparse

from boss_asktell._base.types import Array

from .._algebra.small_groups import SmallGroups
from .._curve import Predictors

_CELLS = 2**13  # rows of all the fits in a batch, which then stay in the cache
_MOST_STEPS = 25
_NEAR = 0.05  # as for a single fit


class Together:
    def __init__(
        self, likelihood: Any, structure: SmallGroups, predictors: Predictors, offset: Array
    ) -> None:
        self._likelihood, self.structure, self._curve = likelihood, structure, predictors.curve
        self._offset, design = offset.reshape(len(predictors.steps), 1, -1), structure.design
        self._steps = predictors.steps * design.any(axis=(1, 2))
        moving = np.flatnonzero(self._steps).tolist()
        # Each predictor, its place among those that move, a slot that it holds, and their design.
        self._entries = [
            (k, moving.index(k), slot, None if (design[k, slot] == 1).all() else design[k, slot])
            for k, slot in np.argwhere(design.any(axis=2)).tolist()
        ]
        n, n_groups = len(structure.groups), structure.places.shape[1]
        summing = sparse.csr_array((np.ones(n), (range(n), structure.groups)), (n, n_groups))
        self.cost = 150.0 * n * design.shape[1] * (1 + bool(self._curve.spread))  # as an engine's
        few = 40  # groups, up to which a dense product is quicker
        self._summing = summing.toarray() if n_groups <= few else summing

    def _summed(self, rows: Array) -> Array:
        """From (..., n) to (..., groups)."""
        found = rows.reshape(-1, rows.shape[-1]) @ self._summing
        return np.reshape(found, (*rows.shape[:-1], -1))

    def _scored(self, outputs: Array, thetas: Array) -> tuple[Array, Array, Array]:
        values = self.structure.layout.hyperparameters.columns(None, thetas)
        if len(outputs) > 1:
            by_row = values | {"sd": values["sd"] * np.exp(outputs[1])}
            return self._likelihood._with_own_sds(outputs[0], **by_row)  # type: ignore[no-any-return]
        total, scores, bends = self._likelihood._together(outputs[0], **values)
        return total, scores[None], bends[None, None]

    def _newton(self, thetas: Array, u: Array, shifts: Array, priors: Array) -> tuple[Array, ...]:
        """The objective, its gradient, Gauss and Newton's step, and the log determinant."""
        structure, r = self.structure, len(u)
        predictors, by_row = (
            self._offset + shifts.T[:, :, None],
            np.take(u, structure.groups, axis=2),
        )
        for k, _, slot, design in self._entries:
            predictors[k] += by_row[slot] if design is None else by_row[slot] * design
        outputs, slopes = self._curve.linearised(
            predictors, self._steps, self._likelihood.inverse_link
        )
        values, scores, bends = self._scored(outputs, thetas)
        jacobian = np.zeros((len(outputs), *by_row.shape))
        for _, place, slot, design in self._entries:
            jacobian[:, slot] += slopes[:, place] if design is None else slopes[:, place] * design
        pull = (priors * u).sum(axis=1)
        gradient = self._summed(np.einsum("oamn,omn->amn", jacobian, scores)) - pull

        def solved(bends: Array) -> tuple[Array, Array]:
            weighted, matrices = np.einsum("opmn,pamn->oamn", bends, jacobian), priors.copy()
            for a in range(r):
                matrices[a, a:] += self._summed(
                    np.einsum("omn,obmn->bmn", weighted[:, a], jacobian[:, a:])
                )
            return structure.solved(matrices, gradient.copy())

        step, log_dets = solved(bends)
        if (bad := np.isnan(log_dets) & np.isfinite(values)).any():
            # Away from the mode even W may be indefinite. Its positive diagonal then serves.
            plain = solved(np.abs(bends) * np.eye(len(bends))[:, :, None, None])
            step[:, bad], log_dets[bad] = plain[0][:, bad], plain[1][bad]
        return values - (u * pull).sum(axis=(0, 2)) / 2, gradient, step, log_dets

    def _fitted(
        self, thetas: Array, starts: Array, shifts: Array, tolerance: float
    ) -> tuple[Array, Array]:
        structure, m = self.structure, len(thetas)
        (priors, constants), u = structure.priors(thetas), structure.by_slot(starts)
        found, modes, places = np.full(m, np.nan), u.copy(), np.arange(m)
        heights, lengths, gains, step = np.full(m, -np.inf), np.ones(m), np.full(m, np.inf), 0 * u
        for _ in range(_MOST_STEPS):
            ahead = u + lengths[:, None] * step
            values, gradient, new, log_dets = self._newton(
                thetas[places], ahead, shifts[places], priors
            )
            decrements = (gradient * new).sum(axis=(0, 2))
            is_taken = (values > heights - _NEAR * (gains < 20 * _NEAR)) & np.isfinite(decrements)
            is_done = is_taken & (decrements < tolerance)
            found[places[is_done]] = (values + (decrements - log_dets) / 2)[is_done]
            modes[:, places[is_done]] = (ahead + new)[:, is_done]
            # Barzilai and Borwein's length makes up for the curvature that J' W J leaves out.
            gained = gains - (gradient * step).sum(axis=(0, 2))
            onward = np.where((gained > 0) & (gained < np.inf), lengths * gains / gained, 1).clip(
                0.1, 3
            )
            lengths, taken = np.where(is_taken, onward, 0.4 * lengths), is_taken[:, None]
            u, step = np.where(taken, ahead, u), np.where(taken, new, step)
            heights, gains = (
                np.where(is_taken, values, heights),
                np.where(is_taken, decrements, gains),
            )
            if not (going := ~is_done & np.isfinite(heights)).any():
                break
            places, heights, lengths, gains = (
                own[going] for own in (places, heights, lengths, gains)
            )
            u, step, priors = u[:, going], step[:, going], priors[:, :, going]
        log_priors = structure.layout.hyperparameters.log_priors(thetas)
        return found + constants / 2 + log_priors, structure.whole(modes)

    def __call__(
        self, thetas: Array, starts: Array, tolerance: float, shifts: Array | None = None
    ) -> tuple[Array, Array]:
        """log p(y, theta) at (m, s) thetas, or NaN where it did not converge; and the (m, p) modes.

        `shifts` (m, K) are added to each fit's predictors. `tolerance` is on the squared length of
        the last step, in posterior SDs.
        """
        shifts = np.zeros((len(thetas), len(self._steps))) if shifts is None else shifts
        size = max(_CELLS // len(self.structure.groups), 1)
        with np.errstate(all="ignore"):
            parts = [
                self._fitted(
                    thetas[i : i + size], starts[i : i + size], shifts[i : i + size], tolerance
                )
                for i in range(0, len(thetas), size)
            ]
        values, modes = zip(*parts, strict=True)
        return np.concatenate(values), np.vstack(modes)
