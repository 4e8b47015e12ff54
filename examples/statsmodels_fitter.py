"""Wrap a Python fitter: where did the Nile's flow drop, and by how much? (Cobb's data, 1978)"""

from typing import Any

import numpy as np
import statsmodels.api as sm
from numpy.typing import NDArray
from scipy.special import expit

from boss_asktell import BossSampler, run
from boss_asktell.testing import check_backend
from boss_backends import average_summaries

nile = sm.datasets.nile.load().data


def fit(alpha: NDArray[np.float64]) -> Any:
    return sm.OLS(nile.volume, sm.add_constant(expit(nile.year - alpha[0]))).fit()


def logpost(alpha: NDArray[np.float64]) -> float:
    """With flat priors on the coefficients and the log SD. The determinant depends on alpha."""
    result = fit(alpha)
    return (
        np.linalg.slogdet(result.normalized_cov_params)[1] - result.df_resid * np.log(result.ssr)
    ) / 2


def drop(alpha: NDArray[np.float64]) -> tuple[float, float]:
    result = fit(alpha)
    return -result.params.iloc[1], result.bse.iloc[1]


bounds = {"year": (1880, 1960)}
check_backend(logpost, bounds)
sampler = run(BossSampler(bounds, seed=0), logpost, budget=60)
print(sampler.surrogate().summary())
size = average_summaries(sampler.quadrature_points(4), drop)
print(f"The drop is {size.mean:.0f} ± {size.sd:.0f}, with the year averaged out")
