"""The reasons not to trust a fit."""

from __future__ import annotations

import numpy as np

from boss_asktell._base.types import Array
from boss_asktell._base.weights import log_sum

from .._algebra.layout import Layout
from .search import FLAT, Mode

_CONFLICT = 150.0  # in log prior density; the CO2 model's intercept costs about 60
_NOTABLE = 0.02  # the share of a second mode that earns a warning


def prior_conflicts(layout: Layout, mode: Mode) -> tuple[str, ...]:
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


def search_doubts(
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
