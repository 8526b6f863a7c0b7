"""Parquet parts of format 1, written by each release's own code, are still recognised."""

from datetime import date

import numpy as np
import polars as pl
import pytest

FIRST_JOBS = """
import polars as pl, polarsqps as pq

a, b = pl.col("a"), pl.col("b")
jobs = {
    "expression": (a + b >= 0, {}),
    "sql": (pq.sql("a + b >= 0"), {}),
    "function": (pq.Function(lambda x: x[:, 0] >= x[:, 1], ["a", "b"]), {}),
}
"""
ADDED_JOBS = """
from datetime import date, timedelta
from studies import logit

in_sql = pq.sql("CASE WHEN a < 0 THEN 'none' WHEN b < 0 THEN 'small' ELSE 'large' END")
dates = {
    "continuous": ["a", "born"],
    "scale": {"born": timedelta(days=30)},
    "atoms": {"born": [date(2000, 1, 1)]},
}
jobs |= {
    "arms": (pq.Arms((a > 0).cast(int) + (b > 0), labels=[0, 1, 2]), {}),
    "arms_in_sql": (pq.Arms(in_sql), {}),
    "arms_by_chance": (pq.Arms({"x": 0.5 * (a > 0), "y": 0.5 * (a <= 0), "z": 0.5}), {}),
    "dose": (pq.Dose(2 * (a > 0) + b), {}),
    "groups": (pq.ByGroup("town", {"north": a > 0, "south": pq.sql("a > b")}), {}),
    "fitted": (logit(), {}),
    "policy": (pq.Policy(pl.col("risk") > 0.5, scores={"risk": logit()}), {}),
    "dates": ((pl.col("born") >= date(2000, 6, 1)) & (a > 0), dates),
    "exact": (a > 0, {"draws": "exact", "id": "born", "name": "p"}),
}
"""
# A rerun skips the parts that it recognises, and refuses a folder whose parts it does not.
RUN = """
import distributed

local = {"processes": False, "protocol": "tcp://", "host": "127.0.0.1", "dashboard_address": None}
with distributed.LocalCluster(**local) as cluster, distributed.Client(cluster) as client:
    for name, (model, options) in jobs.items():
        options = {"draws": 50, "atoms": {"a": [0]}, **options}
        pq.on_dask(client, "input.parquet").simulate(model, [0.2, 0.4], into=name, **options)
"""


def parts_in(folder):
    return {path: path.stat().st_mtime_ns for path in folder.glob("*/part-*.parquet")}


@pytest.mark.parametrize(
    ("release", "jobs", "count"),
    [("5bacb28", FIRST_JOBS, 3), ("1156355", FIRST_JOBS + ADDED_JOBS, 12)],
    ids=["5bacb28", "1156355"],
)
def test_a_released_job_is_resumed_and_not_rewritten(release, jobs, count, run_python, tmp_path):
    values = np.random.default_rng(0).standard_normal((300, 2))
    pl.DataFrame(values, schema=["a", "b"]).with_columns(
        town=pl.Series(["north", "south"] * 150),
        born=pl.date_range(date(2000, 1, 1), date(2000, 10, 26)),
    ).write_parquet(tmp_path / "input.parquet")
    run_python(jobs + RUN, release)
    written = parts_in(tmp_path)
    assert len(written) == count
    run_python(jobs + RUN)
    assert parts_in(tmp_path) == written
