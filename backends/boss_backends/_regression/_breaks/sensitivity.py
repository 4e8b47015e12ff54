"""How the evidence would change if the breaks' coefficients had other priors."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import special

from boss_asktell._base.types import Array

from ...lgm import Fit
from ...lgm._sample.fits import AlphaNode, Evaluations, listed_rows
from .._fitting.plan import Plan
from .._results.result import RegressionFit
from .._results.sampling import spread_rule

WIDTHS = np.array([1 / 3, 3.0])  # of those priors, over their own


def _standardised(plan: Plan, fit: Fit) -> Array:
    """Rows that take the listed coefficients to the breaks' own, in SDs of their priors."""
    labels = {
        label for label, own in zip(plan.fixed.labels, plan.fixed.is_break, strict=True) if own
    }
    effects = plan.variation.coefficients if plan.variation else ()
    of_noise = {e.name for e in effects if e.parameters.intersection(plan.breaks)}
    widths, rows = fit.model._listed_widths, []
    for name, width in widths.items():
        term = fit.model.terms[name]
        columns = getattr(term, "columns", None) or [""] * width
        for j in (j for j, label in enumerate(columns) if name in of_noise or label in labels):
            row = np.eye(1, width, j) / np.sqrt(vars(term)["variance"])
            rows.append(listed_rows(widths, {name: row}, 1)[0])
    return np.reshape(rows, (len(rows), sum(widths.values())))


def _log_ratios(plan: Plan, fit: Fit) -> Array:
    """At one alpha: log E[new prior / old prior] under the posterior, for each width c.

    In SDs of the old prior that ratio is c^-k exp(a u'u / 2), with a = 1 - 1 / c^2.
    """
    rows = _standardised(plan, fit)
    known = Evaluations.of_rule(AlphaNode(1.0, fit.model, 0.0, {}, 0), fit._nodes)
    variances, axes = np.linalg.eigh(rows @ known.covariances @ rows.T)
    squares = np.einsum("ti,tij->tj", known.means @ rows.T, axes) ** 2
    a = 1 - WIDTHS[:, None, None] ** -2
    left = 1 - a * variances.clip(0, 1)
    logs = (a * squares / left - np.log(left)).sum(axis=2) / 2
    return np.asarray(special.logsumexp(logs, 1, fit._nodes.weights) - len(rows) * np.log(WIDTHS))


def log_changes(result: RegressionFit, n_nodes: int) -> Array:
    """(2,): in the log evidence, for each of WIDTHS. With no nodes it uses the fits at hand."""
    weights, fits = result._weights, result._fits
    if result._sampler is None:
        return np.zeros(len(WIDTHS))
    if n_nodes:
        rule, model = spread_rule(result._sampler, n_nodes), result.model
        weights, fits = (
            rule.weights,
            tuple(model._fit_at(model._from_search(x)) for x in rule.points),
        )
    ratios: Sequence[Array] = [_log_ratios(result._plan, fit) for fit in fits]
    return np.asarray(special.logsumexp(ratios, 0, weights[:, None]))
