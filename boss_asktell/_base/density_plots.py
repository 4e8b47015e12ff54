"""Draw a marginal: as a filled curve; or as its lobes, if they are too narrow to see."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from .marginal import Marginal
from .peaks import valleys

_THIN = 0.01  # of the range shown. If half the mass lies in less, a curve would not show it.
_LABELLED = 4


def draw_filled(ax: Any, marginal: Marginal, show: Callable[[Any], Any] = np.asarray) -> None:
    """Cell by cell, so that a jump stays sharp. `show` maps values to the axis."""
    edges, density = marginal._edges, np.append(marginal._density, 0)
    low, high = np.interp([1e-3, 1 - 1e-3], marginal._cumulative, edges)
    ax.fill_between(show(edges), density, step="post", alpha=0.6, linewidth=0)
    ax.set(ylabel="posterior", ylim=(0, None))
    ax.set_xlim(show([low - (high - low) / 10, high + (high - low) / 10]))


def draw_lobes(ax: Any, marginal: Marginal, show: Callable[[Any], Any] = np.asarray) -> bool:
    """If they are narrow: a stem for the mass of each lobe, and the heaviest peak enlarged.

    `show` maps values to the axis. It says whether it drew anything.
    """
    edges, masses, density = marginal._edges, marginal._masses, marginal._density
    low, high = marginal.quantile([0.003, 0.997]).tolist()
    order = np.argsort(-density, kind="stable")
    core = order[: np.searchsorted(np.cumsum(masses[order]), 0.5) + 1]
    if marginal._whole or marginal._circle[1] or np.diff(edges)[core].sum() > _THIN * (high - low):
        return False
    is_log = show is np.asarray and 0 < 8 * low < high
    cuts = valleys(np.log(np.maximum(density, 1e-12 * density.max())))
    parts = [own for own in np.split(np.arange(len(masses)), cuts) if len(own)]
    tops = np.array([own[np.argmax(density[own])] for own in parts])
    shares = np.array([masses[own].sum() for own in parts])
    places, ranked = marginal._centres[tops], np.argsort(-shares)
    shown = shares > 1e-3 * shares.max()
    ax.vlines(show(places[shown]), 0, shares[shown], color="C0", linewidth=1.5)
    for i in (i for i in ranked[:_LABELLED] if shares[i] > 0.02):
        ax.annotate(
            f"{shares[i]:.0%}",
            (show(places[i]), shares[i]),
            (0, 2),
            textcoords="offset points",
            ha="center",
            fontsize="small",
        )
    if is_log:
        ax.set_xscale("log")
        ax.xaxis.set_major_formatter("{x:g}")
        ax.xaxis.set_minor_formatter(
            lambda x, _: f"{x:g}" * (f"{x:e}"[0] in "25" and high < 300 * low)
        )
    across = np.interp(
        np.log(places) if is_log else places, np.log([low, high]) if is_log else [low, high], [0, 1]
    )
    is_left = across[ranked[0]] < 0.5
    beneath = (across > 0.5) == is_left  # the inset
    ax.set(ylabel="mass", ylim=(0, 1.15 * max(shares.max(), 2.1 * shares[beneath].max(initial=0))))
    ax.margins(x=0.06)
    own = parts[ranked[0]]
    own = own[density[own] > density[own].max() / 200]
    inset = ax.inset_axes([0.55 if is_left else 0.06, 0.55, 0.4, 0.4])
    inset.fill_between(
        show(marginal._centres[own]), density[own], color="C0", alpha=0.6, linewidth=0
    )
    inset.set(yticks=[], ylim=(0, None))
    inset.tick_params(labelsize="x-small")
    if show is np.asarray:
        inset.locator_params(axis="x", nbins=3)
        inset.ticklabel_format(axis="x", useOffset=False)
    else:
        inset.set_xticks(show(places[ranked[:1]]))
    return True
