"""The ends of the table's intervals, and of the draws', against a large sample of exact fits.

Each point of that sample is one conditional fit, so no emulator and no surrogate for alpha has a
part in its weights. It takes minutes, and is kept in a file; delete that to draw it again.
"""

from __future__ import annotations

import argparse
import json
import time
from pathlib import Path
from typing import Any

from common import ignore_doubts, print_header, print_row

# isort: split
import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy import special

from boss_asktell._base.importance import ImportanceSampler
from boss_asktell._base.peaks import Peak
from boss_asktell._base.weights import summarised
from boss_backends import NormalMixture, Regression, lgm
from boss_backends._regression._results import readouts
from boss_backends.lgm._inference.search import attempt
from boss_backends.lgm._sample.fits import rows_in
from boss_backends.lgm._terms.protocol import prior_mean
from shared_files import SHARED

FILE = Path("out/intervals.json")
REACH = 3.0  # theta is its mode plus this times a logit, so that its long tails are short


def read(name: str) -> Any:
    return pd.read_csv(SHARED / f"data/regressions/{name}.csv")


def simulated(seed: int = 0, n: int = 96) -> Any:
    rng, t = np.random.default_rng(seed), np.arange(n)
    d = pd.DataFrame({"t": t, "x": rng.normal(size=n), "u": rng.uniform(0, 10, n)})
    d = d.assign(few=t % 3, g=t % 12, h=t // 12, pair=t // 2)
    noise, series = rng.normal(size=n), np.zeros(n)
    for i in range(1, n):
        series[i] = 0.8 * series[i - 1] + 0.4 * rng.normal()
    eta = 0.5 * d.x + rng.normal(0, 0.6, 12)[d.g]
    return d.assign(
        y=eta + noise + rng.normal(size=3)[d.few],
        heavy=eta + rng.standard_t(4, n),
        count=rng.poisson(np.exp(1 + eta + series)),
        yes=rng.random(n) < special.expit(0.5 * d.x + rng.normal(size=n // 2)[d.pair]),
        grade=np.digitize(eta + rng.logistic(size=n), [-1.5, 0, 1, 3]),
        cycle=np.sin(2 * np.pi * t / 9.6) + series + 0.2 * noise,
        shift=1.0 * (t > 60) + series + 0.3 * noise,
        curve=np.sin(d.u) / 3 + noise,
        decay=5 * np.exp(-0.4 * d.u) + eta / 3 + 0.1 * noise,
        skewed=np.exp(3 + d.x / 2 + 0.2 * noise),
    )


def cases() -> dict[str, tuple[str, Any, dict[str, Any]]]:
    d, chicks = simulated(), read("chicks")
    vague = {"sd(1 | g)": lgm.InverseGamma(1, 1e-3)}
    kinks = {"alpha": dict.fromkeys(["k1", "k2"], (200, 680)), "ordered": ["k1", "k2"]}
    return {
        "Nile, ar1": ("flow ~ ar1(year)", read("nile"), {}),
        "lake": ("y ~ t + ar1(t)", read("lake"), {}),
        "sleepstudy": ("Reaction ~ Days + (Days | Subject)", read("sleepstudy"), {}),
        "chicks": ("weight ~ Time * Diet + (Time | Chick)", chicks, {}),
        "three slopes": ("Reaction ~ Days + (Days + I(Days^2) | Subject)", read("sleepstudy"), {}),
        "elevations": ("z ~ matern(x, y, spacing=0.8)", read("elevations"), {}),
        "wine": ("rating ~ temp + contact + (1 | judge)", read("wine"), {"family": "ordinal"}),
        "bacteria": ("y ~ trt + I(week > 2) + (1 | ID)", read("bacteria"), {}),
        "stagnant": ("y ~ x + hinge(x, k)", read("stagnant"), {"alpha": {"k": (-1.2, 1)}}),
        "plant": (
            "y ~ time + hinge(time, k1) + hinge(time, k2)",
            read("plant").query("group == 'RKW'"),
            kinks,
        ),
        "coal": (
            "disasters ~ step(year, tau)",
            read("coal"),
            {"family": "poisson", "alpha": {"tau": (1856, 1956)}},
        ),
        "six rows": ("y ~ x", d[:6], {}),
        "three groups": ("y ~ x + (1 | few)", d, {}),
        "three factors": ("y ~ x + (1 | few) + (1 | g) + (1 | h)", d, {}),
        "an effect a row": ("y ~ x + (1 | t)", d, {}),
        "two modes": ("y ~ x + (1 | g)", d, {"priors": vague}),
        "slopes that are not there": ("y ~ x + (x | g)", d, {}),
        "white noise as ar1": ("y ~ x + ar1(t)", d, {}),
        "a faint smooth": ("curve ~ s(u) + s(x)", d, {}),
        "a faint field": ("curve ~ matern(u, x, spacing=1.5)", d, {}),
        "student_t": ("heavy ~ x + (1 | g)", d, {"family": "student_t"}),
        "binary pairs": ("yes ~ x + (1 | pair)", d, {}),
        "counts, ar1": ("count ~ x + ar1(t)", d, {"family": "poisson"}),
        "negative binomial": ("count ~ x + (1 | g)", d, {"family": "negative_binomial"}),
        "three raters": ("grade ~ x + (1 | few)", d, {"family": "ordinal"}),
        "a period and ar1": ("cycle ~ harmonics(t, p) + ar1(t)", d, {"alpha": {"p": (3, 30)}}),
        "a step or ar1": ("shift ~ step(t, a) + ar1(t)", d, {"alpha": {"a": (5, 90)}}),
        "a decay and groups": ("decay ~ exp(-k * u) + (1 | g)", d, {"alpha": {"k": (0.01, 3)}}),
        "a kink, few rows": ("curve ~ u + hinge(u, k)", d[:12], {"alpha": {"k": (2, 8)}}),
        "Box-Cox": ("I((skewed^p - 1) / p) ~ x", d, {"alpha": {"p": (-1, 1.1)}}),
    }


def exact(name: str) -> dict[str, list[float]]:
    """Each row's mean, SD and 95% interval. Cycles' rows are left out."""
    ignore_doubts()
    formula, data, options = cases()[name]
    result, rng = Regression(formula, data, **options).fit(seed=0), np.random.default_rng(0)
    model, plan, rule = result.model, result.model._plan, result._fits[0]._nodes
    d, centre, r = len(model.names), rule.centres[0], len(plan.fixed.shown)
    names, is_gaussian = readouts.threshold_names(plan), plan.response.family.name == "gaussian"
    own = result._fits[0].model._engine().layout.hyperparameters
    low, high = np.reshape([p.bounds for p in plan.parameters], (-1, 2)).T

    def placed(unit: Any) -> Any:
        offsets = REACH * special.logit(unit[:, d:])
        return np.hstack([low + unit[:, :d] * (high - low), centre + offsets])

    def fitted(point: Any) -> Any:
        alpha, theta = point[:d], point[d:]
        white = np.abs(theta - centre) / np.linalg.norm(rule.roots[0], axis=1)
        # There is no mass so far out, where a fit that is not Gaussian takes a second to fail.
        is_far = own.log_prior(theta) < own.log_prior(centre) - 12 or any(white[[*own.rough]] > 7)
        if (is_gaussian or not is_far) and np.isfinite(log_prior := plan.log_prior(alpha[None])[0]):
            parts = model._model_at(alpha) if d else result._fits[0].model
            if at := attempt(engine := parts._engine("auto"), theta, None if d else rule.latent[0]):
                blocks = readouts.coefficient_blocks(plan, alpha, parts, [0, *plan.fixed.shown])
                rows = rows_in(engine.layout, blocks, r + 1)
                means = rows @ at.mode + prior_mean(parts.terms, blocks)
                value = at.log_joint + log_prior + model._log_jacobian(alpha)
                return [value, *means, *np.sqrt(at.factor.variances(rows))]
        return [-np.inf, *np.zeros(2 * r + 2)]

    def function(unit: Any) -> Any:
        with np.errstate(all="ignore"):
            table = np.transpose([fitted(point) for point in placed(unit)])
        table[0] -= np.log(unit * (1 - unit))[:, d:].sum(axis=1)
        return table

    peaks = []
    for node, fit in zip(plan.from_search(result._points), result._fits, strict=True):
        for mode, root in zip(fit._nodes.centres, fit._nodes.roots, strict=True):
            whole = np.diag(np.append(result.posterior.sd if d else [], 0 * mode))
            whole[d:, d:] = root
            unit = special.expit((mode - centre) / REACH)
            slopes = np.append(1 / (high - low), unit * (1 - unit) / REACH)[:, None]
            peaks.append(Peak(np.append((node - low) / (high - low), unit), 0, whole * slopes))
    sampler = ImportanceSampler.around(function, peaks, np.zeros(d + len(centre)), rng, 1024)
    sampler = sampler.settled(0.6).round(4096, 0.6, pooled=1).grown(2500, 0.7, 2**14)
    sample = sampler.sample.subset(sampler.sample.weights > 1e-12)
    points, weights = placed(sample.points), sample.weights
    rows = dict(zip(model.names, points[:, :d].T, strict=True))
    rows |= readouts.hyperparameter_rows(plan, result._fits[0].model, points[:, d:])
    found = {k: summarised(v[:, None], weights)[:, 0] for k, v in rows.items()}
    means, sds = np.split(sample.table[1:].T, 2, axis=1)
    labels = [None, *(plan.fixed.labels[j] for j in plan.fixed.shown)]
    if names:
        likelihood = result._fits[0].model.likelihood
        cuts = [likelihood._thresholds(**own.values(None, theta)) for theta in points[:, d:]]
        means = np.hstack([means, cuts - means[:, :1]])
        sds, labels = np.hstack([sds, np.repeat(sds[:, :1], len(names), 1)]), labels + names
    mixture = NormalMixture(weights, means, sds)
    found |= zip(labels, np.transpose([mixture.mean, mixture.sd, *mixture.interval()]), strict=True)
    return {k: v.tolist() for k, v in found.items() if k} | {"": [sample.effective_size()] * 4}


def one(name: str, answer: dict[str, list[float]], seed: int) -> dict[str, float]:
    ignore_doubts()
    formula, data, options = cases()[name]
    began = time.process_time()
    result = Regression(formula, data, **options).fit(seed=seed)
    table, seconds = result.table(), time.process_time() - began
    result.predict(data[:3], kind="observation" if "skewed" not in formula else "link").interval()
    predicted = time.process_time() - began - seconds
    truth = pd.DataFrame(answer, table.columns).T.drop("")
    drawn = (
        result.draws(40_000, seed).quantile([0.025, 0.975]).T.set_axis(table.columns[2:], axis=1)
    )

    def gap(first: Any, second: Any) -> Any:
        return (first - second).iloc[:, :2].abs().div(table["sd"], axis=0).max().max()

    ends = table.iloc[:, 2:]
    return {
        "table": gap(ends, truth.iloc[:, 2:]),
        "draws": gap(drawn, truth.iloc[:, 2:]),
        "between": gap(ends, drawn),
        "SD": (table["sd"] / truth["sd"] - 1).abs().max(),
        "stated": getattr(result, "monte_carlo_error", np.nan),
        "warned": any("Monte Carlo" in text for text in result.warnings),
        "seconds": seconds,
        "predicting": predicted,
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(cases()))
    parser.add_argument("--seeds", type=int, default=1)
    parser.add_argument("--jobs", type=int, default=-1)
    args = parser.parse_args()
    answers, work = (
        json.loads(FILE.read_text()) if FILE.exists() else {},
        Parallel(args.jobs, return_as="generator"),
    )
    missing = [name for name in args.names if name not in answers]
    FILE.parent.mkdir(exist_ok=True)
    for name, answer in zip(missing, work(map(delayed(exact), missing)), strict=True):
        answers[name] = answer
        FILE.write_text(json.dumps(answers))
    jobs = [(name, answers[name], seed) for name in args.names for seed in range(args.seeds)]
    runs = pd.DataFrame([*work(delayed(one)(*job) for job in jobs)], [job[0] for job in jobs])
    worst = runs.groupby(level=0, sort=False).max()
    print_header(["the worst, in SDs", *worst, "the exact sample's effective size"])
    for name, row in worst.iterrows():
        print_row(name, *(f"{value:.2f}" for value in row), f"{answers[name][''][0]:.0f}")


if __name__ == "__main__":
    main()
