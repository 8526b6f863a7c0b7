from datetime import date

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_series_equal

import polarsqps as pq

a, b = pl.col("a"), pl.col("b")


@pytest.mark.parametrize(
    "model",
    [
        a > a.mean(),
        a.rank() > 100,
        a.shift() > 0,
        a > a.median().over("g"),
        a.cum_sum() > 0,
        a > 1 / pl.len(),
        a.fill_null(strategy="mean") > 0,
        a.filter(b > 0) > 0,
        a.max() > 0,
        a.is_in(b.implode()),
        a > pl.Series(np.zeros(4000)),
        a.map_batches(lambda values: values > values.mean(), pl.Boolean),
    ],
    ids=lambda model: str(model)[:50],
)
def test_a_rule_that_is_not_row_wise_is_refused_before_any_row_is_read(study, model):
    with pytest.raises(pq.ModelError, match="not row-wise"):
        study.lazy().qps.simulate(model, 0.1)


@pytest.mark.parametrize(
    "model",
    [
        a.alias("renamed") > 0,
        np.exp(a) > 1,
        a.map_batches(lambda values: values > 0, pl.Boolean, is_elementwise=True),
        (a > 0) & pl.col("g").is_in(pl.Series(["north", "south", "west"]).implode()),
        (a > 0) & pl.col("z").is_in([0, 1]),
        (a > 0) & (pl.col("day") > date(2020, 1, 1)),
        (a > 0) & (pl.col("zip") != "none"),
        a.is_between(0, float("inf")),
        pl.all_horizontal(pl.col("^a$") > 0),
        (a > 0).cast(pl.Int8),
    ],
    ids=lambda model: str(model)[:50],
)
def test_other_ways_to_write_one_rule_agree(study, model):
    frame = study.with_columns(day=date(2021, 1, 1), zip=pl.col("firm").cast(str))
    assert_series_equal(*(frame.qps.simulate(m, 0.2)["qps"] for m in (model, a > 0)))


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (pl.col("aa") > 0, "no column 'aa'.*Did you mean 'a'"),
        (pl.lit(0.5), "reads no column"),
        (a, r"outside \[0, 1\]"),
        (pl.when(a > 100).then(0).otherwise(2), r"2.0, which is outside \[0, 1\]"),
        (pl.col("a", "b") > 0, "must give one"),
        (a.cast(str), "must give one Boolean or numeric"),
        ((a > 0) & (pl.col("text") > 1), "'text' is stored as text"),
        ((a > 0) & (pl.col("bit") > 0), "'bit' is stored as text"),
        ((a > 0) & (pl.col("text").cast(float) > 1), "'text' is stored as text"),
        (pl.sum_horizontal(pl.col(pl.Int64)) > 9, "by type or position"),
        ((a > 0) & b, "cannot evaluate"),
        ("a > 0", "is a str.*polars expression"),
    ],
    ids=lambda value: str(value)[:40],
)
def test_bad_rules_are_named(study, model, message):
    frame = study.with_columns(text=b.cast(str), bit=pl.col("z").cast(str))
    with pytest.raises(pq.QPSError, match=message):
        frame.qps.simulate(model, 0.1)


def test_testing_a_moving_input_for_equality_warns(study):
    model = (a > 0) & pl.col("firm").is_in([1, 2])
    with pytest.warns(pq.QPSWarning, match="'firm' for equality.*discrete="):
        assert study.qps.simulate(model, 0.1)["qps"].max() == 0
    assert study.qps.simulate(model, 0.1, discrete=["firm"])["qps"].max() == 1


@pytest.mark.parametrize("shortcuts", [True, False])
def test_draws_outside_a_logarithms_domain_warn_unless_guarded(study, shortcuts):
    w = pl.col("w")
    with pytest.warns(pq.QPSWarning, match="outside the domain"):
        study.qps.simulate(w.log() > 0.5, 0.5, draws=50, shortcuts=shortcuts)
    guarded = pl.when(w > 0).then(w.log()).otherwise(0) > 0.5
    result = study.qps.simulate(guarded, 0.5, draws=50, shortcuts=shortcuts)
    assert result.filter(w < 0.5)["qps"].max() == 0
