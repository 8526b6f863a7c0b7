import os
import subprocess
import sys

import numpy as np
import polars as pl
import pytest
from polars.io.plugins import register_io_source
from polars.testing import assert_frame_equal

import polarsqps as pq
from polarsqps.sources import table as source


def watched(frame, reads):
    def read(columns, predicate, limit, _):
        reads.append(columns)
        for piece in (frame if limit is None else frame.head(limit)).iter_slices(700):
            yield (piece if predicate is None else piece.filter(predicate)).select(columns or "*")

    return register_io_source(read, schema=frame.schema)


def test_nothing_is_read_until_collected_and_then_only_what_is_needed(study, rule):
    reads = []
    lazy = watched(study, reads).qps.simulate(rule, 0.5)
    assert lazy.collect_schema()["qps"] == pl.Float64
    assert reads == []
    assert lazy.select("y", "qps").collect()["qps"].to_list() == study["p"].to_list()
    assert [sorted(columns) for columns in reads] == [["a", "b"], ["a", "b", "y"]]


@pytest.mark.parametrize("engine", ["in-memory", "streaming"])
@pytest.mark.parametrize(
    "later",
    [
        lambda frame: frame,
        lambda frame: frame.filter(pl.col("a") > 0.1),
        lambda frame: frame.filter(pl.col("g") == "west").select("qps"),
        lambda frame: frame.filter(pl.col("qps").is_between(0.2, 0.8)).select("y"),
        lambda frame: frame.head(17),
        lambda frame: frame.head(0),
        lambda frame: frame.tail(17),
        lambda frame: frame.slice(1000, 50),
        lambda frame: frame.head(900).filter(pl.col("x") > 0),
        lambda frame: frame.filter(pl.col("x") > 0).head(9),
        lambda frame: frame.filter(pl.col("x") > pl.col("x").mean()),
        lambda frame: frame.select("qps", "g"),
        lambda frame: frame.select("g"),
        lambda frame: frame.select(pl.len()),
        lambda frame: frame.qps.simulate(pl.col("qps") > 0.3, 0.2, name="again"),
        lambda frame: pl.concat([frame, frame.head(5)]),
    ],
)
def test_later_steps_change_neither_scales_nor_draws(study, rule, monkeypatch, later, engine):
    monkeypatch.setattr(source, "READ_ROWS", 900)
    lazy = later(study.lazy().qps.simulate(rule, 0.3, draws=100)).collect(engine=engine)
    assert_frame_equal(lazy, later(study.qps.simulate(rule, 0.3, draws=100)), check_exact=True)


def test_files_in_and_files_out_give_the_eager_bits(tmp_path):
    frame = pl.DataFrame({"x": np.random.default_rng(0).normal(0.5, 0.2, 300_000)})
    for part, piece in enumerate(frame.iter_slices(110_000)):
        piece.write_parquet(tmp_path / f"in{part}.parquet")
    model = pl.col("x").clip(0, 1)
    lazy = pl.scan_parquet(tmp_path / "in*.parquet").qps.simulate(model, 0.1, draws=4)
    lazy.sink_parquet(tmp_path / "out.parquet")
    expected = frame.qps.simulate(model, 0.1, draws=4)
    assert_frame_equal(pl.read_parquet(tmp_path / "out.parquet"), expected, check_exact=True)


def test_iv_on_a_lazy_frame_equals_the_eager_fit(study, rule):
    reads = []
    formula = "y ~ C(g) + [d ~ z] | qps(rule, delta=0.5)"
    assert_frame_equal(watched(study, reads).qps.iv(formula).tidy(), study.qps.iv(formula).tidy())
    assert set().union(*reads) == {"y", "g", "d", "z", "a", "b"}
    west = pl.col("g") == "west"
    chained = study.lazy().qps.simulate(rule, 0.5).filter(west).qps.iv("y ~ [d ~ z] | qps")
    eager = study.filter(west).qps.iv("y ~ [d ~ z] | p")
    np.testing.assert_array_equal(chained.tidy()["estimate"], eager.tidy()["estimate"])


def test_one_polars_thread_does_not_deadlock():
    code = """
import polars as pl, polarsqps
frame = pl.LazyFrame({"x": [k / 999 for k in range(1000)]})
print(frame.qps.simulate(pl.col("x") > 0.5, 0.1).collect().height)
"""
    env = os.environ | {"POLARS_MAX_THREADS": "1"}
    assert subprocess.check_output([sys.executable, "-c", code], env=env, timeout=300) == b"1000\n"


@pytest.mark.parametrize(
    ("pattern", "second", "message"),
    [
        ("none*.parquet", None, r"No file matches .*none\*.parquet"),
        ("none.parquet", None, "No file matches .*none.parquet"),
        ("*.parquet", "other types", r"'x' is String in .*two.parquet"),
        ("*.parquet", "junk", "two.parquet' cannot be read"),
        ("two.parquet", "junk", "two.parquet' cannot be read"),
    ],
)
def test_a_bad_file_is_named(study, tmp_path, pattern, second, message):
    study.write_parquet(tmp_path / "one.parquet")
    study.cast({"x": pl.String}).write_parquet(tmp_path / "two.parquet")
    if second == "junk":
        (tmp_path / "two.parquet").write_text("this is not a Parquet file")
    with pytest.raises(pq.DataError, match=message):
        pl.scan_parquet(tmp_path / pattern).filter(pl.col("w") > 0).qps.iv("y ~ x + z | p")
