"""Integrate the hyperparameters out, and say when the result should not be trusted."""

from __future__ import annotations

import attrs
import numpy as np

from boss_asktell._common import Array
from boss_asktell._posterior.importance import log_sum, normalised

from ._checks import require_memory
from ._designs import choose_design, standard_rule
from ._gaussian import GaussianEngine
from ._laplace import Engine
from ._latent import Layout
from ._likelihoods import Gaussian, Likelihood
from ._search import FLAT, Mode, ascend, attempt, find_modes

_NEGLIGIBLE = 7.0  # a mode this far below the heaviest in log mass is left out
_CONFLICT = 150.0  # in log prior density; the CO2 model's intercept costs about 60
_NOTABLE = 0.02  # the share of a second mode that earns a warning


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
    values, latent = np.full(len(thetas), -np.inf), np.zeros((len(thetas), len(mode.latent)))
    succeeded = np.zeros(len(thetas))
    if isinstance(engine, GaussianEngine):  # it needs no latent mode to start from
        together = engine.log_joints(thetas)
        succeeded = np.isfinite(together).astype(float)
        values[succeeded > 0] = together[succeeded > 0]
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
    doubts = _doubts(names, modes, shares, int((succeeded == 0).sum()), total)
    return total, doubts + _prior_conflicts(engine.layout, modes[0]), nodes


def _prior_conflicts(layout: Layout, mode: Mode) -> tuple[str, ...]:
    """A prior so far from the data that it sets the answer: often a default on large values."""
    hyperparameters = layout.hyperparameters
    costs = {
        name: prior._log_density(prior._mode()) - prior._log_density(theta)
        for name, prior, theta in zip(
            hyperparameters.names, hyperparameters.priors, mode.theta, strict=True
        )
    }
    each = layout.base * (layout.groups.sum(axis=0) == 0) * mode.latent**2 / 2
    costs |= {name: each[place].max(initial=0) for name, place in layout.slices.items()}
    return tuple(
        f"The data are far outside the prior of {name}. Widen that prior, or rescale the data."
        for name, cost in costs.items()
        if cost > _CONFLICT
    )


def _doubts(
    names: list[str], modes: list[Mode], shares: Array, n_failed: int, total: float
) -> tuple[str, ...]:
    doubts, main = [], modes[0]
    if n_failed:
        doubts.append(
            f"The latent field did not converge at {n_failed} quadrature nodes. Rescale the "
            "covariates or use firmer priors; check the derivatives of a likelihood of your own."
        )
    if not main.converged:
        doubts.append(
            "The search for the hyperparameters' mode did not converge. Use firmer priors."
        )
    if not names:
        return tuple(doubts)
    curvatures, axes = np.linalg.eigh(main.curvature)
    laplace = float(log_sum(np.array([m.log_mass for m in modes]))) + len(names) / 2 * np.log(
        2 * np.pi
    )
    if curvatures[0] < 2 * FLAT:
        shape = "indefinite" if curvatures[0] < -1e-3 else "flat"
        name = names[np.argmax(np.abs(axes[:, 0]))]
        doubts.append(
            f"The hyperparameters' posterior is {shape} along {name}. Fix it, or give it a firmer "
            "prior."
        )
    elif abs(total - laplace) > 0.5 + 0.1 * len(names):
        doubts.append(
            "The hyperparameters' posterior is far from Gaussian. Check that a larger k agrees."
        )
    if len(modes) > 1 and np.sort(shares)[-2] > _NOTABLE:
        name = names[np.argmax(np.abs(modes[1].theta - main.theta))]
        doubts.append(
            f"The hyperparameters' posterior has several modes, which differ most in {name}. Those "
            "found are all integrated, but there may be more. A firmer prior would settle it."
        )
    return tuple(doubts)
