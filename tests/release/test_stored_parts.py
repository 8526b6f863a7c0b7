"""Parquet parts of format 1, written by the release's own code, are still recognised."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import polars as pl

ROOT = Path(__file__).parents[2]

# Scores a file with three kinds of model. A rerun skips the parts that it recognises, and refuses
# a folder whose parts it does not.
JOB = """
import distributed, polars as pl, polarsqps as pq

models = {
    "expression": pl.col("a") + pl.col("b") >= 0,
    "sql": pq.sql("a + b >= 0"),
    "function": pq.Function(lambda x: x[:, 0] >= x[:, 1], ["a", "b"]),
}
local = {"processes": False, "protocol": "tcp://", "host": "127.0.0.1", "dashboard_address": None}
with distributed.LocalCluster(**local) as cluster, distributed.Client(cluster) as client:
    for name, model in models.items():
        table = pq.on_dask(client, "input.parquet")
        table.simulate(model, [0.2, 0.4], draws=50, atoms={"a": [0]}, into=name)
print(pq.__file__)
"""


def run_job(code, folder):
    environment = {**os.environ, "PYTHONPATH": str(code)}
    used = subprocess.check_output([sys.executable, "-c", JOB], cwd=folder, env=environment)
    assert Path(used.decode().strip()).is_relative_to(code)
    return {path: path.stat().st_mtime_ns for path in folder.glob("*/part-*.parquet")}


def test_a_released_job_is_resumed_and_not_rewritten(released_code, tmp_path):
    values = np.random.default_rng(0).standard_normal((300, 2))
    pl.DataFrame(values, schema=["a", "b"]).write_parquet(tmp_path / "input.parquet")
    written = run_job(released_code, tmp_path)
    assert len(written) == 3
    assert run_job(ROOT, tmp_path) == written
