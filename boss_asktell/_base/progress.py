"""One line of progress, for a terminal or a notebook."""

from __future__ import annotations

import contextlib
import multiprocessing
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextvars import ContextVar

_WIDTH = 20
_PATIENCE, _REFRESH = 3.0, 0.5  # seconds


class Line:
    """By default it is shown only on a terminal or in a notebook."""

    def __init__(self, shown: bool | None = None) -> None:
        in_notebook = type(sys.stdout).__module__.startswith("ipykernel")
        self._stream = sys.stdout if in_notebook else sys.stderr  # a notebook paints stderr red
        watched = in_notebook or bool(self._stream and self._stream.isatty())
        self.is_shown = watched if shown is None else shown
        self.began, self._length = time.monotonic(), 0

    def write(self, text: str, note: str = "", *, last: bool = False) -> None:
        if self.is_shown:
            minutes, seconds = divmod(int(time.monotonic() - self.began), 60)
            line = f"{text}  {minutes}:{seconds:02}  {note}"
            print(
                f"\r{line:<{self._length}}", end="\n" if last else "", file=self._stream, flush=True
            )
            self._length = len(line)


class Progress(Line):
    def __init__(self, budget: int, shown: bool | None) -> None:
        super().__init__(shown)
        self._budget = budget

    def show(self, spent: int, note: str, *, last: bool = False) -> None:
        bar = ("#" * (_WIDTH * min(spent, self._budget) // self._budget)).ljust(_WIDTH, "-")
        self.write(f"[{bar}] {spent}/{self._budget}", note, last=last)


_on_tick: ContextVar[Callable[[], None] | None] = ContextVar("on_tick", default=None)


def tick() -> None:
    """One step of the work that is being `counted`, if any."""
    if (count := _on_tick.get()) is not None:
        count()


@contextlib.contextmanager
def counted(text: str | None) -> Iterator[None]:
    """Show `text` with the number of ticks, once the work has taken a few seconds.

    Only the outermost use counts, so None keeps all within it quiet. So does being a worker.
    """
    in_worker = (
        multiprocessing.parent_process()
        or threading.current_thread() is not threading.main_thread()
    )
    if in_worker or _on_tick.get() is not None:
        yield
        return
    line, steps = Line(None if text else False), 0
    first = due = line.began + _PATIENCE

    def count() -> None:
        nonlocal steps, due
        steps += 1
        if time.monotonic() >= due:
            line.write((text or "").format(steps))
            due = time.monotonic() + _REFRESH

    token = _on_tick.set(count)
    try:
        yield
    finally:
        _on_tick.reset(token)
        if due > first:
            line.write((text or "").format(steps), "done", last=True)
