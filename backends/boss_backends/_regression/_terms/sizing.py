"""Where alpha plausibly lies, roughly and before any fit, so that its columns can be sized there.

A knot or a period moves a column whose size is known beforehand. A power or a rate changes that
size by any factor, so a size from alpha's prior would let bounds that hold no mass set the answer.
"""

from __future__ import annotations

import ast
from collections.abc import Callable

import numpy as np
from scipy import special

from boss_asktell._base.types import Array

from .._language.expression import Expression

_MOVING = ("hinge", "step", "harmonics", "plain harmonics", "sin", "cos", "lag", "sign")
_PIECEWISE = ("I", "abs", "pmax", "pmin", "maximum", "minimum", "ifelse", "where", "as.numeric")
_PLAUSIBLE = 3.0  # below the best log likelihood: about 2.5 SDs


def is_curved(e: Expression) -> bool:
    """Whether alpha does more to it than move a knot or a wave."""
    tree = e.tree
    if not e.parameters or e.variable or isinstance(tree, ast.Compare):
        return False
    if isinstance(tree, ast.Call):
        name = e.function or getattr(tree.func, "attr", None)
        if name not in _PIECEWISE:
            return name not in _MOVING
    if isinstance(tree, ast.BinOp) and isinstance(tree.op, ast.Pow | ast.Div):
        return bool(e.part(tree.right).parameters) or is_curved(e.part(tree.left))
    return any(is_curved(e.part(node)) for node in ast.iter_child_nodes(tree))


def plausible_levels(log_likelihood: Callable[[Array], float], dimension: int) -> Array:
    """(m, d) quantile levels of alpha's prior at which the fit is nearly the best; the best first.

    It is the cross-entropy method, on the logit scale, as bounds may be far too wide on one side.
    """
    rng, n, n_best = np.random.default_rng(0), 16 + 8 * dimension, 2 * dimension + 3
    even = (rng.permuted(np.tile(np.arange(n), (dimension, 1)), axis=1).T + 0.48) / n
    new = np.vstack([special.logit(even), 3 * special.logit(even[::2])])
    points, values = new[:0], np.empty(0)
    for _ in range(6 + 2 * dimension):
        found = np.nan_to_num([log_likelihood(x) for x in special.expit(new)], nan=-np.inf)
        order = np.argsort(-(values := np.append(values, found)), kind="stable")
        points, values = np.vstack([points, new])[order], values[order]
        if not values[2 * n_best] < values[0] - _PLAUSIBLE:
            break
        steps = rng.standard_normal((n, n_best - 1)) @ (points[1:n_best] - points[0])
        new = (points[0] + 1.3 * steps / np.sqrt(n_best - 1)).clip(-20, 20)
    return np.asarray(special.expit(points[values >= values[0] - _PLAUSIBLE][:40]))
