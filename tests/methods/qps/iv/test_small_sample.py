"""`small_sample=True` and singletons, against pyfixest's defaults."""

import numpy as np
import pandas as pd
import polars as pl
import pyfixest
import pytest
from hypothesis import given
from hypothesis import strategies as st
from ivmodels.tests import inverse_anderson_rubin_test
from polars.testing import assert_frame_equal
from scipy import stats

import polarsqps as pq
from polarsqps.methods.qps.fit.singletons import singletons

COLUMNS = ["estimate", "std_error", "statistic", "p_value", "conf_low", "conf_high"]
COUNTS = ("nobs", "n_score_0", "n_score_1", "n_missing", "n_zero_weight", "n_singleton")
ERRORS = {
    "hetero": ({}, "hetero"),
    "iid": ({"cov": "unadjusted"}, "iid"),
    "firm": ({"cluster": "firm"}, {"CRV1": "firm"}),
    "two-way": ({"cluster": ["firm", "year"]}, {"CRV1": "firm+year"}),
}
row = pl.int_range(pl.len())


@pytest.fixture(scope="module")
def kept(study):
    """`team` is nested in `firm`. `pair` has singletons, and others once those of `team` go."""
    return study.filter(pl.col("p").is_between(0, 1, "none")).with_columns(
        zx=pl.col("z") * pl.col("x"),
        team=pl.when(row < 20).then(-1 - row).otherwise(2 * pl.col("firm") + row % 2),
        pair=pl.when(row < 45).then(-1 - row % 25).otherwise(row % 7),
    )


def peer(formula, frame, **options):
    table = pd.DataFrame({column.name: column.to_numpy() for column in frame})
    return pyfixest.feols(formula, table, demeaner=pyfixest.MapDemeaner(fixef_tol=1e-12), **options)


def assert_same_table(fit, theirs):
    expected = theirs.tidy().loc[fit.tidy()["term"].to_list()]
    np.testing.assert_allclose(fit.tidy()[COLUMNS], expected, rtol=1e-8, atol=1e-14)


@pytest.mark.parametrize("errors", ERRORS)
@pytest.mark.parametrize(
    ("absorb", "engine", "weights"),
    [([], "streaming", "w"), (["team"], "auto", None), (["team", "pair"], "auto", "w")],
)
def test_agreement_with_pyfixests_defaults(kept, errors, absorb, engine, weights):
    options, vcov = ERRORS[errors]
    options = {**options, "absorb": absorb, "engine": engine, "weights": weights}
    fit = kept.qps.iv("y ~ x + [d ~ z + zx] | p", small_sample=True, **options)
    effects = f"| {' + '.join(absorb)}" if absorb else ""
    theirs = peer(f"y ~ x + p {effects} | d ~ z + zx", kept, vcov=vcov, weights=weights)
    assert_same_table(fit, theirs)
    glance = fit.glance().row(0, named=True)
    assert (glance["nobs"], glance["df"]) == (theirs._N, theirs._df_t)
    assert sum(glance[count] for count in COUNTS) == kept.height

    # pyfixest's own first stage would use only the first of two ways of clustering.
    stage = peer(f"d ~ z + zx + x + p {effects}", kept, vcov=vcov, weights=weights)
    assert_same_table(fit.first_stage, stage)
    assert_same_table(kept.qps.iv("d ~ z + zx + x | p", small_sample=True, **options), stage)
    stage.wald_test(R=np.eye(stage._k)[[stage._coefnames.index(name) for name in ("z", "zx")]])
    assert glance["first_stage_f"] == pytest.approx(stage._f_statistic, rel=1e-8)


def test_the_anderson_rubin_set_uses_the_f_distribution(kept):
    fit = kept.qps.iv("y ~ x + [d ~ z + zx] | p", cov="unadjusted", small_sample=True)
    z, d, y, controls = (kept[names].to_numpy() for names in (["z", "zx"], ["d"], "y", ["x", "p"]))
    theirs = inverse_anderson_rubin_test(z, d, y, C=controls, critical_values="f")
    ((low, high),) = fit.anderson_rubin().intervals
    np.testing.assert_allclose([theirs(np.array([end])) for end in (low, high)], 0, atol=1e-8)

    fit = kept.qps.iv("y ~ x + [d ~ z] | p", cluster="firm", small_sample=True)
    for end in fit.anderson_rubin().intervals[0]:
        tested = kept.with_columns(u=pl.col("y") - end * pl.col("d"))
        assert peer("u ~ x + z + p", tested, vcov={"CRV1": "firm"}).pvalue()["z"] == pytest.approx(
            0.05, rel=1e-8
        )


