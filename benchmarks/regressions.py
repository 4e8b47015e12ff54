"""The models of ../shared/regressions.md, each with the R call that it is set beside."""

from __future__ import annotations

import json
from typing import Any

import numpy as np
import pandas as pd

from boss_backends.lgm import (
    IID,
    IWP,
    LGM,
    Binomial,
    Cox,
    Fixed,
    Gaussian,
    InverseGamma,
    PCPrior,
    Poisson,
)
from shared_files import SHARED

SMALL = ("ohio", "guimmun", "bacteria", "epil", "verbagg", "kidney")
LARGE = ("insteval", "nafld", "flchain", "flights")
BINARY = "family = binomial, data = d)"
R_CALLS = {
    "ohio": f"glmer(resp ~ age + smoke + (1|id), {BINARY}",
    "guimmun": f"glmer(immun == 'Y' ~ kid2p + rural + pcInd81 + (1|mom) + (1|comm), {BINARY}",
    "bacteria": f"glmer(y == 'y' ~ trt + I(week > 2) + (1|ID), {BINARY}",
    "epil": "glmer(y ~ log(base / 4) * trt + log(age) + V4 + (1|subject) + (1|row), "
    "family = poisson, data = transform(d, row = seq_along(y)))",
    "verbagg": "glmer(r2 == 'Y' ~ I((Anger - 20) / 5) + Gender + btype + situ + (1|id) + (1|item), "
    + BINARY,
    "kidney": "coxph(Surv(time, status) ~ age + sex + disease + frailty(id, dist = 'gauss'), d)",
    "insteval": "lmer(y ~ service + (1|s) + (1|d) + (1|dept), d)",
    "nafld": "coxph(Surv(futime, status) ~ age + male + frailty(set, dist = 'gauss'), d)",
    "flchain": "coxph(Surv(futime, death) ~ sex + pspline(age) + "
    "frailty(group, dist = 'gauss', sparse = FALSE), d)",
    "flights": "bam(late ~ s(doy, k = 30, bs = 'cr') + s(hour, k = 30, bs = 'cr'), " + BINARY,
}


def load(name: str) -> pd.DataFrame:
    return pd.read_csv(SHARED / f"data/regressions/{name}.csv")


def reference(name: str) -> dict[str, Any]:
    return json.loads((SHARED / "reference/regressions.json").read_text())[name]


def _fixed(*columns: Any, variance: float = 1000.0) -> dict[str, Fixed]:
    return {"b": Fixed(np.column_stack(np.broadcast_arrays(*columns)).astype(float), variance)}


def model(name: str, d: pd.DataFrame) -> LGM:
    def groups(*names: str, sd: Any = PCPrior(1, 0.5)) -> dict[str, IID]:  # noqa: B008
        return {name: IID(d[name], sd) for name in names}

    def smooth(name: str, median: float, horizon: float) -> dict[str, IWP]:
        return {name: IWP(d[name], PCPrior(median, 0.5, horizon=horizon))}

    match name:
        case "ohio":
            return LGM(Binomial(d.resp), _fixed(1, d.age, d.smoke) | groups("id"))
        case "guimmun":
            fixed = _fixed(1, d.kid2p == "Y", d.rural == "Y", d.pcInd81)
            return LGM(Binomial(d.immun == "Y"), fixed | groups("mom", "comm"))
        case "bacteria":
            fixed = _fixed(1, d.trt == "drug", d.trt == "drug+", d.week > 2)
            return LGM(Binomial(d.y == "y"), fixed | groups("ID"))
        case "epil":
            base, treated, d = np.log(d.base / 4), d.trt == "progabide", d.assign(obs=d.index)
            columns = [base, treated, base * treated, np.log(d.age), d.V4]
            fixed = _fixed(1, *(column - column.mean() for column in columns), variance=1e4)
            return LGM(Poisson(d.y), fixed | groups("subject", "obs", sd=InverseGamma(1e-3, 1e-3)))
        case "verbagg":
            kinds = d.btype == "scold", d.btype == "shout", d.situ == "self"
            fixed = _fixed(1, (d.Anger - 20) / 5, d.Gender == "M", *kinds)
            return LGM(Binomial(d.r2 == "Y"), fixed | groups("id", "item"))
        case "kidney":
            fixed = _fixed(d.age, d.sex == 2, *(d.disease == kind for kind in ("GN", "AN", "PKD")))
            survival = Cox(d.time, d.status, ties="breslow")
            return LGM(survival, fixed | groups("id", sd=PCPrior(2, 0.5)))
        case "insteval":
            return LGM(Gaussian(d.y), _fixed(1, d.service) | groups("s", "d", "dept"))
        case "nafld":
            return LGM(Cox(d.futime, d.status), _fixed(d.age, d.male) | groups("set"))
        case "flchain":
            terms = _fixed(d.sex == "M") | smooth("age", 0.5, 10) | groups("group")
            return LGM(Cox(d.futime, d.death), terms)
    terms = _fixed(np.ones(len(d))) | smooth("doy", 1, 30) | smooth("hour", 1, 3)
    return LGM(Binomial(d.late), terms)


def errors(fit: Any, exact: dict[str, Any]) -> dict[str, float]:
    """The worst of the means, the SDs and the intervals' ends, in true SDs; and the evidence's."""
    parts = {"b": fit.coefficients("b")}
    parts |= {name: fit.hyperparameter(name) for name in fit.hyperparameter_names}
    ours = np.hstack([np.reshape([p.mean, p.sd, *p.interval()], (4, -1)) for p in parts.values()])
    true = np.hstack([[exact[name][key] for key in ("mean", "sd", "lo", "hi")] for name in parts])
    mean, sd, low, high = np.abs((ours - true) / true[1]).max(axis=1)
    evidence = fit.log_marginal_likelihood - exact.get("log_evidence", np.nan)
    return {"mean": mean, "sd": sd, "ends": max(low, high), "evidence": evidence}
