"""Places on this machine where an evaluation can run."""

from __future__ import annotations

import contextlib
import functools
import multiprocessing
import os
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from typing import Any, Protocol

import cloudpickle
import joblib
from joblib.externals.loky import ProcessPoolExecutor, process_executor
from joblib.parallel import get_active_backend

from .._base.doubts import Doubt, issue
from .._base.programs import Programs
from .._base.threads import thread_limits
from .evaluation import (
    Copy,
    Evaluate,
    Job,
    Outcome,
    attempt,
    describe,
    keeping_doubts,
    pack,
    timed_out,
)

POLL_SECONDS = 0.005


class Worker(Protocol):
    def start(self, job: Job) -> None: ...

    def poll(self) -> Outcome | None:
        """The outcome of the last start, once there is one."""

    def close(self) -> None:
        """End whatever is running."""


class Pool(Protocol):
    def hire(self) -> Worker: ...

    def size(self) -> int:
        """How many evaluations to have out now: at least 1."""

    def is_stalled(self) -> bool:
        """Whether none of those can be running."""


def collect(future: Any) -> Outcome | None:
    if future is None or not future.done():
        return None
    try:
        outcome: Outcome = future.result()
    except Exception as error:
        return Outcome(None, f"The worker died or could not start. {describe(error)}")
    return outcome


class InProcess:
    """It evaluates when started, so that debuggers and `print` work as usual."""

    def __init__(self, evaluate: Evaluate) -> None:
        self._evaluate = evaluate
        self._outcome: Outcome | None = None

    def start(self, job: Job) -> None:
        self._outcome = None
        with keeping_doubts():
            self._outcome = attempt(self._evaluate, job)

    def poll(self) -> Outcome | None:
        return self._outcome

    def close(self) -> None:
        self._outcome = None


class InThread:
    """A thread cannot be stopped, so on a time-out its programs are ended and it is abandoned."""

    def __init__(self, evaluate: Evaluate, timeout: float | None) -> None:
        self._evaluate, self._timeout = evaluate, timeout
        self._future: Future[Outcome] | None = None
        self._programs, self._began = Programs(), 0.0

    def start(self, job: Job) -> None:
        future, programs = Future[Outcome](), Programs()
        self._future, self._programs, self._began = future, programs, time.monotonic()

        def work() -> None:
            try:
                with programs.watching():
                    future.set_result(attempt(self._evaluate, job))
            except BaseException as error:
                future.set_exception(error)

        threading.Thread(target=work, daemon=True).start()

    def poll(self) -> Outcome | None:
        outcome = collect(self._future)
        if outcome is None and self._timeout and time.monotonic() - self._began > self._timeout:
            self.close()
            return timed_out(self._timeout)
        return outcome

    def close(self) -> None:
        self._programs.end()


_installed: dict[str, Any] = {}


def _leave_with(parent: int) -> None:
    while os.getppid() == parent:
        time.sleep(0.2)
    os._exit(1)


def _prepare_process(packed: bytes, initializer: bytes | None, parent: int) -> None:
    _installed.update(packed=packed, initializer=initializer)
    process_executor._USE_PSUTIL = False  # or loky replaces a worker that grows, mid-run and unseen
    with contextlib.suppress(AttributeError):
        sys.stdout.reconfigure(line_buffering=True)  # type: ignore[union-attr]
    signal.signal(signal.SIGINT, lambda *_: None)  # Ctrl-C is for the parent to handle
    if os.name == "posix":
        threading.Thread(target=_leave_with, args=(parent,), daemon=True).start()


def _load() -> int:
    if "copy" not in _installed:
        if _installed["initializer"]:
            cloudpickle.loads(_installed["initializer"])()
        _installed["copy"] = Copy(_installed["packed"])
    return os.getpid()


def _attempt_installed(job: Job) -> Outcome:
    _load()
    with keeping_doubts():
        outcome: Outcome = _installed["copy"].attempt(job)
    return outcome


