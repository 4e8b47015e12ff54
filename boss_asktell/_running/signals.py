"""Let Ctrl-C, SIGTERM and SIGHUP through only where stopping loses nothing."""

from __future__ import annotations

import contextlib
import signal
import threading
from collections.abc import Iterator
from typing import Any, Self

_SIGNALS = [getattr(signal, n) for n in ("SIGINT", "SIGTERM", "SIGHUP") if hasattr(signal, n)]


class Terminated(SystemExit):
    """SIGTERM or SIGHUP arrived."""


class Interrupts:
    """Within `with`, a signal waits for the next `allowed()` block, or for the end."""

    def __init__(self) -> None:
        self._previous: dict[int, Any] = {}
        self._waiting: list[int] = []
        self._allowed = False

    def __enter__(self) -> Self:
        if threading.current_thread() is threading.main_thread():
            for number in _SIGNALS:
                if signal.getsignal(number) not in (signal.SIG_IGN, None):
                    self._previous[number] = signal.signal(number, self._receive)
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        for number, handler in self._previous.items():
            signal.signal(number, handler)
        if kind is None:
            self.deliver()

    def _receive(self, number: int, _frame: Any) -> None:
        self._waiting.append(number)
        if self._allowed:
            self.deliver()

    def deliver(self) -> None:
        """Raise for a signal that is waiting."""
        if self._waiting:
            number, self._allowed = self._waiting.pop(), False
            if callable(handler := self._previous[number]):
                handler(number, None)
            raise KeyboardInterrupt if number == signal.SIGINT else Terminated(128 + number)

    @contextlib.contextmanager
    def allowed(self) -> Iterator[None]:
        self._allowed = True
        try:
            self.deliver()
            yield
        finally:
            self._allowed = False
