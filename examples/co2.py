"""The multi-year cycle in the Mauna Loa CO2 record, and its trend with that period averaged out."""

from collections.abc import Callable
from pathlib import Path

import numpy as np

from boss_asktell import BossSampler, run
from boss_backends import LaplaceBackend
from boss_backends.lgm import IWP, LGM, Gaussian, Intercept, PCPrior, Seasonal
from study import Array, options, panels, read_columns, save, summarise

START = 1960.245  # 30 March 1960, which is day 22005 to a spreadsheet


def load(path: Path | None) -> tuple[Array, Array]:
    """Years since START, and CO2 in ppm."""
    if path is None:
        from statsmodels.datasets import co2

        print("Data: the weekly record that statsmodels ships (Keeling and Whorf, 1958-2001).")
        weekly = co2.load().data["co2"].dropna()
        days, ppm = (weekly.index - np.datetime64("1960-03-30")).days, weekly
    else:
        flasks = read_columns(path, ["Excel", "FGC", "Cx"]).query("FGC <= 0")
        days, ppm = np.floor(flasks.Excel) - 22005, flasks.Cx
    return np.round(np.asarray(days) / 365.25, 3), np.asarray(ppm)


def make_model(t: Array, ppm: Array) -> Callable[[Array], LGM]:
    cycle_sd = PCPrior(1, 0.5, horizon=10)

    def model(alpha: Array) -> LGM:
        terms = {
            "intercept": Intercept(),
            "trend": IWP(t, PCPrior(30, 0.5, horizon=10), knots=30, origin=np.median(t)),
            "annual": Seasonal(t, cycle_sd, period=1, harmonics=2),
            "cycle": Seasonal(t, cycle_sd, period=alpha[0]),
        }
        return LGM(Gaussian(ppm, sd=PCPrior(1, 0.5)), terms)

    return model


if __name__ == "__main__":
    args = options(__doc__, "the Scripps flask file, as downloaded", budget=35).parse_args()
    t, ppm = load(args.data)
    backend = LaplaceBackend(make_model(t, ppm), log_prior=lambda alpha: -np.log(4), k=3)
    sampler = run(BossSampler({"period": (2, 6)}, seed=args.seed), backend, args.budget)
    summary = summarise(sampler)
    fit = backend.average(sampler.quadrature_points(5))

    grid = np.linspace(t.min(), t.max(), 1000)
    figure, ((period, whole), (trend, cycles)) = panels(2, 2)
    sampler.surrogate().plot(ax=period).set(title="Period of the cycle, in years", xlim=(2, 6))
    fit.predictor(at=grid).plot(START + grid, data=(START + t, ppm), ax=whole)
    fit.effect("intercept", "trend", at=grid).plot(START + grid, ax=trend)
    fit.effect("annual", "cycle", at=grid).plot(START + grid, label="all", ax=cycles)
    fit.effect("cycle", at=grid).plot(START + grid, label="multi-year", ax=cycles).legend()
    for ax, title in ((whole, "Fit"), (trend, "Trend"), (cycles, "Cycles")):
        ax.set(title=f"{title}, with 95% band", xlabel="year", ylabel="CO2 (ppm)")
    save(args.out, summary, co2=figure)
