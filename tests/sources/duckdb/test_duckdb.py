import tempfile
from unittest import mock

import duckdb
import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal
from sklearn.tree import DecisionTreeClassifier

import polarsqps as pq
from polarsqps.simulation.simulator import Simulator

a, b, x = pl.col("a"), pl.col("b"), pl.col("x")
row = pl.int_range(pl.len())


@pytest.fixture(autouse=True)
def small_batches(monkeypatch, tmp_path):
    monkeypatch.setattr("polarsqps.sources.duckdb.table.FIRST_ROWS", 100)
    monkeypatch.setattr("polarsqps.sources.duckdb.input_stats.MOST_DISTINCT", 1000)
    monkeypatch.setattr("polarsqps.sources.table.READ_ROWS", 900)
    monkeypatch.setattr("polarsqps.sources.duckdb.output.FILE_ROWS", 1000)
    (scratch := tmp_path / "scratch").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(scratch))
    yield
    assert list(scratch.iterdir()) == [], "temporary files were left"


def database(frame, path=":memory:", name="study"):
    connection = duckdb.connect(path)
    connection.register("rows", frame.to_arrow())
    connection.execute(f"CREATE TABLE {name} AS FROM rows")
    connection.unregister("rows")
    return connection


def tables(connection):
    return sorted(connection.sql("SELECT table_name FROM information_schema.tables").fetchall())


def assert_close(ours, theirs):
    assert_frame_equal(ours, theirs, rel_tol=0, abs_tol=1e-12)


@pytest.mark.parametrize(
    "kind", ["table", "qualified", "view", "query", "relation", "files", "path"]
)
def test_every_kind_of_source_gives_the_eager_answer(study, rule, tmp_path, kind):
    connection = database(study)
    connection.execute("CREATE VIEW everyone AS FROM study")
    for part, piece in enumerate(study.iter_slices(1500)):
        piece.write_parquet(tmp_path / f"it's {part}.parquet")
    source = {
        "table": "STUDY",
        "qualified": "main.study",
        "view": "everyone",
        "query": "-- all rows\nSELECT * FROM study WHERE w > 0;",
        "relation": connection.sql("FROM study").filter("w > 0"),
        "files": str(tmp_path / "*.parquet"),
        "path": tmp_path,
    }[kind]
    table, expected = (
        pq.on_duckdb(connection, source),
        study.qps.simulate(rule, [0.1, 0.5], draws=50),
    )
    assert_close(table.simulate(rule, [0.1, 0.5], draws=50).collect(), expected)
    table.simulate(rule, [0.1, 0.5], draws=50, into="scored")
    assert_close(connection.sql("FROM scored").pl(), expected)
    assert tables(connection) == [("everyone",), ("scored",), ("study",)]
    formula = "y ~ C(g) + [d ~ z] | qps(rule, [0.1, 0.5], draws=50)"
    fits = [table.iv(formula, cluster="firm"), study.qps.iv(formula, cluster="firm")]
    assert_close(*(fit.tidy() for fit in fits))
    assert_frame_equal(*(fit.glance() for fit in fits), rel_tol=1e-6)


