"""The checks that read no outcome, and the windows that suit skewed, shared or thin inputs."""

import warnings

import numpy as np
import polars as pl
import pytest
from lightgbm import LGBMClassifier
from scipy.special import expit
from sklearn.linear_model import LogisticRegression
from sklearn.tree import DecisionTreeClassifier

import polarsqps as pq

A, B, C = pl.col("a"), pl.col("b"), pl.col("c")


def fit_and_warnings(frame, model, term="qps(model)", **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit = frame.qps.iv(f"y ~ z | {term}", context={"model": model}, **options)
    return fit, " ".join(str(one.message) for one in caught)


def effect(fit):
    return fit.tidy().filter(term="z").select("estimate", "std_error").row(0)


def people(rng, rows=4000):
    x, lasting = rng.standard_normal((rows, 4)), rng.standard_normal(rows)
    earlier, later = x.sum(axis=1) / 2 + lasting + 0.7 * rng.standard_normal((2, rows)) > 0
    return pl.DataFrame(x, list("abcd")), earlier * 1, later * 1.0


@pytest.fixture(scope="module")
def trees():
    """A model that nobody acts on, the people whom it was trained on, and some others."""
    rng = np.random.default_rng(0)
    (own, earlier, later), (others, _, theirs) = people(rng), people(rng)
    model = LGBMClassifier(verbose=-1, n_jobs=1).fit(own.to_pandas(), earlier)
    frames = ((own, later), (others, theirs))
    return model, *(x.with_columns(z=model.predict(x.to_pandas()), y=y) for x, y in frames)


@pytest.fixture(scope="module")
def contrast():
    """A rule on inputs that are correlated at 0.95, with no effect."""
    rng = np.random.default_rng(0)
    x = 0.95**0.5 * rng.standard_normal((6000, 1)) + 0.05**0.5 * rng.standard_normal((6000, 3))
    index = x @ [1, -0.6, -0.4]
    y = rng.random(len(x)) < expit(7.25 * index)
    hidden = pq.Function(lambda x: x @ [1, -0.6, -0.4] >= 0, list("abc"))
    return pl.DataFrame(x, list("abc")).with_columns(z=index >= 0, y=y), hidden


def test_margins_find_no_effect_of_trees_on_the_people_they_were_trained_on(trees):
    model, own, _ = trees
    fit, said = fit_and_warnings(own, model)
    estimate, error = effect(fit)
    assert abs(estimate) < 2.5 * error
    assert not said


@pytest.mark.parametrize("term", ["qps(model, seed=0)", "qps(model, 0.1, draws=100)"])
def test_balls_warn_of_trees_that_were_trained_on_these_rows_and_of_no_others(trees, term):
    model, own, others = trees
    assert "trained on these rows" in fit_and_warnings(own, model, term)[1]
    assert "finds a jump" not in fit_and_warnings(others, model, term)[1]


def test_balls_warn_of_a_smooth_score_that_seems_to_jump_in_a_valley():
    rng = np.random.default_rng(0)
    kind = rng.integers(2, size=10_000)
    x = pl.DataFrame(rng.standard_normal((10_000, 3)) + np.outer(kind, [4, 0, 0]), list("abc"))
    model = LogisticRegression().fit(x, kind)
    frame = x.with_columns(z=model.predict(x), y=kind)
    assert "own score" in fit_and_warnings(frame, model, estimator="recentred")[1]


def test_a_default_fit_mends_balls_that_fail_and_a_named_one_only_warns(contrast):
    frame, hidden = contrast
    named, said = fit_and_warnings(frame, hidden, estimator="recentred")
    assert "finds a jump in a smooth index" in said
    assert effect(named)[0] > 3 * effect(named)[1]
    mended, said = fit_and_warnings(frame, hidden)
    assert abs(effect(mended)[0]) < 2.5 * effect(mended)[1]
    assert not said


def test_balls_that_pass_give_the_numbers_of_the_named_estimator(study):
    hidden = pq.Function(lambda x: (x[:, 0] >= 0) & (x[:, 1] <= 0.5), ["a", "b"])
    default, said = fit_and_warnings(study, hidden)
    assert not said
    assert default.tidy().equals(fit_and_warnings(study, hidden, estimator="recentred")[0].tidy())


def test_the_check_reads_no_outcome(contrast):
    frame, hidden = contrast
    noise = frame.with_columns(y=np.random.default_rng(1).standard_normal(frame.height))
    assert "finds a jump" in fit_and_warnings(noise, hidden, estimator="recentred")[1]


def test_a_model_that_learned_its_rows_by_heart_gets_a_narrow_window_and_a_warning():
    x, earlier, later = people(np.random.default_rng(0))
    model = LGBMClassifier(n_estimators=300, num_leaves=63, verbose=-1, n_jobs=1)
    frame = x.with_columns(z=model.fit(x.to_pandas(), earlier).predict(x.to_pandas()), y=later)
    try:
        said = fit_and_warnings(frame, model)[1]
    except pq.EstimationError as error:
        said = str(error)
    assert "thin out sharply" in said or "Too few rows" in said


@pytest.mark.parametrize("with_tenure", [False, True])
def test_a_score_that_is_near_zero_for_most_rows_keeps_a_wide_window(with_tenure):
    rng = np.random.default_rng(0)
    score = expit(rng.normal(-8, 3, 200_000))
    rule = (A >= 0.5) & (B > -1.5) if with_tenure else A >= 0.5
    frame = pl.DataFrame({"a": score, "b": rng.standard_normal(len(score))}).with_columns(z=rule)
    frame = frame.with_columns(y=pl.Series(rng.random(len(score))) < A * (1 - 0.6 * pl.col("z")))
    first = fit_and_warnings(frame, rule)[0].cutoffs().row(0, named=True)
    assert 0.2 < first["bandwidth"] < 0.5
    assert first["std_error"] < 0.1
    assert abs(first["estimate"] + 0.3) < 2.5 * first["std_error"]


@pytest.mark.parametrize("model", [A + B + C >= 0, A >= 0], ids=["margin", "one input"])
def test_rows_that_share_their_inputs_count_as_their_cluster_does(model):
    """With equal clusters, the fit must be that of the clusters' means."""
    rng = np.random.default_rng(0)
    x, hospital = rng.standard_normal((200, 3)), np.arange(200).repeat(20)
    y = (x.sum(axis=1) + 0.5 * rng.standard_normal(200))[hospital] + rng.standard_normal(4000)
    patients = pl.DataFrame(x[hospital], list("abc")).with_columns(z=model, y=y, hospital=hospital)
    means = patients.group_by("hospital").agg(pl.exclude("y").first(), pl.col("y").mean())
    by_patient = fit_and_warnings(patients, model, cluster="hospital")[0]
    np.testing.assert_allclose(
        effect(by_patient), effect(fit_and_warnings(means, model)[0]), rtol=0.1
    )


@pytest.mark.parametrize("degrees", [0, 30, 75])
@pytest.mark.parametrize("is_hidden", [False, True])
def test_an_empty_stretch_is_warned_of_whichever_way_the_boundary_runs(degrees, is_hidden):
    rng = np.random.default_rng(0)
    homes = rng.uniform(-4, 4, (20_000, 2))
    normal = np.array([np.sin(np.radians(degrees)), np.cos(np.radians(degrees))])
    rule = A * normal[0] + B * normal[1] > 0
    model = pq.Function(lambda x: x @ normal > 0, ["a", "b"]) if is_hidden else rule
    frame = pl.DataFrame(homes, ["a", "b"]).with_columns(z=rule, y=rng.standard_normal(len(homes)))
    assert "extrapolates" not in fit_and_warnings(frame, model)[1]
    assert "extrapolates" in fit_and_warnings(frame.filter(np.abs(homes @ normal) > 0.2), model)[1]


def test_the_papers_estimator_warns_of_a_smooth_score_only_at_a_wide_delta():
    x, earlier, later = people(np.random.default_rng(0), rows=20_000)
    model = LogisticRegression().fit(x, earlier)
    frame = x.with_columns(z=model.predict(x), y=later)
    assert "own score" not in fit_and_warnings(frame, model, "qps(model, 0.1)")[1]
    assert "own score" in fit_and_warnings(frame, model, "qps(model, 0.5)")[1]


def test_margins_warn_that_a_single_trees_leaves_are_few():
    x, earlier, later = people(np.random.default_rng(0))
    model = DecisionTreeClassifier(min_samples_leaf=20, random_state=0).fit(x, earlier)
    fit, said = fit_and_warnings(x.with_columns(z=model.predict(x), y=later), model)
    assert fit.glance()["estimator"].item() == "margins"
    assert "as a tree's leaves make them do" in said
