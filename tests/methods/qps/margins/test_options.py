"""A pooled fit takes all that `iv` takes, and has every method of a result."""

import pickle

import duckdb
import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal
from sklearn.linear_model import LogisticRegression

import polarsqps as pq
from polarsqps.methods.qps.estimators.recentred import estimator
from polarsqps.methods.qps.inputs import sample
from polarsqps.sources import spill, table
from polarsqps.sources.dask import table as dask_table

A, B, Y, D = pl.col("a"), pl.col("b"), pl.col("y"), pl.col("d")
RULE = (A >= 0) & (B <= 0.5)
OPTIONS = {
    "plain": {},
    "weights": {"weights": "w"},
    "clusters": {"cluster": "firm"},
    "two-way clusters": {"cluster": ["firm", "year"]},
    "absorb": {"absorb": ["firm", "g"], "cluster": "firm", "weights": "w"},
    "small sample": {"small_sample": True},
    "small sample of clusters": {"small_sample": True, "cluster": "firm"},
}


@pytest.fixture(scope="module")
def frame(people, decided):
    return decided(people(), RULE, fuzzy=True)


@pytest.fixture(scope="module")
def pooled(frame, fit):
    return fit(frame, RULE, "y ~ x + C(g) + [d ~ z]", cluster="firm")


@pytest.mark.parametrize("name", OPTIONS)
def test_the_first_stage_and_anderson_rubin_are_the_fits_of_other_outcomes(
    frame, fit, effect, name
):
    """A given delta holds the windows still, so each is a reduced form in the same windows."""

    def run(frame, formula):
        return fit(frame, RULE, formula, "delta=1", estimator="margins", **OPTIONS[name])

    found = run(frame, "y ~ x + [d ~ z]")
    stage, reduced = (effect(run(frame, f"{outcome} ~ x + z"), "z") for outcome in "dy")
    assert effect(found.first_stage, "z") == pytest.approx(stage, rel=1e-7)
    estimate, error = effect(found)
    assert estimate == pytest.approx(reduced[0] / stage[0], rel=1e-7)
    assert abs(estimate - 1) < 3 * error
    for end in found.anderson_rubin().intervals[0]:
        null = run(frame.with_columns(Y - end * D), "y ~ x + z")
        assert null.tidy().filter(term="z")["p_value"].item() == pytest.approx(0.05, rel=1e-4)
    assert found.linearmodels.params["d"] == pytest.approx(estimate, rel=1e-7)
    assert found.linearmodels.std_errors["d"] == pytest.approx(error, rel=1e-7)
    counts = found.glance().row(0, named=True)
    assert counts["n_recommended"] + counts["n_not_recommended"] == found.nobs
    assert counts["n_score_0"] + counts["n_score_1"] + found.nobs == frame.height


def test_the_bootstrap_is_close_to_the_formula_when_clusters_are_many(pooled):
    (plain,), (drawn,) = (pooled.anderson_rubin(bootstrap=n).intervals for n in (None, 999))
    assert drawn == pytest.approx(plain, abs=0.15 * (plain[1] - plain[0]))


def test_a_cluster_for_each_row_gives_the_robust_error(frame, fit, effect):
    found = fit(frame.with_row_index(), RULE, cluster="index")
    assert effect(found) == pytest.approx(effect(fit(frame, RULE)), rel=1e-3)


def test_each_outcome_gets_the_fit_that_it_would_get_alone(frame, fit):
    frame = frame.with_columns(v=pl.when(pl.col("w") > 0.8).then(Y + (3 * A).sin()))
    for outcome, found in zip("yv", fit(frame, RULE, "y + v ~ [d ~ z]"), strict=True):
        alone = fit(frame, RULE, f"{outcome} ~ [d ~ z]")
        assert_frame_equal(found.tidy(), alone.tidy())
        assert_frame_equal(found.cutoffs(), alone.cutoffs())


def test_several_treatments_and_instruments(frame, fit, effect):
    varied = frame.with_columns(Y + 0.5 * D * pl.col("x"))
    found = fit(varied, RULE, "y ~ x + [d + d:x ~ z + z:x]")
    for term, truth in {"d": 1, "d:x": 0.5}.items():
        estimate, error = effect(found, term)
        assert abs(estimate - truth) < 3 * error < 1
    assert found.cutoffs()["term"].to_list() == ["d", "d:x"] * 2
    assert len(found.first_stage) == 2
    extra = fit(frame, RULE, "y ~ x + C(g) + [d ~ z + z:C(g)]").glance()
    assert extra["hansen_df"].item() == 2
    assert extra["hansen_p_value"].item() > 0.01


def test_a_comparison_leaves_the_fit_as_it_was(frame, fit):
    fits = fit(frame, RULE, compare=True)
    assert_frame_equal(fits[-1].tidy(), fit(frame, RULE).tidy())
    others = frame.qps.iv("y ~ [d ~ z] | qps(RULE, seed=0)", compare=True)
    assert_frame_equal(*(one[:-1].tidy().drop("delta") for one in (fits, others)))
    assert "margins" in str(fits).lower()
    assert fits.plot().has_data()
    assert "tabular" in fits.to_latex()


