"""Gaussian noise, whose SD may be known in whole or in part."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, ClassVar

from ... import lgm
from .._columns.column import Column
from .._priors import Scale
from .protocol import Data, Linear, Reader, numbers


def weights(w: Column) -> Data:
    return {"weights": numbers(w, "weights")}


def se(s: Column, sigma: bool = False) -> Data:
    if not isinstance(sigma, bool):
        raise ValueError("sigma must be True or False.")
    return {"errors" if sigma else "sd": numbers(s, "se")}


class GaussianFamily(Linear):
    name, aliases = "gaussian", ("normal",)
    additions: ClassVar[Mapping[str, Reader]] = {"weights": weights, "se": se}

    def priors(self, data: Data, scale: Scale) -> dict[str, tuple[str, Any]]:
        return {} if "sd" in data else super().priors(data, scale)

    def likelihood(self, data: Data, priors: Mapping[str, Any]) -> lgm.Likelihood:
        return (lgm.MeasuredGaussian if "errors" in data else lgm.Gaussian)(**data, **priors)
