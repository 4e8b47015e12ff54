"""Each kind of column, in the data and in new rows, against the same model in plain numbers."""

import datetime
import pickle

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from boss_asktell import BossWarning
from boss_backends import Regression
from frames import ORDER, D, assert_same, fit

RANK = D.o.cat.codes


@pytest.mark.parametrize(
    ("typed", "plain"),
    [
        ("I(o >= 'moderate')", RANK >= 1),
        ("I('high' > o)", RANK < 2),
        ("I(factor(f, levels=c('low', 'moderate', 'high'), ordered=TRUE) > 'low')", RANK > 0),
        ("as.numeric(o)", RANK),
        ("as.numeric(factor(g))", D.g == "q"),
        ("I(a + b)", 1 * D.a + D.b),
        ("I(a - b)", 1 * D.a - D.b),
        ("I(-a)", D.a),
        ("exp(a + 2 * b)", np.exp(D.a + 2.0 * D.b)),
        ("np.add(a, b)", 1 * D.a + D.b),
        ("I(x > 0 & z > 0 | !a)", (D.x > 0) & (D.z > 0) | ~D.a),
        ("I(~a & (0 < x < 1))", ~D.a & D.x.between(0, 1)),
        ("I(a == TRUE)", D.a),
        ("log(kind)", np.log(D.id)),
        ("I(kind * 2)", D.id),
        ("I(kind > 3.5)", D.id > 3),
        ("I(id == '3')", D.id == 3),
        ("I(long == 100000000000000003)", D.id == 3),
        ("I(long - 100000000000000000)", D.id),
        ("I(long % 2)", D.id % 2),
        ("step(when, date('2021-03-14 12:00'))", D.t >= 35),
        ("step(when, '2021-03-14 12:00+00:00')", D.t >= 31),
        ("I(when >= '2021-03-14')", D.t >= 24),
        ("I(when >= noon)", D.t >= 12),
        ("hinge(when - wait / 2, as.Date('2021-03-14'))", np.maximum(D.t - 48, 0)),
        ("I(wait > '30h')", D.t > 30),
        ("hinge(wait, shift)", np.maximum(D.t - 6, 0)),
        ("step(month, '2001Q2')", D.t >= 15),
        ("I(month < date('2002-01'))", D.t < 24),
    ],
)
def test_a_kind_of_column_means_the_same_in_the_data_and_in_new_rows(typed, plain):
    env = {"noon": datetime.datetime(2021, 3, 13, 12), "shift": pd.Timedelta("6h")}
    result, expected = fit(f"y ~ {typed}", env=env), fit("y ~ v", D.assign(v=1.0 * plain))
    assert_same(result.predict(), expected.predict())
    for rows in (slice(7, 8), slice(30, 40)):
        again = pickle.loads(pickle.dumps(result)).predict(D[rows])
        np.testing.assert_allclose(again.mean, expected.predict().mean[rows], atol=1e-6)


@pytest.mark.parametrize(
    ("right", "old", "new"),
    [
        ("(1 | v)", D.id, D.id.astype(str)),
        ("(1 | v)", D.id.astype(str), D.id.astype(float)),
        ("(1 | v)", D.id.map("{:03}".format), D.id),
        ("(1 | v:g)", D.kind, D.id.map("{}.0".format)),
        ("(1 | v)", D.long, D.long.astype(str)),
        ("C(v)", D.id, D.id.astype(str).astype("category")),
        ("v", D.a, D.a.astype(str)),
        ("C(v)", D.a, D.a.astype(int)),
        ("v", D.o, pd.Categorical(D.f, ORDER[::-1])),
        ("I(v > 'low')", D.o, D.f),
        ("v", D.when, D.when.dt.tz_convert("Asia/Tokyo")),
        ("v", D.when, D.when.dt.tz_localize(None)),
        ("(1 | v)", D.when.dt.floor("D"), D.when.dt.strftime("%Y-%m-%d")),
        ("v", D.month, D.month.astype(str)),
        ("v", D.month.dt.to_timestamp().dt.date, D.month),
        ("v", D.wait, D.wait.astype(str)),
        ("v", D.wait, D.t / 24),
    ],
)
def test_new_rows_are_read_as_the_data_were(right, old, new):
    result = fit(f"y ~ {right}", D.assign(v=old))
    assert_same(result.predict(D.assign(v=new)), result.predict())


