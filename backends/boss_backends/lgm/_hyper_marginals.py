"""The marginal posterior of one hyperparameter. The fit's own nodes are too few to give it."""

from __future__ import annotations

import numpy as np
from scipy.interpolate import CubicSpline, PchipInterpolator

from boss_asktell import Marginal
from boss_asktell._common import Array
from boss_asktell._marginal import tabulate
from boss_asktell._posterior.importance import log_sum

from ._integration import Nodes
from ._laplace import Engine
from ._priors import Prior
from ._search import attempt

_DEPTH = 9.0  # how far below its top a tail is followed


def _walk(
    engine: Engine, centre: Array, root: Array, latent: Array, j: int, side: int, floor: float
) -> list[tuple[float, float]]:
    """Step theta[j] away from a mode, integrating the others by a rule that follows their mean."""
    covariance, s = root @ root.T, len(centre)
    sd = np.sqrt(covariance[j, j])
    direction = covariance[j] / covariance[j, j]
    others = np.arange(s) != j
    conditional = (covariance - np.outer(direction, covariance[j]))[np.ix_(others, others)]
    axes = np.zeros((s - 1, s))
    axes[:, others] = np.sqrt(3) * np.linalg.cholesky(conditional).T
    path: list[tuple[float, float]] = []
    theta, step, start = centre, 0.0 if side > 0 else 0.8 * sd, latent
    for _ in range(40):
        theta = theta + side * step * direction
        if (middle := attempt(engine, theta, start)) is None:
            break
        # A parabola along each conditional axis gives its top and its width.
        start, value, shift = middle.mode, middle.log_joint, np.zeros(s)
        for axis in axes:
            ends = [attempt(engine, theta + sign * axis, start) for sign in (1, -1)]
            ahead, behind = (-50.0 if e is None else e.log_joint - middle.log_joint for e in ends)
            value += np.log(4 + np.exp(ahead + 1.5) + np.exp(behind + 1.5))
            shift += axis * np.clip((ahead - behind) / 2 / max(-ahead - behind, 1.5), -1, 1) / 2
        fall = path[-1][1] - value if path else 1.0
        path.append((float(theta[j]), value))
        if middle.log_joint < floor:
            break
        theta, step = (
            theta + shift,
            max(step, 0.8 * sd) * (1.4 if fall < 0.9 and len(path) > 2 else 1),
        )
    return path


def log_density_curves(engine: Engine, nodes: Nodes, j: int) -> list[tuple[float, Array, Array]]:
    """For each mode: its share, some theta[j], and the log marginal there, up to a constant."""
    curves: list[tuple[float, Array, Array]] = []
    for centre, root, share in zip(nodes.centres, nodes.roots, nodes.shares, strict=True):
        latent = nodes.latent[np.argmin(np.abs(nodes.theta - centre).sum(axis=1))]
        floor = engine.condition(centre, latent).log_joint - _DEPTH
        path = sorted(
            _walk(engine, centre, root, latent, j, 1, floor)
            + _walk(engine, centre, root, latent, j, -1, floor)
        )
        theta, values = np.array(path).T
        if len(nodes.centres) > 1:  # a walk may pass through the other modes, which count apart
            line = centre + np.outer(theta - centre[j], root @ root[j] / (root[j] @ root[j]))
            covered = [
                np.log(w)
                - np.log(r.diagonal()).sum()
                - (np.linalg.solve(r, (line - c).T) ** 2).sum(axis=0) / 2
                for c, r, w in zip(nodes.centres, nodes.roots, nodes.shares, strict=True)
            ]
            values = values + covered[len(curves)] - log_sum(np.array(covered), 0)
        curves.append((float(share), theta, values))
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
