"""How much memory this process may use."""

from __future__ import annotations

import math
import os
from collections.abc import Iterator
from pathlib import Path


def _text(path: Path) -> str:
    return path.read_text().strip() if os.access(path, os.R_OK) else ""


def _control_groups(root: Path) -> Iterator[int]:
    """A scheduler sets its limit on the job's own group, or on any group above that."""
    own = [line.split(":", 2)[1:] for line in _text(root / "proc/self/cgroup").splitlines()]
    for controllers, place in [("", "/"), ("memory", "/"), *own]:
        if not controllers or "memory" in controllers.split(","):
            name = "memory.limit_in_bytes" if controllers else "memory.max"
            group = Path(place.lstrip("/"))
            for folder in (group, *group.parents):
                if (text := _text(root / "sys/fs/cgroup" / controllers / folder / name)).isdigit():
                    yield int(text)


def _ulimits(root: Path) -> Iterator[int]:
    """What is left of each, since the libraries alone take much of an address space."""
    import resource

    pages = _text(root / "proc/self/statm").split()
    for kind, field in ((resource.RLIMIT_AS, 0), (resource.RLIMIT_DATA, 5)):
        if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
            yield limit - (int(pages[field]) * resource.getpagesize() if pages else 0)


def memory_limit(root: Path = Path("/")) -> float:
    """In bytes."""
    if not hasattr(os, "sysconf"):
        return math.inf
    machine = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    return min([machine, *_control_groups(root), *_ulimits(root)])


def require_memory(n_floats: float, what: str, mend: str) -> None:
    needed = 8 * n_floats
    if needed > 2e8 and needed > 0.8 * (limit := memory_limit()):
        raise MemoryError(
            f"{what} needs about {needed / 1e9:,.1f} GB, and this process may use "
            f"{limit / 1e9:.1f} GB. {mend}"
        )
