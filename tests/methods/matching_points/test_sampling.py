"""Clusters and sampling weights."""

import numpy as np
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from linearmodels import IV2SLS
from polars.testing import assert_frame_equal
from scipy import stats

import polarsqps as pq

FORMULA = "y ~ [d ~ z] | x"


def with_design(frame, seed=0):
    rng = np.random.default_rng(seed)
    w, town = rng.integers(1, 4, frame.height), rng.integers(40, size=frame.height)
    return frame.with_row_index("row").with_columns(w=w, town=town)


FRAME = with_design(pq.datasets.feng(4000).frame)
SKEWED = FRAME.with_columns((pl.col("x") / 3).exp() - 1)


def test_the_local_wald_estimator_is_that_of_linearmodels():
    frame = with_design(pq.datasets.feng(3000, levels=2).frame)
    frame = frame.with_columns(pl.col("y") - 1.5 * pl.col("d") * pl.col("x") + pl.col("town") / 9)
    fit = frame.qps.matching_points(FORMULA, 0, True, 1.2, steps=0, cluster="town", weights="w")
    near = frame.filter(pl.col("x").abs() < 1.2).with_columns(one=1).to_pandas()
    kernel = (1 - (near.x / 1.2) ** 2) ** 2
    wald = IV2SLS(near.y, near.one, near.d - 1, near.z, weights=kernel * near.w)
    wald = wald.fit(cov_type="clustered", clusters=near.town)
    effect = fit.effects().row(0, named=True)
    assert effect["estimate"] == pytest.approx(wald.params.iloc[1], rel=1e-10)
    assert effect["std_error"] == pytest.approx(wald.std_errors.iloc[1], rel=0.01)
    margin = effect["conf_high"] - effect["estimate"]
    assert margin == pytest.approx(stats.t.ppf(0.975, 39) * effect["std_error"])
    assert fit.glance()["n_clusters"][0] == 40
    assert "40 by town" in str(fit)


@pytest.mark.parametrize("separable", [True, False])
def test_whole_weights_are_repeated_rows_clustered_by_the_original(separable):
    frame = with_design(pq.datasets.feng(20_000, levels=2, separable=separable).frame)
    frame = frame.with_columns((pl.col("x") / 3).exp() - 1, w=pl.col("w") + 2 * (pl.col("x") > 0))
    repeated = frame[np.repeat(frame["row"], frame["w"])]
    options = {"at": 0, "separable": separable, "bandwidth": 0.3}
    if not separable:
        options["quantiles"] = [0.25, 0.5, 0.75]
    weighted = frame.qps.matching_points(FORMULA, weights="w", **options)
    clustered = repeated.qps.matching_points(FORMULA, cluster="row", **options)
    # The two weigh their equations differently, so they agree only to within a little noise.
    for ours, theirs in (
        (weighted.tidy(), clustered.tidy()),
        (weighted.points(), clustered.points()),
    ):
        assert ((ours["estimate"] - theirs["estimate"]).abs() < 0.3 * ours["std_error"]).all()
        np.testing.assert_allclose(ours["std_error"], theirs["std_error"], rtol=0.1)


def test_with_no_spare_equation_weights_are_exactly_repeated_rows():
    frame = with_design(pq.datasets.feng(4000, levels=2).frame)
    frame = frame.with_columns((pl.col("x") / 3).exp() - 1, w=pl.col("w") + 2 * (pl.col("y") > 3))
    repeated = frame[np.repeat(frame["row"], frame["w"])]
    weighted = frame.qps.matching_points(FORMULA, 0, True, 0.6, steps=0, weights="w")
    clustered = repeated.qps.matching_points(FORMULA, 0, True, 0.6, steps=0, cluster="row")
    np.testing.assert_allclose(weighted.tidy()["estimate"], clustered.tidy()["estimate"], rtol=1e-9)
    # They allow differently for the degrees of freedom of each line.
    np.testing.assert_allclose(weighted.vcov(), clustered.vcov(), rtol=0.02)


