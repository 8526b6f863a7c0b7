import os
import pickle
import subprocess
import sys
from dataclasses import replace

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal
from scipy.special import expit
from scipy.stats import norm
from sklearn.ensemble import RandomForestRegressor
from sklearn.linear_model import Lasso, LinearRegression, LogisticRegression
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.svm import LinearSVC

import polarsqps as pq
from polarsqps.methods.lee_bounds.bounds.dose_sample import DoseSample
from polarsqps.methods.lee_bounds.covariates import lasso
from polarsqps.methods.lee_bounds.covariates.orthogonal_moment import Nuisance, OrthogonalMoments

FORMULA = "y ~ d | x1 + x2 + x3"
GRID = np.array([0.15, 0.5, 0.85])
FRAME = pq.datasets.lee_liu(3000, confounded=True).frame


def truth(slopes=(1,), nu=0.01):
    seen = 0.75 + 0.3 * np.outer(slopes, GRID - 0.5)
    kept = np.where(seen == seen.min(), 1, seen.min() / seen - nu)
    half = 0.8 * (norm.pdf(norm.ppf(kept)) / kept).mean(axis=0)
    return (2 * GRID - GRID**2)[:, None] + np.outer(half, [-1, 1])


def distances(fit, bounds):
    table = fit.tidy()
    errors = table["lower_std_error", "upper_std_error"].to_numpy()
    return np.abs(table["lower", "upper"].to_numpy() - bounds) / errors


def test_with_a_confounded_dose_only_the_covariate_estimator_finds_the_closed_form():
    frame = pq.datasets.lee_liu(60_000, confounded=True).frame
    fit = frame.qps.lee_bounds(FORMULA, grid=GRID, folds=5)
    assert distances(fit, truth()).max() < 3.5
    assert fit.tidy()["upper_std_error"].max() < 0.025
    assert fit.glance()["always_takers"][0] == pytest.approx(0.645, abs=0.015)
    assert distances(frame.qps.lee_bounds("y ~ d", grid=GRID), truth())[0].min() > 5


def test_each_row_has_its_own_sufficient_dose():
    frame = pq.datasets.lee_liu(60_000, selection="mixed").frame
    fit = frame.qps.lee_bounds("y ~ d | x1 + C(x2)", grid=GRID, folds=5)
    np.testing.assert_allclose(fit.tidy()["sufficient"], [0.5, 0, 0.5], atol=0.01)
    assert distances(fit, truth((1, -1))).max() < 3.5


def test_intervals_cover_and_standard_errors_match_the_spread():
    runs = []
    for seed in range(100):
        frame = pq.datasets.lee_liu(3000, confounded=True, seed=seed).frame
        runs.append(
            frame.qps.lee_bounds("y ~ d | x1", grid=GRID, folds=3).tidy()[:, 1:7].to_numpy()
        )
    runs, bounds = np.array(runs), truth(nu=0)
    covered = (runs[..., 2] <= bounds[:, 0]) & (bounds[:, 1] <= runs[..., 3])
    assert covered.mean(axis=0).min() > 0.95 - 3 * np.sqrt(0.95 * 0.05 / 100)
    ratios = runs[..., 4:].mean(axis=0) / runs[..., :2].std(axis=0)
    np.testing.assert_allclose(ratios, 1, atol=3 / np.sqrt(2 * 100))


