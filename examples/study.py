"""What the paper's studies share: their options, their output, and a score against a grid."""

import argparse
import json
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from numpy.typing import NDArray
from scipy.special import log_softmax

from boss_asktell import BossSampler, BossWarning, read_table

Array = NDArray[np.float64]


def options(description: str | None, columns: str, budget: int) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--data", type=Path, metavar="FILE", help=columns)
    default = Path("out", Path(parser.prog).stem)
    parser.add_argument(
        "--out", type=Path, default=default, metavar="DIR", help=f"default: {default}"
    )
    parser.add_argument(
        "--budget", type=int, default=budget, help=f"most evaluations; default: {budget}"
    )
    parser.add_argument("--seed", type=int, default=0)
    return parser


def read_columns(path: Path, numbers: list[str], text: tuple[str, ...] = ()) -> pd.DataFrame:
    """A file that cannot be read ends the program."""
    try:
        return pd.DataFrame(read_table(path, numbers, text))
    except (OSError, ValueError) as error:
        raise SystemExit(str(error)) from None


def panels(rows: int, columns: int) -> tuple[Figure, Any]:
    figure = Figure(figsize=(5 * columns, 3.7 * rows), layout="constrained")
    return figure, figure.subplots(rows, columns)


def summarise(sampler: BossSampler) -> dict[str, Any]:
    posterior = sampler.surrogate()
    print(posterior.summary())
    return {
        "names": list(posterior.names),
        "mode": posterior.mode.tolist(),
        "mean": posterior.mean.tolist(),
        "sd": posterior.sd.tolist(),
        "interval_95": posterior.interval(0.95).tolist(),
        "log_evidence": posterior.log_evidence,
        "evaluations": sampler.n_evaluations,
        "converged": sampler.converged,
    }


def save(out: Path, summary: dict[str, Any], **figures: Figure) -> None:
    out.mkdir(parents=True, exist_ok=True)
    (out / "summary.json").write_text(json.dumps(summary, indent=2) + "\n")
    for name, figure in figures.items():
        figure.savefig(out / f"{name}.png", dpi=130)
    print(f"Wrote summary.json and {', '.join(f'{name}.png' for name in figures)} to {out}")


def accuracy(sampler: BossSampler, grid: Array, logpost: Array, ax: Any) -> dict[str, list[float]]:
    """KL and KS against the true `logpost` on a regular grid, as the evaluations grew; drawn on ax.

    KS is the largest gap between the CDFs, of the worst parameter if there are several.
    """
    history, points = pd.DataFrame(sampler.history), grid.reshape(len(grid), -1)
    truth, rows = log_softmax(logpost), []
    for n in np.unique(np.linspace(4 + points.shape[1], len(history), 10).astype(int)):
        earlier = BossSampler(sampler.bounds, seed=0)
        earlier.tell(history[:n], history.logpost[:n])
        with warnings.catch_warnings(action="ignore", category=BossWarning):  # not yet converged
            ours = log_softmax(
                (sampler if n == len(history) else earlier).surrogate().logpdf(points)
            )
        excess = pd.Series(np.exp(ours) - np.exp(truth))
        ks = max(excess.groupby(axis).sum().cumsum().abs().max() for axis in points.T)
        rows.append(
            {"evaluations": n, "kl": np.exp(ours) @ np.nan_to_num(ours - truth, neginf=0), "ks": ks}
        )
    table = pd.DataFrame(rows)
    ax.semilogy(table.evaluations, table[["kl", "ks"]].clip(lower=1e-9), "o-", label=["KL", "KS"])
    ax.set(xlabel="evaluations", ylabel="distance from the fine grid")
    ax.locator_params(axis="x", integer=True)
    ax.legend()
    print(f"Against the fine grid: KL {table.kl.iloc[-1]:.2g}, KS {table.ks.iloc[-1]:.2g}")
    return {str(name): column.tolist() for name, column in table.items()}
