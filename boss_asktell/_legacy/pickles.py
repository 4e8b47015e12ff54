"""Pickled results of formats 1 to 3."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._base.logspline import smoothed
from .._base.marginal import Marginal


def migrated(cls: type, fields: dict[str, Any], version: int) -> dict[str, Any]:
    """The fields of a pickled object of that class."""
    return _of_marginal(dict(fields)) if issubclass(cls, Marginal) else fields


def _of_marginal(fields: dict[str, Any]) -> dict[str, Any]:
    """One from a sample had the sample's own masses, and beside them a smoothed density."""
    edges, masses, density = fields["_edges"], fields["_masses"], fields.pop("_density", None)
    if density is not None and not np.allclose(density * np.diff(edges), masses, atol=1e-6):
        places = np.interp(np.arange(0.5, 16 * len(masses)) / 16, np.arange(len(edges)), edges)
        fields["_edges"], fields["_masses"] = smoothed(places, np.repeat(masses, 16))
    return fields
