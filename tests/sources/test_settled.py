"""A fit that only counts its settled rows must report all that one which scores them does."""

import warnings
from unittest import mock

import duckdb
import numpy as np
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from polars.testing import assert_frame_equal

import polarsqps as pq
from polarsqps.methods.qps.checks.replay import ReplayMonitor
from polarsqps.sources.polars import PolarsTable

a, b, z = pl.col("a"), pl.col("b"), pl.col("z")
row = pl.int_range(pl.len())
RULE = (a + b / 2 >= 0) & (b <= 1)
N = 3000


def make_frame():
    rng = np.random.default_rng(0)
    frame = pl.DataFrame(dict(zip("abuw", rng.standard_normal((4, N)), strict=True)))
    frame = frame.with_columns(z=RULE, d=2 * RULE + pl.col("u") > 1, w=pl.col("w").abs())
    return frame.with_columns(y=2 * pl.col("d") + a + pl.col("u"), key=row * 7)


FRAME = make_frame()
RECOMMENDATIONS = [
    z,
    z.cast(pl.Int8),
    z.cast(pl.Int64) + 1,
    pl.when(row % 11 > 0).then(z),
    pl.when(row % 11 > 0).then(z.cast(pl.Float32)).otherwise(float("nan")),
    pl.when(z).then(pl.lit("yes")).when(row % 13 > 0).then(pl.lit("no")),
    pl.when(z).then(pl.lit("yes")).otherwise(pl.lit("no")).cast(pl.Categorical),
    z ^ (a.abs() > 2.5),  # wrong only far from the boundary
    z ^ (row % 9 == 0),
    z.cast(pl.Float64) + (a > 3),  # a third value, only in settled rows
]
INPUTS = [
    [],
    [a.cast(pl.Float32), pl.when(row % 17 > 0).then(b)],
    [pl.when(row % 5 > 0).then(a).otherwise(float("nan")), (3 * b).round().cast(pl.Int16)],
    [a * (1 + row / 500)],  # its spread grows down the table
    [pl.when(row < 1500).then(b.sign()).otherwise(b)],  # at first it seems not to move
]


def outcome(table, formula, large, **options):
    """All that a fit reports, or its error."""
    with (
        mock.patch("polarsqps.simulation.simulator.LARGE_ROWS", 0 if large else N + 1),
        mock.patch("polarsqps.sources.table.READ_ROWS", 700),
        mock.patch("polarsqps.sources.settled.GATHERED_ROWS", 100),
        warnings.catch_warnings(record=True, action="always") as caught,
    ):
        try:
            fit = table.iv(formula, engine="streaming", **options)
        except pq.QPSError as error:
            return [], [repr(error)]
    return [fit.tidy(), fit.glance()], sorted(str(warning.message) for warning in caught)


def assert_same_fit(table, formula, **options):
    quick, said = outcome(table, formula, large=True, **options)
    with mock.patch("polarsqps.sources.single_pass._Guess.of", return_value=None):
        plain, expected = outcome(table, formula, large=False, **options)
    assert said == expected
    for ours, theirs in zip(quick, plain, strict=True):
        assert_frame_equal(ours, theirs, check_exact=True)
    return quick, said


@settings(max_examples=10)
@given(
    recommendation=st.sampled_from(RECOMMENDATIONS),
    inputs=st.sampled_from(INPUTS),
    arguments=st.sampled_from(["0.05", "[0.03, 0.2]", "0.05, id='key'", "0.05, atoms={'b': [1]}"]),
    lazy=st.booleans(),
)
def test_a_fit_reports_the_same(recommendation, inputs, arguments, lazy):
    frame = FRAME.with_columns(*inputs, z=recommendation)
    table = (frame.lazy() if lazy else frame).qps
    tables, _ = assert_same_fit(table, f"y ~ [d ~ z] | qps(RULE, draws=64, delta={arguments})")
    assert tables