def test_the_population_lies_along_the_boundary(people, decided, fit):
    frame = decided(people(20_000).with_columns(b=pl.col("c")), RULE)
    found = fit(frame, RULE)
    on_a, on_b = found.cutoffs()["weight"]
    expected = [on_b * frame.filter(A >= 0)["a"].mean(), on_b * 0.5]
    expected[1] += on_a * frame.filter(B <= 0.5)["b"].mean()
    means = found.population()
    assert ((means["weighted_mean"] - pl.Series(expected)).abs() < 3 * means["std_error"]).all()
    assert means["std_error"].max() < 0.05


def test_sorting_across_either_cutoff_is_detected(people, decided, fit):
    frame = decided(people(12_000), RULE)
    assert fit(frame, RULE).manipulation()["p_value"].item() > 0.01
    for beside in (A.is_between(-0.4, 0), B.is_between(0.5, 0.9)):
        with pytest.warns(pq.DiagnosticWarning, match="denser on the recommended side"):
            found = fit(frame.filter(~beside | (pl.col("w") > 1.4)), RULE)
        assert found.manipulation()["statistic"].item() > 3


@pytest.mark.parametrize("kind", ["effect", "score", "outcome", "first_stage", "inputs"])
def test_every_kind_of_plot(pooled, kind):
    assert pooled.plot(kind).has_data()


def test_tables_and_pickles(pooled, effect):
    for text in (pooled.to_latex(), pooled.to_html(), str(pooled)):
        assert any(f"{effect(pooled)[0]:.{digits}f}" in text for digits in (2, 3, 4))
        assert "margin" in text.lower()
        assert "nan" not in text.lower()
    again = pickle.loads(pickle.dumps(pooled))
    assert str(again) == str(pooled)
    assert_frame_equal(again.cutoffs(), pooled.cutoffs())
    assert again.anderson_rubin().intervals == pooled.anderson_rubin().intervals


@pytest.mark.parametrize("cluster", [None, "firm"])
def test_balance_fits_each_covariate_as_an_outcome(frame, fit, effect, cluster):
    found = frame.qps.balance("x + y ~ z | qps(RULE)", cluster=cluster)
    rows = found.tidy().select("estimate", "std_error").rows()
    for row, name in zip(rows, "xy", strict=True):
        expected = effect(fit(frame, RULE, f"{name} ~ z", cluster=cluster), "z")
        assert row == pytest.approx(expected, rel=1e-7)
    assert found.glance()["p_value"].item() < 0.01
    assert "margins" in str(found).lower()
    assert found.plot().has_data()


def test_a_counterfactual_uses_the_same_effect(frame, fit, effect):
    wider = (A >= -0.2) & (B <= 0.5)
    found = frame.qps.counterfactual("y ~ z | qps(RULE)", wider, effect="constant")
    moved = frame.select(wider.mean() - RULE.mean()).item()
    gain = found.tidy().filter(term="gain")["estimate"].item()
    assert gain == pytest.approx(moved * effect(fit(frame, RULE, "y ~ z"), "z")[0], rel=1e-7)


@pytest.mark.parametrize("kind", ["sql", "groups"])
@pytest.mark.parametrize("route", ["lazy", "streaming", "duckdb", "dask"])
def test_every_route_gives_the_same_answer(
    people, decided, fit, kind, route, tmp_path, monkeypatch, request
):
    """The table outgrows its sample, and is sorted so that some parts lack some conditions."""
    monkeypatch.setattr(sample, "SAMPLE_ROWS", 3000)
    monkeypatch.setattr(table, "READ_ROWS", 1000)
    monkeypatch.setattr(spill, "PART_ROWS", 700)
    monkeypatch.setattr(dask_table, "TASK_ROWS", 2000)
    frame, path = people(6000).sort("g", "a"), tmp_path / "table.parquet"
    model, decisions = pq.sql("a >= 0 AND b <= 0.5"), RULE
    if kind == "groups":
        fitted = LogisticRegression().fit(frame.select("a", "b"), frame["untreated"] > 0)
        model = pq.ByGroup("g", {"north": RULE, "south": fitted, "west": fitted})
        predicted = pl.Series(fitted.predict(frame.select("a", "b")))
        decisions = pl.when(g="north").then(RULE).otherwise(predicted)
    frame = decided(frame, decisions, fuzzy=True)
    frame.write_parquet(path, row_group_size=1000)
    formula = "y ~ x + [d ~ z] | qps(model)"
    options = {"cluster": "firm", "weights": "w", "context": {"model": model}}
    expected = frame.qps.iv(formula, **options)
    assert expected.cutoffs().height == (2 if kind == "sql" else 4)
    if route == "streaming":
        monkeypatch.setattr(estimator, "MOST_HELD", 0)
        options["engine"] = "streaming"
    if route == "duckdb":
        source = pq.on_duckdb(duckdb.connect(), str(path))
    elif route == "dask":
        source = pq.on_dask(request.getfixturevalue("client"), path)
    else:
        source = pl.scan_parquet(path).qps
    found = source.iv(formula, **options)
    for method in ("tidy", "cutoffs", "manipulation", "population"):
        assert_frame_equal(getattr(found, method)(), getattr(expected, method)(), rel_tol=1e-7)
    assert_frame_equal(*(one.glance().drop("engine", "population") for one in (found, expected)))
    np.testing.assert_allclose(*(one.anderson_rubin().intervals for one in (found, expected)))