@pytest.mark.parametrize("nu", [0, 0.05])
@pytest.mark.parametrize(
    "part", ["always", "selection", "density", "quantiles", "trimmed", "means"]
)
def test_the_moment_is_orthogonal_to_each_nuisance(part, nu):
    """The rows are a whole population: two doses, and outcomes at evenly spaced quantiles."""
    outcomes = 3 + norm.ppf((np.arange(60_000) + 0.5) / 60_000)
    y = np.concatenate([outcomes, np.zeros(40_000), outcomes + 1, np.zeros(15_000)])
    dose, n = np.repeat([0.0, 1.0], [100_000, 75_000]), len(y)
    sample = DoseSample(y, y != 0, dose, np.zeros(n, int), 1, np.array([0.0, 1.0]), True, nu)
    kept, signs = 0.6 / 0.8 - nu, np.array([-1, 1])[:, None, None]
    means, ones = np.array([[3.0], [4.0]]), np.ones((2, n))
    true = Nuisance(
        selection=ones * [[0.6], [0.8]],
        density=ones * [[4 / 7], [3 / 7]],
        sufficient=np.zeros(n, int),
        quantiles=ones * (means - signs * norm.ppf(kept)),
        trimmed=ones * (means + signs * norm.pdf(norm.ppf(kept)) / kept),
        means=ones * means,
    )

    def moments(step):
        name = "selection" if part == "always" else part
        step *= np.array({"always": [[1], [0]], "selection": [[0], [1]]}.get(part, 1))
        found = OrthogonalMoments(
            sample, replace(true, **{name: getattr(true, name) + step}), np.zeros(2)
        )
        return np.array([found.always.mean(), *found.bounds(0).mean(1), *found.bounds(1).mean(1)])

    expected = 0.6 * np.array([1, 3, 3, *true.trimmed[:, 1, 0]])
    np.testing.assert_allclose(moments(0.0), expected, atol=1e-4)
    np.testing.assert_allclose((moments(1e-3) - moments(-1e-3)) / 2e-3, 0, atol=2e-4)


@pytest.mark.parametrize("logistic", [False, True])
def test_the_lasso_is_scikit_learns_with_iterated_loadings(logistic):
    rng = np.random.default_rng(0)
    x, w = rng.standard_normal((1500, 8)), rng.uniform(0.1, 1, 1500)
    x[:, 1] += x[:, 0]
    index = 0.5 + x[:, :3] @ [1, -0.6, 0.4]
    y = 1.0 * (rng.random(1500) < expit(index)) if logistic else index + rng.standard_normal(1500)
    fitted = np.average(y, weights=w)
    for _ in range(6):
        penalties = 3 * np.sqrt((w * (y - fitted)) ** 2 @ x**2) / 30  # near 1, which suits saga
        if logistic:
            model = LogisticRegression(C=1 / 30, l1_ratio=1, solver="saga", tol=1e-8, max_iter=5000)
        else:
            model = Lasso(30 / w.sum(), tol=1e-12)
        model.fit(x / penalties, y, sample_weight=w)
        fitted = (
            model.predict_proba(x / penalties)[:, 1] if logistic else model.predict(x / penalties)
        )
    expected = np.append(model.intercept_, model.coef_ / penalties)
    assert 2 <= np.count_nonzero(expected[1:]) < 8
    for warm in (np.zeros((1, 9)), np.ones((1, 9))):
        found = lasso.fit_lasso(x, w, y[None], logistic, 3.0, 1.0, warm)
        np.testing.assert_allclose(found[0], expected, atol=1e-3)


def test_the_seed_fixes_the_result_on_any_number_of_threads():
    code = (
        "import polarsqps as pq; frame = pq.datasets.lee_liu(3000, confounded=True).frame\n"
        f"for f in ('y ~ d', {FORMULA!r}): print(frame.qps.lee_bounds(f, grid=6).tidy().rows())"
    )
    limits = ("POLARS_MAX_THREADS", "NUMBA_NUM_THREADS", "OPENBLAS_NUM_THREADS")
    rows = [FRAME.qps.lee_bounds(f, grid=6).tidy().rows() for f in ("y ~ d", FORMULA)]
    for threads in "15":
        env = os.environ | dict.fromkeys(limits, threads)
        found = subprocess.check_output([sys.executable, "-c", code], env=env, text=True)
        assert found.splitlines() == list(map(str, rows))
    assert FRAME.qps.lee_bounds(FORMULA, grid=6, seed=1).tidy().rows() != rows[1]


