"""The diagnostics, drawn as the evaluations grew."""

from __future__ import annotations

from typing import Any

import attrs
import numpy as np

from .._base.plotting import axes_or_new
from .._base.threads import single_threaded
from .._history.state import State
from .analysis import Analysis


@single_threaded
def convergence(state: State, ax: Any) -> Any:
    ax, total = axes_or_new(ax), len(state.evaluations)
    stages = np.unique(np.linspace(min(state.n_initial, total), total, 12).astype(int))
    tests = []
    earlier = attrs.evolve(state, warm_start={})
    for n in stages[:-1]:
        analysis = Analysis(attrs.evolve(earlier, evaluations=state.evaluations[:n]))
        tests.append(analysis.diagnostics._tests())
        if analysis.has_enough:
            earlier = attrs.evolve(earlier, warm_start=analysis.surrogate.warm_start)
    tests.append(Analysis(state).diagnostics._tests())
    for row in zip(*tests, strict=True):
        ratios = [value / limit if limit else np.nan for _, value, limit in row]
        ax.semilogy(stages, np.clip(ratios, 1e-2, 1e2), "o-", markersize=3, label=row[0][0])
    ax.axhline(1, color="0.3", linestyle="--", linewidth=1)
    ax.set(xlabel="evaluations", ylabel="value / limit (converged when all are below 1)")
    ax.locator_params(axis="x", integer=True)
    ax.legend(fontsize="small")
    return ax
