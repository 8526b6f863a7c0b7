"""Which files a path means, and which columns they give, on DuckDB and on Dask."""

import datetime
import uuid
from pathlib import Path

import distributed
import duckdb
import fsspec
import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import polarsqps as pq
from polarsqps.sources.dask import table as dask

RULE = pl.col("x") > 0
ROWS = pl.DataFrame({"x": np.random.default_rng(0).standard_normal(60)})


@pytest.fixture(scope="module")
def client():
    """Workers in this process, which therefore share its memory:// files."""
    options = {"protocol": "tcp://", "host": "127.0.0.1", "dashboard_address": None}
    with (
        distributed.LocalCluster(n_workers=1, processes=False, **options) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        yield client


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    (tmp_path / "run=1").mkdir()  # not a partition
    monkeypatch.chdir(tmp_path / "run=1")


@pytest.fixture(params=["duckdb", "dask"])
def scored(request, client):
    def run(source, rule=RULE):
        if request.param == "dask":
            return pq.on_dask(client, source).simulate(rule, 0.5, into="out").collect()
        return pq.on_duckdb(duckdb.connect(), Path(source)).simulate(rule, 0.5).collect()

    return run


def write(path, rows=ROWS):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    rows.write_parquet(path)


@pytest.mark.parametrize("source", ["hive", "hive/**/*.parquet"])
def test_partitions_are_columns(scored, source):
    write("hive/year=2020/day=2020-01-02/city=a%20b/0.parquet", ROWS[:30])
    write("hive/year=2021/day=2021-01-02/city=__HIVE_DEFAULT_PARTITION__/0.parquet", ROWS[30:])
    rule = RULE & (pl.col("year") == 2021)
    expected = pl.read_parquet("hive").qps.simulate(rule, 0.5)
    assert expected["day"][0] == datetime.date(2020, 1, 2)
    assert_frame_equal(scored(source, rule), expected)


def test_a_part_is_rewritten_if_it_lacks_its_partition(client):
    write("same_bytes.parquet")
    pq.on_dask(client, "same_bytes.parquet").simulate(RULE, 0.5, into="out")
    write("hive/year=2020/0.parquet")
    pq.on_dask(client, "hive").simulate(RULE, 0.5, into="out")
    Path("hive/year=2020").rename("hive/year=2022")
    again = pq.on_dask(client, "hive").simulate(RULE, 0.5, into="out").collect()
    assert again["year"].to_list() == [2022] * 60


@pytest.mark.parametrize("source", ["d[1]/g[1].parquet", "d[1]/*.parquet", "d[1]"])
def test_brackets_are_part_of_a_name(scored, source):
    write("d[1]/g[1].parquet")
    write("d1/g1.parquet", ROWS[:7])
    assert scored(source)["x"].equals(ROWS["x"])


def test_the_parent_of_a_link_is_that_of_its_target(scored):
    write("far/x.parquet")
    write("x.parquet", ROWS[:7])
    Path("far/inner").mkdir()
    Path("link").symlink_to("far/inner")
    assert scored("link/../x.parquet")["x"].equals(ROWS["x"])


def test_no_file_of_a_folder_is_skipped_in_silence(scored):
    for place, name in enumerate(["a.parquet", "b.PQ", "c_0"]):
        write(f"in/{name}", ROWS.slice(20 * place, 20))
    Path("in/_SUCCESS").touch()
    Path("in/more.csv").write_text("x\n1\n")
    with pytest.warns(pq.QPSWarning, match=r"1 of the files.*more\.csv"):
        assert scored("in")["x"].equals(ROWS["x"])
    Path("in/gone.parquet").symlink_to("nowhere")
    with pytest.raises(pq.DataError, match=r"gone\.parquet"):
        scored("in/*.parquet")


@pytest.mark.parametrize("ending", ["", "/*/*.parquet"])
@pytest.mark.parametrize("protocol", ["memory", "file"])
def test_dask_reads_and_writes_urls(client, monkeypatch, protocol, ending):
    monkeypatch.setattr(dask, "TASK_ROWS", 20)
    root = f"memory://{uuid.uuid4().hex}" if protocol == "memory" else f"file://{Path.cwd().parent}"
    rows = ROWS.with_columns(level=pl.lit("a", pl.Enum(["b", "a"])))
    with fsspec.open(f"{root}/in/year=2020/0.parquet", "wb") as file:
        rows.write_parquet(file, row_group_size=10)
    expected = rows.with_columns(year=pl.lit(2020, pl.Int64)).qps.simulate(RULE, 0.5)
    table = pq.on_dask(client, f"{root}/in{ending}")
    for overwrite in (False, False, True):
        result = table.simulate(RULE, 0.5, into=f"{root}/out", overwrite=overwrite)
        assert_frame_equal(result.collect(), expected)
    assert not list(Path().iterdir())
    with pytest.raises(pq.StorageError, match="is an input"):
        pq.on_dask(client, f"{root}/out").simulate(
            RULE, 0.5, name="again", into=f"{root}/out/", overwrite=True
        )


def test_csv_columns_are_matched_by_name_and_keep_late_decimals():
    Path("1.csv").write_text("x,w\n" + "1,100\n" * 30_000 + "-1.25,100\n")
    Path("2.csv").write_text("w,x\n200,2\n")
    rows = pq.on_duckdb(duckdb.connect(), "*.csv").simulate(RULE, 0.5, draws=2).collect()
    assert rows["x", "w"].tail(2).rows() == [(-1.25, 100), (2, 200)]
    Path("3.csv").write_text("v,x\n200,2\n")
    with pytest.raises(pq.DataError, match=r"3\.csv.*'v'"):
        pq.on_duckdb(duckdb.connect(), "*.csv")
