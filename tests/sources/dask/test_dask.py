"""On a cluster of two worker processes on this machine."""

import os
import signal
import sys
import threading

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal
from sklearn.ensemble import RandomForestClassifier

import polarsqps as pq
from polarsqps.simulation.simulator import LARGE_ROWS
from polarsqps.sources.dask import table as dask

DASK_WORKERS = 2
a = pl.col("a")


@pytest.fixture
def table(client, study, tmp_path, monkeypatch):
    monkeypatch.setattr(dask, "TASK_ROWS", 600)
    (tmp_path / "in").mkdir()
    for part, piece in enumerate([study[:1700], study[:0], study[1700:]]):
        piece.write_parquet(tmp_path / "in" / f"{part}.parquet", row_group_size=300)
    return pq.on_dask(client, str(tmp_path / "in" / "*.parquet"))


def written(folder):
    return {path.name: path.stat().st_mtime_ns for path in sorted(folder.iterdir())}


@pytest.mark.parametrize("kind", ["rule", "probability", "sql", "forest"])
def test_scores_equal_the_eager_ones(table, study, rule, tmp_path, kind):
    model = {
        "rule": lambda: rule,
        "probability": lambda: 1 / (1 + (pl.col("x") - a).exp()),
        "sql": lambda: pq.sql("a >= 0 AND g <> 'west'"),
        "forest": lambda: RandomForestClassifier(3).fit(study["a", "b"], study["z"]),
    }[kind]()
    for _ in range(2):
        scored = table.simulate(model, [0.1, 0.5], draws=50, into=tmp_path / "out").collect()
        expected = study.qps.simulate(model, [0.1, 0.5], draws=50)
        assert_frame_equal(scored, expected, rel_tol=0, abs_tol=1e-12)
    assert len(written(tmp_path / "out")) > 3


def test_workers_that_only_count_settled_rows_give_the_eager_fit(client, table, study, rule):
    def set_large_rows(rows):
        from polarsqps.simulation import simulator

        simulator.LARGE_ROWS = rows

    formula = "y ~ [d ~ z] | qps(rule, 0.2)"
    client.run(set_large_rows, 0)
    try:
        ours, theirs = (one.iv(formula, engine="streaming") for one in (table, study.qps))
    finally:
        client.run(set_large_rows, LARGE_ROWS)
    assert_frame_equal(ours.tidy(), theirs.tidy(), rel_tol=1e-8)
    assert_frame_equal(ours.glance(), theirs.glance(), rel_tol=1e-8)


@pytest.mark.parametrize(
    ("formula", "options", "engine"),
    [
        ("y ~ [d ~ z] | qps(rule, 0.5)", {}, "streaming"),
        (
            "y + y2 ~ center(x) + g + [d ~ z] | p",
            {"cluster": ["firm", "year"], "weights": "w"},
            "streaming",
        ),
        ("y ~ [d ~ z] | qps(rule, 0.5)", {"absorb": "firm"}, "linearmodels"),
    ],
)
def test_fits_equal_the_eager_ones(table, study, rule, formula, options, engine):
    ours, theirs = table.iv(formula, engine=engine, **options), study.qps.iv(formula, **options)
    assert_frame_equal(ours.tidy(), theirs.tidy(), rel_tol=1e-8)
    assert set(ours.glance()["engine"]) == {engine}
    assert_frame_equal(
        *(f.glance().drop("engine", "cov_engine") for f in (ours, theirs)), rel_tol=1e-8
    )


def test_the_model_is_unpacked_once_by_each_worker_and_only_sums_come_back(
    table, tmp_path, monkeypatch
):
    log, run, results = tmp_path / "log", dask.run, []

    def unpack():
        with log.open("a") as file:
            print(os.getpid(), file=file)
        return lambda rows: 0.2 + 0.6 * (rows["a"] > 0).to_numpy()

    class Model:
        def __call__(self, rows):
            raise AssertionError("the client runs no draws")

        def __reduce__(self):
            return unpack, ()

    def watched(*args):
        for result in run(*args):
            results.append(result)
            yield result

    monkeypatch.setattr(dask, "run", watched)
    fit = table.iv("y ~ z | qps(model, 0.1, inputs=['a'], draws=5)", context={"model": Model()})
    assert fit.nobs == 4000
    workers = log.read_text().split()
    assert len(workers) == len(set(workers))
    assert str(os.getpid()) not in workers
    assert not any(isinstance(result, pl.DataFrame) for result in results)


