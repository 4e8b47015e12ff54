"""Yes or no, and successes out of trials."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

import numpy as np

from boss_asktell._base.types import Array

from ... import lgm
from ...lgm._checks import refuse
from ...lgm._likelihoods.links import LINKS
from .._columns.column import Column
from .._priors import Scale
from .protocol import Chance, Data, Left, Reader, numbers


def cbind(successes: Column, failures: Column) -> Data:
    y = numbers(successes, "successes")
    return {"y": y, "trials": y + numbers(failures, "failures")}


def trials(n: Column) -> Data:
    return {"trials": numbers(n, "trials")}


def weights(n: Column) -> Data:
    """As in R's glm, where the response is then a proportion."""
    return {"of": numbers(n, "weights")}


def _counted(data: Data) -> Data:
    """With a proportion turned into its count. Under trials(), only fractions mark one."""
    y, is_glm = data["y"], "of" in data
    if is_glm and "trials" in data:
        raise ValueError("it has its trials twice. For repeated rows, write freq(n).")
    n = data["of"] if is_glm else data.get("trials")
    if n is None or not (is_glm or ((y % 1 > 0).any() and (y <= 1).all())):
        return data
    rounding = 0.005  # of a proportion that is printed to two places
    is_off = (np.abs(y * n - np.round(y * n)) > rounding * n + 1e-9) | (y < 0) | (y > 1)
    mend = "A proportion must be a count over its trials; if it is measured, use family='beta'."
    refuse(is_off, y, "y", mend)
    return {"y": np.round(y * n), "trials": n}


class BinomialFamily(Chance):
    name, aliases = "binomial", ("bernoulli",)
    forms: ClassVar[Mapping[str, Reader]] = {"cbind": cbind}
    additions: ClassVar[Mapping[str, Reader]] = {"trials": trials, "weights": weights}

    @classmethod
    def claims(cls, left: Left) -> bool:
        is_binary = left.response is not None and (
            left.response.kind == "flag" or left.response.is_factor
        )
        return is_binary or "trials" in left.additions or super().claims(left)

    def scale(self, data: Data, offsets: Sequence[Array]) -> Scale:
        counts = self.observations(data, {})
        return self._scale_at((counts._totals.sum() + 0.5) / (counts._tried.sum() + 1), offsets)

    def working(self, data: Data) -> Array:
        counts = self.observations(data, {})
        return LINKS[self.link].of((counts.y + 0.5) / (counts.trials + 1))

    def likelihood(self, data: Data, priors: Mapping[str, Any]) -> lgm.Binomial:
        return lgm.Binomial(**_counted(data), link=self.link)

    def observed(self, likelihood: Any) -> Array:
        return np.asarray(likelihood.y / np.maximum(likelihood.trials, 1))

    def totals(self, likelihood: Any) -> Array:
        return np.asarray(likelihood.trials)
