"""How many values of alpha to average over, and which.

An estimate is a mixture of normals, one at each node. Its tails are right if those overlap.
"""

from __future__ import annotations

import math

import numpy as np

from boss_asktell import Posterior, QuadratureRule
from boss_asktell._base.doubts import Doubt
from boss_asktell._base.types import Array, Indices

from ...lgm import Estimate

Size = int  # the Gauss nodes of a lone mode in one dimension
FEW, FINE = 8, 100
_MOST_GAUSS = 40
_SMOOTH = 1.0  # the variance between nodes, over that within them, up to which FEW will do
_UNEVEN, _SLIGHT = 2.0, 0.005  # a ratio of SDs; and the weight of a node that does not count
_DEGREE = 4  # of a rule above one dimension
_SPREAD = {FEW: (32, 48), FINE: (100, 200)}  # with FINE, an interval's end errs by about 0.1 SD


def choose_rule(posterior: Posterior, size: Size) -> tuple[QuadratureRule, bool, list[Doubt]]:
    """And whether no finer one is needed. No estimate is smooth in a whole number."""
    whole, is_line = posterior._box.integer, len(posterior.names) == 1
    if size < FINE and not whole.any():
        rule, doubts = posterior._rule(
            size if is_line else _DEGREE, "graded" if is_line else "moments"
        )
        return rule, False, list(doubts)
    rule = posterior._rule(_SPREAD[size][not is_line], "spread")[0]
    is_complete = whole.all() and np.exp(posterior.logpdf(rule.points)).sum() > 0.999
    return rule, bool(size == FINE or is_complete), []


def _is_uneven(sds: Array, owners: Indices, weights: Array) -> bool:
    """Whether an SD changes much with alpha, as where kinks meet."""
    shares = np.bincount(owners, weights)
    each = np.add.reduceat(weights[:, None] * sds, np.flatnonzero(np.diff(owners, prepend=-1)))
    shares = shares[np.unique(owners)]
    own = (each / np.maximum(shares, 1e-300)[:, None])[shares > _SLIGHT]
    return bool((own.max(axis=0) > _UNEVEN * own.min(axis=0)).any())


def size_for(posterior: Posterior, points: Array, estimate: Estimate) -> Size:
    """Judged in the heaviest mode. Gauss nodes lie apart as 1 / the root of their number."""
    is_graded = len(posterior.names) == 1 and not posterior._box.integer.any()
    own = posterior._in_heaviest_mode(points) if is_graded else np.ones(len(points), dtype=bool)
    mixture, owners = estimate._mixture, estimate._owners
    weights = mixture.weights * own[owners] / (mixture.weights @ own[owners])
    between = weights @ (mixture.means - weights @ mixture.means) ** 2
    ratio = np.max(between / (weights @ mixture.sds**2 + 1e-300)) / _SMOOTH
    if not is_graded and _is_uneven(mixture.sds, owners, weights):
        return FINE
    if ratio <= 1:
        return FEW
    return size if is_graded and (size := math.ceil(FEW * ratio)) <= _MOST_GAUSS else FINE
