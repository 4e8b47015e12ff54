"""Places where an evaluation can run. Each turns whatever happens into an `Outcome`."""

from __future__ import annotations

import contextlib
import os
import signal
import threading
import time
import traceback
import warnings
from collections.abc import Callable, Mapping
from concurrent.futures import Future
from typing import Any, Protocol

import attrs
import cloudpickle
import joblib
import numpy as np
from joblib.externals.loky import ProcessPoolExecutor
from joblib.parallel import get_active_backend

from .._base.checks import BossWarning, as_floats
from .._base.parallel import child_groups, dask_client
from .._base.threads import thread_limits
from .._base.types import Array
from .._history.telling import clean_extras
from .signals import Terminated

Evaluate = Callable[[Array], Any]

POLL_SECONDS = 0.005


@attrs.frozen
class Outcome:
    logpost: float | None
    message: str = ""
    extras: dict[str, Any] = attrs.field(factory=dict)


def _interpret(result: Any) -> Outcome:
    extras, message = {}, ""
    if isinstance(result, tuple) and len(result) == 2 and isinstance(result[1], Mapping):
        try:
            extras = clean_extras(result[1])
        except ValueError as error:  # no reason to lose the value
            message = f"The extras were dropped: {error}"
        result = result[0]
    value = as_floats(result, "evaluate's result")
    if value.size != 1:
        raise ValueError(
            f"evaluate must return one number, or (number, extras); got shape {value.shape}."
        )
    if not value.item() < np.inf:
        return Outcome(None, f"evaluate returned {value.item()}", extras)
    return Outcome(value.item(), message, extras)


def _describe(error: BaseException) -> str:
    headline = f"{type(error).__name__}: {error}".splitlines()[0]
    return f"{headline}\n{''.join(traceback.format_exception(error))}"


def attempt(evaluate: Evaluate, alpha: Array) -> Outcome:
    """Evaluate. Our own warnings go in the outcome, so that they stay with the point."""
    doubts: list[str] = []
    show = warnings.showwarning

    def keep_ours(message: Any, category: type[Warning], *where: Any, **options: Any) -> None:
        doubts.append(str(message)) if issubclass(category, BossWarning) else show(
            message, category, *where, **options
        )

    try:
        with contextlib.ExitStack() as stack:
            if threading.current_thread() is threading.main_thread():  # the filters are global
                stack.enter_context(warnings.catch_warnings())
                warnings.simplefilter("always", BossWarning)
                warnings.showwarning = keep_ours
            outcome = _interpret(evaluate(np.array(alpha)))
    except Terminated:
        raise
    except (Exception, SystemExit) as error:
        return Outcome(None, _describe(error))
    return attrs.evolve(outcome, message=" ".join([outcome.message, *doubts]).strip())


def _timed_out(timeout: float | None) -> Outcome:
    return Outcome(None, f"The evaluation timed out after {timeout:g} s.")


def _attempt_in_thread(evaluate: Evaluate, alpha: Array, timeout: float | None) -> Outcome:
    """A thread cannot be stopped, so on a time-out it is abandoned."""
    if timeout is None:
        return attempt(evaluate, alpha)
    try:
        return _in_thread(attempt, evaluate, alpha).result(timeout)
    except TimeoutError:
        return _timed_out(timeout)


def _in_thread(function: Callable[..., Outcome], *arguments: Any) -> Future[Outcome]:
    future: Future[Outcome] = Future()

    def work() -> None:
        try:
            future.set_result(function(*arguments))
        except BaseException as error:
            future.set_exception(error)

    threading.Thread(target=work, daemon=True).start()
    return future


def _collect(future: Any) -> Outcome | None:
    if not future.done():
        return None
    try:
        outcome: Outcome = future.result()
    except Exception as error:
        return Outcome(None, f"The worker died or could not start. {_describe(error)}")
    return outcome


class Worker(Protocol):
    def start(self, alpha: Array) -> None: ...

    def poll(self) -> Outcome | None:
        """The outcome of the last start, once there is one."""

    def close(self) -> None:
        """End whatever is running."""


class InProcess:
    """It evaluates when started, so that debuggers and `print` work as usual."""

    def __init__(self, evaluate: Evaluate) -> None:
        self._evaluate = evaluate
        self._outcome: Outcome | None = None

    def start(self, alpha: Array) -> None:
        self._outcome = None
        self._outcome = attempt(self._evaluate, alpha)

    def poll(self) -> Outcome | None:
        return self._outcome

    def close(self) -> None:
        self._outcome = None


