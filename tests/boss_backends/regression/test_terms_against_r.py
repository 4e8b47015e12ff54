"""How terms combine: against R's terms(), and against the span of every cell."""

import functools
import itertools
import random

import numpy as np
import pandas as pd
import pytest

from boss_asktell import BossWarning
from boss_backends import Regression
from frames import D, fit
from helpers import quietly
from r_language import needs_r, rscript

SIGNS = ("+", "+", "+", "-", "*", "*", ":", ":", "/", "%in%")
PRINT_TERMS = """for (line in readLines("stdin")) {
  found <- terms(as.formula(paste("y ~", line)))
  cat(if (attr(found, "intercept")) "Intercept", attr(found, "term.labels"), "\\n")
}"""
LEVELS = {"a": "uv", "b": "uvw", "c": "uv"}
CELLS = pd.DataFrame(list(itertools.product(*LEVELS.values())) * 6, columns=list(LEVELS))
CELLS[["d", "e", "y"]] = np.random.default_rng(0).normal(size=(len(CELLS), 3))


def random_right(rng, depth=0):
    if depth > 2 or (depth and rng.random() < 0.45):
        return rng.choice("abcde")
    text = rng.choice([""] * 12 + ["0 + ", "1 + ", "-1 + "])
    for i in range(rng.randint(2, 3 if depth else 4)):
        part = random_right(rng, depth + 1)
        part = f"({part}){rng.choice(['', '', '', '^2', '^3'])}" if len(part) > 1 else part
        text += f" {rng.choice(SIGNS)} {part}" if i else part
    return text + rng.choice([""] * 12 + [" - 1", " + 0", " + 1", " - 0"])


RIGHTS = list(map(random_right, [random.Random(0)] * 1000))


@functools.cache
def built(right):
    return quietly(Regression, f"y ~ {right}", CELLS)._plan


@pytest.mark.slow
def test_random_formulas_have_the_terms_of_r_in_its_order():
    needs_r()
    lines = rscript("-e", PRINT_TERMS, stdin="\n".join(RIGHTS) + "\n").splitlines()
    for right, line in zip(RIGHTS, lines, strict=True):
        ours = [
            {e.text for e in product} or {"Intercept"} for product in built(right).formula.fixed
        ]
        assert ours == [set(term.split(":")) for term in line.split()], right


@pytest.mark.slow
def test_the_columns_span_every_cell_of_every_term_and_no_more():
    for right in RIGHTS:
        plan, cells = built(right), [np.zeros((len(CELLS), 1))]
        for product in plan.formula.fixed:
            names = [e.text for e in product]
            keys = CELLS[[n for n in names if n in LEVELS]].sum(axis=1)
            slope = CELLS[[n for n in names if n not in LEVELS]].prod(axis=1).to_numpy()
            cells.append(pd.get_dummies(keys).to_numpy() * slope[:, None])
        ours = plan.fixed.columns(plan.data)[:, plan.fixed.shown]
        ranks = {np.linalg.matrix_rank(np.hstack(parts)) for parts in (cells, [*cells, ours])}
        assert ranks == {ours.shape[1]}, right


@pytest.mark.parametrize(
    ("formula", "terms"),
    [
        ("y ~ .", "x g a"),
        ("log(y + 9) | weights(exp(x)) ~ .", "g a"),
        ("y ~ .^2 - a:x - `g`:a", "x g a x:g"),
        ("y ~ . - x + log(exp(x))", "g a log(exp(x))"),
    ],
)
def test_a_full_stop_is_the_other_columns(formula, terms):
    assert fit(formula, D[["x", "y", "g", "a"]]).terms == ("Intercept", *terms.split())


def test_a_removed_column_drops_no_row_and_a_term_is_found_in_any_order():
    result = fit("y ~ .^2 - z:. - z", D[["y", "x", "g"]].assign(z=np.nan))
    assert result.model.n_dropped == 0
    assert result.effect("g:x").mean.tolist() == result.effect("x:g").mean.tolist()


def test_a_power_of_one_term_is_doubted():
    with pytest.warns(BossWarning, match=r"single term x.*I\("):
        Regression("y ~ (x - 1)^2", D)


WIDE = (
    pd.DataFrame(np.arange(120)[:, None] * range(1, 20) % 61).add_prefix("x").assign(y=range(120))
)
SUM = " + ".join(WIDE.columns[:-1])


@pytest.mark.parametrize(
    ("right", "count"),
    [
        (f"({SUM})^19", "524,287 terms"),
        (SUM.replace("+", "*"), "at least 16,383 terms"),
        (f"(({SUM})^4):(({SUM})^4)", "product of 25,351,225 terms"),
        ("C(x0) * C(x1) * C(x2) * C(x3)", "13,845,841 fixed columns"),
        ("harmonics(x0, 1, 1000000)", "2,000,000 columns"),
        ("poly(x0, 10^9, raw=TRUE)", "1,000,000,000 columns"),
        ("s(x0, knots=10^9)", "1,000,000,000 knots"),
        ("seasonal(x0, 7, harmonics=10^6)", "90,000,000 columns"),
        ("(C(x0) | x1)", "1,891 SDs and correlations"),
    ],
)
def test_too_large_a_formula_is_refused_with_its_count(right, count):
    with pytest.raises(ValueError, match=f"{count}, and the limit is"):
        Regression(f"y ~ {right}", WIDE)


def test_too_many_parameters_are_refused():
    with pytest.raises(ValueError, match="11 parameters, and the limit is 10"):
        Regression("y ~ x", D, alpha={f"p{i}": (0, 1) for i in range(11)})