@pytest.mark.parametrize("formula", ["y ~ z | p", "y ~ [d ~ z] | p"])
def test_the_summary_and_linearmodels_show_the_correction(kept, formula):
    fit = kept.qps.iv(formula, cluster="firm", small_sample=True)
    assert "t with 39 degrees of freedom" in " ".join(str(fit).split())
    np.testing.assert_allclose(fit.linearmodels.std_errors, fit.tidy()["std_error"])
    assert "std" in str(fit.linearmodels.summary).lower()


@pytest.mark.parametrize(("cluster", "factor"), [(None, 1), ("firm", 40 / 39)])
def test_the_recentred_estimator_is_not_corrected_twice(study, cluster, factor):
    plain, corrected = (
        study.qps.iv("y ~ [d ~ z] | qps(pl.col('a') >= 0)", cluster=cluster, small_sample=small)
        for small in (False, True)
    )
    np.testing.assert_allclose(corrected.vcov(), factor * plain.vcov(), rtol=1e-12)
    df = corrected.glance()["df"].item()
    assert df == 39 if cluster else plain.nobs - 30 < df < plain.nobs - 2
    estimate, error, high = corrected.parts().select("estimate", "std_error", "conf_high").row(0)
    assert high == pytest.approx(estimate + stats.t.ppf(0.975, df) * error)


@pytest.mark.parametrize("score", ["p", "qps(pl.col('a') >= 0, delta=1)"])
def test_singletons_count_toward_neither_rows_nor_clusters(study, score):
    frame = study.with_columns(g=pl.when(row < 1000).then(-1 - row).otherwise(row % 4))
    options = {"absorb": "g", "estimator": None if score == "p" else "recentred"}
    formula = f"y ~ [d ~ z] | {score}"
    with pytest.warns(pq.QPSWarning, match=r"only 4 clusters.*small_sample=True.*bootstrap=9999"):
        fit = frame.qps.iv(formula, cluster="g", **options)
    glance = fit.glance().row(0, named=True)
    inside = pl.col("p").is_between(0, 1, "none")
    if score != "p":
        inside = pl.col("a").abs() < pl.col("a").std(ddof=0)
    assert glance["n_singleton"] == frame.filter(inside, row < 1000).height
    assert (glance["n_clusters"], glance["n_missing"]) == (4, 0)
    assert sum(glance[count] for count in COUNTS) == frame.height
    assert f"{glance['n_singleton']:,} singleton" in " ".join(str(fit).split())


def test_singletons_change_no_unadjusted_error(kept):
    frame = kept.with_columns(p=pl.when(row < 500).then("p").otherwise(0.25 + row % 3 / 4))
    frame = frame.with_columns(p=pl.col("p") + (row < 500) * (1 + row) * 1e-9)
    fits = [
        rows.qps.iv("y ~ [d ~ z] | p", saturate=True, cov="unadjusted")
        for rows in (frame, frame[500:])
    ]
    assert_frame_equal(fits[0].tidy(), fits[1].tidy(), rel_tol=1e-10)
    assert [fit.glance()["n_singleton"].item() for fit in fits] == [500, 0]


def test_a_row_that_a_transform_leaves_alone_is_a_singleton(kept):
    frame = kept.with_columns(g=(row < 2) * 9 + (row >= 2) * row % 3, x=pl.col("w") * row - 0.1)
    glance = frame.qps.iv("y ~ log(x) + [d ~ z] | p", absorb="g").glance()
    assert glance["n_missing", "n_singleton"].row(0) == (1, 1)


def test_bad_input_is_named(kept):
    with pytest.raises(pq.EstimationError, match="alone in its group of 'w'"):
        kept.qps.iv("y ~ [d ~ z] | p", absorb="w")
    with pytest.raises(pq.ArgumentError, match="small_sample must be True or False"):
        kept.qps.iv("y ~ [d ~ z] | p", small_sample="yes")


@given(st.lists(st.tuples(*[st.integers(0, 7)] * 3), min_size=1, max_size=40))
def test_singletons_are_those_that_dropping_one_at_a_time_finds(rows):
    codes, left = np.array(rows), set(range(len(rows)))
    while alone := [i for i in left if ((codes[list(left)] == codes[i]).sum(axis=0) == 1).any()]:
        left.remove(alone[0])
    assert set(np.flatnonzero(~singletons(list(codes.T)))) == left