@settings(max_examples=4)
@given(st.sampled_from([1e-200, 1e200]), st.booleans())
def test_equal_weights_and_clusters_of_one_row_change_nothing(weight, skewed):
    frame = (SKEWED if skewed else FRAME).with_columns(pl.col("row").cast(pl.String), w=weight)
    plain = frame.qps.matching_points(FORMULA)
    found = frame.qps.matching_points(FORMULA, weights="w", cluster="row")
    columns = ["at", "estimate", "std_error"]
    assert_frame_equal(found.tidy()[columns], plain.tidy()[columns])


def test_clusters_change_the_errors_and_not_the_estimates():
    frame = SKEWED.with_columns(pl.col("y") + pl.col("town") / 4)
    plain = frame.qps.matching_points(FORMULA, 0).tidy()
    clustered = frame.qps.matching_points(FORMULA, 0, cluster="town").tidy()
    np.testing.assert_allclose(clustered["estimate"], plain["estimate"], rtol=1e-4)
    assert (clustered["std_error"] != plain["std_error"]).all()


def test_intervals_cover_when_towns_share_the_instrument_and_shocks():
    hits = []
    for seed in range(60):
        rng = np.random.default_rng(seed)
        x, town = rng.uniform(-3, 3, 3000), rng.integers(60, size=3000)
        v, noise = rng.standard_normal((2, 3000))
        d = v < 0.8 * (town % 2) + 0.4 * x - 0.4
        y = d + 0.5 * v + 0.5 * noise + 0.7 * rng.standard_normal(60)[town]
        frame = pl.DataFrame({"y": y, "d": d, "z": town % 2, "x": x, "town": town})
        effect = frame.qps.matching_points(FORMULA, 0, cluster="town").effects()
        hits.append(effect["conf_low"][0] < 1 < effect["conf_high"][0])
    assert np.mean(hits) > 0.95 - 3 * np.sqrt(0.95 * 0.05 / 60)


def test_rows_with_no_weight_or_no_cluster_are_counted():
    row = pl.col("row")
    frame = FRAME.with_columns(
        w=pl.when(row >= 10).then(pl.col("w") * (row >= 40)),
        town=pl.when(row != 50).then(pl.col("town").cast(pl.String).cast(pl.Categorical)),
    )
    fit, expected = (
        rows.qps.matching_points(FORMULA, weights="w", cluster="town")
        for rows in (frame, frame.filter(row >= 40, row != 50))
    )
    assert_frame_equal(fit.tidy(), expected.tidy())
    assert fit.glance()["n_total", "n_missing", "n_zero_weight"].row(0) == (4000, 11, 30)
    assert "11 missing, 30 with zero weight" in " ".join(str(fit).split())


@pytest.mark.filterwarnings("always::polarsqps.DiagnosticWarning")
def test_few_clusters_are_warned_of():
    with pytest.warns(pq.DiagnosticWarning, match="only 8 clusters"):
        FRAME.with_columns(pl.col("town") % 8).qps.matching_points(FORMULA, 0, cluster="town")
    few_treated = pl.when(z=1).then(40 + pl.col("town") % 4).otherwise("town")
    with pytest.warns(pq.DiagnosticWarning, match="one value of 'z'.* only 4 clusters"):
        FRAME.with_columns(town=few_treated).qps.matching_points(FORMULA, 0, cluster="town")


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({"w": -pl.col("w")}, {"weights": "w"}, "weights 'w' include negative"),
        ({"w": 0}, {"weights": "w"}, "weights 'w' are zero"),
        ({"w": pl.lit("a")}, {"weights": "w"}, "'w'"),
        ({}, {"weights": "ww"}, "'ww'"),
        ({}, {"cluster": ["town", "row"]}, "cluster"),
        ({"town": 1}, {"cluster": "town"}, "lies in one cluster of 'town'"),
        ({}, {"cluster": "z"}, "2 clusters, too few for 4 equations"),
        ({}, {"cluster": "town", "cov": "asymptotic"}, "does not go with cluster"),
    ],
)
def test_bad_input_is_named(change, options, message):
    with pytest.raises(pq.QPSError, match=message):
        FRAME.with_columns(**change).qps.matching_points(FORMULA, 0, **options)
