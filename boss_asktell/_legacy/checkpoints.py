"""Checkpoints of formats 1 to 3. A pickled sampler or posterior holds one too."""

from __future__ import annotations

from typing import Any


def migrated_checkpoint(document: dict[str, Any], version: int, dimension: int) -> dict[str, Any]:
    """With what each later format added, at the values that keep its meaning."""
    if version < 2:
        kinds = {"integer": False, "periodic": False, "plausible": [], "hard_bounds": [False] * 2}
        each = {key: [value] * dimension for key, value in kinds.items()}
        document = document | each | {"thoroughness": 1.0}
    if version < 3:
        document = document | {"ordered": [], "guided": False, "guide_fault": "", "checks": []}
    chains = document.get("ordered")
    added = {"n_searched": 0, "gaps": [0.0] * len(chains) if isinstance(chains, list) else []}
    return added | document
