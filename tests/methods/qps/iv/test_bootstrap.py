"""The wild cluster bootstrap of the Anderson-Rubin set."""

import pickle

import duckdb
import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import polarsqps as pq
from polarsqps.stats.regression.wild_bootstrap import cluster_weights

pytestmark = pytest.mark.filterwarnings("ignore:The kept rows lie in only")


def sample(clusters=8, strength=1.0, n=400):
    rng = np.random.default_rng(0)
    k = rng.integers(clusters, size=n)
    a, x, u, e = rng.standard_normal((4, n))
    z, z2 = a > 0, rng.integers(2, size=n)
    d = strength * (z + z2) + u
    y = 2 * d + x + u + e + rng.standard_normal(clusters)[k] * z / 3
    columns = {"k": k, "a": a, "x": x, "z": z, "z2": z2, "d": d, "y": y}
    return pl.DataFrame(columns).with_columns(p=rng.uniform(0.4, 0.6, n), w=rng.uniform(1, 3, n))


def p_value_by_refitting(frame, instruments, effect, draws, seed):
    """Every draw makes a new outcome and fits it, row by row."""
    root, k = np.sqrt(frame["w"].to_numpy()), frame["k"].to_numpy()
    columns = frame.select(*instruments, "x", "p", pl.lit(1.0)).to_numpy() * root[:, None]
    count, members = len(instruments), np.eye(k.max() + 1)[k]
    solver, controls = np.linalg.pinv(columns), columns[:, count:]

    def statistic(outcome):
        coefficients = solver @ outcome
        scores = (solver[:count] * (outcome - columns @ coefficients)) @ members
        return coefficients[:count] @ np.linalg.solve(scores @ scores.T, coefficients[:count])

    outcome = (frame["y"] - effect * frame["d"]).to_numpy() * root
    fitted = controls @ np.linalg.lstsq(controls, outcome)[0]
    weights = cluster_weights(np.random.PCG64(seed), draws, k.max() + 1)
    drawn = np.array([statistic(fitted + one[k] * (outcome - fitted)) for one in weights])
    return (1 + np.count_nonzero(drawn >= statistic(outcome) * (1 - 1e-9))) / (1 + draws)


@pytest.mark.parametrize("clusters", [8, 30])
@pytest.mark.parametrize("instruments", [["z"], ["z", "z2"]])
def test_the_set_ends_where_refitting_every_draw_rejects(clusters, instruments):
    frame = sample(clusters)
    fit = frame.qps.iv(f"y ~ x + [d ~ {' + '.join(instruments)}] | p", cluster="k", weights="w")
    found = fit.anderson_rubin(0.9, bootstrap=199, seed=5)
    assert found.bounded
    for low, high in found.intervals:
        for end, inward in ((low, 1e-8), (high, -1e-8)):
            assert p_value_by_refitting(frame, instruments, end + inward, 199, 5) > 0.1
            assert p_value_by_refitting(frame, instruments, end - inward, 199, 5) <= 0.1


@pytest.mark.parametrize("clusters", [8, 30])
def test_the_weights_have_mean_zero_and_variance_one(clusters):
    points = np.unique(cluster_weights(np.random.PCG64(0), 100, clusters))
    assert len(points) == (6 if clusters == 8 else 2)
    assert (points.mean(), points.var()) == pytest.approx((0, 1))


@pytest.mark.parametrize("score", ["p", "qps(pq.sql('a > 0'))"])
def test_the_set_depends_on_the_seed_and_on_no_engine(score, monkeypatch):
    monkeypatch.setattr("polarsqps.sources.spill.PART_ROWS", 100)
    monkeypatch.setattr("polarsqps.sources.table.READ_ROWS", 100)
    frame = sample().with_columns(k=pl.format("town {}", "k")).sort("k", descending=True)
    connection, formula = duckdb.connect(), f"y ~ x + [d ~ z] | {score}"
    in_duckdb = pq.on_duckdb(connection, connection.from_arrow(frame.to_arrow()))
    fit = frame.qps.iv(formula, cluster="k")
    found = fit.anderson_rubin(bootstrap=499)
    assert found == fit.anderson_rubin(bootstrap=499, seed=0)
    assert found != fit.anderson_rubin(bootstrap=499, seed=1)
    assert "wild cluster bootstrap, 499 draws" in repr(found)
    for table in (frame.lazy().qps, in_duckdb):
        streamed = pickle.loads(pickle.dumps(table.iv(formula, cluster="k", engine="streaming")))
        theirs = streamed.anderson_rubin(bootstrap=499).intervals
        np.testing.assert_allclose(theirs, found.intervals, rtol=1e-8)


