"""Arithmetic on a circle. A period of 0 means a straight line."""

from __future__ import annotations

from typing import Any

import numpy as np

from .types import Array


def wrapped(x: Any, low: Any, period: Any) -> Any:
    """Into [low, low + period). What is already there keeps every bit."""
    if not np.any(period):
        return x
    with np.errstate(invalid="ignore", divide="ignore"):
        turned = x - np.floor((x - low) / period) * period
        turned = np.where((turned < low) | (turned >= low + period), low, turned)  # by rounding
    return np.where(np.asarray(period) > 0, turned, x)[()]


def circular_mean(x: Array, weights: Array, period: float) -> float:
    """Between -period / 2 and period / 2."""
    return float(np.angle(weights @ np.exp(2j * np.pi * x / period)) * period / (2 * np.pi))
