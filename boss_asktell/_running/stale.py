"""Whether a checkpoint was made with the function that is now resuming it."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from .._base.doubts import Doubt
from .._history.state import Evaluation, State
from .._search.diagnostics import Diagnostics
from .evaluation import Outcome


def witness(state: State) -> Evaluation | None:
    """One on the flank of the peak. At its top, a change of width might not show."""
    values = state.values
    if not (finite := np.isfinite(values)).any():
        return None
    flank = values[finite].max() - state.box.dimension / 2 - 2
    return state.evaluations[int(np.argmin(np.where(finite, np.abs(values - flank), np.inf)))]


def doubts(
    path: Path | None, status: Diagnostics, old: Evaluation, new: Outcome, noise_sd: float
) -> list[Doubt]:
    assert old.logpost is not None
    noise = max(float(np.hypot(old.noise_sd, noise_sd)), 2**0.5 * status.measured_noise)
    allowed = status.tolerance / 5 + 1e-6 * abs(old.logpost) + 4 * noise  # R prints seven digits
    if new.logpost is not None and abs(new.logpost - old.logpost) <= allowed:
        return []
    now = (
        f"gives {new.logpost:.8g}"
        if new.logpost is not None
        else f"fails ({new.cause or new.message})"
    )
    finding = (
        f"The checkpoint {path} may be of another model: at alpha = {list(old.point)} it holds "
        f"{old.logpost:.8g}, but the function now {now}. The posterior rests on the old values."
    )
    mend = "If the model or the data have changed, use a new file. If it is noise, declare that."
    return [Doubt("stale checkpoint", finding, mend)]
