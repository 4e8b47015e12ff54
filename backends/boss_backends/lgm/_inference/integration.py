"""Integrate the hyperparameters out."""

from __future__ import annotations

import attrs
import numpy as np

from boss_asktell._base.doubts import Doubt
from boss_asktell._base.memory import require_memory
from boss_asktell._base.types import Array, Mask
from boss_asktell._base.weights import log_sum, normalised

from ..likelihood import Likelihood
from .curved import CurvedEngine
from .designs import MAX_PRODUCT_NODES, choose_design, standard_rule
from .doubts import prior_conflicts, search_doubts
from .protocol import Engine
from .search import NEGLIGIBLE, Mode, ascend, attempt, find_modes


@attrs.frozen(eq=False, slots=False)
class Quadrature:
    """The rule over theta that gave the evidence, and the modes that it lies round."""

    approximation: str
    theta: Array  # (m, s)
    weights: Array  # (m,)
    log_joints: Array  # (m,), log p(y, theta)
    latent: Array  # (m, p), where the search for each conditional mode can start
    means: Array  # (m, q), of the coefficients that a summary lists
    covariances: Array | None  # (m, q, q); None if the engine took a short cut
    centres: Array  # (modes, s), the heaviest first
    roots: Array  # (modes, s, s), of the covariance at each


def starting_points(engine: Engine, likelihood: Likelihood) -> list[Array]:
    """The priors' modes; and terms large enough to explain all the data, where that differs.

    A variance often has one mode where its term is off and one where it is on.
    """
    layout = engine.layout
    hyperparameters, log_scale = layout.hyperparameters, np.log(likelihood._predictor_scale())
    first = hyperparameters.modes()
    for j, (theta, _) in hyperparameters.rough.items():
        first[j] = theta
    second = np.where(hyperparameters.term_sds(), -2 * log_scale - 1, first)
    if (scale := likelihood._noise_scale()) and "likelihood.sd" in hyperparameters.names:
        noise = hyperparameters.names.index("likelihood.sd")
        first[noise], second[noise] = -2 * np.log(scale) + 1, -2 * np.log(scale) + 4
    return [first, second] if np.abs(first - second).max(initial=0) > 2.5 else [first]


def _log_responsibilities(centres: Array, roots: Array, shares: Array, theta: Array) -> Array:
    """(modes, m): share theta out among the modes, so that no overlap counts twice."""
    white = np.linalg.solve(roots, (theta - centres[:, None]).transpose(0, 2, 1))
    heights = np.log(shares + 1e-300) - np.linalg.slogdet(roots)[1]
    parts = heights[:, None] - (white**2).sum(axis=1) / 2
    return np.asarray(parts - log_sum(parts, 0))


@attrs.frozen(eq=False)
class _Evaluated:
    """A rule's nodes round every mode, one mode after another."""

    theta: Array  # (m, s)
    values: Array  # (m,), of the log joint
    latent: Array  # (m, p)
    covariances: (
        Array  # (m, q, q), of the listed coefficients; NaN where the engine took a short cut
    )
    succeeded: Mask  # (m,)
    log_masses: Array  # (modes, m / modes)
    error: float  # a guess at that of the log evidence, for a rule of degree 5


