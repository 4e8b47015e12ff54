"""The checkpoint as a file, which several processes may read and write."""

from __future__ import annotations

import contextlib
import hashlib
import json
import os
import stat
import time
import uuid
from collections.abc import Callable
from pathlib import Path
from typing import Any

import attrs

from .._base.doubts import Doubt
from .._base.types import T
from ..paper import PaperStrategy
from .checkpoint import BUILT_IN, FORMAT, CheckpointError, from_document, to_document
from .extras import PACKED
from .lock import editing
from .merging import descends, rebased
from .state import State

MAX_BYTES = 64 * 2**20
_MAX_WITH_ARRAYS = 512 * 2**20  # which holds a full sampler with the largest extras


@attrs.frozen(eq=False)
class Version:
    """A file as it was when it was last read or written."""

    path: Path  # with links resolved
    digest: str
    lineage: str  # it changes when an unrelated sampler replaces the file
    state: State


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:32]


def _patiently(action: Callable[[], T]) -> T:
    """Windows refuses to replace a file that is open, or to open one that is being replaced."""
    retries = 0.01, 0.03, 0.1, 0.3, 0.6, 1.0  # seconds
    for pause in retries:
        try:
            return action()
        except PermissionError:
            time.sleep(pause)
    return action()


def _most_bytes(content: bytes) -> int:
    return _MAX_WITH_ARRAYS if f'"{PACKED}":'.encode() in content else MAX_BYTES


def _content(path: Path) -> bytes:
    with _patiently(lambda: path.open("rb")) as file:
        content = file.read(MAX_BYTES + 1)
        if len(content) > MAX_BYTES:
            content += file.read(_most_bytes(content) - MAX_BYTES)
        return content


def _document(content: bytes, path: Path) -> Any:
    if len(content) > (most := _most_bytes(content)):
        raise CheckpointError(f"{path} is too large to be a checkpoint: over {most // 2**20} MB.")
    # Millions of empty lists fit in that, and take gigabytes once parsed.
    if content.count(b"[") + content.count(b"{") > 3_000_000:
        raise CheckpointError(f"{path} is too large or too deeply nested to be a checkpoint.")
    try:
        document = json.loads(content)
    except RecursionError:
        raise CheckpointError(f"{path} is too deeply nested to be a checkpoint.") from None
    except ValueError as error:
        opening = f'{{"format":"{FORMAT}"'.encode()
        if opening.startswith(b"".join(content[:200].split())[: len(opening)]):
            raise CheckpointError(
                f"{path} is truncated or damaged ({error}). Restore it from a copy."
            ) from None
        hint = (
            " It looks like a pickle, which pickle.load opens."
            if content.startswith(b"\x80")
            else ""
        )
        raise CheckpointError(
            f"{path} is not a boss-asktell checkpoint: it is not JSON.{hint}"
        ) from None
    return document


def _version(content: bytes, path: Path, strategy: PaperStrategy | None) -> Version:
    own = {} if strategy is None else {role: getattr(strategy, role) for role in BUILT_IN}
    state = from_document(document := _document(content, path), own, str(path))
    lineage = str(document.get("lineage", ""))
    return Version(Path(os.path.realpath(path)), _digest(content), lineage, state)


def read(path: Path, strategy: PaperStrategy | None = None) -> Version:
    return _version(_content(path), path, strategy)


def _write(target: Path, content: bytes, like: Path) -> None:
    """Write beside the file, flush to disk, then rename: a reader sees the old file or the new."""
    scratch = target.with_name(f".{like.name}.{uuid.uuid4().hex[:8]}.tmp")
    old = like.stat() if like.exists() else None
    try:
        with open(
            scratch, "xb", opener=lambda p, flags: os.open(p, flags, 0o600 if old else 0o666)
        ) as file:
            if old is not None:
                with contextlib.suppress(OSError, AttributeError):
                    os.chown(scratch, -1, old.st_gid)
                with contextlib.suppress(OSError):
                    scratch.chmod(stat.S_IMODE(old.st_mode))
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        _patiently(lambda: os.replace(scratch, target))
    finally:
        with contextlib.suppress(OSError):
            scratch.unlink()
    # The rename must outlive a power cut too. Not every system can flush a folder.
    with contextlib.suppress(OSError):
        folder = os.open(target.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)


def caught_up(state: State, last: Version | None, path: Path) -> tuple[State, Version, list[Doubt]]:
    """The state with what others have saved since `last`, the file as it is now, and warnings.

    Hold `editing` from this call until the file is written.
    """
    target, content = Path(os.path.realpath(path)), b""
    with contextlib.suppress(FileNotFoundError):
        content = _content(target)
    afresh = Version(target, _digest(content), _digest(content) if content else "", state)
    if last is None or last.path != target:
        return state, afresh, []
    if last.digest == afresh.digest or not content:
        return state, last, []
    with contextlib.suppress(CheckpointError):
        now = _version(content, path, state.strategy)
        if now.lineage == last.lineage and descends(now.state, last.state):
            merged, notes = rebased(state, last.state, now.state)
            return merged, now, notes
    _write(aside := Path(f"{target}.{afresh.digest[:8]}.replaced"), content, target)
    note = (
        f"{path} was replaced by something else since this sampler last used it, so the two were "
        f"not merged. What it held is now in {aside.name}."
    )
    return state, afresh, [Doubt("replaced", note)]


def save(state: State, last: Version | None, path: Path) -> tuple[Version, list[Doubt]]:
    """Merge with the file if it is the one that `last` came from; otherwise replace it."""
    try:
        with editing(path):
            state, now, notes = caught_up(state, last, path)
            document = to_document(state) | ({"lineage": now.lineage} if now.lineage else {})
            content = (json.dumps(document, allow_nan=False) + "\n").encode("ascii")
            _write(now.path, content, now.path)
    except OSError as error:
        raise OSError(
            error.errno,
            f"Could not write the checkpoint {path} ({error.strerror or error}). Any earlier "
            "checkpoint there is intact, and the sampler still holds every result: save it "
            "elsewhere",
        ) from error
    return Version(now.path, _digest(content), now.lineage, state), notes
