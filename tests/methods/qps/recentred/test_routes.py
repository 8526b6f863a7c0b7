"""Every route and engine gives the answer that a frame in memory does."""

import duckdb
import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import polarsqps as pq
from polarsqps.methods.qps.estimators.recentred import estimator as estimate
from polarsqps.methods.qps.inputs import sample
from polarsqps.sources import spill, table
from polarsqps.sources.dask import table as dask_table

A, B = pl.col("a"), pl.col("b")
RULE = (A >= 0) & (B <= 45)
MODELS = {
    "rule": RULE,
    "trial": pl.when(RULE).then(0.9).otherwise(0.1),
    "one input": pl.when(g="north").then(A >= 0).otherwise(A >= 0.3),
}
FORMULA = "y ~ C(g) + center(x) + [d + d:x ~ z + z:x] | qps(model)"
OPTIONS = {"cluster": "firm", "weights": "w"}


@pytest.fixture(autouse=True)
def small_pieces(monkeypatch):
    """The table then outgrows its sample, and comes in many batches and parts."""
    monkeypatch.setattr(sample, "SAMPLE_ROWS", 5000)
    monkeypatch.setattr(table, "READ_ROWS", 3000)
    monkeypatch.setattr(spill, "PART_ROWS", 4000)
    monkeypatch.setattr(dask_table, "TASK_ROWS", 5000)


def decisions(model):
    rng = np.random.default_rng(0)
    a, x, motive, noise = rng.standard_normal((4, 14_000))
    columns = {"a": a.clip(-1.2), "b": rng.integers(18, 80, 14_000), "x": x}
    frame = pl.DataFrame(columns).with_columns(
        g=pl.Series(rng.choice(["north", "south"], 14_000)),
        firm=rng.integers(200, size=14_000),
        w=rng.uniform(0.5, 2, 14_000),
    )
    frame = frame.with_columns(z=pl.Series(rng.random(14_000)) < model.cast(float))
    frame = frame.with_columns(d=2 * pl.col("z") + motive > 1)
    return frame.with_columns(y=pl.when(pl.col("w") > 0.6).then(pl.col("d") + a + motive + noise))


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("route", ["lazy", "streaming", "duckdb", "dask"])
def test_the_same_answer(name, route, tmp_path, monkeypatch, request):
    options = {**OPTIONS, "context": {"model": MODELS[name]}}
    frame, path = decisions(MODELS[name]), tmp_path / "table.parquet"
    frame.write_parquet(path, row_group_size=2500)
    expected = frame.qps.iv(FORMULA, **options)
    if route == "streaming":
        monkeypatch.setattr(estimate, "MOST_HELD", 0)
        options["engine"] = "streaming"
    if route == "duckdb":
        source = pq.on_duckdb(duckdb.connect(), str(path))
    elif route == "dask":
        source = pq.on_dask(request.getfixturevalue("client"), path)
    else:
        source = pl.scan_parquet(path).qps
    found = source.iv(FORMULA, **options)
    for method in ("tidy", "parts", "manipulation", "population"):
        assert_frame_equal(getattr(found, method)(), getattr(expected, method)(), rel_tol=1e-7)
    assert_frame_equal(found.first_stage.tidy(), expected.first_stage.tidy(), rel_tol=1e-7)
    assert_frame_equal(*(one.glance().drop("engine", "population") for one in (found, expected)))
    assert (found.glance()["engine"].item() == "streaming") == (route == "streaming")


@pytest.mark.parametrize("delta", ["", ", delta=0.4"])
def test_arms_doses_and_groups_on_dask(client, tmp_path, delta):
    rng = np.random.default_rng(0)
    label = pl.when(A < 0).then(pl.lit("u")).when(B < 0).then(pl.lit("v")).otherwise(pl.lit("w"))
    frame = pl.DataFrame(rng.normal(size=(6000, 3)), schema=["a", "b", "e"])
    frame = frame.with_columns(late=pl.int_range(pl.len()) > 5500, arm=label, grant=A + 5 * (A > 0))
    frame = frame.with_columns(y=pl.col("grant") + pl.col("e"))
    frame.write_parquet(tmp_path / "rows.parquet", row_group_size=1000)
    table = pq.on_dask(client, tmp_path / "rows.parquet")
    function = pq.Function(lambda rows: rows.select(label), ["a", "b"], "polars")
    arms = pq.Arms(pq.ByGroup("late", {False: label, True: function}))
    for term, model in {"arm": arms, "grant": pq.Dose(A + 5 * (A > 0))}.items():
        formula = f"y ~ {term} | qps(model, draws=16{delta})"
        found, expected = (one.iv(formula, context={"model": model}) for one in (table, frame.qps))
        assert_frame_equal(found.tidy(), expected.tidy())
    for _ in range(2):  # the second run checks the parts, and keeps them
        scored = table.simulate(arms, 0.1, draws=8, into=tmp_path / "scored").collect()
    assert_frame_equal(scored, frame.qps.simulate(arms, 0.1, draws=8))
