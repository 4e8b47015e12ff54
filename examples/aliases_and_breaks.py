"""A period from nightly observations, which has aliases; and two ordered breaks in a trend."""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

from boss_backends import Regression

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--figure", type=Path, default=Path("aliases_and_breaks.png"))
rng = np.random.default_rng(4)

# A star seen on 22 nights, always at about the same hour. Its period is 3.3 days.
night = rng.choice(150, 22, replace=False) + rng.normal(0.9, 0.03, 22)
star = {"night": night, "flux": rng.normal(np.sin(2 * np.pi * night / 3.3), 0.4)}
cycle = Regression("flux ~ harmonics(night, period)", star, alpha={"period": (0.6, 50)}).fit(seed=0)
print(cycle.summary())

# Growth that starts in 1975, and reverses in 2000.
year = np.arange(1950, 2025)
trend = 0.3 * np.maximum(year - 1975, 0) - 0.45 * np.maximum(year - 2000, 0)
breaks = Regression(
    "level ~ year + hinge(year, start) + hinge(year, turn)",
    {"year": year, "level": rng.normal(trend, 0.8)},
    alpha={"start": (1953, 2021), "turn": (1953, 2021)},
    ordered=["start", "turn"],
).fit(seed=0)
print(breaks.summary())

figure = plt.figure(figsize=(10, 6.4), layout="constrained")
above, below = figure.subfigures(2)
cycle.posterior.plot(figure=above)
left, right = below.subplots(1, 2)
breaks.plot_fit(ax=left)
breaks.posterior.plot(ax=right)
figure.savefig(parser.parse_args().figure, dpi=110)