def _evaluate(engine: Engine, modes: list[Mode], design: str, k: int) -> _Evaluated:
    layout = engine.layout
    standard, log_weights = standard_rule(design, k, len(modes[0].theta))
    require_memory(
        3.0 * len(standard) * layout.size, f"A fit with {len(standard):,} nodes", "Lower k."
    )
    theta = np.concatenate([mode.theta + standard @ mode.root.T for mode in modes])
    listed = layout.all_listed
    latent = np.vstack(
        [m.guess(own) for m, own in zip(modes, np.split(theta, len(modes)), strict=True)]
    )
    together = engine.log_joints(theta, latent)
    succeeded = np.isfinite(together)
    covariances = np.full((len(theta), len(listed), len(listed)), np.nan)
    values = np.where(succeeded, together, -np.inf)
    slack = 5e-5  # in a node's value: small enough to leave the evidence smooth in alpha
    for i in np.flatnonzero(~succeeded).tolist():
        mode = modes[i // len(standard)]
        at = attempt(engine, theta[i], latent[i].copy(), mode.slopes.variances, slack=slack)
        if at is not None:
            values[i], latent[i], succeeded[i] = at.log_joint, at.mode, at.converged
            covariances[i] = at.covariance(listed)
    log_masses = values.reshape(len(modes), -1) + log_weights
    # Such a rule misses half the variance of the departure from the Gaussian.
    squares = (standard**2).sum(axis=1) / 2
    gaussian = normalised(log_weights - squares)
    departure = np.maximum(values[: len(standard)] - modes[0].log_joint + squares, -3)
    error = gaussian @ (departure - gaussian @ departure) ** 2 / 2
    for i, mode in enumerate(modes):
        log_masses[i] += np.log(mode.root.diagonal()).sum()
        if len(modes) > 1:
            centres, roots = np.array([m.theta for m in modes]), np.array([m.root for m in modes])
            shares = normalised(np.array([m.log_mass for m in modes]))
            own = np.split(theta, len(modes))[i]
            log_masses[i] += _log_responsibilities(centres, roots, shares, own)[i]
    return _Evaluated(theta, values, latent, covariances, succeeded, log_masses, float(error))


def _cover(
    engine: Engine, starts: list[Array], design: str, k: int
) -> tuple[list[Mode], _Evaluated]:
    """The modes that matter, and the nodes round them."""
    modes = find_modes(engine, starts, k)
    for attempts_left in (2, 1, 0):
        modes = [m for m in modes if m.log_mass >= modes[0].log_mass - NEGLIGIBLE]
        rule = _evaluate(engine, modes, design, k)
        # A node above every mode shows that the search has missed one.
        top = int(np.argmax(rule.values))
        if not attempts_left or rule.values[top] < max(m.log_joint for m in modes) + 0.06:
            break
        missed = ascend(engine, engine.condition(rule.theta[top], rule.latent[top]), modes)
        if missed is None:
            break
        modes = sorted([*modes, missed], key=lambda mode: -mode.log_mass)
    return modes, rule


def integrate(
    engine: Engine, starts: list[Array], k: int, design: str, approximation: str
) -> tuple[float, tuple[Doubt, ...], Quadrature]:
    """The log marginal likelihood, the doubts and the nodes."""
    layout, names = engine.layout, engine.layout.hyperparameters.names
    # An ordinal's gaps are near Gaussian. With groups, a node is dear, and errs more than the rule.
    is_thrifty = bool(layout.hyperparameters.rough or getattr(engine, "groups", None))
    is_thrifty |= isinstance(engine, CurvedEngine)
    chosen = choose_design(design, k, len(names), engine.cost, is_thrifty=is_thrifty)
    modes, first = _cover(engine, starts, chosen, k)
    rules = [(1.0, first)]
    refinable = (design, chosen) == ("auto", "ccd") and k ** len(names) <= MAX_PRODUCT_NODES
    # The guessed errors of the small design between which the product rule takes over from it. The
    # guess is two to ten times the gap between the two.
    handover = (0.2, 0.4)
    # Rules mix as they are, so the handover leaves no jump in alpha.
    if refinable and (share := float(np.interp(first.error, handover, (0, 1)))):
        rules = [(1 - share, first), (share, _evaluate(engine, modes, "product", k))]
    log_masses = [np.log(share) + rule.log_masses for share, rule in rules]
    total = float(log_sum(np.hstack(log_masses).ravel()))
    if not np.isfinite(total):
        raise np.linalg.LinAlgError("The fit failed at every quadrature node. Use firmer priors.")
    shares = np.exp(np.hstack(log_masses) - total).sum(axis=1)
    weights = np.exp(np.concatenate([part.ravel() for part in log_masses]) - total)
    theta, values, latent, covariances = (
        np.concatenate([getattr(rule, field) for _, rule in rules])[weights > 0]
        for field in ("theta", "values", "latent", "covariances")
    )
    centres, roots = np.array([m.theta for m in modes]), np.array([m.root for m in modes])
    kept = None if np.isnan(covariances).any() else covariances
    fits = theta, weights[weights > 0], values, latent, latent[:, layout.all_listed], kept
    nodes = Quadrature(approximation, *fits, centres, roots)
    n_failed = sum(int((~rule.succeeded).sum()) for _, rule in rules)
    doubts = search_doubts(names, modes, shares, n_failed, total)
    return total, (*prior_conflicts(layout, modes[0]), *engine.doubts(modes[0].at), *doubts), nodes
