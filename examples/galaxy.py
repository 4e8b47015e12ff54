"""Find a faint galaxy from the clustering of star clusters, beside a bright one of unknown size."""

from collections.abc import Callable
from pathlib import Path

import numpy as np
from scipy import optimize, stats

from boss_asktell import BossSampler, run
from boss_backends import LaplaceBackend
from boss_backends.lgm import LGM, Fixed, Intercept, Matern, Mesh, PCPrior, PointProcess, RangePrior
from study import Array, options, panels, read_columns, save, summarise

KPC = 76 / 4300  # in a pixel
WINDOW = KPC * np.array([(1, 1), (4095, 100.5), (4210, 4300), (220, 4042)])
CENTRE = KPC * np.array([3278, 4073])
LOG_PRIOR = stats.lognorm(s=[0.25, 0.3], scale=np.exp([2.324, 0])).logpdf


def load(path: Path | None) -> Array:
    if path is not None:
        return KPC * read_columns(path, ["x", "y"]).to_numpy()
    print("No --data: simulating a background, a bright galaxy, and a faint one at (60, 12).")
    rng = np.random.default_rng(1)
    bright = rng.normal(CENTRE, [4, 3], (40, 2))
    return np.vstack(
        [
            rng.uniform(4, 71, (60, 2)),
            bright[bright[:, 1] < 73.5].clip(4, 71.5 + np.array([0, 2])),
            rng.normal([60, 12], 1.2, (12, 2)),
        ]
    )


def make_model(points: Array) -> Callable[[Array], LGM]:
    clusters = PointProcess(points, WINDOW, spacing=0.8)
    mesh = Mesh.lattice(WINDOW, spacing=2, margin=10)
    field = Matern(clusters.locations, mesh, sd=PCPrior(1.5, 0.5), range=RangePrior(7.07, 0.5))
    squared = (((clusters.locations - CENTRE) / [1.4, 1]) ** 2).sum(axis=1)

    def model(alpha: Array) -> LGM:
        radius, index = alpha
        profile = np.exp(-((squared / radius**2) ** (1 / index)))
        return LGM(clusters, {"background": Intercept(), "galaxy": Fixed(profile), "field": field})

    return model


if __name__ == "__main__":
    args = options(__doc__, "columns x and y, in pixels", budget=100).parse_args()
    points = load(args.data)
    backend = LaplaceBackend(make_model(points), log_prior=LOG_PRIOR)
    sampler = run(
        BossSampler({"R": (2, 12), "n": (0.15, 4)}, seed=args.seed), backend, args.budget, n_jobs=2
    )
    summary = summarise(sampler)

    places = PointProcess(points, WINDOW, spacing=1).locations[len(points) :]
    field = backend.average(sampler.quadrature_points(3), n_jobs=2).effect("field", at=places)
    # The level that the field exceeds on 0.5% of the image, on average.
    threshold = optimize.brentq(lambda level: field.exceedance(level).mean() - 0.005, -50, 50)
    summary |= {
        "threshold": threshold,
        "hotspot": places[np.argmax(field.exceedance(threshold))].tolist(),
    }
    print("The field is most surely high at ({:.0f}, {:.0f}) kpc".format(*summary["hotspot"]))

    figure, axes = panels(1, 3)
    field.plot_field(places, points=points, ax=axes[0]).set_title("Field, and the star clusters")
    field.plot_exceedance(places, threshold, ax=axes[1]).set_title("Pointwise")
    field.plot_exceedance(places, threshold, joint=True, ax=axes[2]).set_title("Joint")
    for ax in axes:
        ax.set(xlabel="x (kpc)", ylabel="y (kpc)")
    save(args.out, summary, posterior=sampler.surrogate().plot(), galaxy=figure)
