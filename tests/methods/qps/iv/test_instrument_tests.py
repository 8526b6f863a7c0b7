"""The conditional F, Hansen's J, and covariances that have no inverse."""

import warnings

import numpy as np
import pandas as pd
import polars as pl
import pyfixest
import pytest
from ivmodels.tests import rank_test
from linearmodels.iv import IV2SLS, IVGMM

import polarsqps as pq

both_engines = pytest.mark.parametrize("engine", ["linearmodels", "streaming"])
ERRORS = {"robust": {}, "unadjusted": {"cov": "unadjusted"}, "clustered": {"cluster": "k"}}
COIN = pl.when(pl.col("x") > 0).then(0.5).otherwise(0.5)


@pytest.fixture(scope="module")
def frame():
    rng, n = np.random.default_rng(0), 1500
    z, z2, z3 = rng.integers(2, size=(3, n)) * 1.0
    x, u, v, e = rng.standard_normal((4, n))
    columns = {"z": z, "z2": z2, "z3": z3, "x": x, "d": z + 0.3 * z3 + u, "d2": z2 + z / 2 + v}
    return pl.DataFrame(columns).with_columns(
        y=2 * pl.col("d") + x + u + e * (1 + z),
        twin=z + 0.3 * z3 + v,
        p=rng.uniform(0.4, 0.6, n),
        w=rng.uniform(0.5, 2, n),
        k=rng.integers(21, size=n),
        site=rng.integers(30, size=n),
        one=1.0,
    )


def arrays(frame, *groups):
    return [frame.select(names.split()).to_numpy() for names in groups]


def as_pandas(frame):
    return pd.DataFrame({column.name: column.to_numpy() for column in frame})


def clipped(covariance):
    eigenvalues, eigenvectors = np.linalg.eigh(covariance)
    return eigenvectors * eigenvalues.clip(min=0) @ eigenvectors.T


@both_engines
@pytest.mark.parametrize("cov", ERRORS)
def test_hansens_j_is_that_of_linearmodels(frame, cov, engine):
    weights = None if cov == "unadjusted" else "w"
    formula = "y ~ x + [d ~ z + z2 + z3] | p"
    fit = frame.qps.iv(formula, engine=engine, weights=weights, **ERRORS[cov])
    theirs = IVGMM(
        *arrays(frame, "y", "one x p", "d", "z z2 z3"),
        weights=weights and frame["w"].to_numpy(),
        weight_type=cov,
        **({"clusters": frame["k"].to_numpy()} if cov == "clustered" else {}),
    ).fit()
    found = fit.glance()["hansen_j", "hansen_df", "hansen_p_value"].row(0)
    assert found == pytest.approx((theirs.j_stat.stat, 2, theirs.j_stat.pval), rel=1e-8)
    assert "Hansen's J" in str(fit)


@pytest.mark.parametrize(("instruments", "score"), [("z + z3", "p"), ("z + z:x", "qps(COIN)")])
def test_instruments_that_disagree_warn(frame, instruments, score):
    invalid = frame.with_columns(y=pl.col("y") + pl.col("z3") + pl.col("z") * pl.col("x"))
    with pytest.warns(pq.DiagnosticWarning, match="instruments disagree"):
        invalid.qps.iv(f"y ~ x + [d ~ {instruments}] | {score}")
    assert invalid.qps.iv(f"y ~ [d ~ z] | {score}").glance()["hansen_j"].item() is None


@both_engines
@pytest.mark.parametrize("cov", ERRORS)
def test_the_conditional_f_is_that_of_its_two_regressions(frame, cov, engine):
    fit = frame.qps.iv("y ~ x + [d + d2 ~ z + z2 + z3] | p", engine=engine, **ERRORS[cov])
    options = {"clusters": frame["k"].to_numpy()} if cov == "clustered" else {}
    expected = []
    for treatment, other in (("d", "d2"), ("d2", "d")):
        rest = IV2SLS(*arrays(frame, treatment, "one x p", other, "z z2 z3")).fit().resids
        stage = IV2SLS(rest, *arrays(frame, "z z2 z3 one x p"), None, None)
        expected.append(stage.fit(cov_type=cov, **options).wald_test(np.eye(3, 6)).stat / 2)
    np.testing.assert_allclose(fit.first_stage.glance()["conditional_f"], expected, rtol=1e-8)
    assert fit.glance()["conditional_f"].item() == pytest.approx(min(expected), rel=1e-8)


