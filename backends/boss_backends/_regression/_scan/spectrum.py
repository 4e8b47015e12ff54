"""Sums of exp(i w x) over uneven x, at any w, for the price of one FFT.

The rows are spread onto an even grid by a B-spline, and the sums are read off the grid of
frequencies by another. Each blurs by a power of sinc, which is divided out beforehand.
"""

from __future__ import annotations

import functools
import math

import numpy as np
from scipy import fft, sparse

from boss_asktell._base.types import Array

# The aliases are 7 times as far as anything wanted, so the error is about 7^-12, or 10^-10.
_ORDER, _OVERSAMPLING = 12, 4


@functools.cache
def _pieces() -> Array:
    """(powers, taps): the B-spline's polynomial on each cell."""
    n = _ORDER - 1
    return np.array(
        [
            [
                math.comb(n, power)
                * sum(
                    (-1) ** k * math.comb(_ORDER, k) * (n - tap - k) ** (n - power)
                    for k in range(n - tap + 1)
                )
                / math.factorial(n)
                for tap in range(_ORDER)
            ]
            for power in range(_ORDER)
        ]
    )


def _taps(places: Array, width: int) -> sparse.csr_array:
    """(m, width): the spline centred on each place, round a circle."""
    cells, within = np.divmod(places, 1)
    columns = (cells.astype(np.intp)[:, None] + np.arange(1 - _ORDER // 2, _ORDER // 2 + 1)) % width
    weights = np.vander(within, _ORDER, increasing=True) @ _pieces()
    starts = _ORDER * np.arange(len(places) + 1)
    return sparse.csr_array((weights.ravel(), columns.ravel(), starts), (len(places), width))


def n_frequencies(highest: float) -> int:
    """That a spectrum keeps of each channel."""
    return int(_OVERSAMPLING * highest / (2 * np.pi)) + 2 * _ORDER


class Spectrum:
    """Of (n, q) channels at x in [-1/2, 1/2], for angular frequencies up to `highest`."""

    def __init__(self, x: Array, channels: Array, highest: float) -> None:
        self.highest, kept = highest, n_frequencies(highest)
        size = fft.next_fast_len(2 * _OVERSAMPLING * kept, real=True)
        spread = _taps(x / _OVERSAMPLING * size, size).T
        sharpened = channels / (np.sinc(x / _OVERSAMPLING) ** _ORDER)[:, None]
        half = np.array([fft.rfft(spread @ own)[:kept] for own in sharpened.T]).T.conj()
        half /= (np.sinc(np.arange(kept) / size) ** _ORDER)[:, None]
        self._table = np.ascontiguousarray(np.vstack([half, half[_ORDER:0:-1].conj()])).view(float)

    def __call__(self, frequencies: Array) -> Array:
        """(m, q), complex."""
        places = np.abs(frequencies) * _OVERSAMPLING / (2 * np.pi)
        sums = (_taps(places, len(self._table)) @ self._table).view(complex)
        return np.where(frequencies[:, None] < 0, sums.conj(), sums)
