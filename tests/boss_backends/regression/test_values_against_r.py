"""Seeded random expressions, on typed columns with gaps, have the values that R gives them."""

import decimal
import io

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from boss_asktell import read_table
from boss_backends import Regression
from boss_backends._regression._columns.functions import FUNCTIONS
from boss_backends._regression._columns.reading import read
from boss_backends._regression._columns.scope import Scope
from boss_backends._regression._language.expression import Expression, Vocabulary
from frames import D, assert_same, fit
from helpers import quietly
from r_language import needs_r, rscript

N = 24
SETUP = """
d <- read.csv(commandArgs(TRUE)[1], na.strings = "")
d$f <- factor(d$f, c("a", "b", "c", "d")); d$a <- as.logical(d$a)
d$when <- as.POSIXct(d$when, tz = "UTC"); d$day <- as.Date(d$day)
for (line in readLines("stdin"))
  cat(sprintf("%.15g", as.numeric(eval(parse(text = line), d))), "\\n")
"""


def typed():
    rng = np.random.default_rng(0)
    d = pd.DataFrame({"x": rng.integers(-300, 300, N) / 200, "k": rng.integers(1, 9, N)})
    d["a"], d["f"] = rng.random(N) < 0.5, pd.Categorical(rng.choice([*"acd"], N), [*"abcd"])
    d["when"] = pd.date_range("2021-03-13 07:00", periods=N, freq="5h")
    d["day"] = pd.to_datetime("2021-03-10") + pd.to_timedelta(rng.integers(9, size=N), unit="D")
    d = d.astype({"k": "Int64", "a": "boolean"})
    return d.mask(rng.random(d.shape) < 0.15)


def number(rng, depth):
    def n():
        return number(rng, depth - 1)

    leaves = ["x", "k", "as.numeric(factor(f))", "as.numeric(f)", "as.numeric(as.Date(when) - day)"]
    forms = [
        lambda: f"({n()} {rng.choice([*'+-*'])} {n()})",
        lambda: f"{n()} * k %% 3",
        lambda: f"-k^2 %/% {rng.integers(2, 5)}",
        lambda: f"round({rng.choice(['x', 'x * k'])}, {rng.integers(3)})",
        lambda: f"{rng.choice(['pmax', 'pmin'])}({n()}, {n()})",
        lambda: f"{rng.choice(['abs', 'floor', 'ceiling', 'sign'])}({n()})",
        lambda: f"ifelse({flag(rng, depth - 1)}, {n()}, {rng.choice([n(), '0'])})",
    ]
    return forms[rng.integers(len(forms))]() if depth > 0 else rng.choice(leaves)


def flag(rng, depth):
    def b():
        return flag(rng, depth - 1)

    leaves = [
        "a",
        "f == 'c'",
        "f %in% c('a', 'd')",
        "k %in% 2:5",
        "k %in% c(1:3 * 2, 7)",
        "k %in% (6:2 - 1)",
    ]
    leaves += [
        "is.na(x)",
        "is.na(f)",
        "as.Date(when) == '2021-03-15'",
        "day >= as.Date('2021-03-14')",
    ]
    forms = [
        lambda: f"{b()} {rng.choice([*'&|'])} {b()}",
        lambda: f"!({b()})",
        lambda: f"{number(rng, depth - 1)} {rng.choice(['>', '<=', '!='])} {rng.integers(3)}",
        lambda: f"is.na({number(rng, depth - 1)})",
    ]
    return forms[rng.integers(len(forms))]() if depth > 0 else rng.choice(leaves)


def test_random_expressions_have_rs_values(tmp_path):
    needs_r()
    d, rng = typed(), np.random.default_rng(0)
    d.to_csv(tmp_path / "d.csv", index=False)
    (tmp_path / "values.R").write_text(SETUP)
    texts = [str((number, flag)[i % 2](rng, i % 4)) for i in range(400)]
    printed = rscript(tmp_path / "values.R", tmp_path / "d.csv", stdin="\n".join(texts))
    known = Vocabulary(list(d), (), {}, FUNCTIONS)
    for text, expected in zip(
        texts, np.loadtxt(io.StringIO(printed.replace("NA", "nan"))), strict=True
    ):
        e = Expression.of(text, known)
        scope = Scope({name: read(d[name]) for name in e.columns}, N)
        np.testing.assert_allclose(scope.unabridged(e).numbers, expected, atol=1e-9, err_msg=text)


