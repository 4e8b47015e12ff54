"""The marginal posterior of one hyperparameter. The fit's own nodes are too few to give it."""

from __future__ import annotations

import warnings

import attrs
import numpy as np
from scipy.interpolate import CubicSpline, PchipInterpolator

from boss_asktell import BossWarning, Marginal
from boss_asktell._base.marginal import tabulate
from boss_asktell._base.types import Array
from boss_asktell._base.weights import log_sum

from .._inference.designs import standard_rule
from .._inference.integration import Nodes, log_responsibilities
from .._inference.protocol import Conditional, Engine, Slopes
from .._inference.search import Mode, ascend, attempt
from .._priors import Prior

_DEPTH = 9.0  # how far below its top a tail is followed


class _Slice:
    """An engine with theta[j] held at a value."""

    def __init__(self, engine: Engine, j: int, value: float) -> None:
        self.layout, self._engine, self._j, self._value = engine.layout, engine, j, value

    def condition(
        self, theta: Array, start: Array | None = None, variances: Array | None = None
    ) -> Conditional:
        whole = np.insert(theta, self._j, self._value)
        return attrs.evolve(self._engine.condition(whole, start, variances), theta=theta)

    def log_joints(self, thetas: Array) -> Array:
        return np.full(len(thetas), np.nan)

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


def _integrate_others(held: _Slice, others: Array, latent: Array) -> tuple[float, Mode] | None:
    """About their own mode, found afresh: on a curved ridge it is far from where a line leads."""
    at = attempt(held, others, latent)
    if at is None or (mode := ascend(held, at, [], tolerance=1e-3)) is None:
        return None
    standard, log_weights = standard_rule("ccd", 3, len(others))
    fits = [
        attempt(held, theta, mode.guess(theta)) for theta in mode.theta + standard[1:] @ mode.root.T
    ]
    values = np.array(
        [mode.log_joint, *(-np.inf if fit is None else fit.log_joint for fit in fits)]
    )
    return float(log_sum(values + log_weights)) + mode.log_mass - mode.log_joint, mode


def _trace(engine: Engine, centre: Array, sd: float, latent: Array, j: int) -> tuple[Array, Array]:
    """(m, s) points along the ridge through a mode, and the log marginal of theta[j] at each."""
    points: list[Array] = []
    values: list[float] = []
    for side in (1, -1):
        theta, start, step = centre, latent, min(0.7 * sd, 1)
        held, last = centre[j] + side * step / 2, None
        for _ in range(40):
            found = _integrate_others(_Slice(engine, j, held), np.delete(theta, j), start)
            if found is None:
                break
            value, mode = found
            theta, start = np.insert(mode.theta, j, held), mode.latent
            points.append(theta)
            values.append(value)
            if value < max(values) - _DEPTH:
                break
            if last is not None:  # stride along a flat tail, and slow down at a wall
                step = min(step * np.clip(1.2 / (abs(last - value) + 0.1), 0.7, 1.3), 1.5)
            held, last = held + side * step, value
    if len(points) < 3:
        raise np.linalg.LinAlgError(
            "The fit fails beside the mode, so there is no marginal. Use firmer priors."
        )
    order = np.argsort([point[j] for point in points])
    if max(values[order[0]], values[order[-1]]) > max(values) - _DEPTH / 2:
        name = engine.layout.hyperparameters.names[j]
        warnings.warn(
            f"The marginal of {name} is cut short: a tail could not be followed. Use a firmer "
            "prior.",
            BossWarning,
            stacklevel=2,
        )
    return np.array(points)[order], np.array(values)[order]


def log_density_curves(engine: Engine, nodes: Nodes, j: int) -> list[tuple[float, Array, Array]]:
    """For each mode: its share, some theta[j], and the log marginal there, up to a constant."""
    curves = []
    for i, (centre, root) in enumerate(zip(nodes.centres, nodes.roots, strict=True)):
        latent = nodes.latent[np.argmin(np.abs(nodes.theta - centre).sum(axis=1))]
        points, values = _trace(engine, centre, float(np.linalg.norm(root[j])), latent, j)
        # The ridge may pass through the other modes, which count apart.
        own = log_responsibilities(nodes.centres, nodes.roots, nodes.shares, points)[i]
        curves.append((float(nodes.shares[i]), points[:, j], values + own))
    return curves


def mix_curves(curves: list[tuple[float, Array, Array]], prior: Prior) -> Marginal:
    """Their mixture, on the hyperparameter's own scale."""
    edges = np.unique(
        np.concatenate([np.linspace(theta[0], theta[-1], 400) for _, theta, _ in curves])
    )
    centres, masses = (edges[1:] + edges[:-1]) / 2, np.zeros(len(edges) - 1)
    for weight, theta, values in curves:
        heights = values - values.max()
        # A spline is the more exact, but rings beside a wall; the monotone curve bounds it.
        bound = PchipInterpolator(theta, heights, extrapolate=False)(centres)
        smooth = np.clip(
            CubicSpline(theta, np.maximum(heights, -30))(centres), bound - 0.15, bound + 0.15
        )
        part = np.nan_to_num(np.exp(smooth)) * np.diff(edges)
        masses += weight * part / part.sum()
    natural = prior._natural(edges)
    return (
        tabulate(natural, masses)
        if natural[0] < natural[-1]
        else tabulate(natural[::-1], masses[::-1])
    )
