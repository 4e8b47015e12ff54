"""Follow the user's `joblib.parallel_config`, for work that is all known in advance."""

from __future__ import annotations

import numbers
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


def requested_jobs(n_jobs: int | None) -> int:
    """As joblib reads it: -1 is all, and None is what `parallel_config` says, or its default."""
    if n_jobs is None:
        backend, configured = get_active_backend()
        return int(configured or backend.default_n_jobs)
    if isinstance(n_jobs, numbers.Integral) and n_jobs < 0:
        return int(n_jobs)
    return whole_number(n_jobs, "n_jobs, if not negative,")


def count_workers(n_jobs: int | None) -> int:
    """On this machine."""
    n = requested_jobs(n_jobs)
    return n if n > 0 else max(joblib.cpu_count() + 1 + n, 1)


def parallel_map(function: Callable[[Any], T], items: Sequence[Any], n_jobs: int | None) -> list[T]:
    workers = min(count_workers(n_jobs), len(items))
    if (client := dask_client()) is not None:
        options = {"pure": False} | get_active_backend()[0].submit_kwargs
        return list(client.gather(client.map(function, list(items), **options)))
    return list(joblib.Parallel(n_jobs=workers)(joblib.delayed(function)(item) for item in items))