@pytest.mark.parametrize("score", ["p", "qps(pq.sql('a > 0'))"])
def test_dask_gives_the_same_fit_and_set(score, client, tmp_path, monkeypatch):
    monkeypatch.setattr("polarsqps.sources.dask.table.TASK_ROWS", 150)
    frame, path = sample().with_columns(twice=2 * pl.col("x")), tmp_path / "table.parquet"
    frame.write_parquet(path, row_group_size=100)
    formula = f"y ~ x + twice + [d ~ z + z:x] | {score}"
    with pytest.warns(pq.QPSWarning, match="'twice' was dropped"):
        ours, theirs = (
            table.iv(formula, cluster="k", small_sample=True, context={"pq": pq})
            for table in (frame.qps, pq.on_dask(client, path))
        )
    assert_frame_equal(
        *(f.glance().drop("engine", "cov_engine", "population") for f in (ours, theirs))
    )
    sets = (fit.anderson_rubin(bootstrap=199).intervals for fit in (ours, theirs))
    np.testing.assert_allclose(*sets, rtol=1e-8)


@pytest.mark.parametrize("dtype", [pl.Categorical, pl.Enum(list("01234567")), pl.Float32, pl.Date])
def test_the_type_of_the_labels_changes_nothing(dtype, monkeypatch):
    monkeypatch.setattr("polarsqps.sources.spill.PART_ROWS", 100)
    monkeypatch.setattr("polarsqps.sources.table.READ_ROWS", 100)
    frame = sample().sort("k", descending=True)
    labels = pl.col("k") if dtype in (pl.Float32, pl.Date) else pl.col("k").cast(str)
    stored = frame.with_columns(labels.cast(dtype)).lazy()
    fits = (
        table.qps.iv("y ~ [d ~ z] | p", cluster="k", engine=engine)
        for table, engine in ((frame, "auto"), (stored, "streaming"))
    )
    np.testing.assert_allclose(*(fit.anderson_rubin(bootstrap=199).intervals for fit in fits))


def test_an_exact_fit_gives_its_one_effect():
    fit = sample().with_columns(y=2 * pl.col("d")).qps.iv("y ~ [d ~ z] | p", cluster="k")
    np.testing.assert_allclose(fit.anderson_rubin(bootstrap=99).intervals, [(2, 2)])


def test_with_many_clusters_it_nears_the_usual_set():
    fit = sample(clusters=400, n=2000).qps.iv("y ~ [d ~ z] | p", cluster="k")
    drawn, usual = fit.anderson_rubin(bootstrap=9999), fit.anderson_rubin()
    error = fit.tidy()["std_error"][-1]
    np.testing.assert_allclose(drawn.intervals, usual.intervals, atol=0.1 * error)


def test_a_useless_instrument_gives_an_unbounded_set():
    fit = sample(strength=0).qps.iv("y ~ [d ~ z] | p", cluster="k")
    assert not fit.anderson_rubin(bootstrap=499).bounded


@pytest.mark.parametrize(
    ("options", "arguments", "message"),
    [
        ({}, {}, "exactly one column"),
        ({"cluster": ["k", "z2"]}, {}, "exactly one column"),
        ({"cluster": "k"}, {"bootstrap": True}, "bootstrap must be a whole number"),
        ({"cluster": "k"}, {"bootstrap": 10}, "too few draws"),
        ({"cluster": "k"}, {"seed": -1}, "seed must be"),
    ],
)
@pytest.mark.filterwarnings("ignore:Two-way clustering")
def test_bad_input_is_named(options, arguments, message):
    fit = sample().qps.iv("y ~ [d ~ z] | p", **options)
    with pytest.raises(pq.QPSError, match=message):
        fit.anderson_rubin(**{"bootstrap": 99, **arguments})
