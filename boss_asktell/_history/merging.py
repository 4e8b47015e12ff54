"""Join two states: one that a run finds in its checkpoint, or two that grew from one file."""

from __future__ import annotations

from typing import Any

import attrs
import numpy as np

from .._base.doubts import Doubt
from .state import Evaluation, State
from .telling import settle, within_limit


def is_related(ours: State, theirs: State) -> bool:
    """Whether one's box is the other's, or was widened from it."""
    a, b = ours.box, theirs.box
    kinds = "name", "log_scale", "integer", "periodic"
    return (
        (a.bounds in (b.bounds, *theirs.former_bounds) or b.bounds in ours.former_bounds)
        and all(np.array_equal(a.each(kind), b.each(kind)) for kind in kinds)
        and (a.ordered, a.gaps) == (b.ordered, b.gaps)
    )


def resumed(state: State, saved: State) -> State:
    """Continue from a checkpoint, with this sampler's settings and all that either has seen."""
    succeeded = {e.point for e in saved.evaluations if e.logpost is not None}
    known = {e.point for e in saved.evaluations}
    unsaved = [
        e for e in state.evaluations if e.point not in (known if e.logpost is None else succeeded)
    ]
    superseded = {e.point for e in unsaved}
    evaluations = (*(e for e in saved.evaluations if e.point not in superseded), *unsaved)
    # An evaluated point stays pending only if it failed, and a retry has been called for since.
    retried = {e.point for s in (saved, state) for e in s.evaluations if e.point in s.pending}
    settled = {e.point for e in evaluations if e.logpost is not None or e.point not in retried}
    lead = state if state.n_asked > saved.n_asked else saved
    box = saved.box if state.box.bounds in saved.former_bounds else state.box
    return attrs.evolve(
        lead,
        box=box,
        n_searched=saved.searching(state.thoroughness).n_searched * (box == saved.box),
        former_bounds=tuple(dict.fromkeys(saved.former_bounds + state.former_bounds)),
        strategy=state.strategy,
        tolerance=state.tolerance,
        thoroughness=state.thoroughness,
        is_guided=state.is_guided or saved.is_guided,
        guide_fault=state.guide_fault or saved.guide_fault,
        guide=state.guide,
        checks=tuple(dict.fromkeys(saved.checks + state.checks)),
        evaluations=evaluations,
        pending=tuple(p for p in dict.fromkeys(lead.pending + state.pending) if p not in settled),
    )


def descends(later: State, base: State) -> bool:
    """Whether it could have grown from the base. The file may have been deleted and made anew."""
    values = {(e.point, e.logpost) for e in later.evaluations}
    kept = [(e.point, e.logpost) in values for e in base.evaluations if e.logpost is not None]
    return (
        is_related(base, later)
        and later.n_asked >= base.n_asked
        and {e.point for e in base.evaluations} <= {point for point, _ in values}
        and (any(kept) or (len(kept) < 2 and later.seed == base.seed))
    )


def rebased(ours: State, base: State, theirs: State) -> tuple[State, list[Doubt]]:
    """Theirs, with each change that we made since the base; and what to warn of."""
    evaluations, notes, inherited = list(theirs.evaluations), [], set(map(id, base.evaluations))
    last = {e.point: i for i, e in enumerate(evaluations)}
    added = [e for e in ours.evaluations if id(e) not in inherited]
    held: dict[Any, Evaluation] = {
        (e.point, e.logpost): e for e in evaluations if e.logpost is not None
    }

    def is_news(new: Evaluation) -> bool:
        old = held.get((new.point, new.logpost))
        return (
            old is None
            or new.gradient not in ((), old.gradient)
            or bool(new.extras.keys() - old.extras.keys())
        )

    for new in filter(is_news, added):
        same, size = last.get(new.point), len(evaluations)
        notes += settle(evaluations, same, new)
        if same is not None and len(evaluations) == size:  # both counts include the base's attempts
            tries = max(
                new.attempts,
                theirs.evaluations[same].attempts if same < len(theirs.evaluations) else 1,
            )
            evaluations[same] = attrs.evolve(evaluations[same], attempts=tries)
        else:
            last[new.point] = size
    # Both may have asked the same point, and one have told it since.
    known = {(e.point, e.logpost, e.attempts) for e in base.evaluations}
    ours_done = {e.point for e in added} - set(ours.pending)
    theirs_done = {
        e.point for e in theirs.evaluations if (e.point, e.logpost, e.attempts) not in known
    }
    gone = set(base.pending) - (set(ours.pending) & set(theirs.pending))
    gone |= ours_done | (theirs_done - set(theirs.pending))
    lead = ours if ours.n_asked > theirs.n_asked else theirs
    box, former = theirs.box, (*theirs.former_bounds, *ours.former_bounds)
    if ours.box.bounds != base.box.bounds:
        widest = np.minimum(ours.box.low, box.low), np.maximum(ours.box.high, box.high)
        box, former = box.widened(np.transpose(widest)), (*former, ours.box.bounds, box.bounds)
    thoroughness = (theirs if ours.thoroughness == base.thoroughness else ours).thoroughness
    searches = [s.searching(thoroughness).n_searched for s in (ours, theirs) if s.box == box]
    return attrs.evolve(
        ours,
        box=box,
        tolerance=(theirs if ours.tolerance == base.tolerance else ours).tolerance,
        thoroughness=thoroughness,
        n_searched=max(searches, default=0),
        former_bounds=tuple(bounds for bounds in dict.fromkeys(former) if bounds != box.bounds),
        queued=tuple(point for point in theirs.queued if point in ours.queued),
        evaluations=within_limit(evaluations),
        pending=tuple(p for p in dict.fromkeys(theirs.pending + ours.pending) if p not in gone),
        n_asked=lead.n_asked,
        warm_start=lead.warm_start,
        guide_fault=ours.guide_fault or theirs.guide_fault,
        checks=tuple(dict.fromkeys(theirs.checks + ours.checks)),
    ), notes
