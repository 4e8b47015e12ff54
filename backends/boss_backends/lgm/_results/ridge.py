"""Integrate the other hyperparameters out, at one value after another of theta[j]."""

from __future__ import annotations

import attrs
import numpy as np

from boss_asktell._base.types import Array
from boss_asktell._base.weights import log_sum, normalised

from .._inference.designs import standard_rule
from .._inference.protocol import Conditional, Engine, Slopes
from .._inference.search import ascend, attempt

_SLACK = 1e-3  # in a node's value
# How far the mean that a rule finds, in SDs, and the variances, as a ratio, may be from its own.
# At 0.8 and 2 a curved ridge lost part of its tail.
_SHIFT, _STRETCH = 0.35, 1.5
_MOST_CARRIED = 2  # axes. With more, the rule's one shell of nodes hardly sees a ridge widen.
_TRIES = 3  # more would cost as much as a search for the mode
_LEAST_SPREAD = 0.2  # a rule far off puts all its weight on one node, and would shrink to it


class _Slice:
    """An engine with theta[j] held at a value."""

    def __init__(self, engine: Engine, j: int, value: float) -> None:
        self.layout, self._engine, self._j, self._value = engine.layout, engine, j, value

    def condition(
        self,
        theta: Array,
        start: Array | None = None,
        variances: Array | None = None,
        *,
        slack: float = 0.0,
    ) -> Conditional:
        whole = np.insert(theta, self._j, self._value)
        return attrs.evolve(
            self._engine.condition(whole, start, variances, slack=slack), theta=theta
        )

    def slopes(self, at: Conditional) -> Slopes:
        whole = np.insert(at.theta, self._j, self._value)
        slopes, free = (
            self._engine.slopes(attrs.evolve(at, theta=whole)),
            np.arange(len(whole)) != self._j,
        )
        return attrs.evolve(
            slopes,
            gradient=slopes.gradient[free],
            curvature=slopes.curvature[free][:, free],
            drift=None if slopes.drift is None else slopes.drift[:, free],
        )


def _integral(
    nodes: Array, log_weights: Array, values: list[float]
) -> tuple[float, Array, Array, Array]:
    """From a log density at a rule's nodes: its log mass, mean, ascending variances and their axes.

    The rule's error on the Gaussian with those moments is known, and is taken off.
    """
    shift = (weights := normalised(values + log_weights)) @ nodes
    offsets = nodes - shift
    spreads, axes = np.linalg.eigh(offsets.T * weights @ offsets)
    spreads = np.maximum(spreads, _LEAST_SPREAD)
    gaussian = -((offsets @ axes) ** 2 / spreads + np.log(2 * np.pi * spreads)).sum(axis=1) / 2
    total = log_sum(values + log_weights) - log_sum(gaussian + log_weights)
    return float(total), shift, spreads, axes


class Ridge:
    """A walk from a mode (s,), whose covariance is root @ root.T. `theta` is where it stands.

    A small rule is carried along, and takes the mean and covariance that it last found. Where it
    loses the ridge, and always without a root, the others' mode is searched for, which is dearer.
    """

    def __init__(
        self, engine: Engine, j: int, mode: Array, root: Array | None, latent: Array
    ) -> None:
        self.theta, self._engine, self._j, self._latent = mode, engine, j, latent
        self._standard, self._log_weights = standard_rule("ccd", 3, len(mode) - 1)
        self._variances: Array | None = None
        self._is_carried = root is not None and 0 < len(mode) - 1 <= _MOST_CARRIED
        self._has_moved = False
        covariance = np.eye(len(mode)) if root is None else root @ root.T
        self._heading = covariance[j] / covariance[j, j]
        given = covariance - np.outer(self._heading, covariance[j])
        self._root = np.linalg.cholesky(np.delete(np.delete(given, j, 0), j, 1))

    def advance(self, value: float) -> float | None:
        """The log marginal at theta[j] = value, less a constant; None if the fit fails there."""
        held, step = _Slice(self._engine, self._j, value), value - self.theta[self._j]
        ahead = np.delete(self.theta + step * self._heading, self._j)
        found = self._carried(held, ahead) if self._is_carried else None
        if (found := found or self._searched(held)) is None:
            return None
        theta = np.insert(found[1], self._j, value)
        if self._has_moved:  # the first step goes from a mode to a mean, which is no heading
            self._heading = (theta - self.theta) / step
        self.theta, self._has_moved = theta, True
        return found[0]

    def _carried(self, held: _Slice, centre: Array) -> tuple[float, Array] | None:
        """The log integral and the others' mean; None unless the rule settles."""
        root = self._root
        for _ in range(_TRIES):
            middle = attempt(held, centre, self._latent, self._variances, slack=_SLACK)
            if middle is None or not middle.converged:
                return None
            values = [middle.log_joint]
            for theta in centre + self._standard[1:] @ root.T:
                fit = attempt(held, theta, middle.mode, middle.variances, slack=_SLACK)
                if fit is None or not fit.converged:
                    return None
                values.append(fit.log_joint)
            total, shift, spreads, axes = _integral(self._standard, self._log_weights, values)
            total += float(np.linalg.slogdet(root)[1])
            centre, root = centre + root @ shift, root @ (axes * np.sqrt(spreads)) @ axes.T
            if np.linalg.norm(shift) < _SHIFT and max(spreads[-1], 1 / spreads[0]) < _STRETCH:
                self._root, self._latent, self._variances = root, middle.mode, middle.variances
                return total, centre
        return None

    def _searched(self, held: _Slice) -> tuple[float, Array] | None:
        """The log integral and the others' mode."""
        at = attempt(held, np.delete(self.theta, self._j), self._latent)
        if at is None or (mode := ascend(held, at, [], tolerance=1e-3)) is None:
            return None
        fits = [
            attempt(held, theta, mode.guess(theta), mode.at.variances)
            for theta in mode.theta + self._standard[1:] @ mode.root.T
        ]
        values = [mode.log_joint, *(-np.inf if fit is None else fit.log_joint for fit in fits)]
        self._root, self._latent, self._variances = mode.root, mode.latent, mode.at.variances
        total = float(log_sum(values + self._log_weights))
        return total + mode.log_mass - mode.log_joint, mode.theta