@pytest.mark.skipif(sys.platform == "win32", reason="sends a POSIX signal")
@pytest.mark.parametrize("job", ["simulate", "iv"])
def test_a_worker_killed_in_mid_run_changes_no_result(client, table, study, tmp_path, job):
    mark, own, last = str(tmp_path / "killed"), os.getpid(), study["x"][-1]

    def model(rows):
        if os.getpid() != own and (rows["x"] == last).any() and not os.path.exists(mark):
            os.mkdir(mark)
            os.kill(os.getpid(), signal.SIGKILL)
        return rows["a"] > 0

    options = {"inputs": ["a", "x"], "discrete": ["x"], "draws": 20}
    if job == "simulate":
        scored = table.simulate(model, 0.3, into=tmp_path / "out", **options).collect()
        assert_frame_equal(scored, study.qps.simulate(model, 0.3, **options))
        assert all(name.startswith("part-") for name in written(tmp_path / "out"))
    else:
        formula = "y ~ [d ~ z] | qps(model, 0.3, **options)"
        assert_frame_equal(table.iv(formula).tidy(), study.qps.iv(formula).tidy(), rel_tol=1e-8)
    assert os.path.exists(mark)
    client.wait_for_workers(2)


def test_a_failed_run_keeps_whole_parts_and_a_rerun_skips_them(table, study, tmp_path):
    broken, out, last = str(tmp_path / "broken"), tmp_path / "out", study["x"][-1]

    def model(rows):
        if (rows["x"] == last).any() and os.path.exists(broken):
            raise KeyError("mine")
        return rows["a"] > 0

    options = {"inputs": ["a", "x"], "discrete": ["x"], "draws": 20}
    os.mkdir(broken)
    with pytest.raises(KeyError, match="mine"):
        table.simulate(model, 0.3, into=out, **options)
    before = written(out)
    assert 0 < pl.read_parquet(out / "*").height < study.height
    os.rmdir(broken)
    scored = table.simulate(model, 0.3, into=out, progress=False, **options).collect()
    assert_frame_equal(scored, study.qps.simulate(model, 0.3, **options))
    assert before.items() < written(out).items()


def test_a_rerun_with_other_data_model_or_settings_is_refused(table, study, tmp_path):
    out = tmp_path / "out"
    table.simulate(a > 0, 0.3, into=out)
    before = written(out)
    for model, options in [(a > 1e-9, {}), (a > 0, {"seed": 1}), (a > 0, {"draws": 999})]:
        with pytest.raises(pq.StorageError, match=r"other data.*overwrite=True"):
            table.simulate(model, 0.3, into=out, **options)
    study[1700:].reverse().write_parquet(tmp_path / "in" / "2.parquet", row_group_size=300)
    with pytest.raises(pq.StorageError, match="other data"):
        table.simulate(a > 0, 0.3, into=out)
    assert written(out) == before
    (tmp_path / "in" / "2.parquet").unlink()
    table.simulate(a > 0, 0.3, into=out, overwrite=True)
    assert_frame_equal(pl.read_parquet(out), study[:1700].qps.simulate(a > 0, 0.3))
    with pytest.raises(pq.StorageError, match="is an input"):
        table.simulate(a > 0, 0.3, into=tmp_path / "in", overwrite=True)


def test_a_function_is_known_by_its_code_and_the_values_that_it_reads(table, tmp_path):
    def make(source, cutoff):
        names = {"CUTOFF": cutoff}
        exec(f"def model(x): return {source}", names)
        return pq.Function(names["model"], ["a"])

    for _ in range(2):
        table.simulate(make("x > CUTOFF", 0), 0.3, draws=5, into=tmp_path / "out")
    for other in (make("x >= CUTOFF", 0), make("x > CUTOFF", 1e-9)):
        with pytest.raises(pq.StorageError, match="another model"):
            table.simulate(other, 0.3, draws=5, into=tmp_path / "out")


@pytest.mark.parametrize("change", ["5", "0.01", "nan"])
def test_a_change_that_no_hash_sees_is_refused_or_overwritten(table, study, tmp_path, change):
    setting, out = tmp_path / "cutoff", tmp_path / "out"

    def model(rows):
        cutoff = float(setting.read_text())
        return (rows["a"].to_numpy() > cutoff) + 0 * cutoff

    options = {"inputs": ["a"], "draws": 50}
    setting.write_text("0")
    table.simulate(model, [0.05, 0.1], into=out, **options)
    (out / "part-000000.parquet").unlink()
    before = written(out)
    setting.write_text(change)
    with pytest.raises(pq.StorageError, match=r"000001.*does not give now.*overwrite=True"):
        table.simulate(model, [0.05, 0.1], into=out, **options)
    assert written(out) == before
    scored = table.simulate(model, [0.05, 0.1], into=out, overwrite=True, **options).collect()
    assert_frame_equal(scored, study.qps.simulate(model, [0.05, 0.1], **options))


