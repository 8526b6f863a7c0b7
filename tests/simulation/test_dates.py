"""Dates, times and durations as inputs that move."""

from datetime import UTC, date, datetime, time, timedelta

import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from polars.testing import assert_frame_equal

import polarsqps as pq
from polarsqps.simulation.inputs.options import read_options
from polarsqps.sources.polars import PolarsTable

CUTOFF = date(2000, 9, 1)
NOON = datetime(2000, 9, 1, 12)
DAY = (CUTOFF - date(1970, 1, 1)).days
born, x = pl.col("born"), pl.col("x")


def make_frame(n=300):
    rng = np.random.default_rng(0)
    days = DAY + rng.integers(-200, 200, n)
    micros = pl.Series(days * 86_400_000_000 + rng.integers(86_400_000_000, size=n))
    frame = pl.DataFrame({"days": days, "x": rng.normal(size=n), "us": micros.cast(pl.Datetime)})
    us = pl.col("us")
    return frame.with_columns(
        born=pl.col("days").cast(pl.Date),
        ms=us.cast(pl.Datetime("ms")).reverse(),
        ns=us.cast(pl.Datetime("ns")).shuffle(1),
        zoned=us.dt.replace_time_zone("UTC").dt.convert_time_zone("Asia/Tokyo"),
        clock=us.dt.time(),
        wait=(us - NOON).shuffle(2),
        seen=pl.when(x > -2).then(pl.col("days").cast(pl.Date).shuffle(3)),
    )


FRAME = make_frame()
TEMPORAL = ["born", "us", "ms", "ns", "zoned", "clock", "wait", "seen"]


def qps(model, frame=FRAME, delta=0.3, **options):
    return frame.qps.simulate(model, delta, **{"draws": 50, **options})["qps"]


def on_duckdb(frame, query="SELECT * FROM arrived"):
    connection = duckdb.connect()
    connection.register("arrived", frame.to_arrow())
    connection.execute(f"CREATE TABLE t AS {query}")
    return pq.on_duckdb(connection, "t")


def test_a_date_is_a_number_of_days_with_its_cutoff_between_two_of_them():
    expected = qps(pl.col("days") >= DAY - 0.5)
    assert expected.is_between(0, 1, closed="none").sum() > 20
    models = [
        born >= CUTOFF,
        pq.sql("born >= '2000-09-01'"),
        pq.Function(lambda rows: rows["born"] >= CUTOFF, ["born"], "polars"),
        pq.Function(lambda rows: rows["born"] >= pd.Timestamp(CUTOFF), ["born"], "pandas"),
        pq.Function(lambda rows: rows[:, 0] >= CUTOFF, ["born"]),
        pq.Policy(pl.col("s"), {"s": pq.Function(lambda r: r[:, 0] >= CUTOFF, ["born"])}),
    ]
    for model in models:
        assert qps(model).equals(expected)
    assert FRAME.lazy().qps.simulate(models[0], 0.3, draws=50).collect()["qps"].equals(expected)


def test_a_date_beside_a_number_moves_only_if_it_is_named():
    rule, in_days = (born >= CUTOFF) & (x > 0), (pl.col("days") >= DAY - 0.5) & (x > 0)
    assert qps(rule).equals(qps(in_days, discrete=["days"]))
    assert qps(rule, continuous=["born"]).equals(qps(in_days))


@pytest.mark.parametrize("name", TEMPORAL)
def test_a_function_gets_the_columns_own_type(name):
    middle = FRAME[name].drop_nulls().sort()[150]

    def model(rows):
        assert rows.schema[name] == FRAME.schema[name]
        return rows[name] >= middle

    assert qps(model, inputs=[name]).equals(qps(pl.col(name) >= middle))
    array = pq.Function(lambda rows: [v and v >= middle for v in rows[:, 0]], [name])
    if name not in ("seen", "wait"):
        assert qps(array).equals(qps(model, inputs=[name]))


