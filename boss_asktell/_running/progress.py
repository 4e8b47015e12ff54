"""A one-line progress bar, for a terminal or a notebook."""

from __future__ import annotations

import sys
import time

_WIDTH = 20


class Progress:
    def __init__(self, budget: int, shown: bool | None) -> None:
        in_notebook = type(sys.stdout).__module__.startswith("ipykernel")
        self._stream = sys.stdout if in_notebook else sys.stderr  # a notebook paints stderr red
        self._shown = (
            (in_notebook or bool(self._stream and self._stream.isatty()))
            if shown is None
            else shown
        )
        self._budget, self._began, self._length = budget, time.monotonic(), 0

    def show(self, spent: int, note: str, *, last: bool = False) -> None:
        if self._shown:
            filled = _WIDTH * min(spent, self._budget) // self._budget
            minutes, seconds = divmod(int(time.monotonic() - self._began), 60)
            bar = ("#" * filled).ljust(_WIDTH, "-")
            line = f"[{bar}] {spent}/{self._budget}  {minutes}:{seconds:02}  {note}"
            print(
                f"\r{line:<{self._length}}", end="\n" if last else "", file=self._stream, flush=True
            )
            self._length = len(line)
