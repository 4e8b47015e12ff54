"""Whether the mass goes on beyond an open side of the window, and where to look for it."""

from __future__ import annotations

import attrs
import numpy as np

from .._base.cube import nearest_distance
from .._base.types import Array, Mask
from .._surrogate.ensemble import Ensemble
from .survey import Survey

_STRIP = 0.05  # of the window, whose mass is set beside that of the next strip in


@attrs.frozen(eq=False)
class Tail:
    axis: int
    side: int  # 0 or 1
    mass: float  # a guess at what lies beyond
    point: Array  # (d,), beyond the cube if the window should grow


def open_tails(ensemble: Ensemble, survey: Survey, sides: Mask, tolerance: float) -> list[Tail]:
    """Those that hold mass or have not been seen to fall, the heaviest first."""
    data, tails = ensemble.observations, []
    left_out = 1 / 25  # of the tolerance. At 0.05, it moves a 95% interval's end by under 0.1 SD.
    least_fall = 0.8  # from halfway out to the edge. 1 / x, which is improper, falls by log 2.
    for axis, side in np.argwhere(sides).tolist():
        inwards, strip = np.abs(survey.points[:, axis] - side), max(_STRIP, data.cell_widths[axis])
        outer = survey.masses * (inwards < strip)
        inner = survey.masses @ (inwards < 2 * strip) - outer.sum()
        ratio = min(outer.sum() / max(inner, 1e-300), 0.95)
        mass = outer.sum() * max(ratio / (1 - ratio), 1)  # as if it fell geometrically
        if mass > left_out * tolerance:
            point = outer @ survey.points / outer.sum()
            point[axis] = side + (2 * side - 1) * (2 if ratio > 0.75 else 0.5)
            tails.append(Tail(axis, side, mass, point))
            continue
        ray = np.tile(survey.peaks[0].point, (2, 1))
        ray[:, axis] = side, (side + ray[0, axis]) / 2
        (edge, halfway), sds = ensemble.predict(ray := data.snap(ray))
        unseen = nearest_distance(ray, data.visited) > 0.02
        blind = (
            not unseen[0] and nearest_distance(ray[:1], data.points)[0] > 0.02
        )  # it failed there
        if (
            halfway - edge - 2 * sds @ unseen < least_fall
            and ensemble.support.chance(ray)[0] > 0.5
            and not blind
        ):
            point = ray[np.argmax(unseen * (1 + sds))]
            point[axis] += (2 * side - 1) * 2 * (not unseen.any())
            tails.append(Tail(axis, side, mass, point))
    return sorted(tails, key=lambda tail: -tail.mass)
