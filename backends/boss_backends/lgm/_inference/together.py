"""A curved model at many thetas together, with all its groups solved and integrated at once.

One small fit is nearly all Python's overhead, which a batch pays only once. Laplace's error is
small in each group, but it adds up over groups while the posterior narrows. So each group's effects
are integrated by a small rule about their mode.
"""

from __future__ import annotations

import functools
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse, special

from boss_asktell._base.types import Array
from boss_asktell._base.weights import log_sum

from .._algebra.small_groups import SmallGroups
from .._curve import Predictors

_CELLS = 2**12  # rows of all the fits in a batch, which then stay in the cache
_MOST_STEPS = 25
# On a step's squared length in SDs. Within it the objective, which has kinks, no longer judges it.
NEAR = 0.05


@functools.lru_cache(maxsize=4)
def _rule(q: int, n_groups: int) -> tuple[Array, Array]:
    """(q, 4 q, 1, groups) nodes, and the (4 q,) weights of a standard normal.

    They lie either way along q axes, on each of two spheres. The radii are exact to degree 7. The
    axes are turned at random in each group, so that their errors cancel in the sum.
    """
    halves, weights = special.roots_genlaguerre(2, q / 2 - 1)
    axes = np.linalg.qr(np.random.default_rng(0).normal(size=(2, n_groups, q, q))).Q
    nodes = np.sqrt(2 * halves)[:, None, None, None] * np.concatenate([axes, -axes], axis=-1)
    return nodes.transpose(2, 0, 3, 1).reshape(q, -1, 1, n_groups), (
        weights / weights.sum() / (2 * q)
    ).repeat(2 * q)


class Integrated(NamedTuple):
    log_joints: Array  # (m,)
    moves: Array  # (m, p): to the groups' means, given the border
    divergences: Array  # (m, groups): about how far each is from its Gaussian, in nats


