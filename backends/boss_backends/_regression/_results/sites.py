"""What each row says of its own predictor, as a Gaussian; and the predictor without that."""

from __future__ import annotations

from typing import Any

import attrs
import numpy as np

from boss_asktell._base.types import Array, Indices

from ...lgm import Fit
from ...lgm._checks import to_dense
from ...lgm._inference.curved import CurvedEngine
from ...lgm._inference.protocol import Conditional
from ...lgm._inference.specification import ModelParts
from ...lgm._sample.fits import rows_in
from ...lgm._terms.protocol import prior_mean

_LONGEST_RUN = 32  # rows of a series that are left out together


@attrs.frozen(eq=False)
class Sites:
    """Laplace's approximation at one theta. Each array has a value for each row."""

    likelihood: Any
    values: dict[str, float]  # of the likelihood's hyperparameters
    design: Any
    at: Conditional
    predictor: Array
    slopes: Array  # of the log likelihood
    precisions: Array  # minus its second derivatives

    @classmethod
    def of(cls, model: ModelParts, theta: Array, start: Array) -> Sites:
        engine, likelihood = model._engine("laplace"), model.likelihood
        with np.errstate(over="ignore", invalid="ignore"):  # in trial steps, which are rejected
            at = engine.condition(theta, start)
        if isinstance(engine, CurvedEngine):
            by_row, design, *rest = engine.linearised(at)
            return cls(likelihood, by_row, design, at, *rest)
        designs = {name: term._design() for name, term in model.terms.items()}
        design = rows_in(engine.layout, designs, likelihood.n_rows)
        eta = model.offset + prior_mean(model.terms, designs) + design @ at.mode
        values = engine.layout.hyperparameters.values(None, theta)
        slopes, curvature = likelihood.derivatives(eta, **values)
        if np.ndim(precisions := getattr(curvature, "expected", curvature)) != 1:
            precisions = (curvature @ np.eye(len(eta))).diagonal()
        return cls(likelihood, values, design, at, eta, slopes, np.asarray(precisions))

    @classmethod
    def of_fit(cls, fit: Fit) -> Sites:
        best = np.argmax(fit._nodes.weights)
        return cls.of(fit.model, fit._nodes.theta[best], fit._nodes.latent[best])

    @property
    def variances(self) -> Array:
        """Of the predictors."""
        return np.maximum(self.at.factor.variances(self.design), 0)

    @property
    def _of_one(self) -> tuple[Array, Array]:
        """The slope and the precision of one observation, where a row stands for several."""
        times = np.maximum(self.likelihood._times, 1)
        return self.slopes / times, self.precisions / times

    def given_the_others(self) -> tuple[Array, Array]:
        """The mean and variance of each predictor, with one observation of that row left out."""
        (slopes, precisions), variances = self._of_one, self.variances
        without = variances / np.maximum(1 - variances * precisions, 1e-12)
        return self.predictor - without * slopes, without

    def given_the_earlier(self, order: Indices) -> tuple[Array, Array]:
        """Likewise, with the next rows in that order left out too, to the end of a run of them."""
        n, (slopes, precisions) = len(order), self._of_one
        length = int(np.clip(n // 3, 1, _LONGEST_RUN))
        found = np.empty((2, n))
        together = length * max(2**22 // (length * len(self.at.mode)), 1)
        for start in range(0, n, together):
            some = order[start : start + together]
            design = to_dense(self.design[some])
            solved = self.at.factor.solve(design.T)
            for first in range(0, len(some), length):
                rows = some[run := slice(first, first + length)]
                covariance: Any = design[run] @ solved[:, run]
                w = precisions[rows]
                covariance = np.linalg.solve(np.eye(len(rows)) - covariance * w, covariance)
                shifts = -covariance @ slopes[rows]  # of the means, from the fit's
                for j, row in enumerate(rows):
                    found[:, row] = self.predictor[row] + shifts[j], max(covariance[j, j], 0)
                    gain = covariance[j] / max(1 + w[j] * covariance[j, j], 1e-6)
                    shifts = shifts + gain * (slopes[row] - w[j] * shifts[j])
                    covariance = covariance - w[j] * np.outer(gain, covariance[j])
        return found[0], found[1]