def test_an_overwrite_that_stops_leaves_no_old_part(table, study, tmp_path):
    changed, out, last = str(tmp_path / "changed"), tmp_path / "out", study["x"][-1]

    def model(rows):
        if os.path.exists(changed) and (rows["x"] == last).any():
            raise KeyError("mine")
        return np.full(len(rows), float(os.path.exists(changed)))

    options = {"inputs": ["a", "x"], "discrete": ["x"], "draws": 2}
    table.simulate(model, 0.3, into=out, **options)
    os.mkdir(changed)
    with pytest.raises(KeyError, match="mine"):
        table.simulate(model, 0.3, into=out, overwrite=True, **options)
    assert pl.read_parquet(out / "part-*")["qps"].min() == 1


@pytest.mark.skipif(sys.platform == "win32", reason="makes symbolic links")
def test_no_path_to_the_inputs_folder_can_take_the_output(client, table, tmp_path):
    out = tmp_path / "out"
    table.simulate(a > 0, 0.3, draws=5, into=out)
    (tmp_path / "link").symlink_to(out)
    (tmp_path / "one.parquet").symlink_to(out / "part-000002.parquet")
    before = written(out)
    for source, into in [
        ("out/part-00000[23].parquet", "link"),
        ("out/part-00000[23].parquet", "in/../out"),
        ("out/part-00000[23].parquet", "absent/../out"),
        ("link/part-00000[23].parquet", "out"),
        ("one.parquet", "out"),
    ]:
        with pytest.raises(pq.StorageError, match="is an input"):
            pq.on_dask(client, tmp_path / source).simulate(
                a > 0, 0.2, name="again", into=tmp_path / into, overwrite=True
            )
    assert written(out) == before


def test_a_workers_warning_reaches_the_user(table):
    with pytest.warns(pq.QPSWarning, match="outside the domain"):
        table.iv("y ~ z | qps(pl.col('w').log() > 0, 0.5, draws=20)")


def test_bad_input_is_named(client, table, study, tmp_path):
    lock = threading.Lock()
    with pytest.raises(pq.ModelError, match="cannot be sent"):
        table.iv("y ~ z | qps(f, 0.1, inputs=['a'])", context={"f": lambda rows: lock and np.nan})
    with pytest.raises(pq.ArgumentError, match="into="):
        table.simulate(a > 0, 0.1)
    (tmp_path / "taken").write_text("a file")
    with pytest.raises(pq.StorageError, match="could not be written"):
        table.simulate(a > 0, 0.1, into=tmp_path / "taken")
    with pytest.raises(pq.DataError, match=r"No file matches.*none"):
        pq.on_dask(client, tmp_path / "none*.parquet")
    with pytest.raises(pq.ArgumentError, match=r"distributed\.Client"):
        pq.on_dask("127.0.0.1:8786", tmp_path / "in")
    study.drop("w").write_parquet(tmp_path / "in" / "3.parquet")
    with pytest.raises(pq.DataError, match=r"'w' is absent in .*3\.parquet"):
        pq.on_dask(client, tmp_path / "in")
    (tmp_path / "in" / "3.parquet").write_text("this is not a Parquet file")
    with pytest.raises(pq.DataError, match=r"3\.parquet' cannot be read"):
        pq.on_dask(client, tmp_path / "in")


def test_a_date_moves_on_the_workers_as_it_does_here(client, study, tmp_path):
    frame = study.select("y", "z", born=(pl.col("a") * 100).floor().cast(pl.Int32).cast(pl.Date))
    frame.write_parquet(tmp_path / "dated.parquet")
    table = pq.on_dask(client, tmp_path / "dated.parquet")
    rule = pl.col("born") >= pl.date(1970, 1, 1)
    options = {"scale": {"born": np.timedelta64(30, "D")}, "atoms": {"born": [frame["born"][0]]}}
    scored = table.simulate(rule, 0.5, into=tmp_path / "parts", draws=20, **options).collect()
    assert scored.equals(frame.qps.simulate(rule, 0.5, draws=20, **options))
    there, here = (one.iv("y ~ z | qps(rule)").tidy()["estimate"] for one in (table, frame.qps))
    assert there.to_list() == pytest.approx(here.to_list())