def test_units_change_nothing():
    expected = FRAME.qps.lee_bounds(FORMULA, grid=3, folds=3).tidy()["lower", "upper"]
    frame = FRAME.with_columns(pl.col("y", "d", "x1") * 1000 + 1e5)
    found = frame.qps.lee_bounds(FORMULA, grid=3, folds=3).tidy()["lower", "upper"]
    assert_frame_equal((found - 1e5) / 1000, expected, abs_tol=1e-4)


def test_scikit_learn_learners_plug_in(capsys):
    frame = pq.datasets.lee_liu(12_000, confounded=True).frame
    options = {
        "grid": GRID,
        "folds": 2,
        "classifier": make_pipeline(StandardScaler(), LogisticRegression()),
    }
    fit = frame.qps.lee_bounds(FORMULA, regressor=LinearRegression(), progress=True, **options)
    assert distances(fit, truth()).max() < 3.5
    assert "Pipeline for probabilities, LinearRegression for means" in str(fit)
    assert "lee_bounds: 100%" in capsys.readouterr().err
    forest = {"grid": GRID, "folds": 2, "regressor": RandomForestRegressor(5, max_depth=3)}
    assert_frame_equal(*(FRAME.qps.lee_bounds(FORMULA, **forest).tidy() for _ in range(2)))


def test_discrete_doses_and_binary_outcomes_agree_with_the_plain_estimator():
    frame = pq.datasets.lee_liu(20_000).frame.with_columns(pl.col("y") > 0.7, pl.col("d") > 0.5)
    plain = frame.qps.lee_bounds("y ~ d").tidy()
    debiased = frame.qps.lee_bounds("y ~ d | x3 + x4").tidy()
    assert_frame_equal(debiased, plain, abs_tol=0.001)


def test_where_nothing_is_missing_it_gives_the_dose_response():
    frame = pq.datasets.lee_liu(20_000, selection="flat", confounded=True).frame.drop_nulls()
    fit = frame.qps.lee_bounds(FORMULA, grid=GRID)
    assert (fit.tidy()["lower"] == fit.tidy()["upper"]).all()
    assert distances(fit, (2 * GRID - GRID**2)[:, None]).max() < 3.5


def test_a_covariate_that_goes_missing_with_the_outcome_is_warned_of():
    frame = FRAME.with_columns(x1=pl.when(pl.col("y").is_not_null()).then("x1"))
    with pytest.warns(pq.DiagnosticWarning, match="some of the selection is hidden"):
        fit = frame.qps.lee_bounds(FORMULA, grid=GRID)
    assert_frame_equal(pickle.loads(pickle.dumps(fit)).effect(0.15, 0.5), fit.effect(0.15, 0.5))


def test_rows_without_overlap_are_trimmed_and_counted():
    frame = FRAME.with_columns(low=pl.col("x4") > 0.8)
    frame = frame.with_columns(d=pl.when("low").then(pl.col("d") / 4).otherwise("d"))
    with pytest.warns(pq.DiagnosticWarning, match="trimmed for lack of overlap"):
        facts = frame.qps.lee_bounds("y ~ d | x1 + low", grid=GRID).glance()
    assert (
        facts["n_trimmed"][0]
        == 3000 - facts["nobs"][0]
        == pytest.approx(frame["low"].sum(), rel=0.1)
    )
    assert frame.qps.lee_bounds("y ~ d | x1 + low", grid=GRID, trim=False).nobs == 3000


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"classifier": LinearSVC()}, "needs the method predict_proba, which LinearSVC lacks"),
        ({"regressor": StandardScaler()}, "needs the method predict"),
        ({"regressor": KNeighborsRegressor()}, "takes no sample_weight"),
        ({"regressor": LinearRegression}, "Pass an instance"),
        ({"regressor": LinearRegression(), "formula": "y ~ d"}, "Learners are for covariates"),
        ({"sufficient": 2}, "each row has its own sufficient dose"),
        ({"formula": "y ~ d | x9"}, "no column 'x9'"),
        ({"formula": "y ~ d |"}, "Malformed formula"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises(pq.QPSError, match=message):
        FRAME.qps.lee_bounds(**{"formula": FORMULA, **options})
