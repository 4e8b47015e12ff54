"""Simulation-based calibration: draw the truth from stated priors, fit, and see where it ranks.

Each row of the table counts, and so does the predictor at one row of the data.
"""

from __future__ import annotations

import argparse
from typing import Any, NamedTuple

from common import ignore_doubts, print_header, print_row

# isort: split
import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy import linalg, sparse, stats

import default_priors
from boss_backends import Regression, lgm
from boss_backends._regression._results import readouts
from boss_backends.lgm._checks import to_dense

N = 96
LEVELS = 0.5, 0.8, 0.95  # their ends make seven bins of ranks
BINS = np.diff([0, 0.025, 0.1, 0.25, 0.75, 0.9, 0.975, 1])
SD = lgm.PCPrior(0.5, 0.5)
_START = 0.2  # of its vague default SD, for a smooth's slope or a cycle's start, which has no other
GRID = [(i, j) for i in range(24) for j in (i + 1, i + 6) if j < 24 and (j % 6 or j == i + 6)]


class Case(NamedTuple):
    formula: str
    family: str = "gaussian"
    link: str | None = None
    alpha: dict[str, Any] | None = None  # the priors


MIXED = "~ x + (1 | g)"
CASES = {
    "gaussian": Case(f"y {MIXED}"),
    "known errors": Case(f"y | se(e, sigma=True) {MIXED}"),
    **{
        family: Case(f"y {MIXED}", family)
        for family in ("student_t", "poisson", "negative_binomial", "zero_inflated_poisson")
    },
    **{family: Case(f"y {MIXED}", family) for family in ("gamma", "beta", "ordinal")},
    "ordinal, probit": Case(f"y {MIXED}", "ordinal", "probit"),
    **{link: Case(f"y {MIXED}", "binomial", link) for link in ("logit", "probit", "cloglog")},
    "trials": Case(f"y | trials(5) {MIXED}", "binomial"),
    "cox": Case(f"Surv(y, died) {MIXED}", "cox"),
    "four groups": Case("y ~ x + (1 | f)"),
    "pairs, binary": Case("y ~ x + (1 | pair)", "binomial"),
    "crossed, Poisson": Case("y ~ x + (1 | g) + (1 | step)", "poisson"),
    "(x | g)": Case("y ~ x + (x | g)"),
    "(x | g), Poisson": Case("y ~ x + (x | g)", "poisson"),
    "s": Case("y ~ s(t, knots=12)"),
    "s, binary": Case("y ~ s(t, knots=12)", "binomial"),
    "cyclic": Case("y ~ cyclic(t, 12, knots=8)"),
    "seasonal": Case("y ~ seasonal(t, 12, splines=6)"),
    "ar1": Case("y ~ x + ar1(t)"),
    "ar1, Poisson": Case("y ~ x + ar1(t)", "poisson"),
    "matern": Case("y ~ matern(u, v, spacing=0.12)"),
    "besag": Case("y ~ x + besag(area, W)", "poisson"),
    "bym2": Case("y ~ x + bym2(area, W)", "poisson"),
    "s by level": Case("y ~ f + s(t, by=f, knots=8)"),
    "a varying slope": Case("y ~ s(t, by=x, knots=8)", "poisson"),
    "cyclic by level": Case("y ~ f + cyclic(t, 15, by=f, knots=6)", "poisson"),
    "ar1 by level": Case("y ~ x + ar1(step, by=g)"),
    "hinge": Case("y ~ x + hinge(x, tau)", alpha={"tau": stats.uniform(-1, 2)}),
    "step, Poisson": Case("y ~ step(t, tau)", "poisson", alpha={"tau": stats.uniform(10, 75)}),
}


