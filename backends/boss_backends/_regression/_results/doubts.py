"""A fitted regression's own doubts."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from boss_asktell import BossSampler, Posterior
from boss_asktell._base.doubts import Doubt
from boss_asktell._base.threads import single_threaded

from .._columns.scope import Scope
from .._columns.spans import beyond
from .._fitting.plan import Plan
from .readouts import Node, coefficient_blocks

_FAR = 20.0  # below the top, where a doubtful evaluation earns a note and not a warning
_CONFLICT = 1e-3  # the prior's probability of so unlikely a value: 3.3 SDs of a normal
# Of a default prior's SD. Two terms that share one effect keep about 0.7; one row of data leaves
# 0.2.
_UNLEARNT = 0.45


def of_evaluations(sampler: BossSampler) -> dict[Doubt, bool]:
    """Each message once, and whether it came from anywhere near the mass."""
    values, depths = sampler._state.values, dict[str, list[float]]()
    for evaluation, depth in zip(
        sampler._state.evaluations, np.nanmax(values) - values, strict=True
    ):
        if evaluation.message:
            depths.setdefault(evaluation.message.partition("\n")[0], []).append(depth)
    found = {}
    for text, own in depths.items():
        depth = np.fmin.reduce(own)
        what = "failed" if np.isnan(depth) else f"warned, the highest {depth:.0f} below the top"
        found[Doubt("evaluations", f"{len(own)} of {len(values)} evaluations {what}: {text}")] = (
            not depth > _FAR
        )
    return found


def of_priors(plan: Plan, posterior: Posterior) -> Iterator[Doubt]:
    for own in (parameter for parameter in plan.parameters if parameter.is_stated):
        median = float(posterior.marginal(own.name).quantile(0.5))
        if own.surprise(median) < _CONFLICT:
            finding = (
                f"The data conflict with the prior of {{about}}: they put it near {median:.6g}, "
                "where "
                f"the prior has under {_CONFLICT:.1%} of its mass."
            )
            yield Doubt("conflict", finding, "Check the prior's units, or widen it.", [own.name])


@single_threaded
def of_coefficients(plan: Plan, nodes: Sequence[Node], known: Sequence[Doubt]) -> list[Doubt]:
    """Those whose posterior is nearly as wide as their default prior, at several alphas."""
    fixed, totals = plan.fixed, np.cumsum([node.weight for node in nodes])
    if any(doubt.kind == "separated" for doubt in known):  # which says as much
        return []
    named = {name for doubt in known if doubt.kind == "prior only" for name in doubt.about}
    suspect = np.array(
        [fixed.is_default[j] and fixed.labels[j] not in named for j in fixed.shown], dtype=bool
    )
    for i in np.unique(np.searchsorted(totals, totals[-1] * np.array([0.2, 0.5, 0.8]))):
        if not suspect.any():
            break
        node, weights = nodes[i], nodes[i].fit._nodes.weights
        prior = plan.coefficients(plan.scope(node.alpha))
        readout = node.fit._readout(1.0, coefficient_blocks(plan, node), np.zeros(len(suspect)))
        sds = next(readout.components(1.0 * (np.arange(len(weights)) == np.argmax(weights))))[3]
        suspect &= sds > _UNLEARNT * fixed.prior_sds(prior)[fixed.shown]
    if not suspect.any():
        return []
    finding = (
        "Only the prior informs {about}: the data cannot tell that from the other terms, or from 0."
    )
    names = [fixed.labels[j] for j in fixed.shown[suspect][:10]]
    return [Doubt("prior only", finding, "Leave it out, or state its prior.", names)]


def of_new_rows(plan: Plan, node: Node, rows: Scope) -> list[Doubt]:
    coding, scope = plan.fixed.coding, plan.scope(node.alpha, rows)
    if (
        scope.data is None
        or not (unknown := beyond(coding.columns(scope.data), coding.columns(scope))).any()
    ):
        return []
    finding = (
        f"No data inform the prediction at {unknown.sum():,} of the new rows, the first being row "
        f"{np.argmax(unknown)}: it is an empty cell, or breaks a tie between the data's columns. "
        "It "
        "rests on the prior, or on a coefficient that was left out."
    )
    return [Doubt("empty cell", finding, "Merge levels, or drop the interaction.")]
