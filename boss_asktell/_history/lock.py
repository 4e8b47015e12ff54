"""Locks on a checkpoint. The system holds them, so they end with the process."""

from __future__ import annotations

import contextlib
import errno
import glob
import os
import sys
import threading
import time
from collections.abc import Iterator
from pathlib import Path

from .._base.doubts import Doubt, issue
from .checkpoint import CheckpointError

_PAUSE = 0.01  # seconds between tries

_descriptors: set[int] = set()
_editing: set[tuple[int, Path]] = set()  # by thread


def _let_go() -> None:
    """A forked child shares its parent's locks, and would keep them after the parent's death."""
    while _descriptors:
        os.close(_descriptors.pop())
    _editing.clear()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_let_go)


class _UnsupportedError(Exception):
    """The file system has no locks."""


def _set_lock(descriptor: int, *, on: bool) -> None:
    if sys.platform == "win32":
        import msvcrt

        os.lseek(descriptor, 0, os.SEEK_SET)
        msvcrt.locking(descriptor, msvcrt.LK_NBLCK if on else msvcrt.LK_UNLCK, 1)
    else:
        import fcntl

        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB if on else fcntl.LOCK_UN)


def _close(descriptor: int) -> None:
    if descriptor in _descriptors:
        _descriptors.remove(descriptor)
        with contextlib.suppress(OSError):
            _set_lock(descriptor, on=False)
        os.close(descriptor)


def _acquire(path: Path) -> int | None:
    """The open and locked file, or None if it is busy."""
    while True:
        _descriptors.add(descriptor := os.open(path, os.O_RDWR | os.O_CREAT, 0o666))
        try:
            _set_lock(descriptor, on=True)
        except OSError as error:
            _close(descriptor)
            if error.errno in (errno.EAGAIN, errno.EACCES):
                return None
            with contextlib.suppress(OSError):
                path.unlink()
            raise _UnsupportedError from error
        # The holder removes the file as it leaves, so ours may be one that no longer counts.
        with contextlib.suppress(OSError):
            if os.path.samestat(os.fstat(descriptor), path.stat()):
                return descriptor
        _close(descriptor)


def _release(descriptor: int, path: Path) -> None:
    if descriptor in _descriptors:
        with contextlib.suppress(OSError):
            path.unlink()
        _close(descriptor)


def _resolved(checkpoint: Path) -> Path:
    target = Path(os.path.realpath(checkpoint))
    if not target.parent.is_dir():
        raise FileNotFoundError(
            errno.ENOENT,
            f"checkpoint is in the folder {target.parent}, which does not exist. Create it first",
        )
    return target


@contextlib.contextmanager
def running(checkpoint: Path) -> Iterator[None]:
    """One run to a checkpoint, since a run takes over the points that it finds pending."""
    path = Path(f"{_resolved(checkpoint)}.lock")
    with contextlib.ExitStack() as stack:
        try:
            if (descriptor := _acquire(path)) is None:
                raise CheckpointError(
                    f"{checkpoint} is in use by another run. Wait for it, or give this run its own "
                    "checkpoint."
                )
            stack.callback(_release, descriptor, path)
        except _UnsupportedError:
            finding = f"This file system has no locks, so start only one run on {checkpoint}."
            issue(Doubt("no locks", finding), stacklevel=4)
        yield


@contextlib.contextmanager
def _by_folder(path: Path) -> Iterator[None]:
    """Making a folder is atomic everywhere, but it outlives a process that is killed."""
    seen, since = None, time.monotonic()
    abandoned = 120.0  # seconds: far longer than an ask, on a file system that has no locks
    while True:
        with contextlib.suppress(FileExistsError):
            path.mkdir()
            break
        with contextlib.suppress(FileNotFoundError):
            if (made := path.stat().st_mtime_ns) != seen:  # machines' clocks may disagree
                seen, since = made, time.monotonic()
            elif time.monotonic() - since > abandoned:
                path.rmdir()
        time.sleep(_PAUSE)
    try:
        yield
    finally:
        with contextlib.suppress(OSError):
            path.rmdir()


@contextlib.contextmanager
def editing(checkpoint: Path) -> Iterator[None]:
    """Wait until no one else is between reading the file and writing it. A thread may nest this."""
    target = _resolved(checkpoint)
    path, holder = target.with_name(f".{target.name}.edit"), (threading.get_ident(), target)
    with contextlib.ExitStack() as stack:
        if holder not in _editing:
            try:
                while (descriptor := _acquire(path)) is None:
                    time.sleep(_PAUSE)
                stack.callback(_release, descriptor, path)
                if os.fstat(descriptor).st_size:  # its last holder was killed, perhaps as it wrote
                    pattern = f".{glob.escape(target.name)}.{'[0-9a-f]' * 8}.tmp"
                    for scratch in target.parent.glob(pattern):
                        scratch.unlink(missing_ok=True)
                os.ftruncate(descriptor, 1)
            except _UnsupportedError:
                stack.enter_context(_by_folder(path.with_suffix(".busy")))
            _editing.add(holder)
            stack.callback(_editing.discard, holder)
        yield
