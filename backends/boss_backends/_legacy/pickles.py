"""The migration of each class, for pickles of formats 1 to 3."""

from __future__ import annotations

from typing import Any

from .._regression._fitting.specification import Specification
from .._regression._results.result import RegressionFit
from ..lgm import Estimate, Fit
from . import fits, regressions


def migrated(cls: type, fields: dict[str, Any], version: int) -> dict[str, Any]:
    """The fields of a pickled object of that class."""
    if issubclass(cls, Specification):
        return (regressions.from_format_2 if version < 3 else regressions.from_format_3)(fields)
    if issubclass(cls, RegressionFit):
        return fits.of_regression(fields, version)
    if issubclass(cls, Fit):
        return fits.of_fit(fields, version)
    if issubclass(cls, Estimate):
        return fits.of_estimate(fields)
    return fields
