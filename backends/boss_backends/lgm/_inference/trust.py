"""Tests of the approximation to the latent vector, which need only the log likelihood."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from boss_asktell._base.doubts import Doubt
from boss_asktell._base.types import Array

from .._algebra.layout import Layout
from .._algebra.protocols import System, is_diagonal
from ..likelihood import Likelihood
from .protocol import Conditional


def separation_doubts(
    likelihood: Likelihood,
    layout: Layout,
    system: System,
    at: Conditional,
    log_likelihood: Callable[[Array], float],
) -> tuple[Doubt, ...]:
    """Follow the fit as its fixed priors widen, and see if the data ever object."""
    if not len(layout.fixed) or likelihood._noise_scale():  # noise about eta always objects
        return ()
    pull = np.zeros(layout.size)
    pull[layout.fixed] = (layout.base * at.mode)[layout.fixed]
    direction = at.factor.solve(pull)
    reach = np.abs(system.times(direction)).max()
    unbound = 0.2  # in a predictor. Separation gives about 1, and bounded coefficients 0.001.
    if reach < unbound:
        return ()
    far = 10.0  # in a predictor: odds or rates 20,000 times as large
    if not log_likelihood(at.mode + far / reach * direction) > log_likelihood(at.mode) - 0.5:
        return ()
    shares = (pull * direction)[layout.fixed]
    names = list(dict.fromkeys(map(layout.label, layout.fixed[shares > shares.max() / 50][:20])))
    finding = (
        "Only the prior bounds {about}: the data are separated, as when a level has no events. The "
        "sign is sound, but the size and the interval are not."
    )
    return (
        Doubt("separated", finding, "Give it a prior that you can defend, or merge levels.", names),
    )


def group_doubts(divergences: Array) -> tuple[Doubt, ...]:
    """From how far each group's effects are from Gaussian, where a small rule integrates them."""
    far = 0.1  # in nats, on average. Ten rows of a drug's concentration give 0.02.
    if divergences.mean() < far:
        return ()
    finding = (
        "The groups' effects are far from Gaussian, as with very few rows a group and a strong "
        "curve: the evidence and the estimates may be biased."
    )
    return (Doubt("approximation", finding, "Use fewer or firmer effects, or check against MCMC."),)


def sampling_doubts(
    layout: Layout,
    system: System,
    at: Conditional,
    curvature: Any,
    log_likelihood: Callable[[Array], float],
) -> tuple[Doubt, ...]:
    """Check the evidence by importance sampling. `curvature` is the W that was factorised.

    Many small errors make the log weights nearly Gaussian, so their mean and variance give the
    evidence long before the weights' own mean would.
    """
    log_weights = []
    pairs = 16  # of opposite draws: enough to tell an error of 0.3 from one of 1
    for draw in at.factor.draw(pairs, np.random.default_rng(0)).T:
        move, pull = system.times(draw), layout.times(at.precision, draw)
        bend = move @ (curvature * move if is_diagonal(curvature) else curvature @ move)
        sides = [log_likelihood(at.mode + s * draw) - s * at.mode @ pull for s in (1, -1)]
        log_weights.append(np.add(sides, bend / 2))
    claimed = at.log_joint - layout.hyperparameters.log_prior(at.theta)
    claimed += float(at.mode @ layout.times(at.precision, at.mode) + at.factor.log_det) / 2
    gaps = np.nan_to_num(np.array(log_weights) + at.precision.log_det / 2 - claimed, nan=-np.inf)
    deep = 8.0  # a draw with a lower log weight counts for nothing, however much lower
    gaps = np.maximum(gaps, np.median(gaps) - deep)
    spread = gaps.var() / 2
    noise = (gaps + (gaps - gaps.mean()) ** 2 / 2).mean(axis=1).std() / np.sqrt(pairs)
    wrong = 0.7  # in the log evidence
    shapeless = 2.0  # a divergence in nats, whatever the evidence's error
    if abs(gaps.mean() + spread) < wrong + noise and spread < shapeless:
        return ()
    finding = (
        "The latent field's posterior is far from the approximation, by a test with importance "
        "sampling: the evidence and the estimates may be biased."
    )
    mend = (
        "Use fewer or firmer effects, or check against MCMC. With approximation='laplace', try "
        "the default."
    )
    return (Doubt("approximation", finding, mend),)
