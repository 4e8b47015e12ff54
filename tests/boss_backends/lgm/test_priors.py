"""The priors against their stated distributions."""

import numpy as np
import pytest
from scipy import integrate, stats

from boss_backends.lgm import (
    CorrelationPrior,
    InverseGamma,
    PCPrior,
    RangePrior,
)


@pytest.mark.parametrize(
    ("prior", "natural"),
    [
        (PCPrior(2, 0.1), stats.expon(scale=2 / np.log(10)).cdf),
        (InverseGamma(2, 3), lambda sd: stats.invgamma(2, scale=3).cdf(sd**2)),
        (RangePrior(7, 0.2), lambda r: 0.2 ** (7 / r)),
        (CorrelationPrior(2, 3), lambda rho: stats.beta(2, 3).cdf((1 + rho) / 2)),
    ],
)
def test_each_prior_is_the_stated_density(prior, natural):
    behind, here, ahead = map(prior._log_density, (0.299, 0.3, 0.301))
    assert prior._slopes(0.3) == pytest.approx(
        ((ahead - behind) / 2e-3, (ahead + behind - 2 * here) / 1e-6), rel=1e-4
    )
    assert prior._slopes(prior._mode())[0] == pytest.approx(0, abs=1e-12)
    mass = integrate.quad(lambda theta: np.exp(prior._log_density(theta)), -3, 0.5)[0]
    assert mass == pytest.approx(abs(natural(prior._natural(-3)) - natural(prior._natural(0.5))))