def like(text, values, d=D):
    d = d.assign(v=np.asarray(values, dtype=float))
    assert_same(fit(f"y ~ I({text})", d).predict(), fit("y ~ v", d).predict())


def test_times_are_subtracted_and_floored_exactly():
    d = D.assign(stop=D.when + pd.to_timedelta(7 + D.t % 3, unit="h"))
    like("stop - when >= '8h'", d.stop - d.when >= "8h", d)
    like("floor((stop - when) * 24)", 7 + D.t % 3, d)
    days = D.when.dt.tz_localize(None).dt.floor("D")  # the clocks change on the second
    like("as.Date(when)", (days - days[0]).dt.days)
    like("as.Date(when) == '2021-03-14'", days == "2021-03-14")


@pytest.mark.parametrize("dtype", ["float32", "Float32", "float32[pyarrow]"])
def test_single_precision_is_what_it_prints_as(dtype):
    like("dose > 0.1", D.t % 3 > 0, D.assign(dose=((1 + D.t % 3) / 10).astype(dtype)))


def test_fiscal_quarters_decimals_and_months():
    d = D.assign(q=pd.period_range("2000Q1", periods=60, freq="Q-MAR"))
    like("q >= '2010Q2'", d.q >= "2010Q2", d)
    price = [decimal.Decimal(i % 7) / 4 if i % 5 else 0 for i in range(60)]
    like("price", list(map(float, price)), D.assign(price=price))
    with pytest.raises(ValueError, match="months or years"):
        Regression("y ~ I(wait > 'P6M')", D)


def test_a_gap_in_a_branch_not_taken_costs_no_row_here_or_in_new_ones():
    d = D.assign(packs=D.id.where(D.a))
    result = fit("y ~ ifelse(a, packs, 0) + center(x) + I(z - mean(z))", d)
    plain = fit("y ~ v + center(x) + center(z)", d.assign(v=d.packs.fillna(0)))
    assert_same(result.coefficients, plain.coefficients)
    assert_same(result.predict(d[~d.a]), plain.predict(d[~d.a].assign(v=0)))
    with pytest.raises(ValueError, match="missing in row 0"):
        result.predict(d[~d.a].assign(a=True))


def test_a_dictionary_does_not_follow_the_order_of_the_rows():
    def effect(d):
        table = pa.table({"g": pa.array(d.g.tolist()).dictionary_encode(), "x": d.x.to_numpy()})
        return fit("g ~ x", table).table().loc["x", "mean"]

    assert effect(D.sort_values("g")) == pytest.approx(effect(D.sort_values("g")[::-1]))


def test_unnamed_columns_are_not_read_and_an_index_is_a_column():
    odd = pl.DataFrame({"y": D.y.to_numpy(), "x": D.x.to_numpy(), "note": [{"a": 1}] * 60})
    assert_same(fit("y ~ x", odd).predict(odd), fit("y ~ x").predict())
    indexed = D[["t", "x", "y"]].set_index("t")
    for data in (indexed, pa.Table.from_pandas(indexed, preserve_index=True)):
        assert_same(fit("y ~ t", data).predict(data), fit("y ~ t").predict())
        assert list(fit("y ~ .", data).table().index) == ["Intercept", "x", "sigma"]


@pytest.mark.parametrize("inner", ["(1 | id)", "(1 + x | g)", "(x | id)"])
def test_a_group_term_within_a_call_is_refused(inner):
    with pytest.raises(ValueError, match="cannot stand there"):
        Regression(f"y ~ hinge(t, k + {inner})", D, alpha={"k": (5, 55)})
    assert quietly(Regression, "y ~ hinge(t, k + (a | b))", D, alpha={"k": (5, 55)}).names == ("k",)


@pytest.mark.parametrize(
    "options", ['dec = ","', 'dec = ",", row.names = FALSE', 'sep = ","', 'dec = ",", sep = "\\t"']
)
def test_write_tables_decimal_commas_and_escaped_quotes(tmp_path, options):
    needs_r()
    made = """data.frame(x = c(1.5, -2.25), note = c('a "b", c', '5"'), y = c(3.5, 4))"""
    (tmp_path / "write.R").write_text(f"write.table({made}, '{tmp_path / 't.txt'}', {options})")
    rscript(tmp_path / "write.R")
    found = read_table(tmp_path / "t.txt", ["x", "y"], ["note"])
    assert [list(found[k]) for k in ("x", "y", "note")] == [
        [1.5, -2.25],
        [3.5, 4],
        ['a "b", c', '5"'],
    ]
