"""Things that turn alpha into a log posterior. Any callable from alpha to a float is one."""

from ._averaging import average_draws, average_summaries
from ._command import CommandBackend, CommandError
from ._laplace_backend import LaplaceBackend
from ._legacy import fits as _fits  # noqa: F401  (it supplies the modules that old pickles name)
from ._mixture import NormalMixture
from ._regression._breaks.finding import find_breaks
from ._regression._breaks.result import Breaks
from ._regression._results.comparison import compare
from ._regression._results.result import RegressionFit
from ._regression.model import Regression

__all__ = [
    "Breaks",
    "CommandBackend",
    "CommandError",
    "LaplaceBackend",
    "NormalMixture",
    "Regression",
    "RegressionFit",
    "average_draws",
    "average_summaries",
    "compare",
    "find_breaks",
]
