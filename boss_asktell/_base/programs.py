"""Run a program at a point, and read the log posterior that it prints."""

from __future__ import annotations

import contextlib
import itertools
import os
import re
import shutil
import signal
import subprocess
import threading
from collections.abc import Iterator, Mapping, Sequence
from contextvars import ContextVar
from typing import IO, Any

import numpy as np

from .doubts import Doubt, issue

_KEPT_BYTES = 16_384
_QUOTED_CHARACTERS = 600
_EXTRA = re.compile(rb"^[ \t]*boss-extra[ \t]+(\S+)([^\r\n]*)\r?\n", re.MULTILINE)
_LONGEST_EXTRA = 2**20  # bytes on its line
# Fortran writes D for E, and drops the letter from an exponent of three digits.
_NUMBER = re.compile(
    r"(?P<mantissa>[+-]?(?:\d+\.?\d*|\.\d+))(?:[ed](?P<exponent>[+-]?\d+)|(?P<bare>[+-]\d{3}))?",
    re.ASCII,
)
# It waits for its input to close, which happens however this process dies, and then kills a group.
_GUARD = 'read _; kill -s KILL -- "-$0"'


def as_argument(value: float) -> str:
    """At full precision. "-1e-05" looks like an option to Rscript and to argparse."""
    plain = np.format_float_positional(value, trim="0")
    longest_plain, fortran_buffer = 24, 32  # characters: any double's repr; a common len=
    if value >= 0 and len(plain) > longest_plain:
        return repr(float(value))
    if len(plain) > fortran_buffer:
        finding = (
            f"{value:g} is written with {len(plain)} characters, as a negative number takes no "
            "exponent."
        )
        mend = "Make sure that the program reads them all, or rescale the parameter."
        issue(Doubt("long argument", finding, mend))
    return plain


def parse_log_posterior(line: str) -> float | None:
    """The number on a line as R, Python, C or Fortran prints it; None if that is not all."""
    text = line.strip().removeprefix("[1]").strip().lower()
    if re.fullmatch(r"na|na_real_|[+-]?nan(\(ind\))?", text):
        return np.nan
    if text in ("-inf", "-infinity"):
        return -np.inf
    if (match := _NUMBER.fullmatch(text)) is None:
        return None
    if bare := match["bare"]:
        # Two negative numbers with nothing between them look much like this.
        if not re.fullmatch(
            r"[+-]?\d?\.\d\d+" if bare[0] == "-" else r".*\.\d+", match["mantissa"]
        ):
            return None
        if bare[0] == "-":
            finding = f"{text} was read as Fortran's form of nearly 0."
            issue(Doubt("fortran", finding, "If it is two numbers, print one."))
    value = float(f"{match['mantissa']}e{match['exponent'] or bare or 0}")
    return None if value == np.inf else value


def parse_derivative(word: str) -> float | None:
    """Likewise. An infinite one is as good as unknown."""
    return np.nan if word.lower().lstrip("+") in ("inf", "infinity") else parse_log_posterior(word)


def _with_gradient(line: str, dimension: int) -> tuple[float, list[float] | None] | None:
    first, *rest = line.strip().removeprefix("[1]").split() or [""]
    value, slopes = parse_log_posterior(first), [parse_derivative(word) for word in rest]
    if value is None or None in slopes:
        return None
    if not slopes and not np.isfinite(value):
        return value, None
    return (value, [s for s in slopes if s is not None]) if len(slopes) == dimension else None


def parse_extra(name: str, words: Sequence[str]) -> float | list[float]:
    """One number, or several. Any that is not finite is as good as unknown."""
    values = [parse_derivative(word) for word in words]
    if not values or None in values:
        got = repr(words[values.index(None)]) if values else "none"
        raise ValueError(f"The extra {name} must be numbers, with spaces between; got {got:.40}.")
    numbers = [value for value in values if value is not None]
    return numbers if len(numbers) > 1 else numbers[0]


def _extras(lines: Mapping[bytes, bytes]) -> dict[str, Any]:
    found = {}
    for key, text in lines.items():
        try:
            name = key.decode(errors="replace")
            found[name] = parse_extra(name, text.decode(errors="replace").split())
        except ValueError as error:  # no reason to lose the value
            issue(Doubt("extra", f"{error} It was dropped."))
    return found


def require_program(
    program: str, cwd: Any, environment: Mapping[str, str], otherwise: str = ""
) -> None:
    located = os.path.join(cwd or "", program) if os.path.dirname(program) else program
    if shutil.which(located, path=environment.get("PATH")) is None:
        raise FileNotFoundError(
            f"command starts with {program!r}, which is not an executable program. Install it, "
            f"give its full path, or put its interpreter first.{otherwise}"
        )


