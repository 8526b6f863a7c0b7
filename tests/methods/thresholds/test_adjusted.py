"""Covariates, clusters and weights, and the MSE-optimal bandwidth."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from linearmodels import IV2SLS
from polars.testing import assert_frame_equal
from rdrobust import rdbwselect, rdrobust

import polarsqps as pq

STUDY = pq.datasets.bertanha(3000, cutoffs=6)
RNG = np.random.default_rng(1)
FRAME = STUDY.frame.with_columns(
    w=RNG.standard_normal(3000), n=RNG.uniform(0.2, 3, 3000), firm=RNG.integers(150, size=3000)
).with_columns(pl.col("y") + pl.col("w") + pl.col("firm").sin(), one=1)
# The file, outcome, score, covariates, clusters and weights.
PUBLIC = {
    "senate": ("vote", "margin", ["termshouse", "termssenate"], "state", "population"),
    "probation": ("nextGPA", "X", ["hsgrade_pct", "male"], "X", "totcredits_year1"),
}


@pytest.mark.parametrize("name", PUBLIC)
@pytest.mark.parametrize("used", ["", "covs", "cluster", "weights", "covs cluster weights"])
def test_estimates_and_the_mse_bandwidth_equal_rdrobusts(public_data, name, used):
    y, x, covariates, cluster, weights = PUBLIC[name]
    frame = pl.read_csv(public_data / f"{name}.csv", null_values="NA").drop_nulls([y, *covariates])
    columns = {"covs": covariates, "cluster": cluster, "weights": weights}
    ours = {key: columns[key] for key in used.split() if key != "covs"}
    formula = f"{y} ~ {x}" + (" | " + " + ".join(covariates) if "covs" in used else "")
    row = frame.qps.thresholds(formula, 0, bandwidth="mse", **ours).tidy().row(0, named=True)
    theirs = {key: frame[columns[key]].to_numpy().astype(float) for key in used.split()}
    data = frame[y].to_numpy(), frame[x].to_numpy()
    assert row["bandwidth"] == pytest.approx(rdbwselect(*data, **theirs).bws.iloc[0, 0], rel=0.01)
    peer = rdrobust(*data, h=row["bandwidth"], **theirs)
    estimates = row["estimate"], row["bias_corrected"]
    np.testing.assert_allclose(estimates, peer.coef.iloc[:2, 0], rtol=0, atol=1e-8)
    # rdrobust leaves out the covariance of a cluster's two sides, and a state is on both.
    if name == "probation" or "cluster" not in used:
        errors = row["std_error"], row["bias_corrected_std_error"]
        np.testing.assert_allclose(errors, peer.se.iloc[[0, 2], 0], rtol=1e-3)
        assert row["bias_corrected_conf_low"] == pytest.approx(peer.ci.iloc[2, 0], rel=1e-3)


def test_angrist_and_lavys_classes_with_their_control_and_school_clusters(public_data):
    table = pd.read_stata(public_data / "maimonides.dta")
    names = ["avgverb", "classize", "c_size", "tipuach", "schlcode"]
    frame = pl.DataFrame({name: table[name].to_numpy(float) for name in names})
    frame = frame.filter(pl.col("avgverb") <= 100)
    fit = frame.qps.thresholds(
        "avgverb ~ [classize ~ c_size] | tipuach", [41, 81, 121], None, 20, cluster="schlcode"
    )
    y, d, x, control, school = (frame[name].to_numpy() for name in names)
    for row in fit.tidy().iter_rows(named=True):
        peer = rdrobust(y, x, row["cutoff"], fuzzy=d, covs=control, cluster=school, h=20)
        assert row["estimate"] == pytest.approx(peer.coef.iloc[0, 0], abs=1e-8)
        assert row["std_error"] == pytest.approx(peer.se.iloc[0, 0], rel=0.01)
    assert fit.ate().tidy()["conf_high"].max() < 0


def test_the_clustered_covariance_is_that_of_stacked_regressions_and_reaches_ate():
    fit = FRAME.qps.thresholds("y ~ x", STUDY.schedule, None, 0.14, cluster="firm", weights="n")
    blocks, factors = [], []
    for j, cutoff in enumerate(STUDY.schedule["cutoff"]):
        near = FRAME.with_columns(u=pl.col("x") - cutoff).filter(pl.col("u").abs() < 0.14)
        for side in (near.filter(pl.col("u") < 0), near.filter(pl.col("u") >= 0)):
            block = side.select("y", "firm", k=pl.col("n") * (1 - pl.col("u").abs() / 0.14))
            terms = {f"level {len(blocks)}": 1.0, f"slope {j} {len(blocks)}": side["u"]}
            blocks.append(block.with_columns(**terms))
            count, firms = side.height, side["firm"].n_unique()
            factors.append(((count - 1) / (count - 2) * firms / (firms - 1)) ** 0.5)
    stack = pl.concat(blocks, how="diagonal").fill_null(0).to_pandas()
    peer = IV2SLS(stack["y"], stack.iloc[:, 3:], None, None, weights=stack["k"])
    levels = peer.fit(cov_type="clustered", clusters=stack["firm"]).cov.to_numpy()[::2, ::2]
    contrast = np.kron(np.eye(6), [-1, 1]) * factors
    np.testing.assert_allclose(fit.vcov(), contrast @ levels @ contrast.T, rtol=1e-8)
    for effect in (fit.average(), fit.ate(), fit.ate((0.4, 0.4))):
        weights = effect.weights()["bias_corrected"].to_numpy()
        expected = (weights @ fit.vcov(bias_corrected=True) @ weights) ** 0.5
        assert effect.tidy()["std_error"][1] == pytest.approx(expected)
    assert effect.curve()["std_error"][1] == pytest.approx(expected)
    assert "150 of firm" in str(effect)


@pytest.mark.parametrize("formula", ["y ~ x", "y ~ [d ~ x]"])
def test_equal_weights_and_a_constant_covariate_give_the_plain_answer(formula):
    plain = FRAME.qps.thresholds(formula, STUDY.schedule)
    adjusted = FRAME.qps.thresholds(f"{formula} | one + I(2 * x)", STUDY.schedule, weights="one")
    assert_frame_equal(adjusted.tidy(), plain.tidy(), rel_tol=1e-8)
    np.testing.assert_allclose(adjusted.vcov(), plain.vcov(), rtol=1e-8)
    assert_frame_equal(adjusted.ate().tidy(), plain.ate().tidy(), rel_tol=1e-7)


@settings(max_examples=6)
@given(
    st.integers(0, 1000), st.sampled_from([1e-6, 1e6]), st.sampled_from(["y ~ x", "y ~ [d ~ x]"])
)
def test_order_units_and_a_covariates_own_effect_change_nothing(seed, unit, formula):
    options = {"bandwidth": "mse", "cluster": "firm", "weights": "n"}
    expected = FRAME.qps.thresholds(f"{formula} | w", STUDY.schedule, **options)
    moved = FRAME.sample(fraction=1, shuffle=True, seed=seed).with_columns(
        pl.col("y") + 5 * pl.col("w"),
        (pl.col("w", "n") * unit),
        pl.col("firm").cast(pl.String).cast(pl.Categorical),
    )
    found = moved.qps.thresholds(f"{formula} | w + I(w + 1)", STUDY.schedule, **options)
    assert_frame_equal(found.ate().tidy(), expected.ate().tidy())


def test_a_fuzzy_effects_variance_is_that_of_the_adjusted_residual_jumps():
    options = {"bandwidth": 0.1, "cluster": "firm", "weights": "n"}
    effect = FRAME.qps.thresholds("y ~ [d ~ x] | w", STUDY.schedule, **options).ate()
    theta, error = effect.tidy().select("estimate", "std_error").row(1)
    rest = FRAME.with_columns(pl.col("y") - theta * pl.col("d"))
    sharp = rest.qps.thresholds("y ~ x | w", STUDY.schedule, **options)
    weights = effect.weights()["bias_corrected"].to_numpy()
    assert weights @ sharp.tidy()["bias_corrected"].to_numpy() == pytest.approx(0, abs=1e-9)
    assert error**2 == pytest.approx(weights @ sharp.vcov(bias_corrected=True) @ weights)


def test_rows_with_no_covariate_or_no_weight_are_counted():
    row = pl.int_range(3000)
    gaps = FRAME.with_columns(
        w=pl.when(row >= 5).then(pl.col("w").exp()).otherwise(-1),
        firm=pl.when(row != 5).then("firm"),
        n=pl.col("n") * (row >= 10),
    )
    fit, expected = (
        frame.qps.thresholds("y ~ x | np.log(w)", 0.5, cluster="firm", weights="n")
        for frame in (gaps, gaps[10:])
    )
    assert_frame_equal(fit.tidy(), expected.tidy())
    facts = fit.glance().row(0, named=True)
    assert (facts["n_missing"], facts["n_zero_weight"]) == (6, 4)
    assert facts["nobs"] + facts["n_outside"] == 2990


def test_a_column_of_the_schedule_called_mse_is_still_read():
    schedule = STUDY.schedule.with_columns(mse=0.07)
    assert set(FRAME.qps.thresholds("y ~ x", schedule, None, "mse").tidy()["bandwidth"]) == {0.07}


def test_few_clusters_and_many_covariates_are_warned_of():
    with pytest.warns(pq.DiagnosticWarning, match="Few clusters carry the jump at 0.5"):
        FRAME.with_columns(pl.col("firm") % 6).qps.thresholds("y ~ x", 0.5, cluster="firm")
    with pytest.warns(pq.DiagnosticWarning, match="rows for each covariate"):
        FRAME.qps.thresholds("y ~ x | C(firm)", 0.5, bandwidth=0.1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"cluster": "one"}, "needs 4 clusters"),
        ({"cluster": "firms"}, "Did you mean 'firm'"),
        ({"cluster": ["firm", "one"]}, "cluster must be one column name"),
        ({"weights": "w"}, "weights 'w' include negative values"),
        ({"bandwidth": "mserd"}, 'may also be "mse"'),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises(pq.QPSError, match=message):
        FRAME.qps.thresholds("y ~ x", STUDY.schedule, **options)