def test_treatments_that_share_their_instruments_are_weak(frame):
    formula = "y ~ [d + twin ~ z + z3] | p"
    with pytest.warns(pq.DiagnosticWarning, match="conditional first-stage F"):
        glance = frame.qps.iv(formula, cov="unadjusted", small_sample=True).glance()
    assert glance["first_stage_f"].item() > 100
    # As the treatments' first stages become proportional, it nears Cragg and Donald's statistic.
    z, treatments, controls = arrays(frame, "z z3", "d twin", "p")
    least, _ = rank_test(z, treatments, controls)
    assert least <= glance["conditional_f"].item() < 1.01 * least


def test_the_recentred_estimator_has_a_conditional_f(frame):
    with pytest.warns(pq.DiagnosticWarning, match="conditional first-stage F.*use more data"):
        fit = frame.qps.iv("y ~ x + [d + twin ~ z + z:x] | qps(COIN)")
    assert fit.glance()["conditional_f"].item() < 10 < fit.glance()["first_stage_f"].item()


def test_groups_with_their_own_instruments_keep_their_own_strength(frame):
    """Each first stage is exactly zero in the other group, which makes its covariance singular."""
    frame = frame.with_columns(p=0.5)
    with pytest.warns(pq.QPSWarning, match="its term was dropped"):
        fit = frame.qps.iv("y ~ [d:z2 + d:I(1 - z2) ~ z:z2 + z:I(1 - z2)] | p", absorb="z2")
    with pytest.warns(pq.QPSWarning, match="intercept was dropped"):
        alone = [frame.filter(z2=g).qps.iv("y ~ [d ~ z] | p").glance() for g in (1, 0)]
    expected = pl.concat(alone)["first_stage_f"]
    np.testing.assert_allclose(fit.first_stage.glance()["conditional_f"], expected, rtol=1e-8)
    assert fit.glance()["first_stage_f"].item() == pytest.approx(expected.min() / 2)


@both_engines
@pytest.mark.parametrize("score", ["p", "qps(COIN)"])
def test_more_instruments_than_clusters_give_no_test(frame, engine, score):
    with pytest.warns(pq.DiagnosticWarning, match="21 clusters are too few for 30 instruments"):
        fit = frame.qps.iv(f"y ~ C(site) + [d ~ z:C(site)] | {score}", cluster="k", engine=engine)
    assert fit.glance()["first_stage_f", "conditional_f", "hansen_j"].row(0) == (None,) * 3
    assert "first-stage F could not be computed" in str(fit)
    for options in ({}, {"bootstrap": 99}):
        with pytest.raises(pq.EstimationError, match="21 clusters are too few"):
            fit.anderson_rubin(**options)


@pytest.mark.filterwarnings("ignore:The kept rows lie in only")
def test_a_correction_for_leverage_does_not_hide_too_few_clusters(frame):
    few = frame.with_columns(k=pl.col("k") % 2)
    fit = few.qps.iv("y ~ x + [d ~ z + z:x] | qps(COIN)", cluster="k")
    assert fit.glance()["first_stage_f"].item() is None


@both_engines
def test_a_sharp_design_keeps_its_infinite_f(frame, engine):
    fit = frame.with_columns(d="z").qps.iv("y ~ [d ~ z] | p", cluster=["k", "site"], engine=engine)
    assert fit.glance()["first_stage_f"].item() == np.inf
    interval = fit.tidy().select("conf_low", "conf_high").row(-1)
    np.testing.assert_allclose(fit.anderson_rubin().intervals, [interval], rtol=1e-8)


@both_engines
def test_a_variance_of_zero_gives_no_standard_error(frame, engine):
    with pytest.warns(pq.QPSWarning) as seen:
        fit = frame.with_columns(p=0.5).qps.iv("y ~ z | p", cluster="z", engine=engine)
    assert any("no standard error for 'z'" in str(one.message) for one in seen)
    assert fit.tidy()["std_error"].is_null().all()


