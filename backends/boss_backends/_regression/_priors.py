"""Every default prior, and the user's replacements.

All scale with `spread`: the response's SD if the link is the identity, and otherwise 1. So new
units change nothing but the units. A size that depends on alpha is taken once: rescaling a column
at each alpha would multiply alpha's posterior by its size.
"""

from __future__ import annotations

import copy
from collections.abc import Iterable, Mapping
from typing import Any

import attrs
import numpy as np

from boss_asktell._base.derived import nearest

from ..lgm import RangePrior
from ..lgm._priors import Prior, default_sd
from ._language.names import name_key

HORIZON = 0.1  # of a smooth's range: its SD is that of a forecast so far ahead
_RANGE = 0.2  # of a field's extent: the median of its range
# The SD of a break's coefficient, for a column of size 1, in SDs of what the other terms leave.
# With 1, simulated series got too many breaks, and probabilities that were too modest.
_BREAK_WIDTH = 3.0
_LINKED_BREAK = 1.5  # its limit through a link: a step's SD is then a factor of 30
NOISE_BREAK_WIDTH = 1.0  # in log(sigma), where a step's SD is then a factor of 10
EVERY_COEFFICIENT = "coefficients"


@attrs.frozen
class Scale:
    """Of the predictor."""

    location: float = 0.0
    spread: float = 1.0
    width: float = 5.0  # spreads that a coefficient may move it by, per SD of its own column


def typical(sizes: Iterable[float]) -> float:
    """The median of those that are not 0, or 1."""
    return float(np.median([size for size in sizes if 0 < size < np.inf] or [1]))


def coefficient_sd(scale: Scale, *, has_level: bool = True) -> float:
    """For a column of size 1. With no intercept, the columns must supply the level too."""
    return scale.width * float(np.hypot(scale.spread, 0 if has_level else scale.location))


def break_sd(left: float, *, is_linked: bool) -> float:
    """Where the number of breaks is unknown. It is narrower, as a wide prior favours too few."""
    return min(_BREAK_WIDTH * left, _LINKED_BREAK if is_linked else np.inf)


def term_sd(scale: Scale, size: float = 1.0) -> Prior:
    """Exponential, with the median at which a column of that size explains the whole spread."""
    return default_sd(scale.spread / size)


def field_range(extent: float) -> Prior:
    return RangePrior(_RANGE * extent, 0.5)


def _shown(value: Any) -> str:
    return f"[{', '.join(map(_shown, value))}]" if np.ndim(value) else f"{value:.6g}"


def describe(prior: Any) -> str:
    if hasattr(prior, "dist") and hasattr(prior, "kwds"):
        parts = [
            *map(_shown, prior.args),
            *(f"{k}={_shown(v)}" for k, v in prior.kwds.items()),
        ]
        return f"{prior.dist.name}({', '.join(parts)})"
    if isinstance(prior, Prior):
        values = attrs.asdict(prior, filter=lambda field, v: field.init and v is not None)  # type: ignore[arg-type]
        return f"{type(prior).__name__}({', '.join(f'{v:.3g}' for v in values.values())})"
    if hasattr(prior, "numargs"):  # a table of values or a histogram, which has no parameters
        return type(prior).__name__
    return f"fixed at {prior:g}" if isinstance(prior, int | float) else " ".join(str(prior).split())


class Priors:
    """Those stated, by the names of the table's rows; and a record of each one used."""

    def __init__(self, stated: Mapping[str, Any], defaults: dict[str, Any] | None) -> None:
        """`defaults` keeps the first one offered for each row; it is None if they follow alpha."""
        self._defaults = defaults
        self._stated = {name_key(name): (name, prior) for name, prior in stated.items()}
        self._offered: dict[str, str] = {}
        self.used: dict[str, str] = {}
        self.owner = ""

    def of(self, parameter: str) -> Priors:
        """The same record, for the terms of a parameter that varies, whose name comes first."""
        view = copy.copy(self)
        view.owner = f"{parameter}: "
        return view

    def stated(self, *names: str) -> Any:
        """Under the first of these names that has one, or None."""
        names = tuple(self.owner + name for name in names)
        self._offered |= {name_key(name): name for name in names}
        return next(
            (self._stated[name_key(n)][1] for n in names if name_key(n) in self._stated), None
        )

    def note(self, name: str, text: str) -> None:
        self.used.setdefault(name, text)

    def choose(self, name: str, default: Any, remark: str = "") -> Any:
        stated, name = self.stated(name), self.owner + name
        if self._defaults is not None:
            default = self._defaults.setdefault(name, default)
        prior = default if stated is None else stated
        if name not in self.used:
            self.used[name] = describe(prior) + remark + ", stated" * (stated is not None)
        return prior

    def refuse_unknown(self) -> None:
        for key, (name, _) in self._stated.items():
            if key not in self._offered:
                raise ValueError(
                    f"priors names {name!r}, which is not in the model. "
                    f"{nearest(str(name), self._offered.values())} All are {list(self.used)[:30]}."
                )
