"""A fit's rows can be visited again after it has returned, or it says why they cannot."""

import pickle

import duckdb
import numpy as np
import polars as pl
import pytest

import polarsqps as pq

FORMULAS = ["y ~ x + [d ~ z] | qps(rule, 0.5)", "y ~ x + [d ~ z] | qps(rule)"]


@pytest.fixture
def path(study, tmp_path, monkeypatch):
    monkeypatch.setattr("polarsqps.sources.spill.PART_ROWS", 300)
    monkeypatch.setattr("polarsqps.sources.table.READ_ROWS", 1500)
    monkeypatch.setattr("polarsqps.methods.qps.estimators.recentred.estimator.MOST_HELD", 0)
    study.with_columns(person=pl.int_range(pl.len()) // 2).write_parquet(tmp_path / "rows.parquet")
    return tmp_path / "rows.parquet"


def opened(route, path, request):
    if route == "dask":
        return pq.on_dask(request.getfixturevalue("client"), path)
    if route == "duckdb":
        return pq.on_duckdb(duckdb.connect(), str(path))
    return (pl.read_parquet if route == "eager" else pl.scan_parquet)(path).qps


def influence(fit):
    with fit._record.revisit.rows() as passes:
        return np.hstack(list(passes.map(lambda rows: rows.influence)))


@pytest.mark.parametrize("formula", FORMULAS)
@pytest.mark.parametrize("engine", ["auto", "streaming"])
@pytest.mark.parametrize("route", ["eager", "lazy", "duckdb", "dask"])
def test_the_rows_influences_give_the_covariance(rule, path, request, route, engine, formula):
    fit = opened(route, path, request).iv(formula, engine=engine, weights="w")
    shares = influence(fit)
    assert shares.shape[1] == fit.nobs
    np.testing.assert_allclose(shares @ shares.T, fit.vcov(), rtol=1e-7)


def test_each_row_has_its_weight_residual_and_probability(study):
    fit = study.qps.iv("y ~ z | p", weights="w")
    kept = study.filter(pl.col("p").is_between(0, 1, closed="none"))
    with fit._record.revisit.rows() as passes:
        (rows,) = passes.map(lambda rows: rows)
    intercept, effect, slope = fit.tidy()["estimate"]
    residuals = kept["y"] - intercept - effect * kept["z"] - slope * kept["p"]
    np.testing.assert_allclose(rows.residuals, residuals, atol=1e-10)
    np.testing.assert_array_equal(rows.weights, kept["w"])
    np.testing.assert_array_equal(rows.probabilities, kept["p"])


@pytest.mark.parametrize("route", ["lazy", "duckdb", "dask"])
def test_a_source_that_has_changed_is_named(rule, path, request, route):
    fit = opened(route, path, request).iv(FORMULAS[0], engine="streaming")
    pl.read_parquet(path).with_columns(pl.col("y").reverse()).write_parquet(path)
    with pytest.raises(pq.DataError, match=r"have changed since|no longer be read"):
        influence(fit)
    path.unlink()
    with pytest.raises(pq.DataError, match="no longer be read"):
        influence(fit)


def test_a_streamed_fit_revisits_its_rows_to_bootstrap_many_clusters(path):
    fits = [
        pl.scan_parquet(path).qps.iv("y ~ [d ~ z] | p", cluster="person", engine=engine)
        for engine in ("streaming", "linearmodels")
    ]
    assert fits[0].glance()["n_clusters"].item() > 200
    ours, theirs = (fit.anderson_rubin(bootstrap=199).intervals for fit in fits)
    np.testing.assert_allclose(ours, theirs, rtol=1e-7)


def test_a_pickle_leaves_the_rows_behind(rule, path):
    fit = pq.on_duckdb(duckdb.connect(), str(path)).iv(FORMULAS[1], engine="streaming")
    copy = pickle.loads(pickle.dumps(fit))
    assert copy.tidy().equals(fit.tidy())
    with pytest.raises(pq.EstimationError, match="pickled result"):
        influence(copy)
