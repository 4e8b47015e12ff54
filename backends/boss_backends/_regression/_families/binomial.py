"""Yes or no, and successes out of trials."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

import numpy as np
from scipy import special

from boss_asktell._base.types import Array

from ... import lgm
from .._columns.column import Column
from .._priors import Scale
from .protocol import Data, Family, Left, Reader, numbers


def cbind(successes: Column, failures: Column) -> Data:
    y = numbers(successes, "successes")
    return {"y": y, "trials": y + numbers(failures, "failures")}


def trials(n: Column) -> Data:
    return {"trials": numbers(n, "trials")}


class Binomial(Family):
    name, aliases = "binomial", ("bernoulli",)
    forms: ClassVar[Mapping[str, Reader]] = {"cbind": cbind}
    additions: ClassVar[Mapping[str, Reader]] = {"trials": trials}

    @classmethod
    def claims(cls, left: Left) -> bool:
        is_binary = left.response is not None and (
            left.response.kind == "flag" or left.response.is_factor
        )
        return is_binary or "trials" in left.additions or super().claims(left)

    def scale(self, data: Data, offsets: Sequence[Array]) -> Scale:
        tried = self.likelihood(data, {}).trials.sum()
        odds = special.logit((data["y"].sum() + 0.5) / (tried + 1))
        return Scale(float(odds - np.median([offset.mean() for offset in offsets])))

    def likelihood(self, data: Data, priors: Mapping[str, Any]) -> lgm.Binomial:
        return lgm.Binomial(**data)

    def observed(self, likelihood: Any) -> Array:
        return np.asarray(likelihood.y / np.maximum(likelihood.trials, 1))

    def totals(self, likelihood: Any) -> Array:
        return np.asarray(likelihood.trials)
