"""A Dask cluster as a pool, which may start empty, grow and shrink. It is imported only if used."""

from __future__ import annotations

import contextlib
import logging
import math
import threading
import time
import uuid
from collections.abc import Iterator
from typing import Any

import distributed
from joblib.parallel import get_active_backend

from .._base.programs import Programs
from .evaluation import Copy, Evaluate, Job, Outcome, keeping_doubts, pack, timed_out
from .workers import Pool, Worker, collect

logger = logging.getLogger("boss_asktell")

_RECOUNT_SECONDS = 0.2


class _Installed(distributed.WorkerPlugin):
    """The function, sent once. The scheduler hands it to each worker, those to come included."""

    def __init__(self, packed: bytes) -> None:
        self.packed = packed
        self.running: set[Programs] = set()

    def setup(self, worker: Any) -> None:
        self._stack = contextlib.ExitStack()
        self._stack.enter_context(keeping_doubts())

    def teardown(self, worker: Any) -> None:
        for programs in list(self.running):
            programs.end()
        self._stack.close()


def evaluate_on_worker(run: str, number: int, job: Job, timeout: float | None) -> Outcome:
    """In the task's own thread, which stays taken until the function returns."""
    worker: Any = distributed.get_worker()
    installed, programs, overdue = worker.plugins[run], Programs(), threading.Event()
    copy = Copy(installed.packed)  # its own, as the function may not be safe in threads

    def give_up() -> None:
        overdue.set()
        programs.end()
        worker.log_event(run, number)

    timer = threading.Timer(timeout or 0, give_up)
    installed.running.add(programs)
    try:
        if timeout is not None:
            timer.start()
        with programs.watching():
            outcome = copy.attempt(job)
    finally:
        timer.cancel()
        installed.running.discard(programs)
    return timed_out(timeout) if overdue.is_set() else outcome


class _Cluster:
    def __init__(self, client: Any, n_jobs: int, timeout: float | None) -> None:
        self.client, self.n_jobs, self.timeout = client, n_jobs, timeout
        self.options = {"pure": False} | get_active_backend()[0].submit_kwargs
        if resources := self.options.get("resources"):  # Dask itself would wait for a holder of 0
            self.options["resources"] = {key: need for key, need in resources.items() if need}
        self.name = f"boss-asktell-{uuid.uuid4().hex}"
        self.futures: list[Any] = []
        self.overdue: set[int] = set()
        self._threads, self._counted = -1, -math.inf

    def _count(self) -> int:
        """The threads that may take these tasks."""
        allowed, needs = self.options.get("workers"), self.options.get("resources") or {}
        allowed = [allowed] if isinstance(allowed, str | int) else allowed
        if not (needs or allowed) or self.options.get("allow_other_workers"):
            return sum(self.client.nthreads().values())
        total = 0
        for address, worker in self.client.sync(self.client.scheduler.identity)["workers"].items():
            names = {address, address.partition("://")[2], worker["host"], worker["name"]}
            if not allowed or names & set(allowed):
                shares = (worker["resources"].get(key, 0) // need for key, need in needs.items())
                total += int(min([worker["nthreads"], *shares]))
        return total

    def _free_threads(self) -> int:
        if time.monotonic() > self._counted + _RECOUNT_SECONDS:
            free = max(
                self._count() - sum(not self.futures[i].done() for i in list(self.overdue)), 0
            )
            if not free and self._threads:
                logger.warning("Waiting for a Dask worker that is free")
            self._threads, self._counted = free, time.monotonic()
        return self._threads

    def size(self) -> int:
        if self.n_jobs > 0:
            return self.n_jobs
        threads, cluster = self._free_threads(), self.client.cluster
        # An adaptive cluster grows only while tasks wait. One known by its address alone may be so.
        waiting = int(cluster is None)
        adaptive = getattr(cluster, "_adaptive", None)
        if getattr(adaptive, "periodic_callback", None):
            waiting = (threads + 1) * (len(cluster.scheduler_info["workers"]) < adaptive.maximum)  # type: ignore[union-attr]
        return max(threads + waiting + 1 + self.n_jobs, 1)

    def is_stalled(self) -> bool:
        return not self._free_threads()

    def hire(self) -> Worker:
        return _Slot(self)


class _Slot:
    def __init__(self, cluster: _Cluster) -> None:
        self._cluster, self._number = cluster, -1

    def start(self, job: Job) -> None:
        cluster, self._number = self._cluster, -1
        number = len(cluster.futures)
        arguments = cluster.name, number, job, cluster.timeout
        cluster.futures.append(
            cluster.client.submit(evaluate_on_worker, *arguments, **cluster.options)
        )
        self._number = number

    def poll(self) -> Outcome | None:
        if self._number in self._cluster.overdue:
            return timed_out(self._cluster.timeout)
        return None if self._number < 0 else collect(self._cluster.futures[self._number])

    def close(self) -> None:
        """The cluster's own closing ends every task."""


@contextlib.contextmanager
def cluster_pool(
    client: Any, evaluate: Evaluate, n_jobs: int, timeout: float | None
) -> Iterator[Pool]:
    cluster = _Cluster(client, n_jobs, timeout)
    client.register_plugin(_Installed(pack(evaluate)), name=cluster.name)
    try:
        client.subscribe_topic(cluster.name, lambda event: cluster.overdue.add(event[1]))
        yield cluster
    finally:
        try:
            client.cancel(cluster.futures)
            client.unregister_worker_plugin(cluster.name)
            client.unsubscribe_topic(cluster.name)
        except Exception as error:  # which must not hide why the run ended
            logger.warning("Could not clear the run from the Dask cluster: %r", error)
