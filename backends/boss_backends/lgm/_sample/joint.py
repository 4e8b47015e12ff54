"""The one weighted sample of alpha and theta that every summary, draw and prediction reads."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import attrs
import numpy as np

from boss_asktell._base.doubts import Doubt
from boss_asktell._base.types import Array
from boss_asktell._base.weights import resample

from ..._mixture import NormalMixture
from .fits import AlphaNode, ConditionalFits
from .hyperparameters import AIM, ThetaSample
from .weighting import matched

TOO_LARGE = 2 * AIM  # a Monte Carlo error that earns a warning


@attrs.frozen(eq=False)
class JointSample:
    """Weighted values of alpha, each with exact fits at some theta; and many draws of theta.

    The draws give the hyperparameters' summaries. The fits are weighted to have the same moments,
    and give those of everything else.
    """

    nodes: Sequence[AlphaNode]
    fits: Sequence[ConditionalFits]  # at each node
    watched: Sequence[Array]  # at each node, (2, fits, r): means and SDs of its watched values
    theta: ThetaSample | None  # None if every hyperparameter is fixed
    error: float = 0.0
    failed: float = 0.0  # the share of its draws at which the exact fit failed

    @property
    def doubts(self) -> tuple[Doubt, ...]:
        found = []
        if self.error > TOO_LARGE:
            finding = (
                f"The Monte Carlo error is large: an interval's end may be off by {self.error:.2f} "
                "SDs or more, which is more than the digits that are printed."
            )
            effort = int(np.clip(np.ceil((self.error / AIM) ** 2), 4, 64))
            mend = f"Call .refined(effort={effort}) on the result, which takes a larger sample."
            found.append(Doubt("monte carlo", finding, mend, figures={"error": self.error}))
        if self.failed > 0.02:  # less cannot move a 95% interval far
            finding = (
                f"The fit fails at {self.failed:.0%} of the hyperparameters' draws. Fits nearby "
                f"stand in for those."
            )
            found.append(Doubt("failed fits", finding, "Use firmer priors, or rescale the data."))
        if self.theta is not None and (names := self.theta.cut_short):
            finding = "The marginal of {about} is cut short: a tail could not be followed."
            found.append(Doubt("cut short", finding, "Use a firmer prior.", names))
        return tuple(found)

    def draws(
        self, n: int, rng: np.random.Generator
    ) -> Iterator[tuple[int, Array, Array, dict[str, Array]]]:
        """n in all. For each fit that is drawn k times: its node and its theta; the (k, s) draws of
        theta that go with it; and the (p, k) coefficients of each term.
        """
        owners = np.repeat(range(len(self.fits)), [len(own.weights) for own in self.fits])
        weights = np.concatenate(
            [a.weight * own.weights for a, own in zip(self.nodes, self.fits, strict=True)]
        )
        theta = np.concatenate([own.theta for own in self.fits])[
            chosen := resample(weights, n, rng)
        ]
        if self.theta is not None:
            drawn = self.theta.draws(n, rng)
            theta = drawn[matched(theta, drawn)]
        variances = None
        for i, start, count in zip(*np.unique(chosen, True, False, True), strict=True):
            fits, j = self.fits[k := owners[i]], i - np.searchsorted(owners, owners[i])
            engine = (model := self.nodes[k].model)._engine(fits.approximation)
            with np.errstate(over="ignore", invalid="ignore"):  # in trial steps, which are rejected
                at = engine.condition(fits.theta[j], fits.latent[j], variances)
            variances, latent = at.variances, at.draw(count, rng)
            coefficients = {name: latent[place] for name, place in engine.layout.slices.items()}
            for name, term in model.terms.items():
                if term._mean is not None:
                    coefficients[name] += term._mean[:, None]
            yield int(k), at.theta, theta[start : start + count], coefficients

    def latent_figures(self) -> Array:
        """(4, r): the watched values' means, SDs and intervals."""
        weights = [a.weight * own.weights for a, own in zip(self.nodes, self.fits, strict=True)]
        means = [own[0] for own in self.watched]
        sds = [own[1] for own in self.watched]
        mixture = NormalMixture(*map(np.concatenate, (weights, means, sds)))
        return np.array([mixture.mean, mixture.sd, *mixture.interval()])
