"""Integrate alpha out of any fitter's results (section 3.4 of the paper)."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from boss_asktell import QuadratureRule
from boss_asktell._base.checks import as_floats, whole_number
from boss_asktell._base.doubts import Doubt, issue
from boss_asktell._base.labels import row_labels, warn_if_unaligned
from boss_asktell._base.parallel import parallel_map
from boss_asktell._base.types import Array, Seed, T
from boss_asktell._base.weights import resample

from ._mixture import NormalMixture, coarse_rule


def at_nodes(rule: QuadratureRule, function: Callable[[Array], T], n_jobs: int | None) -> list[T]:
    if not isinstance(rule, QuadratureRule):
        raise TypeError(
            "rule must come from sampler.quadrature_points(k), or be a QuadratureRule(points, "
            "weights)."
        )

    def evaluate(alpha: Array) -> T:
        try:
            return function(np.array(alpha))
        except Exception as error:
            error.add_note(f"This was at the quadrature node alpha = {alpha.tolist()}.")
            raise

    return parallel_map(evaluate, list(rule.points), n_jobs)


def _finite(value: Any, name: str, alpha: Array) -> Array:
    values = as_floats(value, name)
    if not np.isfinite(values).all():
        raise ValueError(
            f"{name} is not finite at alpha = {alpha.tolist()}. Mend that fit; no node can be left "
            "out."
        )
    return values


def _same_shape(shapes: list[tuple[int, ...]], name: str) -> None:
    if len(set(shapes)) > 1:
        raise ValueError(
            f"{name} must describe the same quantities at every alpha, but has shapes "
            f"{sorted(set(shapes))}. Return function values on one grid, not coefficients of a "
            "basis that changes."
        )


def _is_continuous(rule: QuadratureRule) -> bool:
    """Nodes at whole numbers may be all that there are, and then lumps are the truth."""
    return bool((rule.points % 1).any())


def _doubt_the_rule(rule: QuadratureRule, results: list[Array], mixed: Array) -> list[Doubt]:
    means, sds = (np.array([f(own, axis=0) for own in results]) for f in (np.mean, np.std))
    ends = [(level, np.quantile(mixed, level, axis=0)) for level in (0.025, 0.975)]
    return [doubt for end in ends for doubt in coarse_rule(rule.weights, means, sds, *end)]


def average_summaries(
    rule: QuadratureRule,
    summarise: Callable[[Array], tuple[Any, Any]],
    *,
    n_jobs: int | None = None,
) -> NormalMixture:
    """Mix `summarise(alpha) -> (mean, sd)` over the rule's nodes; both are numbers or arrays.

    The mixture's mean and SD are exact. Its quantiles take each node's posterior to be Gaussian.
    """
    means, sds, labels = [], [], {}
    for alpha, result in zip(rule.points, at_nodes(rule, summarise, n_jobs), strict=True):
        if not isinstance(result, tuple | list) or len(result) != 2:
            raise ValueError(f"summarise must return a pair (mean, sd); got {result!r:.80}.")
        for part, values in zip(("mean", "sd"), result, strict=True):
            labels[f"summarise's {part} at {alpha.tolist()}"] = row_labels(values)
        means.append(_finite(result[0], "summarise's mean", alpha))
        sds.append(_finite(result[1], "summarise's sd", alpha))
        if (sds[-1] < 0).any():
            raise ValueError(
                f"summarise's sd is negative at alpha = {alpha.tolist()}. Return (mean, sd) in "
                "that order."
            )
    _same_shape([values.shape for values in means + sds], "summarise")
    warn_if_unaligned(labels)
    return NormalMixture(
        rule.weights, np.array(means), np.array(sds), is_of_rule=_is_continuous(rule)
    )


def average_draws(
    rule: QuadratureRule,
    draw: Callable[[Array], Any],
    n: int = 1000,
    *,
    seed: Seed = None,
    n_jobs: int | None = None,
) -> Any:
    """n equally weighted draws from the mixture of `draw(alpha)` over the rule's nodes.

    `draw` returns an array whose first axis runs over draws, or a mapping of such arrays; so does
    this. A node's draws are repeated only if it has fewer than its share of n.
    """
    rng, n = np.random.default_rng(seed), whole_number(n, "n")
    results = at_nodes(rule, draw, n_jobs)
    named = isinstance(results[0], Mapping)
    counts = np.bincount(resample(rule.weights, n, rng), minlength=len(results))
    warn_if_unaligned(
        {
            f"the columns of draw's result at {alpha.tolist()}": np.asarray(result.columns)
            for alpha, result in zip(rule.points, results, strict=True)
            if hasattr(result, "columns")
        }
    )
    parts: dict[Any, list[Array]] = {}
    wholes: dict[Any, list[Array]] = {}
    for alpha, result, count in zip(rule.points, results, counts, strict=True):
        arrays = {
            key: _finite(v, "draw's result", alpha)
            for key, v in (result if named else {None: result}).items()
        }
        lengths = {len(values) if values.ndim else 0 for values in arrays.values()}
        if len(lengths) != 1 or 0 in lengths or (parts and set(arrays) != set(parts)):
            raise ValueError(
                "draw must return the same names at every alpha, with equally many draws on the "
                "first axis."
            )
        chosen = np.resize(rng.permutation(lengths.pop()), count)
        for key, values in arrays.items():
            parts.setdefault(key, []).append(values[chosen])
            wholes.setdefault(key, []).append(values)
    for pieces in parts.values():
        _same_shape([piece.shape[1:] for piece in pieces], "draw")
    order = rng.permutation(n)
    mixed = {key: np.concatenate(pieces)[order] for key, pieces in parts.items()}
    if _is_continuous(rule):
        issue(*[d for key in mixed for d in _doubt_the_rule(rule, wholes[key], mixed[key])][:1])
    return mixed if named else mixed[None]
