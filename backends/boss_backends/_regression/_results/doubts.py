"""A fitted regression's own doubts."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from boss_asktell import BossSampler, Posterior
from boss_asktell._base.doubts import Doubt, listening
from boss_asktell._base.threads import single_threaded
from boss_asktell._base.types import Array

from ...lgm import Fit
from ...lgm._algebra.layout import Hyperparameters
from .._columns.scope import Scope
from .._columns.spans import beyond, remainder, spans
from .._fitting.plan import Plan
from .._fitting.specification import Specification
from .._language.names import unused
from .._scan.stacking import Batch
from .._scan.waves import count_lobes
from .adequacy import of_bounds
from .readouts import Node

# Below the top, a density of 3e-7 of it, where a doubtful evaluation earns a note and no warning.
_FAR = 15.0
# Of a default prior's SD. Two terms that share one effect keep about 0.7; one row of data leaves
# 0.2.
_UNLEARNT = 0.45
_DRAWS = 1000
UNCHECKED = "unchecked"  # the kind of doubt that is only a note
_CLOSE, _NOTABLE = 0.1, 0.15  # of a covariate's range; and the share of the mass that earns a note


def of_evaluations(sampler: BossSampler) -> dict[Doubt, bool]:
    """Each message once, and whether it came from anywhere near the mass."""
    history, depths = sampler.history, dict[str, list[float]]()
    values, messages = (history[unused(name, sampler.names)] for name in ("logpost", "message"))
    for message, depth in zip(messages, np.nanmax(values) - values, strict=True):
        if message:
            depths.setdefault(message.partition("\n")[0], []).append(depth)
    found = {}
    for text, own in depths.items():
        depth = np.fmin.reduce(own)
        what = "failed" if np.isnan(depth) else f"warned, the highest {depth:.0f} below the top"
        found[Doubt("evaluations", f"{len(own)} of {len(values)} evaluations {what}: {text}")] = (
            not depth > _FAR
        )
    return found


def attempted(what: str, check: Callable[..., Iterable[Doubt]], *arguments: Any) -> list[Doubt]:
    """A check calls the user's functions and priors. What they raise must not lose the fit."""
    try:
        with listening(lambda _: None):
            return list(check(*arguments))
    except Exception as error:
        finding = f"The check of {what} could not be made ({type(error).__name__}: {error})."
        return [Doubt(UNCHECKED, finding)]


def of_alpha(model: Specification, posterior: Posterior, known: Sequence[Doubt]) -> list[Doubt]:
    """The user gave no guide, so its loss is a doubt only if the search cannot do without it."""
    plan, bounds = model._plan, attempted("alpha's bounds", of_bounds, model, posterior)
    unlimited = [
        f"the {'upper' if d.figures['side'] == 'above' else 'lower'} bound of {d.about[0]}"
        for d in bounds
        if d.about
    ]
    restated = ["dropped guide", *["cut"] * (posterior.diagnostics.bound in unlimited)]
    return [
        *(doubt for doubt in known if doubt.kind not in restated),
        *bounds,
        *attempted("alpha's priors against the data", _of_priors, plan, posterior),
        *attempted("the number of lobes", _of_lobes, plan, posterior),
        *attempted("whether parameters can trade places", _of_labels, plan, posterior),
    ]


def _of_lobes(plan: Plan, posterior: Posterior) -> Iterator[Doubt]:
    status = posterior.diagnostics
    if status.is_guided or not status.hiding_width:
        return
    visible_lobes = 20, 6  # to a search with no guide, in one dimension and above
    for name, count in count_lobes(plan).items():
        if count > visible_lobes[len(plan.parameters) > 1]:
            finding = (
                f"The posterior of {{about}} has about {count:,.0f} lobes between its bounds, and "
                "no scan of them holds for this model. The search may have missed the highest, "
                "even if "
                "it has converged."
            )
            mend = "Find the period with harmonics(...) as a fixed term; then narrow its bounds."
            yield Doubt("lobes", finding, mend, [name])


def _are_interchangeable(plan: Plan, alpha: Array, pair: list[int]) -> bool:
    """Whether swapping two parameters leaves the columns' span and the offset as they were."""
    swapped = alpha.copy()
    swapped[pair] = alpha[pair[::-1]]
    names = {plan.parameters[axis].name for axis in pair}
    others = [
        *(e for own in plan.formula.varied for e in own.terms.predictors),
        *plan.formula.special,
        *(e for g in plan.formula.grouped for e in g.expressions),
    ]
    if any(
        e.parameters & names for e in (*others, plan.formula.response) if e.function != "offset"
    ):
        return False
    one, other = plan.scope(alpha), plan.scope(swapped)
    is_same = np.allclose(plan.response.offset(one), plan.response.offset(other))
    return is_same and spans(plan.fixed.columns(one), plan.fixed.columns(other))