def covariates(rng: np.random.Generator) -> pd.DataFrame:
    t = np.arange(N)
    d = pd.DataFrame({"t": t, "g": t // 8, "step": t % 8, "pair": t // 2, "area": t % 24})
    d["x"], d["u"], d["v"], d["e"] = rng.normal(size=N), *rng.uniform(size=(3, N))
    return d.assign(f=[*"abcd"] * (N // 4), died=1)


def stated(case: Case, d: pd.DataFrame) -> tuple[Any, dict[str, Any]]:
    """From a frame to its model, and a response that the family takes."""
    options = {"family": case.family, "link": case.link, "alpha": case.alpha, "env": {"W": GRID}}
    y = {"beta": 0.2 + d.t % 3 / 4, "binomial": d.t % 2}.get(case.family, 1 + d.t % 4)
    priors: dict[str, Any] = {"coefficients": stats.norm(0, 0.7)}
    for name in Regression(case.formula, d.assign(y=y), **options).priors:
        if name.startswith("sd(") or name in ("sigma", "dispersion", "cv"):
            priors[name] = lgm.PCPrior(0.15, 0.5) if name.startswith("sd(s(") else SD
        elif name in ("Intercept", "gaps", "zeros") or name.startswith("range"):
            own = {"Intercept": stats.norm(0.5, 0.7), "gaps": lgm.PCPrior(1, 0.5)}
            own["zeros"] = lgm.ProportionPrior(2, 4)
            priors[name] = own.get(name, lgm.RangePrior(0.4, 0.5))
    return lambda frame: Regression(case.formula, frame, priors=priors, **options), y


def theta_from(prior: Any, rng: np.random.Generator) -> float:
    match prior:
        case lgm.PCPrior():
            return -2 * np.log(rng.exponential(prior.upper / -np.log(prior.probability)))
        case lgm.RangePrior():
            return 2 * np.log(rng.exponential(1 / (prior.lower * -np.log(prior.probability))))
        case lgm.DegreesPrior():
            return -2 * np.log(rng.gamma(prior.shape, 1 / prior.rate))
    share = rng.beta(prior.a, prior.b)
    return np.log(share / (1 - share))


def simulated(template: Regression, case: Case, rng: np.random.Generator) -> tuple[Any, Any]:
    """The columns of the response, and the true rows of the table."""
    truth = {name: prior.rvs(random_state=rng) for name, prior in (case.alpha or {}).items()}
    alpha, plan = np.array(list(truth.values())), template._plan
    layout = (model := template.lgm(alpha))._engine().layout
    theta = np.array([theta_from(prior, rng) for prior in layout.hyperparameters.priors])
    precision, shape = layout.precision(theta), (layout.size,) * 2
    linked = sparse.coo_array((precision.linked, (layout.rows, layout.columns)), shape).toarray()
    root = linalg.cholesky(linked + np.diag(precision.diagonal))
    latent = linalg.solve_triangular(root, rng.normal(size=layout.size))
    for i in layout.fixed:
        latent[i] *= 1 if layout.owner(i).endswith("coefficients") else _START
    values = {k: latent[at] for k, at in layout.slices.items()}
    values = {k: v + (0 if (m := model.terms[k]._mean) is None else m) for k, v in values.items()}

    def read(blocks: dict[str, Any]) -> Any:
        return sum(to_dense(block) @ values[name] for name, block in blocks.items())

    eta = read({name: term._design() for name, term in model.terms.items()})
    own, level = (
        layout.hyperparameters.values(None, theta),
        read(readouts.absorbed_blocks(plan, alpha, model)),
    )
    labels = [plan.fixed.labels[j] for j in plan.fixed.shown]
    truth |= zip(labels, read(readouts.coefficient_blocks(plan, alpha, model)), strict=True)
    truth |= {k: v[0] for k, v in readouts.hyperparameter_rows(plan, model, theta[None]).items()}
    truth["predictor"] = (eta - level)[N // 3]
    if case.family == "cox":  # whose predictor has no level
        times, ends = rng.exponential(np.exp(-eta)), rng.exponential(3, N)
        del truth["predictor"]
        return {"y": np.minimum(times, ends), "died": times < ends}, truth
    if names := readouts.threshold_names(plan):
        truth |= zip(names, model.likelihood._thresholds(**own) - level, strict=True)
    eta = np.minimum(eta, 30) if case.family == "poisson" else eta  # such data are not used
    return {"y": model.likelihood._distribution(eta, **own).rvs(random_state=rng)}, truth


def is_usable(case: Case, y: Any) -> bool:
    """It looks at the data alone, which leaves the ranks uniform."""
    is_inside = case.family not in ("beta", "gamma") or (y > 1e-12).all()
    is_inside &= case.family != "beta" or (y < 1 - 1e-12).all()
    return is_inside and len(set(y)) > 1 + 2 * (case.family == "ordinal") and np.max(y) < 1e7


def one(name: str, seed: int) -> tuple[dict[str, int], list[str]]:
    """Each truth's bin; and the kinds of warning."""
    ignore_doubts()
    case, rng = CASES[name], np.random.default_rng([seed, *name.encode()])
    build, y = stated(case, d := covariates(rng))
    template = build(d.assign(y=y))
    while not is_usable(case, (found := simulated(template, case, rng))[0]["y"]):
        pass
    response, truth = found
    try:
        result = build(d.assign(**response)).fit(seed=seed)
        link = result.predict(d[N // 3 :][:1], kind="link")
        ends = pd.concat([result.table(level).iloc[:, 2:] for level in LEVELS], axis=1)
    except (np.linalg.LinAlgError, ValueError) as error:
        return {}, [f"failed: {error}"]
    ends.loc["predictor"] = np.ravel([link.interval(level) for level in LEVELS])
    bins = {row: int((ends.loc[row] < value).sum()) for row, value in truth.items()}
    kinds = {doubt.kind for doubt in (*result.model._doubts, *result._heard, *result._doubts)}
    return bins, sorted(kinds)


def report(name: str, runs: list[tuple[dict[str, int], list[str]]]) -> Any:
    bins = pd.DataFrame([bins for bins, _ in runs if bins])
    warned = np.array([bool(kinds) for own, kinds in runs if own])
    covered, quiet = (bins > 0) & (bins < len(BINS) - 1), bins[~warned]
    counts = [np.bincount(quiet[row], minlength=len(BINS)) for row in quiet]
    least = min(stats.chisquare(c, BINS * c.sum()).pvalue for c in counts)
    by_row = covered[~warned].mean()
    print_row(
        name,
        f"{by_row.mean():.1%}",
        f"{by_row.min():.1%} {by_row.idxmin()}",
        f"{min(least * len(counts), 1):.3f}",
        warned.sum(),
        covered[warned].all(axis=1).sum(),
        f"{covered[warned].mean().mean():.0%}" * bool(warned.any()),
        len(runs) - len(bins),
        pd.Series([kind for _, kinds in runs for kind in kinds]).value_counts().to_dict(),
    )
    return covered[~warned].to_numpy().ravel()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(CASES))
    parser.add_argument("--fits", type=int, default=200)
    parser.add_argument("--jobs", type=int, default=-1)
    args = parser.parse_args()
    quiet = ["coverage without a warning", "its worst row", "p of the ranks, adjusted"]
    print_header(["case", *quiet, "warned", "yet all covered", "coverage", "failed", "kinds"])
    covered = [
        report(name, Parallel(args.jobs)(delayed(one)(name, seed) for seed in range(args.fits)))
        for name in args.names
    ]
    print(f"\nIn all, {np.concatenate(covered).mean():.1%} without a warning.")
    if args.names == list(CASES):
        default_priors.report(args.fits, args.jobs)


if __name__ == "__main__":
    main()
