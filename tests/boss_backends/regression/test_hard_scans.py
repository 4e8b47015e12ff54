"""Periods that lose a plain scan: several together, beside many groups, and in misfit counts."""

import numpy as np
import pytest
from scipy import special

from boss_backends import Regression
from helpers import quietly, slow


def assert_exact(model, result, edges):
    """Against a fit in each cell of a grid that holds all the mass."""
    logs = np.log(np.diff(edges)) + [quietly(model, p) for p in (edges[1:] + edges[:-1]) / 2]
    assert result.posterior.diagnostics.is_guided
    assert result.log_evidence == pytest.approx(special.logsumexp(logs), abs=0.1)
    assert result.posterior.marginal().cdf(edges[1:]) == pytest.approx(
        np.cumsum(special.softmax(logs)), abs=0.04
    )


@pytest.mark.parametrize(("count", "seed"), [(3, 0), slow(3, 1), slow(4, 0), slow(4, 1)])
def test_several_periods_are_found_in_turn_in_any_order(count, seed):
    rng, truth, names = (
        np.random.default_rng(seed),
        np.array([3.1, 7.7, 19.3, 41])[:count],
        "abcd"[:count],
    )
    t = rng.uniform(0, 300, 120)
    data = {"t": t, "y": rng.normal(np.sin(2 * np.pi * t[:, None] / truth + 1).sum(axis=1), 0.4)}
    formula, alpha = (
        "y ~ " + "+".join(f"harmonics(t, {p})" for p in names),
        dict.fromkeys(names, (2, 100)),
    )
    ordered = Regression(formula, data, alpha=alpha, ordered=list(names)).fit(seed=seed)
    assert not ordered.warnings
    assert (np.abs(ordered.posterior.mean - truth) < 4 * ordered.posterior.sd).all()
    # By symmetry the evidence is the same without the order, if every mirror image is counted.
    free = quietly(Regression(formula, data, alpha=alpha).fit, seed=seed)
    assert free.log_evidence == pytest.approx(ordered.log_evidence, abs=0.08)
    assert not any("box cuts" in text for text in free.warnings)


@pytest.mark.parametrize(
    ("kind", "seed"), [("outliers", 0), ("left out", 0), slow("outliers", 1), slow("left out", 1)]
)
def test_counts_that_the_model_fits_badly(kind, seed):
    rng = np.random.default_rng(seed)
    t = rng.uniform(0, 40, 80)
    y = rng.poisson(
        np.exp(1 + np.sin(2 * np.pi * t / 7.3) / 2 + 1.5 * np.sin(t / 4) * (kind == "left out"))
    )
    y[:3] += np.array([40, 90, 150]) * (kind == "outliers")
    model = Regression(
        "y ~ harmonics(t, p)", {"t": t, "y": y}, alpha={"p": (4, 10)}, family="poisson"
    )
    assert_exact(model, quietly(model.fit, seed=seed), 1 / np.linspace(1 / 4, 1 / 10, 600))


@pytest.mark.parametrize("is_aligned", [slow(False), slow(True)])
def test_a_period_beside_many_groups(is_aligned):
    """Where each group's rows are close in time, its effect can absorb most of a wave."""
    rng, g = np.random.default_rng(0), np.arange(1600) % 400
    t = (
        rng.uniform(0, 300, 400)[g] + rng.uniform(0, 1, 1600)
        if is_aligned
        else rng.uniform(0, 300, 1600)
    )
    y = rng.normal(0.6 * np.sin(2 * np.pi * t / 7.3) + rng.normal(0, 1, 400)[g])
    model = Regression(
        "y ~ harmonics(t, p) + (1 | g)", {"t": t, "g": g, "y": y}, alpha={"p": (2, 30)}
    )
    assert_exact(model, model.fit(seed=0), np.linspace(7.2, 7.4, 101))
