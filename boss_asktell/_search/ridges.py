"""Whether two places are joined by high ground. A GP strings false tops along a curved ridge."""

from __future__ import annotations

import numpy as np

from .._base.peaks import climb
from .._base.types import Array, LogDensity

_HALVINGS = 4  # of the way, so it has at most 16 straight legs
_ALONG = np.linspace(0, 1, 17)[1:-1, None]


def has_way(
    height: LogDensity, a: Array, b: Array, level: float, halvings: int = _HALVINGS
) -> bool:
    """Whether a path stays above the level. A leg that dips is bent uphill, across its middle."""
    if height(a + _ALONG * (b - a)).min() >= level:
        return True
    if not halvings:
        return False
    across = np.linalg.norm(b - a) * np.linalg.svd((b - a)[None])[2][1:]

    def placed(offsets: Array) -> Array:
        return np.asarray((a + b) / 2 + (offsets - 0.5) @ across).clip(0, 1)

    crest = climb(lambda offsets: height(placed(offsets)), np.full(len(across), 0.5), 0.1)
    bend = placed(crest.point)
    return crest.height >= level and all(
        has_way(height, *leg, level, halvings - 1) for leg in ((a, bend), (bend, b))
    )
