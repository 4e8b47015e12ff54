"""A latent Gaussian model."""

from __future__ import annotations

import attrs
import numpy as np

from boss_asktell._base.checks import one_of, whole_number
from boss_asktell._base.doubts import issue, texts
from boss_asktell._base.progress import counted
from boss_asktell._base.threads import single_threaded

from ._inference.curved import CentredEngine
from ._inference.gaussian import GaussianEngine
from ._inference.integration import integrate, starting_points
from ._inference.specification import ModelParts
from ._results.fit import Fit

DESIGNS = ("auto", "product", "ccd")
APPROXIMATIONS = ("auto", "laplace")


class LGM(ModelParts):
    """y ~ likelihood(eta), where eta = offset + the sum of the named terms.

    No intercept is added unasked.
    """

    def fit(self, k: int = 4, *, design: str = "auto", approximation: str = "auto") -> Fit:
        """Approximate the latent field, then use adaptive quadrature over the s hyperparameters.

        `approximation="laplace"` is the paper's Gaussian at the joint mode. "auto" corrects it for
        small groups and low counts; a likelihood of your own gets Laplace's either way.

        `design="product"` is Gauss-Hermite with k nodes an axis, k^s in all. "ccd" is a central
        composite design, whose size grows about as s^2. "auto" takes it where the product would
        be slow, unless its own nodes show that it is too coarse.
        A fit that should not be trusted warns, and lists the reasons in `Fit.warnings`.
        """
        fit = self._fit(
            whole_number(k, "k"),
            one_of(design, "design", DESIGNS),
            one_of(approximation, "approximation", APPROXIMATIONS),
        )
        issue(*fit._doubts)
        return fit

    @single_threaded
    def _fit(self, k: int, design: str, approximation: str, *, has_one_mode: bool = False) -> Fit:
        # Trial steps may overflow. They are rejected by their value, and a bad result is reported.
        with (
            np.errstate(over="ignore", invalid="ignore", divide="ignore"),
            counted("Fitting: {} values of the hyperparameters tried"),
        ):
            engine = self._engine(approximation, afresh=True)
            if has_one_mode and isinstance(engine, GaussianEngine):
                starts = [engine.least_squares_theta]
            else:
                starts = starting_points(engine, self.likelihood)
            if isinstance(engine, CentredEngine):
                # Only the first start: from little noise, a group might end on any mode.
                total, doubts, nodes = integrate(engine.for_evidence, starts[:1], k, design, "auto")
                # Results need the means, and the search found the modes.
                nodes = attrs.evolve(nodes, covariances=None)
            else:
                total, doubts, nodes = integrate(engine, starts, k, design, approximation)
            return Fit(self, total, texts(doubts), nodes, doubts)
