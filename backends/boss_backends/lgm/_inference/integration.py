"""Integrate the hyperparameters out."""

from __future__ import annotations

import attrs
import numpy as np

from boss_asktell._base.types import Array
from boss_asktell._base.weights import log_sum, normalised

from .._checks import require_memory
from .._likelihoods.gaussian import Gaussian
from ..likelihood import Likelihood
from .designs import choose_design, standard_rule
from .doubts import prior_conflicts, search_doubts
from .protocol import Engine
from .search import Mode, ascend, attempt, find_modes

_NEGLIGIBLE = 7.0  # a mode this far below the heaviest in log mass is left out


@attrs.frozen(eq=False, slots=False)
class Nodes:
    """The posterior as a mixture over theta. Factorisations are made again when needed."""

    theta: Array  # (m, s)
    weights: Array  # (m,)
    latent: Array  # (m, p), where the search for each conditional mode can start
    centres: Array  # (modes, s)
    roots: Array  # (modes, s, s)
    shares: Array  # (modes,)


def starting_points(engine: Engine, likelihood: Likelihood) -> list[Array]:
    """The priors' modes; and terms large enough to explain all the data, where that differs.

    A variance often has one mode where its term is off and one where it is on.
    """
    layout = engine.layout
    hyperparameters, log_scale = layout.hyperparameters, np.log(likelihood._predictor_scale())
    first = hyperparameters.modes()
    second = np.where(hyperparameters.term_sds(), -2 * log_scale - 1, first)
    if isinstance(likelihood, Gaussian):
        noise = hyperparameters.indices(None)
        first[noise], second[noise] = -2 * log_scale + 1, -2 * log_scale + 4
    return [first, second] if np.abs(first - second).max(initial=0) > 2.5 else [first]


def log_responsibilities(centres: Array, roots: Array, shares: Array, theta: Array) -> Array:
    """(modes, m): share theta out among the modes, so that no overlap counts twice."""
    white = np.linalg.solve(roots, (theta - centres[:, None]).transpose(0, 2, 1))
    heights = np.log(shares + 1e-300) - np.linalg.slogdet(roots)[1]
    parts = heights[:, None] - (white**2).sum(axis=1) / 2
    return np.asarray(parts - log_sum(parts, 0))


def _evaluate(engine: Engine, mode: Mode, thetas: Array) -> tuple[Array, Array, Array]:
    """The log joint (m,), latent modes (m, p), and whether each fit succeeded (m,)."""
    together, latent = engine.log_joints(thetas), np.zeros((len(thetas), len(mode.latent)))
    succeeded = np.isfinite(together).astype(float)
    values = np.where(succeeded, together, -np.inf)
    # Saving a factorisation costs a little smoothness, which is worth it only where they are dear.
    variances = mode.slopes.variances if len(mode.latent) > 300 else None
    for i in np.flatnonzero(succeeded == 0):
        if (at := attempt(engine, thetas[i], mode.guess(thetas[i]), variances)) is not None:
            values[i], latent[i], succeeded[i] = at.log_joint, at.mode, at.converged
    return values, latent, succeeded


def integrate(
    engine: Engine, starts: list[Array], k: int, design: str
) -> tuple[float, tuple[str, ...], Nodes]:
    """The log marginal likelihood, the warnings and the nodes."""
    names = engine.layout.hyperparameters.names
    s = len(names)
    standard, log_weights = standard_rule(choose_design(design, k, s), k, s)
    require_memory(
        3.0 * len(standard) * engine.layout.size, f"A fit with {len(standard):,} nodes", "Lower k."
    )
    modes = find_modes(engine, starts)
    for attempts_left in (2, 1, 0):
        modes = [m for m in modes if m.log_mass > modes[0].log_mass - _NEGLIGIBLE]
        thetas = [mode.theta + standard @ mode.root.T for mode in modes]
        results = [
            _evaluate(engine, mode, theta) for mode, theta in zip(modes, thetas, strict=True)
        ]
        theta = np.concatenate(thetas)
        values, latent, succeeded = (np.concatenate(part) for part in zip(*results, strict=True))
        # A node above every mode shows that the search has missed one.
        top = int(np.argmax(values))
        if not attempts_left or values[top] < max(m.log_joint for m in modes) + 0.01:
            break
        if (missed := ascend(engine, engine.condition(theta[top], latent[top]), modes)) is None:
            break
        modes = sorted([*modes, missed], key=lambda mode: -mode.log_mass)

    log_masses = values.reshape(len(modes), -1) + log_weights
    centres, roots = np.array([m.theta for m in modes]), np.array([m.root for m in modes])
    by_laplace = np.array([m.log_mass for m in modes])
    for i, mode in enumerate(modes):
        log_masses[i] += np.log(mode.root.diagonal()).sum()
        if len(modes) > 1:
            log_masses[i] += log_responsibilities(
                centres, roots, normalised(by_laplace), thetas[i]
            )[i]
    total = float(log_sum(log_masses.ravel()))
    if not np.isfinite(total):
        raise np.linalg.LinAlgError("The fit failed at every quadrature node. Use firmer priors.")
    weights = np.exp(log_masses - total)
    shares, kept = weights.sum(axis=1), weights.ravel() > 0
    nodes = Nodes(theta[kept], weights.ravel()[kept], latent[kept], centres, roots, shares)
    doubts = search_doubts(names, modes, shares, int((succeeded == 0).sum()), total)
    return total, doubts + prior_conflicts(engine.layout, modes[0]), nodes
