"""Follow the user's `joblib.parallel_config`, for work that is all known in advance."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import joblib
from joblib.parallel import get_active_backend

from .checks import whole_number
from .types import T


def dask_client() -> Any:
    """The client of joblib's Dask backend, if that is the active one.

    We submit to it ourselves. The backend never reports a task whose worker died, and hangs.
    """
    backend = get_active_backend()[0]
    return backend.client if type(backend).__name__ == "DaskDistributedBackend" else None


def count_workers(n_jobs: int | None) -> int:
    """As joblib reads it: -1 is all, and None is 1 unless `parallel_config` says otherwise."""
    if n_jobs is not None and not (isinstance(n_jobs, int) and n_jobs < 0):
        return whole_number(n_jobs, "n_jobs, if not negative,")
    backend, configured = get_active_backend()
    return max(int(backend.effective_n_jobs(n_jobs or configured or 1)), 1)


def parallel_map(function: Callable[[Any], T], items: Sequence[Any], n_jobs: int | None) -> list[T]:
    workers = min(count_workers(n_jobs), len(items))
    if (client := dask_client()) is not None:
        return list(client.gather([client.submit(function, item, pure=False) for item in items]))
    return list(joblib.Parallel(n_jobs=workers)(joblib.delayed(function)(item) for item in items))


# Process groups started by evaluations in this process, to be ended if the run is killed.
child_groups: set[int] = set()
