"""Time and memory as a field's data and a sampler's history grow. Each row has a fresh process."""

from __future__ import annotations

import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

from common import ignore_doubts, peak_megabytes, print_header, print_row

# isort: split
import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from boss_asktell import BossSampler
from boss_backends.lgm import LGM, Fixed, Intercept, Matern, Mesh, Poisson, RangePrior
from boss_backends.lgm._bands import band_log_determinant


def field(n: int) -> list[object]:
    rng = np.random.default_rng(0)
    places, x = rng.uniform(0, 99, (n, 2)), rng.normal(size=n)
    y = rng.poisson(np.exp(0.3 * x + np.sin(places[:, 0] / 7) * np.cos(places[:, 1] / 5)))
    began = time.perf_counter()
    mesh = Mesh.lattice([[0, 0], [99, 99]], spacing=1, margin=0)
    terms = {"b": Intercept(), "x": Fixed(x), "u": Matern(places, mesh, range=RangePrior(20, 0.5))}
    fit = LGM(Poisson(y), terms).fit(3)
    fitted = time.perf_counter()
    assert fit.predictor().sd.shape == (n,)
    return [
        f"{n:,}",
        f"{fitted - began:.1f}",
        f"{time.perf_counter() - fitted:.1f}",
        f"{peak_megabytes():.0f}",
    ]


def factorisation(side: int) -> list[object]:
    stiffness = Mesh.lattice([[0, 0], [side - 1] * 2], spacing=1, margin=0)._finite_elements()[1]
    matrix, ones = sparse.csr_array(stiffness @ stiffness), np.ones(side**2)
    banded, shifted = (
        band_log_determinant(matrix),
        sparse.csc_array(matrix + sparse.diags_array(ones)),
    )
    cells: list[object] = [f"{side} x {side}"]
    for factorise in (
        lambda: banded(ones),
        lambda: splu(shifted, "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True}),
    ):
        began = time.perf_counter()
        for _ in range(3):
            factorise()
        cells.append(f"{(time.perf_counter() - began) / 3 * 1e3:.0f}")
    return cells


def history(n: int) -> list[object]:
    ignore_doubts()

    def logpost(a: np.ndarray) -> np.ndarray:
        return (2 * a - 4 * np.exp(a / 2)).sum(axis=-1)

    sampler, points = (
        BossSampler([(-5, 5)] * 3, seed=0),
        np.random.default_rng(0).uniform(-5, 5, (n, 3)),
    )
    sampler.tell(points, logpost(points))
    times = [time.perf_counter()]
    for steps in (1, 10):
        for _ in range(steps):
            alpha = sampler.ask()
            sampler.tell(alpha, logpost(alpha))
        times.append(time.perf_counter())
    sampler.surrogate()
    seconds = np.diff([*times, time.perf_counter()]) / [1, 10, 1]
    return [f"{n:,}", *(f"{s:.2f}" for s in seconds), f"{peak_megabytes():.0f}"]


if __name__ == "__main__":
    for function, sizes, header in (
        (
            field,
            (10_000, 100_000),
            ["rows on a 10,000-node field", "fit, s", "predictor SDs, s", "peak MB"],
        ),
        (factorisation, (100, 200), ["Matern lattice", "banded Cholesky, ms", "splu, ms"]),
        (
            history,
            (100, 1000),
            [
                "points told, 3 dimensions",
                "first ask, s",
                "ask and tell, s",
                "surrogate, s",
                "peak MB",
            ],
        ),
    ):
        print_header(header)
        for size in sizes:
            with ProcessPoolExecutor(1, get_context("spawn")) as pool:
                print_row(*pool.submit(function, size).result())