def _of_labels(plan: Plan, posterior: Posterior) -> Iterator[Doubt]:
    chained = {pair for chain in plan.order.chains for pair in itertools.permutations(chain, 2)}
    pairs = [
        pair
        for pair in itertools.combinations(range(len(plan.parameters)), 2)
        if pair not in chained
    ]
    pairs = [
        (i, j)
        for i, j in pairs
        if max(plan.parameters[k].bounds[0] for k in (i, j))
        < min(plan.parameters[k].bounds[1] for k in (i, j))
    ]
    if not pairs:
        return
    draws, switching = posterior.sample(_DRAWS, 0), set[int]()
    switched = 0.02  # of the mass, in the other order
    for i, j in pairs:
        gaps, swapped = draws[:, i] - draws[:, j], draws.copy()
        swapped[:, [i, j]] = draws[:, [j, i]]
        room = np.abs(gaps) * np.isfinite(plan.log_prior(swapped))  # the formula may end at a bound
        is_mixed = min(np.mean(gaps > 0), np.mean(gaps < 0)) > switched and room.any()
        if is_mixed and _are_interchangeable(plan, draws[np.argmax(room)], [i, j]):
            switching |= {i, j}
    if names := [plan.parameters[axis].name for axis in sorted(switching)]:
        finding = "{about} can trade places, and do, so each one's posterior is a blur of them all."
        yield Doubt("labels", finding, f"Pass ordered={names}.", names)


def of_close_kinks(plan: Plan, posterior: Posterior) -> Iterator[Doubt]:
    """Kinks that nearly meet can take any large and opposite slopes, which a wide prior rewards.

    The likelihood alone has no such reward: its weight lacks 1 / the volume of their columns.
    """
    hinges = [
        p[0].arguments for p in plan.formula.fixed if len(p) == 1 and p[0].function == "hinge"
    ]
    axes = [
        i
        for i, own in enumerate(plan.parameters)
        if any(a[1:] and a[1].variable == own.name for a in hinges)
    ]
    if len(axes) < 2 or plan.breaks:  # whose priors are not wide
        return
    draws = posterior.sample(_DRAWS, 0)
    extent = np.ptp(plan.central.numbers(hinges[0][0]))
    is_close = np.diff(np.sort(draws[:, axes])).min(axis=1) < _CLOSE * extent
    if (share := is_close.mean()) < _NOTABLE:
        return
    fixed, names = plan.fixed, [own.name for own in plan.parameters]
    basis = np.linalg.qr(
        fixed.columns(plan.central)[:, np.setdiff1d(fixed.shown, np.flatnonzero(fixed.moves))]
    ).Q
    moving = Batch.checked(
        lambda scope: fixed.coding.columns(scope, fixed.varying), plan.data, names, draws[:2]
    )
    pieces = np.array_split(draws, _DRAWS * plan.data.n_rows // 2**20 + 1)
    volumes = np.concatenate(
        [
            np.abs(np.diagonal(np.linalg.qr(remainder(basis, moving(p)), "r"), 0, 1, 2)).prod(
                axis=1
            )
            for p in pieces
            if len(p)
        ]
    )
    if share > 1.5 * (alone := volumes @ is_close / volumes.sum()):
        finding = (
            f"Kinks within {_CLOSE:.0%} of the data's range of each other hold {share:.0%} of the "
            f"mass, against {alone:.0%} by the likelihood alone: wide priors on the changes of "
            "slope favour them."
        )
        yield Doubt(
            "close kinks",
            finding,
            "State narrower priors, or keep them apart with ordered= and gap=.",
        )


def _of_priors(plan: Plan, posterior: Posterior) -> Iterator[Doubt]:
    conflict = 1e-3  # the prior's probability of so unlikely a value: 3.3 SDs of a normal
    for own in (parameter for parameter in plan.parameters if parameter.is_stated):
        median = float(posterior.marginal(own.name).quantile(0.5))
        if own.surprise(median) < conflict:
            finding = (
                f"The data conflict with the prior of {{about}}: they put it near {median:.6g}, "
                "where "
                f"the prior has under {conflict:.1%} of its mass."
            )
            yield Doubt("conflict", finding, "Check the prior's units, or widen it.", [own.name])


@single_threaded
def of_coefficients(
    plan: Plan, nodes: Sequence[Node], watched: Sequence[Array], known: Sequence[Doubt]
) -> list[Doubt]:
    """Those whose posterior is nearly as wide as their default prior, at several alphas.

    `watched` has the means and SDs of the coefficients at each node.
    """
    fixed, totals = plan.fixed, np.cumsum([node.weight for node in nodes])
    if any(doubt.kind == "separated" for doubt in known):  # which says as much
        return []
    named = {name for doubt in known if doubt.kind == "prior only" for name in doubt.about}
    suspect = np.array([fixed.labels[j] not in named for j in fixed.shown], dtype=bool)
    suspect &= (fixed.is_default & ~fixed.is_break)[fixed.shown]
    for i in np.unique(np.searchsorted(totals, totals[-1] * np.array([0.2, 0.5, 0.8]))):
        if not suspect.any():
            break
        prior = plan.coefficients(plan.scope(nodes[i].alpha))
        sds = watched[i][1, np.argmax(nodes[i].fits.weights), : len(suspect)]
        suspect &= sds > _UNLEARNT * fixed.prior_sds(prior)[fixed.shown]
    if not suspect.any():
        return []
    finding = (
        "Only the prior informs {about}: the data cannot tell that from the other terms, or from 0."
    )
    names = [fixed.labels[j] for j in fixed.shown[suspect][:10]]
    return [Doubt("prior only", finding, "Leave it out, or state its prior.", names)]


def of_terms(plan: Plan, fit: Fit) -> list[Doubt]:
    model, nodes = fit.model, fit._nodes
    own = Hyperparameters(model.likelihood, model.terms)
    centre, spread = nodes.weights @ nodes.theta, np.linalg.norm(nodes.roots[0], axis=1)
    return [
        doubt
        for e in plan.effects
        for doubt in e.doubts(
            model.terms[e.name], [own.values(e.name, centre + z * spread) for z in (-2, 2)]
        )
    ]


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