@pytest.mark.parametrize(
    "model",
    [
        (a >= 0) & (b <= 0.5),
        (2 * a - b / 3 > x) | ~pl.col("t") & (a * b > 0),
        a.is_between(0, pl.col("late")) & (pl.col("g") != "west"),
        pl.sum_horizontal(a, b, "few", "far") > 1e9,
        (pl.col("far") - 1e9 + pl.col("spike")).tanh() / 2 + 0.5,
        pq.sql("a >= 0.2 AND (b < few - 1 OR g = 'west')"),
    ],
    ids=lambda model: str(model)[:50],
)
def test_scales_missing_values_and_filters_match_the_eager_ones(study, model):
    frame = study.with_columns(
        a=pl.when(row % 900 != 899).then(a).otherwise(np.nan),
        b=pl.when(row % 50 > 0).then(b),
        t=pl.col("z") > 0,
        few=(row // 1000).cast(pl.Int8),
        late=pl.when(row > 2000).then(x.abs()).otherwise(1),
        far=x + 1e9,
        spike=(x.clip(lower_bound=0) * 100).round().cast(pl.Decimal(9, 2)) / 100,
    )
    table = pq.on_duckdb(database(frame), "study")
    options = {"draws": 50, "atoms": {"spike": [0]} if "spike" in str(model) else None}
    expected = frame.qps.simulate(model, 0.3, **options)
    assert_close(table.simulate(model, 0.3, **options).collect(), expected)
    fits = [source.iv("y ~ z | qps(model, 0.3, **options)") for source in (table, frame.qps)]
    assert_frame_equal(*(fit.glance() for fit in fits), rel_tol=1e-6)
    assert_close(*(fit.tidy() for fit in fits))


@pytest.mark.parametrize("text", [None, "a >= 0 AND b <= 0.5", "a >= 0 AND b <= 0.5 AND g <> ''"])
def test_the_settled_rows_of_a_large_table_are_not_scored(study, rule, text, monkeypatch):
    model = pq.sql(text) if text else rule  # noqa: F841
    monkeypatch.setattr("polarsqps.simulation.simulator.LARGE_ROWS", 0)
    with mock.patch.object(Simulator, "scores", autospec=True, side_effect=Simulator.scores) as spy:
        fit = pq.on_duckdb(database(study), "study").iv("y ~ [d ~ z] | qps(model, 0.1)")
    assert fit.nobs <= sum(call.args[1].height for call in spy.call_args_list) < 1.2 * fit.nobs


def test_fitted_models_streaming_ids_and_a_read_only_database(study, tmp_path):
    frame, path = study.with_row_index("key"), tmp_path / "study.duckdb"
    database(frame, path).close()
    connection = duckdb.connect(path, read_only=True)
    tree = DecisionTreeClassifier(max_depth=3).fit(frame["a", "b"], frame["z"])  # noqa: F841
    formula = "y ~ [d ~ z] | qps(tree, 0.3, id='key')"
    shuffled = pq.on_duckdb(connection, "FROM study ORDER BY hash(key)")
    assert_frame_equal(
        shuffled.iv(formula, engine="streaming").tidy(), frame.qps.iv(formula).tidy(), rel_tol=1e-8
    )
    with pytest.raises(pq.StorageError, match="read-only"):
        shuffled.simulate(a > 0, 0.1, into="scored")


@pytest.mark.parametrize(
    "name", ["select", "two words", "a.b", 'x"; DROP TABLE study; --', "from x"]
)
def test_names_stay_names(study, name):
    quoted = '"' + name.replace('"', '""') + '"'
    connection = database(study.rename({"a": name, "y": name + " y"}), name=quoted)
    connection.execute("CREATE TABLE study (kept INT)")
    table, model = pq.on_duckdb(connection, name), pl.col(name) > 0
    assert (
        table.iv(f"`{name} y` ~ z | qps(model, 0.2)").nobs
        == study.qps.iv("y ~ z | qps(a > 0, 0.2)").nobs
    )
    table.simulate(model, 0.2, into=name + " 2", name=name + " 3")
    assert tables(connection) == sorted([(name,), (name + " 2",), ("study",)])
    assert pq.on_duckdb(connection, name + " 2").iv(f"x ~ z | `{name} 3`").nobs > 0


def test_a_written_table_keeps_every_type_and_matches_rows_of_a_query_in_no_fixed_order(study):
    connection = database(study)
    connection.execute("CREATE SCHEMA results")
    query = (
        "SELECT a, uuid() AS u, g::ENUM('west', 'south', 'north') AS e, 1::HUGEINT AS h, "
        "INTERVAL 1 MONTH AS i, {'k': [1]} AS s FROM study ORDER BY random()"
    )
    table = pq.on_duckdb(connection, query)
    table.simulate(a > 0, 1e-9, draws=1, into="results.scored")
    written = connection.sql("FROM results.scored")
    assert written.types[:-1] == connection.sql(query).types
    assert written.aggregate("count(*) FILTER (qps = (a > 0)::INT)").fetchall() == [(study.height,)]
    assert table.simulate(a > 0, 0.1).head(3).collect().height == 3
    assert connection.sql("SELECT 1").fetchall() == [(1,)]


@pytest.mark.parametrize("stop", [RuntimeError, KeyboardInterrupt])
@pytest.mark.parametrize("source", ["study", "FROM study"])
def test_a_stopped_write_leaves_nothing_and_replaces_nothing(study, stop, source):
    connection, seen = database(study), []
    connection.execute("CREATE TABLE old AS SELECT 1 AS kept")

    def model(rows):
        seen.append(len(rows))
        if sum(seen) > 30_000:
            raise stop
        return rows["a"] > 0

    for into in ("new", "old"):
        seen.clear()
        with pytest.raises(stop):
            pq.on_duckdb(connection, source).simulate(
                model, 0.1, inputs=["a"], draws=10, into=into, overwrite=True
            )
    assert tables(connection) == [("old",), ("study",)]
    assert connection.sql("FROM old").fetchall() == [(1,)]


def test_a_table_is_replaced_only_when_asked_and_a_transaction_can_undo_it(study, rule):
    connection = database(study)
    table = pq.on_duckdb(connection, "study")
    with pytest.raises(pq.StorageError, match=r"already exists.*overwrite=True"):
        table.simulate(rule, 0.5, into="Study")
    connection.begin()
    table.simulate(rule, 0.5, into="study", overwrite=True)
    assert connection.sql("SELECT bool_and(p = qps) FROM study").fetchall() == [(True,)]
    connection.rollback()
    assert connection.sql("FROM study").columns == study.columns


def meddling(act):
    """A rule that does something else, once, in the middle of a run."""
    waiting = [act]

    def model(x):
        while waiting:
            waiting.pop()()
        return x[:, 0] > 0

    return pq.Function(model, ["a"])


WRITES = [
    "DELETE FROM study WHERE rowid = 0",
    "DELETE FROM study WHERE rowid = 3999",
    "INSERT INTO study FROM study LIMIT 1",
    "UPDATE study SET a = -a",
]


@pytest.mark.parametrize("write", WRITES)
@pytest.mark.parametrize("source", ["study", "FROM study"])
def test_a_written_table_holds_the_rows_as_they_were_at_the_start(study, source, write):
    connection = database(study)
    model = meddling(lambda other=connection.cursor(): other.execute(write))  # noqa: B008
    pq.on_duckdb(connection, source).simulate(model, 0.1, draws=10, into="scored")
    written = connection.cursor().sql("FROM scored").pl()
    assert_close(written, study.qps.simulate(a > 0, 0.1, draws=10))
    assert not connection.sql("FROM study").pl().equals(study)


@pytest.mark.parametrize("write", WRITES)
def test_a_table_that_changed_is_not_replaced_by_its_old_rows(study, write):
    connection, expected = database(study), database(study).execute(write)
    other = connection.cursor()
    with pytest.raises(pq.StorageError, match="changed during the run"):
        pq.on_duckdb(connection, "main.study").simulate(
            meddling(lambda: other.execute(write)), 0.1, draws=10, into="Study", overwrite=True
        )
    assert_close(connection.sql("FROM study").pl(), expected.sql("FROM study").pl())


def test_a_file_that_is_replaced_in_mid_run_is_refused(study, tmp_path):
    connection, path, new = duckdb.connect(), tmp_path / "old.parquet", tmp_path / "new.parquet"
    study.write_parquet(path)
    study.reverse().write_parquet(new)
    model = meddling(lambda: new.replace(path))
    with pytest.raises(pq.StorageError, match="changed during the run"):
        pq.on_duckdb(connection, path).simulate(model, 0.1, draws=10, into="scored")
    assert tables(connection) == []


@pytest.mark.parametrize("engine", ["in-memory", "streaming"])
def test_lazy_results_can_share_a_connection(engine):
    connection = duckdb.connect()
    connection.begin()  # no other connection could see these rows
    connection.execute("CREATE TEMP TABLE t AS SELECT i, sin(i) AS a FROM range(100000) r(i)")
    rows, rules = connection.sql("FROM t").pl(), [a > 0, a > 0.5]
    expected = [rows.qps.simulate(rule, 0.1, draws=4) for rule in rules]
    lazy = [pq.on_duckdb(connection, "t").simulate(rule, 0.1, draws=4) for rule in rules]
    for ours, theirs in zip(pl.collect_all(lazy, engine=engine), expected, strict=True):
        assert_close(ours, theirs)
    joined = lazy[0].join(lazy[0], on="i").join(lazy[1], on="i", suffix="_1").sort("i")
    assert_close(
        joined.collect(engine=engine),
        expected[0].join(expected[0], on="i").join(expected[1], on="i", suffix="_1").sort("i"),
    )


@pytest.mark.parametrize("engine", ["in-memory", "streaming"])
def test_lazy_results_that_stop_early_leave_the_connection_usable(engine):
    connection = duckdb.connect()
    connection.execute("CREATE TABLE t AS SELECT sin(i) AS a FROM range(100000) r(i)")
    table = pq.on_duckdb(connection, "t")
    lazy = table.simulate(a > 0, 0.1, draws=4)
    heads = [lazy.filter(pl.col("qps") == score).head(3) for score in (0, 1)]
    assert [len(rows) for rows in pl.collect_all(heads, engine=engine)] == [3, 3]
    with pytest.raises(ZeroDivisionError):
        pl.collect_all([lazy, table.simulate(meddling(lambda: 1 / 0), 0.1)], engine=engine)
    assert lazy.collect(engine=engine).height == 100_000


def test_a_query_of_the_users_in_mid_run_fails_and_cuts_no_rows_off():
    connection = duckdb.connect()
    connection.execute("CREATE TABLE t AS SELECT sin(i) AS a FROM range(100000) r(i)")

    def query():
        with pytest.raises(duckdb.Error, match="open result"):
            connection.execute("SELECT 1")

    lazy = pq.on_duckdb(connection, "t").simulate(meddling(query), 0.1, draws=1)
    assert lazy.collect().height == 100_000


def test_rows_that_cannot_be_set_aside_are_an_error_for_their_reader(study):
    connection = database(study)
    model = meddling(lambda: pq.on_duckdb(connection, "study"))
    with (
        mock.patch.object(tempfile, "TemporaryFile", side_effect=OSError("disk full")),
        pytest.raises(pq.StorageError, match=r"disk full.*one at a time"),
    ):
        pq.on_duckdb(connection, "study").simulate(model, 0.1, draws=1).collect()


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ("studdy", "no table or view 'studdy'.*Did you mean 'study'"),
        ("study; DROP TABLE study", "no table or view"),
        ("SELECT * FROM absent", "absent"),
        ("FROM study; DROP TABLE study", "one SELECT"),
        ("FROM study WHERE false", "empty"),
        ("SELECT * REPLACE (if(w < 0.201, 'inf', a) AS a) FROM study", "'a' holds infinite"),
        ("SELECT * REPLACE (if(a > 3, 'inf', y) AS y) FROM study", "'y' holds infinite"),
        ("SELECT * REPLACE (a::VARCHAR AS a) FROM study", "'a' is stored as text"),
        ("{}/none*.parquet", r"No file matches .*none\*"),
        ("{}/[12].parquet", "'a' is Int64 in .*2.parquet"),
        ("{}/[13].parquet", "3.parquet' cannot be read"),
        ("FROM '{}/[13].parquet'", "3.parquet"),
        (3, "takes the name of a table"),
    ],
)
def test_bad_sources_are_named(study, rule, tmp_path, source, message):
    study.write_parquet(tmp_path / "1.parquet")
    study.cast({"a": pl.Int64}).write_parquet(tmp_path / "2.parquet")
    (tmp_path / "3.parquet").write_text("this is not a Parquet file")
    connection = database(study)
    source = source.format(tmp_path) if isinstance(source, str) else source
    with pytest.raises(pq.QPSError, match=message):
        pq.on_duckdb(connection, source).iv("y ~ z | qps(rule, 0.1)")
    assert tables(connection) == [("study",)]


def test_other_bad_arguments_are_named(study, rule):
    connection = database(study)
    with pytest.raises(pq.ArgumentError, match=r"duckdb\.connect"):
        pq.on_duckdb("study.duckdb", "study")
    with pytest.raises(pq.ArgumentError, match="Did you mean 'draws'"):
        pq.on_duckdb(connection, "study").simulate(rule, 0.1, draw=5)
    connection.execute("SET preserve_insertion_order = false")
    with pytest.raises(pq.ArgumentError, match=r"preserve_insertion_order.*id="):
        pq.on_duckdb(connection, "study").iv("y ~ z | qps(rule, 0.1)")