class _Drain(threading.Thread):
    """Drains a pipe, so that the program never blocks on it, and keeps the end and any extras."""

    def __init__(self, pipe: IO[bytes]) -> None:
        super().__init__(daemon=True)
        self._pipe, self._kept, self.cut = pipe, b"", False
        self.extras: dict[bytes, bytes] = {}
        self._unfinished = b""
        self.start()

    def run(self) -> None:
        with self._pipe:
            chunks = iter(lambda: self._pipe.read(65_536), b"")
            for chunk in itertools.chain(chunks, [b"\n"]):
                joined = self._kept + self._without_extras(chunk)
                text = joined.rstrip()
                # Any amount of trailing blank space must not push the last line out.
                blank = joined[len(text) :]
                self.cut |= len(text) > _KEPT_BYTES
                self._kept = text[-_KEPT_BYTES:] + (
                    b"\n" if b"\n" in blank or b"\r" in blank else blank[:1]
                )

    def _without_extras(self, chunk: bytes) -> bytes:
        """A line is held back until it ends, as it may be one."""
        lines, end, self._unfinished = (self._unfinished + chunk).rpartition(b"\n")
        lines += end
        if len(self._unfinished) > _LONGEST_EXTRA:
            lines, self._unfinished = lines + self._unfinished, b""
        self.extras.update(_EXTRA.findall(lines) if len(self.extras) < 1000 else ())
        return _EXTRA.sub(b"", lines)

    def text(self) -> str:
        self.join(2)  # a process that left the group may hold the pipe open for ever
        return (
            (self._kept + self._unfinished[-_KEPT_BYTES:])
            .decode("utf-8-sig", errors="replace")
            .strip()
        )


def _kill(process: subprocess.Popen[bytes]) -> None:
    with contextlib.suppress(ProcessLookupError, PermissionError):
        if hasattr(os, "killpg"):
            os.killpg(process.pid, signal.SIGKILL)
        else:
            process.kill()


class Programs:
    """Those that one evaluation starts, so that another thread can end them."""

    def __init__(self) -> None:
        self._running: set[subprocess.Popen[bytes]] = set()
        self._ended = False

    def end(self) -> None:
        """And any that it starts later."""
        self._ended = True
        for process in list(self._running):
            _kill(process)

    @contextlib.contextmanager
    def watching(self) -> Iterator[None]:
        token = _watcher.set(self)
        try:
            yield
        finally:
            _watcher.reset(token)

    @contextlib.contextmanager
    def _holding(self, process: subprocess.Popen[bytes]) -> Iterator[None]:
        guard = None
        try:
            self._running.add(process)
            if self._ended:
                _kill(process)
            if os.path.exists("/bin/sh"):
                command, none = ["/bin/sh", "-c", _GUARD, str(process.pid)], subprocess.DEVNULL
                guard = subprocess.Popen(
                    command, stdin=subprocess.PIPE, stdout=none, stderr=none, start_new_session=True
                )
            yield
        finally:
            _kill(process)
            self._running.discard(process)
            if guard is not None:
                guard.kill()
                guard.communicate()
            process.wait()


_watcher: ContextVar[Programs | None] = ContextVar("watcher", default=None)


def run_program(
    command: Sequence[str],
    values: Sequence[str],
    environment: Mapping[str, str],
    timeout: float | None,
    cwd: Any = None,
    error: type[Exception] = RuntimeError,
    *,
    gradient: bool = False,
) -> Any:
    """The log posterior; then its gradient, if that is wanted; then any extras that it printed.

    It runs in a process group of its own, none of which outlives this call or this process.
    """
    process = subprocess.Popen(
        [*command, *values],
        bufsize=0,
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        cwd=cwd,
        env=environment,
        start_new_session=True,
    )
    assert process.stdout is not None
    assert process.stderr is not None
    with (_watcher.get() or Programs())._holding(process):
        stdout, stderr = _Drain(process.stdout), _Drain(process.stderr)
        try:
            status = process.wait(timeout)
            problem = (
                f"was killed by signal {-status}" if status < 0 else f"exited with status {status}"
            )
        except subprocess.TimeoutExpired:
            status, problem = 1, f"timed out after {timeout:g} s"
    output = stdout.text()
    if status == 0:
        lines = re.split(r"[\r\n]", output)
        whole = len(lines) > 1 or not stdout.cut
        last = lines[-1] if whole else ""
        found = _with_gradient(last, len(values)) if gradient else parse_log_posterior(last)
        if found is not None and (extras := _extras(stdout.extras)):
            return (*found, extras) if isinstance(found, tuple) else (found, extras)
        if found is not None:
            return found
        rest = f"and then {len(values)} derivatives" if gradient else "alone"
        problem = f"did not print a log posterior (a number, -Inf or NA) {rest} on its last line"
    raise error(
        f"{command[0]} {problem} at alpha = {' '.join(values)}.\n"
        f"End of stdout: {output[-_QUOTED_CHARACTERS:]!r}\n"
        f"End of stderr: {stderr.text()[-_QUOTED_CHARACTERS:]}"
    )
