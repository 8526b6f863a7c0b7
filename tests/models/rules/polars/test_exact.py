"""Linear screening, and `draws="exact"`."""

from unittest import mock

import numpy as np
import polars as pl
import pytest
from scipy import stats
from sklearn import linear_model, preprocessing
from sklearn.pipeline import make_pipeline
from sklearn.svm import LinearSVC
from sklearn.tree import DecisionTreeClassifier

import polarsqps as pq
from polarsqps.simulation.draws.balls import Balls

a, b, v, y, score = (pl.col(name) for name in ("a", "b b", "v", "y", "score"))
NAMES = ["a", "b b", "code"]


def scores(frame, model, delta=0.5, **options):
    return frame.qps.simulate(model, delta, **options)["qps"].to_numpy()


def assert_exact_is_the_limit(frame, model, **options):
    exact, draws = scores(frame, model, draws="exact", **options), 4000
    ones = np.round(scores(frame, model, draws=draws, **options) * draws)
    np.testing.assert_array_equal(np.isnan(exact), np.isnan(ones))
    tails = np.minimum(stats.binom.cdf(ones, draws, exact), stats.binom.sf(ones - 1, draws, exact))
    assert np.nanmin(tails) > 1e-5 / len(exact)
    assert ((exact > 0.05) & (exact < 0.95)).sum() >= 10


def test_closed_forms_in_one_two_and_three_dimensions(applicants):
    t = np.clip((applicants["a"].to_numpy() - 0.2) / (0.5 * applicants["a"].std(ddof=0)), -1, 1)
    shares = {
        1: (1 + t) / 2,
        2: 0.5 + (t * np.sqrt(1 - t**2) + np.arcsin(t)) / np.pi,
        3: 0.5 + 0.75 * t - t**3 / 4,
    }
    for p, expected in shares.items():
        actual = scores(applicants, a >= 0.2, draws="exact", inputs=NAMES[:p])
        np.testing.assert_allclose(actual, expected, atol=1e-12)


@pytest.mark.parametrize(
    "rule",
    [
        2 * a - b / 3 + 1 > v,
        ~(a * (y - 0.5) <= -b),
        pl.sum_horizontal(a, b, y) < 1,
        pl.mean_horizontal(a, b) >= 0.1,
        b.fill_null(0) + a > 0,
        a > pl.when(pl.col("town") == "west").then(0.5).otherwise(b),
        (a + b > 0).cast(pl.Int8).alias("z"),
        a * y > 0,
    ],
    ids=lambda rule: str(rule)[:50],
)
def test_exact_scores_are_the_limit_of_simulated_ones(applicants, rule):
    frame = applicants.with_columns(
        pl.when(pl.col("code") > 9).then(b),
        pl.when(pl.col("code") < 50).then(a).otherwise(0).alias("a"),
    )
    assert_exact_is_the_limit(frame, rule, atoms={"a": [0]})


CLASSIFIERS = [
    linear_model.LogisticRegression(),
    linear_model.RidgeClassifier(),
    linear_model.SGDClassifier(random_state=0, max_iter=5000),
    LinearSVC(),
    *(
        make_pipeline(getattr(preprocessing, f"{name}Scaler")(), linear_model.LogisticRegression())
        for name in ("Standard", "MinMax", "Robust", "MaxAbs")
    ),
]
REGRESSORS = [linear_model.LinearRegression(), linear_model.Lasso(0.01), linear_model.Ridge()]


def linear_models(frame):
    x = frame[NAMES]
    for model in CLASSIFIERS:
        yield model.fit(x, frame["y"])
    logistic = CLASSIFIERS[0]
    yield pq.Fitted(logistic, treat=0)
    yield pq.Policy(score >= 0.7, {"score": logistic})
    yield pq.Policy(score < 0.2, {"score": pq.Fitted(logistic, treat=0)})
    for model in REGRESSORS:
        yield pq.Policy(score >= 0.3, {"score": model.fit(x, frame["v"])})
    other = linear_model.LinearRegression().fit(x, frame["b b"])
    yield pq.Policy(score - pl.col("other") > a / 2, {"score": REGRESSORS[0], "other": other})


def test_linear_models_are_screened_and_have_exact_scores(applicants, path_of):
    for model in linear_models(applicants):
        assert "linear screening" in path_of(applicants, model)
        with mock.patch.object(Balls, "draw", autospec=True, side_effect=Balls.draw) as draw:
            screened = scores(applicants, model, 0.05, draws=100)
        drawn = sum(len(call.args[2]) for call in draw.call_args_list if call.args[4] == 100)
        assert drawn < applicants.height / 4
        np.testing.assert_array_equal(
            screened, scores(applicants, model, 0.05, draws=100, shortcuts=False)
        )
        assert_exact_is_the_limit(applicants, model)


def test_every_row_within_delta_is_kept_however_thin_its_sliver():
    frame = pl.DataFrame(np.random.default_rng(0).standard_normal((2000, 100)))
    first = frame["column_0"].to_numpy()
    exact = scores(frame, pl.col("column_0") > 0, draws="exact", inputs=frame.columns)
    np.testing.assert_array_equal((exact > 0) & (exact < 1), np.abs(first) < 0.5 * first.std())


def test_the_summary_says_that_the_score_is_exact(study):
    fit = study.qps.iv("y ~ [d ~ z] | qps(a >= 0, 0.5, draws='exact')")
    assert "delta 0.5, exact Computing closed form" in " ".join(str(fit).split())
    assert fit.glance()["draws"].item() is None


def test_other_models_have_no_exact_score(applicants):
    tree = DecisionTreeClassifier().fit(applicants[NAMES], applicants["y"])
    logistic = linear_model.LogisticRegression().fit(applicants[NAMES], applicants["y"])
    for model in [
        *(
            (a > 0) & (b > 0),
            a * b > 0,
            a.abs() > 1,
            a.clip(0, 1),
            np.exp(a) > 1,
            a.is_between(0, 1),
        ),
        *(tree, pq.Function(np.isnan, ["a"])),
        *(pq.Policy(rule, {"score": logistic}) for rule in (score, score > a, score + 0.1 > 0.5)),
    ]:
        with pytest.raises(pq.ModelError, match="single linear inequality"):
            scores(applicants, model, draws="exact")