class Subprocess:
    """A loky process with an executor to itself, so that its death harms no other evaluation."""

    def __init__(
        self,
        packed: bytes,
        environment: dict[str, str],
        timeout: float | None,
        initializer: bytes | None = None,
    ) -> None:
        self._arguments = packed, initializer, os.getpid()
        self._environment, self._timeout = environment, timeout
        self._executor: Any = None
        self._ready: Any = None
        self._future: Any = None
        self._began: float | None = None

    def start(self, job: Job) -> None:
        self._future = self._began = None
        if self._executor is not None:
            try:
                self._future = self._executor.submit(_attempt_installed, job)
                return
            except RuntimeError:  # it died, in the last evaluation or since
                self.close()
        self._executor = ProcessPoolExecutor(
            1, initializer=_prepare_process, initargs=self._arguments, env=self._environment
        )
        self._ready = self._executor.submit(_load)
        self._future = self._executor.submit(_attempt_installed, job)

    def poll(self) -> Outcome | None:
        if self._future is None:
            return None
        if (outcome := collect(self._future)) is not None:
            if self._future.exception() is not None:
                self.close()
            return outcome
        if self._timeout is not None and self._ready.done():  # starting Python is not counted
            self._began = self._began or time.monotonic()
            if time.monotonic() - self._began > self._timeout:
                self.close()
                return timed_out(self._timeout)
        return None

    def close(self) -> None:
        executor, future, self._executor, self._future = self._executor, self._future, None, None
        if executor is None:
            return
        if future is None or not future.done() or future.exception() or self._ready.exception():
            executor.shutdown(wait=True, kill_workers=True)
            return
        (leaving := threading.Thread(target=executor.shutdown, daemon=True)).start()
        exit_seconds = 5.0  # for an idle worker to write out its buffers and leave
        leaving.join(exit_seconds)
        if leaving.is_alive():
            with contextlib.suppress(OSError):
                os.kill(self._ready.result(), getattr(signal, "SIGKILL", signal.SIGTERM))


def finish(worker: Worker, job: Job) -> Outcome:
    worker.start(job)
    while (outcome := worker.poll()) is None:
        time.sleep(POLL_SECONDS)
    return outcome


def worker_threads(n_workers: int) -> dict[str, str]:
    """As in joblib: `inner_max_num_threads`, or the user's variables, or a share of the cores."""
    if chosen := getattr(get_active_backend()[0], "inner_max_num_threads", None):
        return thread_limits(chosen)
    share = thread_limits(max(joblib.cpu_count() // n_workers, 1))
    return {name: os.environ.get(name, value) for name, value in share.items()}


class _Local:
    def __init__(self, hire: Callable[[], Worker], n: int) -> None:
        self._hire, self._n = hire, n
        self.hired: list[Worker] = []

    def hire(self) -> Worker:
        self.hired.append(self._hire())
        return self.hired[-1]

    def size(self) -> int:
        return self._n

    def is_stalled(self) -> bool:
        return False

    def close(self) -> None:
        """Together, as each process takes a while to leave."""
        closing = [threading.Thread(target=worker.close) for worker in self.hired]
        for thread in closing:
            thread.start()
        for thread in closing:
            thread.join()


@contextlib.contextmanager
def local_pool(evaluate: Evaluate, n: int, timeout: float | None) -> Iterator[Pool]:
    backend = get_active_backend()[0]
    kind = type(backend).__name__.removesuffix("Backend")
    if kind not in ("Loky", "Multiprocessing", "Sequential", "Threading") and (n > 1 or timeout):
        raise ValueError(
            f"run works on joblib's loky, threading and dask backends, not {kind}. "
            "Use ask and tell with it."
        )
    if kind != "Threading" and multiprocessing.current_process().daemon and (n > 1 or timeout):
        finding = (
            "A daemon process, such as a worker of multiprocessing.Pool, cannot start workers, so "
            "run evaluates here, one point at a time."
        )
        issue(Doubt("daemon", finding, "Use joblib for the outer loop."), stacklevel=5)
        kind, n = "Threading", 1
    with contextlib.ExitStack() as stack:
        if timeout is None and (n == 1 or kind == "Sequential"):
            pool = _Local(functools.partial(InProcess, evaluate), 1)
        elif kind == "Threading":
            stack.enter_context(keeping_doubts())
            pool = _Local(functools.partial(InThread, evaluate, timeout), n)
        else:
            options = getattr(backend, "backend_kwargs", {})
            if initializer := options.get("initializer"):
                initializer = cloudpickle.dumps(
                    functools.partial(initializer, *options.get("initargs", ()))
                )
            hire = functools.partial(
                Subprocess, pack(evaluate), worker_threads(n), timeout, initializer
            )
            pool = _Local(hire, n)
        stack.callback(pool.close)
        yield pool
