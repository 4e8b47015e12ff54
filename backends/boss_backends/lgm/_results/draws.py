"""Joint draws of the hyperparameters and the latent vector, which are not tied to the nodes."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import attrs
import numpy as np
from scipy import stats

from boss_asktell._base.doubts import Doubt, issue
from boss_asktell._base.types import Array, Indices
from boss_asktell._base.weights import log_sum, normalised, resample

from .._inference.integration import Nodes
from .._inference.protocol import Conditional
from .._inference.search import attempt
from .fit import Fit

_TAILS = 5  # the proposal's degrees of freedom: the log of a small SD has a long tail
_SLACK = 0.003  # in a log weight
_LEAST_USEFUL = 0.1  # the share of the proposals, by their effective number


def propose(nodes: Nodes, unit: Array, degrees: float = _TAILS) -> tuple[Array, Array]:
    """From (m, s + 1) uniform numbers: theta from a Student t at each mode, and its log density."""
    centres, roots = nodes.centres, nodes.roots
    if len(centres) == 1 and len(nodes.theta) > 2 * centres.shape[1]:  # the nodes show the skew
        centres = (nodes.weights @ nodes.theta)[None]
        spread = (nodes.theta - centres).T * nodes.weights @ (nodes.theta - centres)
        roots = np.linalg.cholesky((2 * spread + roots[0] @ roots[0].T) / 3)[None]
    mode = np.searchsorted(np.cumsum(nodes.shares)[:-1], unit[:, -1])
    theta = centres[mode] + np.einsum("mij,mj->mi", roots[mode], stats.t.ppf(unit[:, :-1], degrees))
    white = np.linalg.solve(roots, (theta - centres[:, None]).transpose(0, 2, 1))
    heights = np.log(nodes.shares + 1e-300) - np.linalg.slogdet(roots)[1]
    return theta, log_sum(heights[:, None] + stats.t.logpdf(white, degrees).sum(axis=1), 0)


@attrs.frozen(eq=False)
class Particles:
    """An importance sample of theta, from fits that are mixed."""

    fits: Sequence[Fit]
    owners: Indices  # (m,), increasing: the fit of each
    theta: Array  # (m, s)
    weights: Array  # (m,)

    @classmethod
    def of(cls, fits: Sequence[Fit], shares: Array, m: int, rng: np.random.Generator) -> Particles:
        """m is a power of 2."""
        if not (s := fits[0]._nodes.theta.shape[1]):
            return cls(fits, np.arange(len(fits)), np.empty((len(fits), 0)), shares)
        owners, unit = np.sort(resample(shares, m, rng)), stats.qmc.Sobol(s + 1, seed=rng).random(m)
        theta, log_weights = np.empty((m, s)), np.full(m, -np.inf)
        for owner in np.unique(owners):
            fit, places = fits[owner], np.flatnonzero(owners == owner)
            theta[places], proposed = propose(fit._nodes, unit[places].clip(1e-9, 1 - 1e-9))
            for i, at in _conditionals(fit, theta[places]):
                log_weights[places[i]] = at.log_joint - fit.log_marginal_likelihood - proposed[i]
        weights = normalised(log_weights)
        if (useful := 1 / (weights @ weights)) < _LEAST_USEFUL * m:
            finding = f"The hyperparameters are hard to sample: {useful:.0f} useful draws of {m}."
            issue(Doubt("hard to sample", finding, "Use firmer priors, or fewer terms."))
        return cls(fits, owners, theta, weights)

    def draws(
        self, n: int, rng: np.random.Generator
    ) -> Iterator[tuple[int, Array, dict[str, Array]]]:
        """n in all. For each theta drawn: its fit, itself, and the terms' (p, k) coefficients."""
        counts = np.bincount(resample(self.weights, n, rng), minlength=len(self.weights))
        for owner in np.unique(self.owners[counts > 0]).tolist():
            fit, places = self.fits[owner], np.flatnonzero((self.owners == owner) & (counts > 0))
            slices = fit.model._engine(fit._nodes.approximation).layout.slices
            for i, at in _conditionals(fit, self.theta[places]):
                latent = at.draw(counts[places[i]], rng)
                coefficients = {name: latent[place] for name, place in slices.items()}
                for name, term in fit.model.terms.items():
                    if term._mean is not None:
                        coefficients[name] += term._mean[:, None]
                yield owner, at.theta, coefficients


def _conditionals(fit: Fit, thetas: Array) -> Iterator[tuple[int, Conditional]]:
    """Those that are numerically in reach. The others lie far out in a tail."""
    nodes, variances = fit._nodes, None
    engine = fit.model._engine(nodes.approximation)
    for i, theta in enumerate(thetas):
        start = nodes.latent[np.argmin(np.abs(nodes.theta - theta).sum(axis=1))]
        with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
            at = attempt(engine, theta, start, variances, slack=_SLACK)
        if at is not None:
            variances = at.variances
            yield i, at