def test_a_pipeline_that_takes_dates():
    from sklearn.linear_model import LogisticRegression
    from sklearn.pipeline import make_pipeline
    from sklearn.preprocessing import FunctionTransformer

    age = FunctionTransformer(lambda rows: (rows[["us"]] - NOON) / pd.Timedelta(days=1))
    table = FRAME.select("us").to_pandas()
    model = make_pipeline(age, LogisticRegression()).fit(table, FRAME["us"] >= NOON)
    cutoff = NOON - timedelta(days=model[-1].intercept_[0] / model[-1].coef_[0, 0])
    assert qps(model).equals(qps(pl.col("us") > cutoff))


@pytest.mark.parametrize("scale", [30, timedelta(days=30), np.timedelta64(720, "h")])
def test_a_scale_is_a_timedelta_or_a_number_of_days(scale):
    expected = qps(pl.col("days") >= DAY - 0.5, scale={"days": 30})
    assert qps(born >= CUTOFF, scale={"born": scale}).equals(expected)
    in_doubt = qps(pl.col("ns") >= NOON, scale={"ns": scale}, draws=2000).is_between(1e-9, 1 - 1e-9)
    assert in_doubt.equals((FRAME["ns"] - NOON).abs() < timedelta(days=9))


def test_atoms_stay_put_and_leave_the_scale():
    never = date(9999, 12, 31)
    frame = FRAME.with_columns(born=pl.when(x > 1).then(never).otherwise(born))
    frame = frame.with_columns(days=born.cast(pl.Int64), zoned=born.cast(pl.Datetime("ms", "UTC")))
    code = frame["days"].max()
    expected = qps(pl.col("days") >= DAY - 0.5, frame, atoms={"days": [code]})
    assert qps(born >= CUTOFF, frame, atoms={"born": [never]}).equals(expected)
    is_never = qps(pl.col("zoned").dt.year() == 9999, frame, 9, atoms={"zoned": never})
    assert is_never.equals((frame["x"] > 1).cast(float))


def test_a_time_of_day_does_not_wrap_around():
    scores = qps(pl.col("clock") >= time(12), scale={"clock": timedelta(hours=10)})
    assert scores.filter(FRAME["clock"] < time(9)).max() == 0
    assert qps(pq.sql("clock >= TIME '12:00'")).equals(qps(pl.col("clock") >= time(12)))


def test_rows_a_nanosecond_from_the_cutoff_keep_their_side():
    cutoff = pl.lit(10**18 + 1).cast(pl.Datetime("ns"))
    offsets = np.concatenate([np.arange(-50, 50), np.arange(-200, 200) * 10**12])
    frame = pl.DataFrame({"at": pl.Series(10**18 + offsets).cast(pl.Datetime("ns"))})
    rule = pl.col("at") >= cutoff
    frame = frame.with_columns(z=rule, y=np.sin(np.arange(500)))
    fit = frame.qps.iv("y ~ z | qps(rule, delta=0.5)")
    assert fit.glance()["replay_mismatch"].item() == 0


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (born >= CUTOFF, {"discrete": "born"}, "No input moves.*continuous="),
        (born >= CUTOFF, {"draws": "exact"}, "rounded.*number of draws"),
        (born >= CUTOFF, {"atoms": {"born": [0]}}, "not a value of the column's type"),
        (born >= CUTOFF, {"atoms": {"born": [NOON]}}, "not a value of the column's type"),
        (born >= CUTOFF, {"scale": {"born": timedelta(0)}}, "positive.*timedelta"),
        (x > 0, {"scale": {"x": timedelta(1)}}, "column's own units"),
        (x > 0, {"atoms": {"x": [CUTOFF]}}, "not a value of the column's type"),
        (pl.col("clock") > time(12), {"scale": {"clock": 1}}, "Give a timedelta"),
    ],
)
def test_bad_arguments(model, options, message):
    with pytest.raises(pq.QPSError, match=message):
        qps(model, **options)


c = pl.col
DATES = [
    *(c(name) for name in ("born", "us", "ms", "ns", "seen")),
    c("zoned").dt.date(),
    born + timedelta(hours=37),
    born - c("wait"),
    c("ms") + c("wait"),
    born.dt.offset_by("-1mo"),
    c("ns").cast(pl.Date),
    pl.when(x > 0).then(born).otherwise(c("seen")),
    pl.lit(CUTOFF),
    pl.lit(NOON),
]
LENGTHS = [c("wait"), c("wait").abs(), -c("wait"), born - c("seen"), c("us") - born, NOON - c("ms")]
ORDERS = ["lt", "le", "gt", "ge"]


