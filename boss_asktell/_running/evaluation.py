"""One evaluation, wherever it runs. Whatever happens becomes an `Outcome`."""

from __future__ import annotations

import contextlib
import inspect
import io
import pickle
import random
import traceback
import uuid
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextvars import ContextVar
from typing import Any

import attrs
import cloudpickle
import numpy as np

from .._base.checks import BossWarning, as_floats
from .._base.doubts import listening
from .._base.types import Array
from .._history.extras import clean_extras
from .._history.state import Gradient
from .._history.telling import read_gradients
from .signals import Terminated

Evaluate = Callable[..., Any]

_GENERATORS = np.random.Generator, np.random.RandomState, random.Random
_doubts: ContextVar[list[str] | None] = ContextVar("doubts", default=None)


@attrs.frozen(eq=False)
class Job:
    alpha: Array
    seed: np.random.SeedSequence  # of its own random numbers
    is_noisy: bool = False
    gradient_in: tuple[str, ...] = ()  # the parameters' names, if a gradient is to come


@attrs.frozen
class Outcome:
    logpost: float | None
    message: str = ""
    extras: dict[str, Any] = attrs.field(factory=dict)
    used_copy: bool = False  # of one of the user's random generators
    cause: str = ""  # the error, without its traceback
    gradient: Gradient = ()
    noise_sd: float | None = None  # if the function gave its own


def timed_out(timeout: float | None) -> Outcome:
    return Outcome(None, f"The evaluation timed out after {timeout:g} s.")


def _with_gradient(result: Any, names: tuple[str, ...]) -> Outcome:
    if not (isinstance(result, tuple) and len(result) in (2, 3)):
        if np.size(result) == 1 and not np.isfinite(as_floats(result, "evaluate's result")).all():
            return _interpret(result)
        raise ValueError(
            "With gradient=True, evaluate must return (number, gradient), or (number, gradient, "
            f"extras); got {result!r:.80}. The gradient may be None."
        )
    outcome = _interpret(result[::2] if len(result) == 3 else result[0])
    try:
        return attrs.evolve(outcome, gradient=read_gradients(names, result[1], 1)[0])
    except (TypeError, ValueError) as error:  # no reason to lose the value
        return attrs.evolve(outcome, message=f"{outcome.message} The gradient was dropped: {error}")


def _interpret(result: Any) -> Outcome:
    extras, message = {}, ""
    if isinstance(result, tuple) and len(result) == 2 and isinstance(result[1], Mapping):
        try:
            extras = clean_extras(result[1])
        except ValueError as error:  # no reason to lose the value
            message = f"The extras were dropped: {error}"
        result = result[0]
    elif isinstance(result, tuple) and len(result) == 2 and np.ndim(result[1]):
        raise ValueError(
            "evaluate must return one number, or (number, extras). If the second is a gradient, "
            "pass gradient=True."
        )
    value = as_floats(result, "evaluate's result")
    if value.size != 1:
        raise ValueError(
            f"evaluate must return one number, or (number, extras); got shape {value.shape}."
        )
    if not value.item() < np.inf:
        return Outcome(None, f"evaluate returned {value.item()}", extras)
    noise_sd = extras.get("noise_sd")
    if noise_sd is not None and not (isinstance(noise_sd, int | float) and 0 <= noise_sd < 1e100):
        message = (
            f"Its noise_sd was ignored, as it must be one finite number >= 0: {noise_sd!r:.40}"
        )
        noise_sd = None
    return Outcome(value.item(), message, extras, noise_sd=noise_sd)


def describe(error: BaseException) -> str:
    headline = f"{type(error).__name__}: {error}".splitlines()[0]
    return f"{headline}\n{''.join(traceback.format_exception(error))}"


@contextlib.contextmanager
def keeping_doubts() -> Iterator[None]:
    """Send each `BossWarning` to the evaluation that issued it, in whichever thread.

    The filters are the whole process's, so this takes back only what it added.
    """
    show = warnings.showwarning

    def keep(message: Any, category: type[Warning], *where: Any, **options: Any) -> None:
        if issubclass(category, BossWarning) and (doubts := _doubts.get()) is not None:
            doubts.append(str(message))
        else:
            show(message, category, *where, **options)

    warnings.filterwarnings("always", f"(?#{uuid.uuid4().hex})", BossWarning)
    filters: Any = warnings.filters
    ours, warnings.showwarning = filters[0], keep
    try:
        yield
    finally:
        with contextlib.suppress(ValueError):
            filters.remove(ours)
        if warnings.showwarning is keep:
            warnings.showwarning = show


def call(evaluate: Evaluate, job: Job, alpha: Array) -> Any:
    """A function that requires an argument named rng gets a generator of its own."""
    try:
        wanted = inspect.signature(evaluate).parameters.get("rng")
    except (TypeError, ValueError):
        wanted = None
    if wanted is None or wanted.default is not wanted.empty:
        return evaluate(alpha)
    return evaluate(alpha, rng=np.random.default_rng(job.seed))


def attempt(evaluate: Evaluate, job: Job) -> Outcome:
    """Within `keeping_doubts`, our own warnings go in the outcome, and so stay with the point."""
    token = _doubts.set(doubts := list[str]())
    try:
        with listening(None):
            result = call(evaluate, job, np.array(job.alpha))
            names = job.gradient_in
            outcome = _with_gradient(result, names) if names else _interpret(result)
    except Terminated:
        raise
    except (Exception, SystemExit) as error:
        return Outcome(None, describe(error), cause=f"{type(error).__name__}: {error}")
    finally:
        _doubts.reset(token)
    return attrs.evolve(
        outcome, message=" ".join([outcome.message, *dict.fromkeys(doubts)]).strip()
    )


def pack(evaluate: Evaluate) -> bytes:
    """The function, and then a list of the random generators that it holds."""
    generators = []

    class Finder(cloudpickle.Pickler):
        def reducer_override(self, thing: Any) -> Any:
            if isinstance(thing, _GENERATORS):
                generators.append(thing)
            return super().reducer_override(thing)

    pickler = Finder(file := io.BytesIO())
    try:
        pickler.dump(evaluate)
        pickler.dump(list(generators))
    except Exception as error:
        raise TypeError(
            f"evaluate cannot be sent to a worker ({error}). Open files and connections inside it, "
            "or use n_jobs=1 without a timeout."
        ) from error
    return file.getvalue()


class Copy:
    """Of the function, in a worker. Its generators start where every other copy's do."""

    def __init__(self, packed: bytes) -> None:
        unpickler = pickle.Unpickler(io.BytesIO(packed))
        self._evaluate, self._generators = unpickler.load(), unpickler.load()

    def attempt(self, job: Job) -> Outcome:
        for i, generator in enumerate(self._generators if job.is_noisy else ()):
            seed = np.random.SeedSequence(job.seed.entropy, spawn_key=(*job.seed.spawn_key, i))
            if isinstance(generator, np.random.Generator):
                generator.bit_generator.state = type(generator.bit_generator)(seed).state
            elif isinstance(generator, np.random.RandomState):
                generator.set_state(
                    np.random.RandomState(type(generator._bit_generator)(seed)).get_state(False)
                )
            else:
                generator.seed(int(seed.generate_state(1, np.uint64)[0]))
        before = cloudpickle.dumps(self._generators)
        outcome = attempt(self._evaluate, job)
        return attrs.evolve(outcome, used_copy=cloudpickle.dumps(self._generators) != before)
