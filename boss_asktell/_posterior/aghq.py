"""The paper's adaptive Gauss-Hermite rule, through the logistic map from R^d to the cube."""

from __future__ import annotations

import numpy as np
from scipy import special

from .._base.gauss import gauss_hermite
from .._base.peaks import Peak, climb, differences
from .._base.types import Array, LogDensity


def adaptive_rule(log_density: LogDensity, peak: Peak, k: int) -> tuple[Array, Array]:
    """Points (k^d, d) in the cube, and the log of each one's share of the integral (k^d,)."""
    d = len(peak.point)
    max_nodes = 10**6
    if k**d > max_nodes or k > 200:
        raise ValueError(
            f"k={k} makes {k**d:,} AGHQ nodes in {d} dimensions. Lower k, or use the default "
            "method."
        )

    def transformed(z: Array) -> Array:
        log_jacobian = (special.log_expit(z) + special.log_expit(-z)).sum(axis=1)
        return np.asarray(log_density(special.expit(z)) + log_jacobian)

    margin = np.minimum(np.linalg.norm(peak.root, axis=1), 0.25)
    start = np.clip(peak.point, margin, 1 - margin)
    top = climb(
        lambda unit: transformed(special.logit(unit.clip(1e-15, 1 - 1e-15))),
        start,
        1e-12,
        peak.root,
    )
    centre = special.logit(top.point)
    steps = 0.02 * top.root / (top.point * (1 - top.point))[:, None]
    curvature = -differences(transformed, centre, steps)[1]
    if np.isnan(curvature).any() or np.linalg.eigvalsh(curvature).min() <= 0:
        raise ValueError(
            "method='aghq' needs a smooth peak, but the surrogate's is flat or borders on zero "
            "density. Use the default method."
        )
    # The nodes need the factor of the inverse Hessian.
    root = np.asarray(np.linalg.cholesky(steps @ np.linalg.inv(curvature) @ steps.T), dtype=float)
    nodes, log_weights = gauss_hermite(k, d)
    z = centre + nodes @ root.T
    return special.expit(z), transformed(z) + log_weights + np.log(root.diagonal()).sum()