@st.composite
def polars_rules(draw):
    a, b, third = (draw(st.sampled_from(DATES)) for _ in range(3))
    length, order = draw(st.sampled_from(LENGTHS)), draw(st.sampled_from(ORDERS))
    clauses = [
        getattr(a, order)(b),
        a.is_between(b, third),
        getattr(length, order)(timedelta(days=20)),
        getattr(length.dt.total_days(), order)(-20),
        getattr(a - b + length, order)(timedelta(0)),
        a.dt.year() >= 2001,
        c("zoned") >= draw(st.sampled_from([CUTOFF, born, NOON.replace(tzinfo=UTC)])),
        c("clock").is_between(time(0), time(17)),
    ]
    return draw(st.sampled_from(clauses)) & (x > -1)


SQL_DATES = [
    *("born", "us", "ms", "ns", "seen", "zoned", "born + 3", "born - wait", "us + wait"),
    *("zoned::DATE", "born + INTERVAL 1 MONTH", "us - INTERVAL '1 year -11 months 2 days'"),
    *("DATE '2000-09-01'", "TIMESTAMP '2000-09-01 12:00'"),
]


@st.composite
def sql_rules(draw):
    a, b, third = (draw(st.sampled_from(SQL_DATES)) for _ in range(3))
    order = draw(st.sampled_from(["<", "<=", ">", ">="]))
    clauses = [
        f"{a} {order} {b}",
        f"{a} {order} '2000-09-01 12:00:00'",
        f"{a} BETWEEN {b} AND {third}",
        f"born - seen {order} 20",
        f"date_diff('day', seen, born) {order} 20",
        f"us - ms + wait {order} INTERVAL 1 MONTH",
        f"wait - INTERVAL '1 month 5 hours' {order} INTERVAL '-1 month 3 days'",
        f"year({a}) >= 2001",
        "clock BETWEEN TIME '09:00' AND TIME '17:00'",
    ]
    return pq.sql(f"{draw(st.sampled_from(clauses))} AND x > -1")


@settings(max_examples=30)
@given(polars_rules() | sql_rules(), st.sampled_from([0.004, 0.05, 0.5]), st.integers(0, 255))
def test_screening_changes_no_score(rule, delta, chosen):
    text = rule.text if hasattr(rule, "text") else str(rule).replace('"', " ")
    words = "".join(letter if letter.isalpha() else " " for letter in text).split()
    moving = [name for k, name in enumerate(TEMPORAL) if name in words and not chosen >> k & 1]
    options = {"delta": delta, "continuous": moving, "draws": 20}
    try:
        expected = qps(rule, shortcuts=False, **options)
    except pq.ModelError as error:  # the engine rejects these types
        assert "cannot evaluate" in str(error)  # noqa: PT017
        return
    assert qps(rule, **options).equals(expected)


@pytest.mark.parametrize(
    "rule",
    [
        born >= CUTOFF,
        c("us").is_between(CUTOFF, NOON + timedelta(days=90)),
        (CUTOFF - born).dt.total_days() > 30,
        born.dt.offset_by("18y") <= date(2018, 9, 1),
        c("us") + c("wait") > NOON,
        pq.sql("born >= '2000-09-01'"),
        pq.sql("born + INTERVAL 18 YEAR <= DATE '2018-09-01'"),
        pq.sql("zoned BETWEEN '2000-09-01' AND '2000-12-01'"),
        pq.sql("ns > '2000-09-01'"),
        pq.sql("us - ms > INTERVAL 3 DAY"),
        pq.sql("clock >= '12:00'"),
    ],
    ids=str,
)
def test_screening_settles_most_rows(rule):
    table = PolarsTable(FRAME)
    simulator = table.measure(table.plan(rule, read_options(0.05)))
    ((balls, _),) = simulator.blocks(FRAME, np.arange(FRAME.height))
    parts = simulator.evaluator.screen(balls.scaled(0.05), np.empty(FRAME.height), 50)
    assert sum(len(rows) for _, rows in parts) < 0.15 * FRAME.height


