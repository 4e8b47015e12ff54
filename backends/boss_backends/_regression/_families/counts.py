"""Counts, with a log link."""

from __future__ import annotations

from typing import Any

from ... import lgm
from ...lgm._priors import ANY_PROPORTION
from .._priors import Scale
from .protocol import Data, LogLinear


class PoissonFamily(LogLinear):
    name, kind = "poisson", lgm.Poisson


class NegativeBinomialFamily(LogLinear):
    name, kind, spread = "negative_binomial", lgm.NegativeBinomial, "dispersion"


class ZeroInflatedPoissonFamily(LogLinear):
    name, kind = "zero_inflated_poisson", lgm.ZeroInflatedPoisson

    def priors(self, data: Data, scale: Scale) -> dict[str, tuple[str, Any]]:
        return {"zeros": ("zeros", ANY_PROPORTION)}
