"""Nodes for the estimates, where a long tail of theta holds much of a coefficient's variance.

A rule round the mode gives the evidence well. But as a correlation nears 1, or a few groups' SD
grows, a coefficient's variance can rise almost as fast as the density falls.
"""

from __future__ import annotations

import heapq
from collections.abc import Callable

import attrs
import numpy as np

from boss_asktell._base.doubts import Doubt
from boss_asktell._base.threads import single_threaded
from boss_asktell._base.types import Array
from boss_asktell._base.weights import normalised

from .designs import standard_rule
from .integration import Nodes
from .protocol import Engine
from .search import attempt

_SPACING = 1.4  # of the lattice, in SDs. On a Gaussian its variance is off by 0.2%.
_DEPTH = 7.0  # in log density times variance, to which it spreads
_MOST_AXES, _MOST_NODES, _AFFORDABLE = 4, 3000, 2e10  # the last in the engine's nanoseconds
# In SDs of theta. Below the first the usual rule was within 2% in every SD; at 0.8, 20% short.
# Above two axes the lattice costs many times the fit, so it waits for the second.
_TILTS, _GRAVE_TILT = (0.55, 0.62), 0.8
_SLACK = 1e-3


def _tilt(built: Callable[[], Engine], nodes: Nodes) -> float:
    """How many SDs of theta it moves, at most, when weighted by a coefficient's variance."""
    if nodes.keeps_numbers or nodes.means is None or not nodes.means.size * nodes.theta.size:
        return 0.0
    if nodes.covariances is not None:
        theta, weights = nodes.theta, nodes.weights
        variances = nodes.covariances.diagonal(0, 1, 2)
    else:  # the engine took a short cut, so a few nodes stand for all
        engine, s = built(), len(nodes.centres[0])
        theta = nodes.centres[0] + np.sqrt(s) * np.vstack([nodes.roots[0].T, -nodes.roots[0].T])
        start = nodes.latent[np.argmax(nodes.weights)]
        fits = [attempt(engine, point, start, slack=_SLACK) for point in theta]
        theta, kept = theta[[at is not None for at in fits]], [at for at in fits if at is not None]
        if not kept:
            return 0.0
        weights = normalised(np.array([at.log_joint for at in kept]))
        variances = np.array([at.covariance(engine.layout.all_listed).diagonal() for at in kept])
    standard = np.linalg.solve(nodes.roots[0], (theta - weights @ theta).T)
    moved = standard * weights @ variances / (weights @ variances + 1e-300)
    return float(np.linalg.norm(moved, axis=0).max())


def _lattice(engine: Engine, nodes: Nodes) -> Nodes | None:
    """It spreads from the modes while it matters; None if that is out of reach.

    The last of theta may be measured by counts alone. Those have no long tail, so a small rule
    serves for them at each cell.
    """
    centre, root, listed = nodes.centres[0], nodes.roots[0], engine.layout.all_listed
    s = len(centre) - len(engine.layout.hyperparameters.rough)
    rule, log_weights = standard_rule("ccd", 3, len(centre) - s)
    most = min(_MOST_NODES, _AFFORDABLE / max(engine.cost, 1))
    if not 0 < s <= _MOST_AXES or most < 6**s * len(rule):
        return None
    steps = np.vstack([axes := np.eye(s, dtype=int), -axes])
    seeds = (
        np.linalg.solve(_SPACING * root, (nodes.centres - centre).T).T[:, :s].round().astype(int)
    )
    queue = [(-np.inf, cell, -1) for cell in dict.fromkeys(map(tuple, seeds.tolist()))]
    seen, start = {cell for _, cell, _ in queue}, nodes.latent[np.argmax(nodes.weights)]
    found: list[tuple[Array, float, Array, Array | None, Array, float]] = []
    top = -np.inf
    while queue:
        _, cell, parent = heapq.heappop(queue)
        near, first = (start, None) if parent < 0 else found[parent][2:4], len(found)
        for rest, log_weight in zip(rule, log_weights, strict=True):
            theta = centre + root @ np.append(_SPACING * np.array(cell), rest)
            if (at := attempt(engine, theta, *near, slack=_SLACK)) is not None:
                near = at.mode, at.variances
                found.append((theta, at.log_joint, *near, at.covariance(listed), log_weight))
        if len(found) > most:
            return None
        if len(found) == first:
            continue
        growth = found[first][4].diagonal() / found[0][4].diagonal()
        height = found[first][1] + np.log(np.max(growth, initial=1))
        if height > (top := max(top, height)) - _DEPTH:
            for other in sorted(set(map(tuple, (cell + steps).tolist())) - seen):
                seen.add(other)
                heapq.heappush(queue, (-height, other, first))
    theta, values, latent, covariances, log_weights = (
        np.array([f[i] for f in found]) for i in (0, 1, 2, 4, 5)
    )
    return attrs.evolve(
        nodes,
        theta=theta,
        weights=normalised(values + log_weights),
        latent=latent,
        heights=values - nodes.top,
        coefficients={},
        means=latent[:, listed],
        covariances=covariances,
    )


@single_threaded
def with_tails(built: Callable[[], Engine], nodes: Nodes) -> tuple[Nodes, tuple[Doubt, ...]]:
    """The engine is built only if it is needed."""
    with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
        tilt = _tilt(built, nodes)
        found = _lattice(built(), nodes) if tilt > _TILTS[nodes.theta.shape[1] > 2] else nodes
    finding = (
        "The coefficients' intervals may be too narrow: their variance grows along a tail of the "
        "hyperparameters that is too costly to follow."
    )
    doubt = Doubt(
        "long tail", finding, "Use firmer priors, or compare the SDs with those of draws."
    )
    return found or nodes, (doubt,) * (found is None and tilt > _GRAVE_TILT)
