"""How many threads the numerical libraries may use."""

from __future__ import annotations

import functools
import threading
from collections.abc import Callable

from threadpoolctl import ThreadpoolController

from .types import P, T


@functools.cache
def _thread_pools() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  (its BLAS must be loaded to be found)

    return ThreadpoolController().select(user_api="blas")


# The limit is the whole process's. Were two threads to set it, the second would restore the first's
# 1; and threadpoolctl lets only the thread that set a limit lift it.
_owner = threading.Lock()


def single_threaded(function: Callable[P, T]) -> Callable[P, T]:
    """Run on one BLAS thread.

    Our matrices are small, so threads only compete with the workers, and their number would
    change the rounding, and with it the asks of a resumed run.
    """

    @functools.wraps(function)
    def limited(*args: P.args, **kwargs: P.kwargs) -> T:
        if not _owner.acquire(blocking=False):
            return function(*args, **kwargs)
        try:
            with _thread_pools().limit(limits=1):
                return function(*args, **kwargs)
        finally:
            _owner.release()

    return limited


def thread_limits(n: int) -> dict[str, str]:
    libraries = (
        "OMP_NUM",
        "OPENBLAS_NUM",
        "MKL_NUM",
        "BLIS_NUM",
        "VECLIB_MAXIMUM",
        "NUMBA_NUM",
        "NUMEXPR_NUM",
    )
    return {f"{library}_THREADS": str(n) for library in libraries}