@both_engines
@pytest.mark.parametrize("small", [False, True])
def test_a_two_way_covariance_loses_its_negative_eigenvalues(frame, engine, small):
    with pytest.warns(pq.QPSWarning, match="negative eigenvalues were set to zero"):
        fit = frame.qps.iv(
            "y ~ C(k) + [d ~ z] | p", cluster=["k", "site"], engine=engine, small_sample=small
        )
    peer = pyfixest.feols(
        "y ~ C(k) + p | d ~ z",
        as_pandas(frame),
        vcov={"CRV1": "k+site"},
        ssc=pyfixest.ssc(k_adj=small, G_adj=small),
    )
    order = [peer._coefnames.index(term) for term in fit.tidy()["term"]]
    expected = clipped(peer._vcov)[np.ix_(order, order)]
    np.testing.assert_allclose(fit.vcov(), expected, rtol=1e-8, atol=1e-13)


@pytest.fixture(scope="module")
def useless():
    """z is unrelated to d, and its two-way variance in their regression is negative."""
    rng, n = np.random.default_rng(23), 150
    z, d, y = rng.integers(2, size=n), rng.normal(size=n), rng.normal(size=n)
    columns = {"z": z, "d": d, "y": y, "p": rng.uniform(0.4, 0.6, n)}
    return pl.DataFrame({**columns, "a": np.arange(n) % 20, "b": rng.permutation(n) % 20})


@both_engines
def test_a_negative_variance_does_not_pass_for_strength(useless, engine):
    with pytest.warns(pq.QPSWarning) as seen:
        fit = useless.qps.iv("y ~ [d ~ z] | p", cluster=["a", "b"], engine=engine)
    messages = " ".join(str(one.message) for one in seen)
    assert "no first-stage F" in messages
    assert "do not trust the standard error of 'z'" in messages
    assert fit.glance()["first_stage_f"].item() is None
    with pytest.raises(pq.EstimationError, match="not positive definite"):
        fit.anderson_rubin()


def test_a_two_way_anderson_rubin_test_has_no_negative_variance(frame):
    """The outcome's and the treatment's errors are nearly one, and seem more than perfectly so."""
    frame = frame.with_columns(y=3 * pl.col("d") - pl.col("z") + 0.01 * pl.col("x"))
    repaired = 0
    for ways in ([2, 7], [3, 5], [4, 4], [5, 3], [3, 3], [6, 4]):
        few = frame.with_columns(k=pl.col("k") % ways[0], site=pl.col("site") % ways[1])
        with warnings.catch_warnings(action="ignore"):
            fit = few.qps.iv("y ~ [d ~ z] | p", cluster=["k", "site"])
        form = fit._record.estimates.reduced_form
        if not (form.invertible and form.was_repaired):
            continue
        repaired += 1
        assert form.mixed**2 == pytest.approx(4 * form.residual_covariance * form.stage_covariance)
        with pytest.warns(pq.QPSWarning, match="Anderson-Rubin test a negative variance"):
            assert fit.tidy()["estimate"][-1] in fit.anderson_rubin()
    assert repaired


def test_balance_and_counterfactual_repair_a_two_way_covariance(useless):
    with pytest.warns(pq.QPSWarning) as seen:
        balance = useless.qps.balance("d + y ~ z | p", cluster=["a", "b"])
    messages = " ".join(str(one.message) for one in seen)
    assert "eigenvalues were set to zero" in messages
    assert "no joint test of balance" in messages
    assert (balance.tidy()["std_error"] > 0).all()
    assert balance.glance()["p_value"].item() is None
    with pytest.warns(pq.QPSWarning, match="eigenvalues were set to zero"):
        value = useless.qps.counterfactual(
            "d ~ z | p", pl.lit(True), cluster=["a", "b"], effect="constant"
        )
    assert (value.tidy()["std_error"] > 0).all()


@pytest.mark.parametrize("score", ["p", "qps(COIN)"])
def test_balance_has_no_joint_test_with_more_covariates_than_clusters(frame, score):
    few = frame.with_columns(k=pl.col("k") % 3)
    with pytest.warns(pq.QPSWarning) as seen:
        balance = few.qps.balance(f"z2 + z3 + w ~ z | {score}", cluster="k")
    assert any("3 clusters are too few for 3 covariates" in str(one.message) for one in seen)
    assert balance.glance()["statistic", "p_value"].row(0) == (None, None)
    assert "Joint test of balance: n/a" in str(balance)


def test_the_levels_of_a_category_still_have_a_clustered_joint_test(frame):
    assert frame.qps.balance("C(site % 3) + w ~ z | p", cluster="k").glance()["df"].item() == 3
