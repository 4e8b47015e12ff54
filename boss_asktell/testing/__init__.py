"""Test your own loop or backend. It needs the `testing` extra, which is Hypothesis."""

from ._backends import check_backend
from ._mixtures import KnownMixture
from ._posteriors import KnownPosterior, boxes, posteriors

__all__ = ["KnownMixture", "KnownPosterior", "boxes", "check_backend", "posteriors"]