class _Step(NamedTuple):
    """Gauss and Newton's, from m latent vectors."""

    objective: Array
    gradient: Array  # by slot
    step: Array
    log_dets: Array
    eliminated: Array  # what is left of the matrices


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
        self.cost = 200.0 * n * design.shape[1] * (1 + bool(self._curve.spread))  # as an engine's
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
            return self._likelihood._with_own_sds(outputs[0], **by_row)
        total, scores, bends = self._likelihood._together(outputs[0], **values)
        return total, scores[None], bends[None, None]

    def _predictors(self, by_row: Array, shifts: Array) -> Array:
        """(K, ..., m, n), from each row's (slots, ..., m, n) latent values."""
        level = (self._offset + shifts.T[:, :, None]).reshape(
            -1, *[1] * (by_row.ndim - 3), *by_row.shape[-2:]
        )
        predictors = level + np.zeros(by_row.shape[1:])
        for k, _, slot, design in self._entries:
            predictors[k] += by_row[slot] if design is None else by_row[slot] * design
        return np.asarray(predictors)

    def _newton(self, thetas: Array, u: Array, shifts: Array, priors: Array) -> _Step:
        structure, r = self.structure, len(u)
        predictors = self._predictors(by_row := np.take(u, structure.groups, axis=2), shifts)
        outputs, slopes = self._curve.linearised(
            predictors, self._steps, self._likelihood.inverse_link
        )
        values, scores, bends = self._scored(outputs, thetas)
        jacobian = np.zeros((len(outputs), *by_row.shape))
        for _, place, slot, design in self._entries:
            jacobian[:, slot] += slopes[:, place] if design is None else slopes[:, place] * design
        pull = (priors * u).sum(axis=1)
        gradient = self._summed(np.einsum("oamn,omn->amn", jacobian, scores)) - pull

        def solved(bends: Array) -> tuple[Array, Array, Array]:
            weighted, matrices = np.einsum("opmn,pamn->oamn", bends, jacobian), priors.copy()
            for a in range(r):
                matrices[a, a:] += self._summed(
                    np.einsum("omn,obmn->bmn", weighted[:, a], jacobian[:, a:])
                )
            return *structure.solved(matrices, gradient.copy()), matrices

        step, log_dets, eliminated = solved(bends)
        if (bad := np.isnan(log_dets) & np.isfinite(values)).any():
            # Away from the mode even W may be indefinite. Its positive diagonal then serves.
            plain = solved(np.abs(bends) * np.eye(len(bends))[:, :, None, None])
            step[:, bad], log_dets[bad] = plain[0][:, bad], plain[1][bad]
            eliminated[:, :, bad] = plain[2][:, :, bad]
        return _Step(values - (u * pull).sum(axis=(0, 2)) / 2, gradient, step, log_dets, eliminated)

    def _log_ratios(
        self, thetas: Array, u: Array, shifts: Array, priors: Array, eliminated: Array
    ) -> Array:
        """(nodes, m, groups): the log of each group's integrand, over its standard normal."""
        structure, likelihood = self.structure, self._likelihood
        white = _rule(structure.q, u.shape[2])[0]
        moved = u[:, None] + np.zeros((white.shape[1], 1, 1))
        moved[: structure.q] += structure.coloured(eliminated, white)
        predictors = self._predictors(np.take(moved, structure.groups, axis=3), shifts)
        eta, *spread = self._curve(predictors, likelihood.inverse_link)
        values = structure.layout.hyperparameters.columns(None, thetas)
        values |= {"sd": values["sd"] * np.exp(spread[0])} if spread else {}
        found = self._summed(likelihood._log_densities(eta, **values) * likelihood._seen)
        found += (
            (white**2).sum(axis=0) - np.einsum("ajmg,abmg,bjmg->jmg", moved, priors, moved)
        ) / 2
        return np.asarray(np.nan_to_num(found, nan=-np.inf, neginf=-np.inf))

    def _about(self, thetas: Array, latent: Array) -> tuple[Array, _Step, tuple[Array, ...]]:
        """The rest of Laplace's formula, a step from (m, p) vectors, and what a rule needs."""
        (priors, constants), u = self.structure.priors(thetas), self.structure.by_slot(latent)
        at = self._newton(thetas, u, shifts := np.zeros((len(thetas), len(self._steps))), priors)
        rest = (constants - at.log_dets) / 2 + self.structure.layout.hyperparameters.log_priors(
            thetas
        )
        return rest, at, (thetas, u, shifts, priors, at.eliminated)

    def laplace(self, thetas: Array, latent: Array) -> Array:
        """log p(y, theta) at (m, s) thetas, about (m, p) latent vectors that are taken as the
        modes.
        """
        rest, at, _ = self._about(thetas, latent)
        return np.asarray(rest + at.objective)

    def integrated(self, thetas: Array, latent: Array) -> Integrated:
        """Likewise, with each group integrated."""
        rest, at, place = self._about(thetas, latent)
        white, weights = _rule(self.structure.q, at.step.shape[2])
        ratios = self._log_ratios(*place)
        totals = log_sum(ratios + np.log(weights)[:, None, None], 0)
        shares = weights[:, None, None] * np.exp(ratios := np.maximum(ratios - totals, -700))
        moves = np.zeros(at.step.shape)
        moves[: self.structure.q] = (self.structure.coloured(at.eliminated, white) * shares).sum(
            axis=1
        )
        return Integrated(
            rest + totals.sum(axis=1), self.structure.whole(moves), (shares * ratios).sum(axis=0)
        )

    def _modes(
        self, thetas: Array, starts: Array, shifts: Array, tolerance: float
    ) -> tuple[Array, ...]:
        """The objective, or NaN; log det H / Q; the modes; the priors; and H, eliminated."""
        structure, m = self.structure, len(thetas)
        (priors, constants), u = structure.priors(thetas), structure.by_slot(starts)
        found, modes, places = np.full(m, np.nan), u.copy(), np.arange(m)
        every, factors, dets = priors, priors.copy(), np.zeros(m)
        heights, lengths, gains, step = np.full(m, -np.inf), np.ones(m), np.full(m, np.inf), 0 * u
        for _ in range(_MOST_STEPS):
            ahead = u + lengths[:, None] * step
            values, gradient, new, log_dets, eliminated = self._newton(
                thetas[places], ahead, shifts[places], priors
            )
            decrements = (gradient * new).sum(axis=(0, 2))
            is_taken = (values > heights - NEAR * (gains < 20 * NEAR)) & np.isfinite(decrements)
            is_done = is_taken & (decrements < tolerance)
            done = places[is_done]
            found[done], dets[done] = (values + decrements / 2)[is_done], log_dets[is_done]
            modes[:, done], factors[:, :, done] = (
                (ahead + new)[:, is_done],
                eliminated[:, :, is_done],
            )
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
        return found, dets - constants, modes, every, factors

    def mode(self, theta: Array, start: Array, tolerance: float) -> Array:
        """At one theta; or the start, if it is not found."""
        with np.errstate(all="ignore"):
            found = self._modes(
                theta[None], start[None], np.zeros((1, len(self._steps))), tolerance
            )
        return np.asarray(self.structure.whole(found[2])[0])

    def _fitted(
        self, thetas: Array, starts: Array, shifts: Array, tolerance: float
    ) -> tuple[Array, Array]:
        structure = self.structure
        found, log_dets, modes, priors, eliminated = self._modes(thetas, starts, shifts, tolerance)
        if structure.q:
            log_weights = np.log(_rule(structure.q, modes.shape[2])[1])[:, None, None]
            ratios = self._log_ratios(thetas, modes, shifts, priors, eliminated)
            found = np.where(np.isnan(found), np.nan, log_sum(ratios + log_weights, 0).sum(axis=1))
        log_priors = structure.layout.hyperparameters.log_priors(thetas)
        return found - log_dets / 2 + log_priors, structure.whole(modes)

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