@pytest.mark.parametrize("name", TEMPORAL)
def test_duckdb_finds_the_same_scales(name, monkeypatch):
    monkeypatch.setattr("polarsqps.sources.duckdb.table.FIRST_ROWS", 8)
    values = FRAME[name].drop_nulls().sort()
    rule, atoms = c(name).to_physical() >= values.to_physical()[150], {name: [values[0]]}
    scored = on_duckdb(FRAME.select(name)).simulate(rule, 0.3, draws=50, atoms=atoms).collect()
    assert scored["qps"].equals(qps(rule, atoms=atoms))


def test_an_interval_moves_as_a_duration_and_is_otherwise_still_text():
    table = on_duckdb(FRAME, "SELECT x, us - TIMESTAMP '2000-09-01 12:00' AS wait FROM arrived")
    frame = FRAME.select("x", wait=c("us") - NOON)
    rule = c("wait") >= timedelta(days=30)
    for model in (
        rule,
        c("wait").dt.total_days() >= 30,
        NOON + c("wait") >= NOON + timedelta(days=30),
        pq.sql("wait >= INTERVAL 1 MONTH"),
        pq.sql("day(wait) >= 30"),
    ):
        scored = table.simulate(model, 0.3, draws=50).collect()
        assert_frame_equal(scored, frame.with_columns(qps(rule, frame)))
    both = pq.sql("wait >= INTERVAL 1 MONTH AND x > 0")
    held = table.simulate(both, 0.3, draws=50).collect()
    assert held.schema["wait"] == pl.String
    assert held["qps"].equals(qps(rule & (x > 0), frame))
    moved = table.simulate(both, 0.3, draws=50, continuous=["wait"]).collect()
    assert moved["qps"].equals(qps(rule & (x > 0), frame, continuous=["wait"]))


def test_a_rule_that_needs_an_intervals_months_is_stopped():
    table = on_duckdb(FRAME, "SELECT to_months((days % 40)::INT) AS tenure FROM arrived")
    with pytest.raises(pq.ModelError, match=r"no months or years.*discrete="):
        table.simulate(pq.sql("year(tenure) >= 1"), 0.1).collect()


def test_an_infinite_date_cannot_move(monkeypatch):
    query = "SELECT x, if(x > 2, 'infinity'::DATE, born) AS born FROM arrived ORDER BY x"
    table = on_duckdb(FRAME, query)
    for first_rows in (8, 1000):
        monkeypatch.setattr("polarsqps.sources.duckdb.table.FIRST_ROWS", first_rows)
        with pytest.raises(pq.DataError, match="infinite dates"):
            table.simulate(born >= CUTOFF, 0.1).collect()
        assert table.simulate((born >= CUTOFF) & (x > 0), 0.1).collect()["qps"].max() == 1


@pytest.mark.parametrize(
    "rule",
    [
        born >= CUTOFF,
        c("seen") < NOON,
        c("ms").is_between(CUTOFF, NOON + timedelta(days=90)),
        c("zoned") > CUTOFF,
        c("clock") <= time(12),
        c("wait") > timedelta(days=9),
        pq.sql("'2000-09-01' <= ns"),
        pq.sql("born > DATE '2018-09-01' - INTERVAL 18 YEAR"),
    ],
    ids=str,
)
def test_most_rows_of_a_large_table_are_settled_and_rightly(rule, monkeypatch):
    monkeypatch.setattr("polarsqps.simulation.simulator.LARGE_ROWS", 0)
    table = on_duckdb(FRAME)._table()
    scorer = table.scorer(table.plan(rule, read_options(0.1, draws=300)))
    yes, no = scorer.settle(pl.concat(table.batches(scorer.columns)))
    plain = qps(rule, delta=0.1, draws=300, shortcuts=False).to_numpy()
    assert (yes | no).mean() > 0.7
    assert (plain[yes] == 1).all()
    assert (plain[no] == 0).all()
