"""Noise with heavy tails."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from ... import lgm
from .._priors import Scale
from .protocol import Data, Linear


class StudentTFamily(Linear):
    name, aliases = "student_t", ("t", "student")

    def priors(self, data: Data, scale: Scale) -> dict[str, tuple[str, Any]]:
        return super().priors(data, scale) | {"df": ("df", lgm.DegreesPrior())}

    def likelihood(self, data: Data, priors: Mapping[str, Any]) -> lgm.Likelihood:
        return lgm.StudentT(**data, **priors)
