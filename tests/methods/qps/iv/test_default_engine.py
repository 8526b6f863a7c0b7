"""Who fits a default call, and that the numbers are those of an outside oracle."""

import numpy as np
import polars as pl
import pytest
import statsmodels.api as sm
from linearmodels.iv import IV2SLS
from linearmodels.iv.results import IVResults

import polarsqps as pq

ERRORS = [{"cov": "unadjusted"}, {}, {"cluster": "firm"}, {"cluster": ["firm", "year"]}]
TERMS = ["z", "0 + z + x", "x + [d ~ z]", "g + [d ~ z + z:x]", "x + [d + d:x ~ z + z:x]"]


@pytest.fixture
def shifted_linearmodels(monkeypatch):
    """linearmodels is made to report twice its covariance, and coefficients that are too high."""
    fit = IV2SLS.fit

    def shifted(model, **options):
        result = fit(model, **options)
        result._params, result._cov = result.params + 1, 2 * result.cov
        return result

    return lambda: monkeypatch.setattr(IV2SLS, "fit", shifted)


@pytest.mark.parametrize(
    ("formula", "options", "cov_engine"),
    [
        ("y ~ x + [d ~ z] | p", {}, "linearmodels"),
        ("y ~ z | qps(rule, 0.5)", {"absorb": "firm", "small_sample": True}, "linearmodels"),
        ("y ~ [d ~ z] | p", {"cluster": ["firm", "year"], "weights": "w"}, "linearmodels"),
        ("y ~ [d ~ z] | qps(rule)", {}, "polarsqps"),
    ],
)
def test_the_reported_numbers_come_from_whoever_is_named(
    study, rule, shifted_linearmodels, formula, options, cov_engine
):
    fit = study.qps.iv(formula, **options)
    assert fit.glance().select("engine", "cov_engine").row(0) == ("linearmodels", cov_engine)
    assert ("HC3 covariance by polarsqps" in str(fit)) == (cov_engine == "polarsqps")
    shifted_linearmodels()
    shifted = study.qps.iv(formula, **options)
    assert (shifted.tidy()["estimate"] != fit.tidy()["estimate"]).all()
    factor = 2 if cov_engine == "linearmodels" else 1
    np.testing.assert_allclose(shifted.vcov(), factor * fit.vcov(), rtol=1e-9)


def test_a_large_fit_with_fixed_effects_is_named_as_ours(study, shifted_linearmodels, monkeypatch):
    expected = study.qps.iv("y ~ [d ~ z] | p", absorb="firm").tidy()["estimate"]
    monkeypatch.setattr("polarsqps.methods.qps.fit.rows.MOST_FOR_LINEARMODELS", 100)
    shifted_linearmodels()
    fit = study.qps.iv("y ~ [d ~ z] | p", absorb="firm")
    assert fit.glance().select("engine", "cov_engine").row(0) == ("polarsqps", "polarsqps")
    np.testing.assert_allclose(fit.tidy()["estimate"], expected, rtol=1e-8)


@pytest.mark.filterwarnings("ignore::polarsqps.QPSWarning")
@pytest.mark.parametrize("seed", range(30))
def test_our_solver_in_memory_gives_the_numbers_of_linearmodels(study, monkeypatch, seed):
    monkeypatch.setattr("polarsqps.methods.qps.fit.rows.MOST_FOR_LINEARMODELS", 0)
    rng = np.random.default_rng(seed)
    options = {
        **rng.choice(ERRORS),
        **rng.choice([{}, {"weights": "w"}]),
        **rng.choice([{"absorb": "year"}, {"absorb": ["firm", "year"]}]),
        "small_sample": bool(rng.integers(2)),
    }
    frame = study.with_columns(pl.col("y") * 10 ** rng.uniform(-6, 6) + rng.choice([0, 1]))
    formula = f"y ~ {rng.choice(TERMS)} | p"
    ours = frame.qps.iv(formula, **options)
    theirs = frame.qps.iv(formula, engine="linearmodels", **options)
    assert ours.glance()["engine"].item() == "polarsqps"
    np.testing.assert_allclose(ours.tidy()["estimate"], theirs.tidy()["estimate"], rtol=1e-8)
    errors = np.sqrt(np.diag(theirs.vcov()))
    assert np.abs((ours.vcov() - theirs.vcov()) / np.outer(errors, errors)).max() < 1e-8


@pytest.mark.parametrize("engine", ["auto", "streaming"])
@pytest.mark.parametrize("weights", [None, "w"])
def test_a_recentred_covariance_is_the_hc3_of_statsmodels(study, engine, weights):
    """With one input, the fit and its first stage are weighted quadratics on each side."""
    rule = pl.col("a") >= 0
    frame = study.with_columns(z=rule * 1.0)
    options = {"estimator": "recentred", "engine": engine, "weights": weights}
    term = "qps(rule, delta=0.8, scale={'a': 1})"
    near = frame.filter(pl.col("a").abs() < 0.8)
    a, x, z = near.select("a", "x", "z").to_numpy().T
    columns = np.column_stack([np.ones(len(a)), x, z, a, a * a, a * z, a * a * z])
    kernel = (1 - np.abs(a) / 0.8) * (near["w"].to_numpy() if weights else 1)
    fits = {
        "y": frame.qps.iv(f"y ~ x + z | {term}", **options),
        "d": frame.qps.iv(f"y ~ x + [d ~ z] | {term}", **options).first_stage,
    }
    for outcome, fit in fits.items():
        oracle = sm.WLS(near[outcome].to_numpy(), columns, kernel).fit(cov_type="HC3")
        effect = fit.tidy().filter(term="z")
        np.testing.assert_allclose(effect["estimate"], oracle.params[2], rtol=1e-8)
        np.testing.assert_allclose(effect["std_error"], oracle.bse[2], rtol=1e-8)


@pytest.mark.parametrize(
    ("formula", "options"),
    [("y ~ [d ~ z] | qps(rule)", {}), ("y ~ x + [d ~ z] | p", {"small_sample": True})],
)
def test_the_figures_of_the_linearmodels_result_agree_with_each_other(
    study, rule, formula, options
):
    fit = study.qps.iv(formula, **options)
    result = fit.linearmodels
    assert type(result) is IVResults
    np.testing.assert_allclose(result.cov, fit.vcov())
    slopes = np.eye(len(result.params))[1:]
    assert result.f_statistic.stat == pytest.approx(result.wald_test(slopes).stat, rel=1e-9)
    assert f"{result.f_statistic.stat:.2f}"[:4] in str(result.summary)
    assert len(result.first_stage.diagnostics) == 1


def test_few_rows_on_a_cluster_are_fitted_by_linearmodels(study, client, tmp_path):
    study.write_parquet(tmp_path / "study.parquet")
    fit = pq.on_dask(client, tmp_path / "study.parquet").iv("y ~ [d ~ z] | p")
    assert fit.glance().select("engine", "cov_engine").row(0) == ("linearmodels", "linearmodels")
