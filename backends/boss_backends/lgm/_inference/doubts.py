"""The reasons not to trust a fit."""

from __future__ import annotations

import numpy as np

from boss_asktell._base.doubts import Doubt
from boss_asktell._base.types import Array
from boss_asktell._base.weights import log_sum

from .._algebra.layout import Layout
from .._priors import PCPrior
from .protocol import Conditional
from .search import FLAT, Mode

_MOVED = 0.5  # in posterior SDs


def _moved_by_default_variances(layout: Layout, at: Conditional) -> list[str]:
    """The terms whose default variance holds the fit back, against the data, by over half an SD.

    In units of the prior, let the posterior of those coefficients have mean m and variance v along
    an axis of its covariance. The data alone put it at m / (1 - v), which is m / sqrt(1 - v) SDs of
    its prior predictive from 0. Lifting the prior moves the mean by m sqrt(v) / (1 - v) SDs.
    """
    nodes = np.flatnonzero(layout.is_default)
    means = np.sqrt(layout.base[nodes]) * at.mode[nodes]
    if means @ means < 0.05:  # then no axis is both informed and moved
        return []
    most_checked = 100  # coefficients, each of which costs a solve
    largest = np.argsort(-np.abs(means))[:most_checked]
    nodes, means, columns = nodes[largest], means[largest], np.zeros((layout.size, len(largest)))
    columns[nodes, np.arange(len(nodes))] = np.sqrt(layout.base[nodes])
    variances, axes = np.linalg.eigh(columns.T @ at.factor.solve(columns))
    along, learnt = means @ axes, np.maximum(1 - variances, 1e-9)
    shifts = np.abs(along) * np.sqrt(np.abs(variances)) / learnt
    # Where the data say little, lifting any prior moves the mean by noise alone.
    shifts *= (learnt > 0.5) | (np.abs(along) > 3 * np.sqrt(learnt))
    if np.linalg.norm(shifts) <= _MOVED:
        return []
    blame = axes**2 @ shifts**2
    return list(dict.fromkeys(map(layout.owner, nodes[blame > blame.max() / 4])))


def _moved_by_default_sds(layout: Layout, mode: Mode) -> list[str]:
    """An exponential prior pulls log SD down with the force rate * SD."""
    hyperparameters, found = layout.hyperparameters, []
    rare = 2.3  # rate * SD. The prior gives a larger SD the probability 0.1.
    for j, (name, prior) in enumerate(
        zip(hyperparameters.names, hyperparameters.priors, strict=True)
    ):
        if isinstance(prior, PCPrior) and prior._is_default:
            pull = prior._slopes(mode.theta[j])[0] + 0.5
            if 2 * pull > rare and pull * np.linalg.norm(mode.root[j]) > _MOVED:
                found.append(name)
    return found


def prior_conflicts(layout: Layout, mode: Mode) -> tuple[Doubt, ...]:
    """A default prior that sets the answer, or any prior that is absurdly far from the data."""
    hyperparameters = layout.hyperparameters
    costs = {
        name: prior._log_density(prior._mode()) - prior._log_density(theta)
        for name, prior, theta in zip(
            hyperparameters.names, hyperparameters.priors, mode.theta, strict=True
        )
    }
    each = layout.base * (layout.groups.sum(axis=0) == 0) * mode.latent**2 / 2
    costs |= {name: each[place].max(initial=0) for name, place in layout.slices.items()}
    outside = "The data are far outside the prior of {about}."
    default = f"{outside} That prior is the default, and moves the estimates by over half an SD."
    conflict = 150.0  # in log prior density; the CO2 model's intercept costs about 60
    found = {
        name: Doubt("stated prior", outside, "Widen that prior, or rescale the data.", [name])
        for name, cost in costs.items()
        if cost > conflict
    }
    for name in _moved_by_default_variances(layout, mode.at):
        mend = "Centre the covariates and the response, or pass a variance on their scale."
        found[name] = Doubt("default prior", default, mend, [name])
    for name in _moved_by_default_sds(layout, mode):
        mend = "Pass sd=PCPrior(...) on the data's scale, or rescale them."
        found[name] = Doubt("default prior", default, mend, [name])
    return tuple(found.values())


def search_doubts(
    names: list[str], modes: list[Mode], shares: Array, n_failed: int, total: float
) -> tuple[Doubt, ...]:
    doubts, main = [], modes[0]
    if n_failed:
        finding = f"The latent field did not converge at {n_failed} quadrature nodes."
        mend = (
            "Rescale the covariates or use firmer priors; check the derivatives of a likelihood of "
            "your own."
        )
        doubts.append(Doubt("latent search", finding, mend))
    if not main.converged:
        finding = "The search for the hyperparameters' mode did not converge."
        doubts.append(Doubt("mode search", finding, "Use firmer priors."))
    if not names:
        return tuple(doubts)
    curvatures, axes = np.linalg.eigh(main.curvature)
    laplace = float(log_sum(np.array([m.log_mass for m in modes]))) + len(names) / 2 * np.log(
        2 * np.pi
    )
    if curvatures[0] < 2 * FLAT:
        shape = "indefinite" if curvatures[0] < -1e-3 else "flat"
        name = names[np.argmax(np.abs(axes[:, 0]))]
        finding = f"The hyperparameters' posterior is {shape} along {{about}}."
        doubts.append(
            Doubt("flat direction", finding, "Fix it, or give it a firmer prior.", [name])
        )
    elif abs(total - laplace) > 0.5 + 0.1 * len(names):
        finding = "The hyperparameters' posterior is far from Gaussian."
        doubts.append(Doubt("not gaussian", finding, "Check that a larger k agrees."))
    notable = 0.02  # the share of a second mode that earns a warning
    if len(modes) > 1 and np.sort(shares)[-2] > notable:
        name = names[np.argmax(np.abs(modes[1].theta - main.theta))]
        finding = (
            "The hyperparameters' posterior has several modes, which differ most in {about}. Those "
            "found are all integrated, but there may be more."
        )
        doubts.append(Doubt("several modes", finding, "A firmer prior would settle it.", [name]))
    return tuple(doubts)