class Submitted:
    """A thread, or a slot on a Dask cluster."""

    def __init__(self, submit: Callable[[Array], Any]) -> None:
        self._submit = submit
        self._future: Any = None

    def start(self, alpha: Array) -> None:
        self._future = None
        self._future = self._submit(alpha)

    def poll(self) -> Outcome | None:
        return None if self._future is None else _collect(self._future)

    def close(self) -> None:
        if self._future is not None and not isinstance(self._future, Future):
            self._future.cancel()


_installed: dict[str, Any] = {}


def _leave(*_: object) -> None:
    for group in list(child_groups):
        with contextlib.suppress(OSError):
            os.killpg(group, signal.SIGKILL)
    os._exit(1)


def _leave_with(parent: int) -> None:
    while os.getppid() == parent:
        time.sleep(0.2)
    _leave()


def _prepare_process(payload: bytes, parent: int) -> None:
    _installed["payload"] = payload
    signal.signal(signal.SIGINT, lambda *_: None)  # Ctrl-C is for the parent to handle
    if os.name == "posix":
        signal.signal(signal.SIGTERM, _leave)
        threading.Thread(target=_leave_with, args=(parent,), daemon=True).start()


def _load() -> None:
    if "evaluate" not in _installed:
        _installed["evaluate"] = cloudpickle.loads(_installed["payload"])


def _attempt_installed(alpha: Array) -> Outcome:
    _load()
    return attempt(_installed["evaluate"], alpha)


class Subprocess:
    """A loky process with an executor to itself, so that its death harms no other evaluation."""

    def __init__(self, payload: bytes, environment: dict[str, str], timeout: float | None) -> None:
        self._payload, self._environment, self._timeout = payload, environment, timeout
        self._executor: Any = None
        self._ready: Any = None
        self._future: Any = None
        self._began: float | None = None

    def start(self, alpha: Array) -> None:
        self._future = self._began = None
        if self._executor is not None:
            try:
                self._future = self._executor.submit(_attempt_installed, alpha)
                return
            except RuntimeError:  # it died, in the last evaluation or since
                self.close()
        self._executor = ProcessPoolExecutor(
            1,
            initializer=_prepare_process,
            initargs=(self._payload, os.getpid()),
            env=self._environment,
        )
        self._ready = self._executor.submit(_load)
        self._future = self._executor.submit(_attempt_installed, alpha)

    def poll(self) -> Outcome | None:
        if self._future is None:
            return None
        if (outcome := _collect(self._future)) is not None:
            if self._future.exception() is not None:
                self.close()
            return outcome
        if self._timeout is not None and self._ready.done():  # starting Python is not counted
            self._began = self._began or time.monotonic()
            if time.monotonic() - self._began > self._timeout:
                self.close()
                return _timed_out(self._timeout)
        return None

    def close(self) -> None:
        if self._executor is not None:
            self._executor.shutdown(wait=True, kill_workers=True)
            self._executor = self._future = None


def finish(worker: Worker, alpha: Array) -> Outcome:
    worker.start(alpha)
    while (outcome := worker.poll()) is None:
        time.sleep(POLL_SECONDS)
    return outcome


def _worker_threads(n_workers: int) -> dict[str, str]:
    """As in joblib: `inner_max_num_threads`, or the user's variables, or a share of the cores."""
    if chosen := getattr(get_active_backend()[0], "inner_max_num_threads", None):
        return thread_limits(chosen)
    share = thread_limits(max(joblib.cpu_count() // n_workers, 1))
    return {name: os.environ.get(name, value) for name, value in share.items()}


def make_workers(evaluate: Evaluate, n: int, timeout: float | None) -> list[Worker]:
    if (client := dask_client()) is not None:
        return [
            Submitted(
                lambda alpha: client.submit(
                    _attempt_in_thread, evaluate, alpha, timeout, pure=False
                )
            )
            for _ in range(n)
        ]
    backend = type(get_active_backend()[0]).__name__
    if timeout is None and (n == 1 or backend == "SequentialBackend"):
        return [InProcess(evaluate)]
    if backend == "ThreadingBackend":
        return [
            Submitted(lambda alpha: _in_thread(_attempt_in_thread, evaluate, alpha, timeout))
            for _ in range(n)
        ]
    if backend not in ("LokyBackend", "MultiprocessingBackend", "SequentialBackend"):
        raise ValueError(
            f"run works on joblib's loky, threading and dask backends, not {backend}. Use ask and "
            "tell with it."
        )
    try:
        payload = cloudpickle.dumps(evaluate)
    except Exception as error:
        raise TypeError(
            f"evaluate cannot be sent to a worker ({error}). Open files and connections inside it, "
            "or use n_jobs=1 without a timeout."
        ) from error
    return [Subprocess(payload, _worker_threads(n), timeout) for _ in range(n)]
