"""When did a country's weekly deaths change course? A change point in trend and season."""

from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd

from boss_asktell import BossSampler, run
from boss_backends import LaplaceBackend
from boss_backends.lgm import IWP, LGM, Fixed, Intercept, PCPrior, Poisson, Seasonal
from study import Array, options, panels, read_columns, save, summarise

YEAR = pd.Timedelta(days=365.25)


def simulate() -> Array:
    """From the model itself: after the change, weekly shocks ring on at each harmonic."""
    rng, x = np.random.default_rng(1), np.arange(400) * 7 / 365.25
    since, log_rate = np.maximum(x[:, None] - x[x >= 5.2], 0), 8 + 0.1 * np.cos(2 * np.pi * x)
    for a in 2 * np.pi * np.arange(1, 5):
        log_rate += np.sin(a * since) / a @ rng.normal(0, 0.2, since.shape[1])
    return rng.poisson(np.exp(log_rate))


def load(path: Path | None, country: str) -> tuple[pd.DatetimeIndex, Array]:
    """The weeks' dates, in order, and their deaths."""
    if path is None:
        print("No --data: simulating 400 weeks with a change 5.2 years in.")
        return pd.date_range("2015-01-08", periods=400, freq="7D"), simulate()
    table = read_columns(path, ["year", "time", "deaths"], text=("country_name", "time_unit"))
    weekly = table[table.time_unit.str.casefold() == "weekly"]
    rows = weekly[weekly.country_name.str.casefold() == country.casefold()].sort_values(
        ["year", "time"]
    )
    if len(rows) < 104:
        names = ", ".join(sorted(set(weekly.country_name)))
        raise SystemExit(
            f"--country {country} has {len(rows)} weekly rows, and needs 104. Weekly countries: "
            f"{names}."
        )
    dates = pd.to_datetime(rows.year.astype(int).astype(str), format="%Y") + pd.to_timedelta(
        7 * rows.time, unit="D"
    )
    if (rows.deaths % 1).any():
        print("Some deaths are not whole numbers: rounding them.")
    return pd.DatetimeIndex(dates), rows.deaths.round().to_numpy()


def make_model(x: Array, deaths: Array) -> Callable[[Array], LGM]:
    waves = np.column_stack([f(2 * np.pi * j * x) for j in (1, 2, 4, 8) for f in (np.cos, np.sin)])
    span = (0, max(8, x.max()))

    def model(alpha: Array) -> LGM:
        terms = {"intercept": Intercept(), "waves": Fixed(waves)}
        # With no boundary coefficients, the rate and its slope are continuous at the change.
        for side, sign, median in (("before", -1, 0.01), ("after", 1, 1)):
            since, sd = np.maximum(sign * (x - alpha[0]), 0), PCPrior(median, 0.5, horizon=5)
            terms[f"trend_{side}"] = IWP(since, sd, knots=20, boundary_variance=0)
            terms[f"season_{side}"] = Seasonal(
                since, sd, period=1, harmonics=4, splines=20, domain=span, boundary_variance=0
            )
        return LGM(Poisson(deaths), terms)

    return model


if __name__ == "__main__":
    parser = options(__doc__, "the World Mortality Dataset's world_mortality.csv", budget=150)
    parser.add_argument("--country", default="Netherlands")
    args = parser.parse_args()
    dates, deaths = load(args.data, args.country)
    x = np.asarray((dates - dates[0]) / YEAR)
    end = min(7.2, x.max() - 0.4)
    backend = LaplaceBackend(make_model(x, deaths), log_prior=lambda alpha: -np.log(end - 0.5))
    sampler = run(
        BossSampler({"years": (0.5, end)}, seed=args.seed), backend, args.budget, n_jobs=2
    )
    summary = summarise(sampler)
    change = (dates[0] + summary["mode"][0] * YEAR).round("D")
    print(
        f"Most likely change: {change.day} {change:%B %Y}, {summary['mode'][0]:.3f} years after "
        "the first row"
    )

    figure, ax = panels(1, 1)
    figure.set_figwidth(10)
    backend.fit(summary["mode"]).response().plot(dates, data=(dates, deaths), ax=ax)
    ax.axvline(change, color="C4", linestyle="--")
    ax.set(ylabel="deaths a week", title="Rate with 95% band, the change fixed at its mode")
    save(
        args.out,
        summary | {"date": f"{change:%Y-%m-%d}"},
        posterior=sampler.surrogate().plot(),
        mortality=figure,
    )