@pytest.mark.parametrize("recommendation", RECOMMENDATIONS)
def test_the_replay_reads_every_type_of_column_alike(recommendation):
    table = FRAME.with_columns(z=recommendation).lazy().qps
    tables, _ = assert_same_fit(table, "y ~ [d ~ z] | qps(RULE, draws=64, delta=0.05)")
    assert tables


def test_settled_rows_are_replayed_without_being_scored():
    wrong = a.abs() > 2.5
    table = FRAME.with_columns(z=z ^ wrong).lazy().qps
    with mock.patch.object(
        ReplayMonitor, "add", autospec=True, side_effect=ReplayMonitor.add
    ) as add:
        (_, glance), said = outcome(table, "y ~ [d ~ z] | qps(RULE, delta=0.05)", large=True)
    assert sum(call.args[1].height for call in add.call_args_list) < N / 10
    assert any(f"on {FRAME.select(wrong.sum()).item()} of the 3,000 rows" in text for text in said)
    assert glance["nobs"].item() > 0


@pytest.mark.parametrize(
    ("change", "passes"),
    [
        ({}, 1),
        ({"a": a * (1 - row / N / 2)}, 1),
        ({"a": a * (1 + row / 500)}, 2),
        ({"b": pl.when(row < 1500).then(b.sign()).otherwise(b)}, 2),
        ({"a": pl.when(row < 1000).then(a).otherwise(-b / 2)}, 2),  # too many rows to hold
    ],
)
def test_a_lazy_frame_is_read_once_if_its_first_rows_are_like_the_rest(change, passes):
    frame, read = FRAME.with_columns(**change), []
    formula, batches = "y ~ [d ~ z] | qps(RULE, draws=64, delta=0.05)", PolarsTable.batches

    def counted(table, columns, limit=None):
        for batch in batches(table, columns, limit):
            read.append(batch.height)
            yield batch

    with mock.patch.object(PolarsTable, "batches", counted):
        quick, said = outcome(frame.lazy().qps, formula, large=True)
    assert sum(read) == passes * N
    plain, expected = outcome(frame.qps, formula, large=False)
    assert said == expected
    for ours, theirs in zip(quick, plain, strict=True):
        assert_frame_equal(ours, theirs, check_exact=True)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"y": pl.when(a < 3).then("y").otherwise(float("inf"))}, "infinite values"),
        ({"w": pl.when(a < 3).then("w").otherwise(-1)}, "negative values"),
        ({"a": a + 100, "b": b - 100}, "No row has"),
    ],
)
def test_faults_in_settled_rows_are_reported_alike(change, message):
    table = FRAME.with_columns(**change).lazy().qps
    _, said = assert_same_fit(table, "y ~ [d ~ z] | qps(RULE, delta=0.05)", weights="w")
    assert message in said[0]


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ [d ~ z] | qps(RULE, delta=0.05)", {"compare": True}),
        ("y ~ [d ~ I(a >= 0)] | qps(a >= 0, delta=0.05)", {}),
        ("y ~ u + z + d | qps(RULE, delta=0.05)", {}),
    ],
)
def test_fits_that_read_more_of_each_row_report_the_same(formula, options):
    tables, _ = assert_same_fit(FRAME.lazy().qps, formula, **options)
    assert tables


@pytest.mark.parametrize("inputs", INPUTS[:3])
def test_a_fit_with_no_delta_reports_the_same(inputs):
    table = FRAME.with_columns(*inputs, z=z ^ (a.abs() > 2.5)).lazy().qps
    tables, _ = assert_same_fit(table, "y ~ [d ~ z] | qps(RULE)")
    assert tables


def test_duckdb_reports_the_same():
    connection = duckdb.connect()
    connection.register("rows", FRAME.to_arrow())
    table = pq.on_duckdb(connection, "rows")
    tables, _ = assert_same_fit(table, "y ~ [d ~ z] | qps(RULE, delta=0.05)")
    assert tables