@pytest.mark.parametrize(
    ("right", "new", "message"),
    [
        ("x", D.when, "must hold numbers"),
        ("x", D.f, "holds text here"),
        ("when", D.t, "must hold dates"),
        ("wait", D.when, "must hold durations"),
        ("f", D.g, "unknown level"),
    ],
)
def test_new_rows_of_another_kind_are_refused(right, new, message):
    with pytest.raises(ValueError, match=message):
        fit(f"y ~ {right}").predict(D.assign(**{right: new}))


@pytest.mark.parametrize(
    "convert",
    [
        pl.from_pandas,
        lambda d: pl.from_pandas(d).with_columns(pl.col("o").cast(pl.Enum(ORDER))).to_dict(),
        lambda d: pa.Table.from_pandas(d).replace_schema_metadata(),
        lambda d: pa.Table.from_pandas(d).to_pandas(types_mapper=pd.ArrowDtype),
    ],
)
def test_other_frames_give_what_pandas_gives(convert):
    d = D.drop(columns=["month", "kind"]).astype({"long": "Int64", "a": "boolean"})
    for row, name in enumerate(["long", "a", "when", "wait", "o", "g"]):
        d.loc[row, name] = None
    other = convert(d)
    if isinstance(other, pl.DataFrame):
        other = other.with_columns(pl.col("o").cast(pl.Enum(ORDER)))
    formula = "y ~ a + g + I(o > 'low') + step(when, '2021-03-14') + wait + (1 | long)"
    pd.testing.assert_frame_equal(fit(formula, other).table(), fit(formula, d[6:]).table())


@pytest.mark.parametrize(
    ("column", "bounds", "expected"),
    [
        ("when", ("2021-03-13 02:00", "2021-03-14"), D.when[12] - pd.Timedelta("30min")),
        ("wait", ("2h", datetime.timedelta(days=1)), pd.Timedelta("11.5h")),
        ("month", (D.month[2], D.month[24]), pd.Timestamp("2000-12-16 12:00")),
    ],
)
def test_alpha_may_be_a_date_in_its_columns_zone_or_a_duration(column, bounds, expected):
    d = D.assign(y=D.x + 50 * (D.t >= 12))
    result = fit(f"y ~ step({column}, tau)", d, alpha={"tau": bounds})
    mean = result.table().loc["tau", "mean"]
    assert abs(mean - expected) < pd.Timedelta("1min")
    assert str(getattr(mean, "tz", None)) == str(getattr(expected, "tz", None))
    assert result.model([expected]) > result.model([bounds[1]])
    assert ("2021-03-13T11:30" in result.summary()) == (column == "when")


@pytest.mark.parametrize(
    ("labels", "success"),
    [
        (("F", "N"), "N"),
        (("T", "Y"), "Y"),
        (("no", "Yes"), "Yes"),
        (("N", "1"), "1"),
        ((False, True), True),
    ],
)
def test_the_summary_names_the_success(labels, success):
    result = fit("v ~ x", D.assign(v=np.where(D.a, *labels[::-1])))
    assert f"binomial, for {success!r}" in result.summary()
    assert_same(result.predict(), fit("a ~ x").predict())


@pytest.mark.parametrize(
    ("formula", "data", "message"),
    [
        ("y ~ I(f > 'low')", D, "alphabet.*ordered category"),
        ("y ~ I(f == 'hihg' | a)", D, "'hihg', which is not a level.*'high'"),
        ("y ~ as.numeric(kind)", D, "R would count its levels"),
        (
            "y ~ (1 | v)",
            D.assign(v=D.id.astype(object).where(D.a, D.id.astype(str))),
            "both as text",
        ),
        ("y ~ v", D.assign(v=D.t.astype(object).where(D.t > 2, "n/a")), "looks like numbers"),
    ],
)
def test_a_doubtful_reading_is_said(formula, data, message):
    with pytest.warns(BossWarning, match=message):
        Regression(formula, data)
