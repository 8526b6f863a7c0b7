"""The margins of fitted models, against the scores that their own libraries give."""

import numpy as np
import polars as pl
import pytest
from scipy.special import expit, logit
from sklearn.ensemble import RandomForestClassifier
from sklearn.linear_model import LinearRegression, LogisticRegression, RidgeClassifier
from sklearn.model_selection import FixedThresholdClassifier, TunedThresholdClassifierCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import PolynomialFeatures, StandardScaler
from sklearn.svm import SVC
from sklearn.tree import DecisionTreeClassifier

import polarsqps as pq
from polarsqps.methods.qps.inputs import sample

INPUTS = ["a", "b", "c"]


@pytest.fixture(scope="module")
def past(people):
    """The features and the labels that the models learn from."""
    frame = people(600, seed=1)
    return frame.select(INPUTS).to_numpy(), frame.select(pl.sum_horizontal(*INPUTS, "x"))[:, 0]


@pytest.fixture(scope="module")
def x(people):
    return people().select(INPUTS).to_numpy()


@pytest.fixture
def has_margin(people, decided, fit, as_rdrobust):
    """Assert that the default fit is rdrobust's on this margin."""

    def check(model, decisions, margin, rel=1e-7, inputs=INPUTS):
        frame = decided(people(), pl.Series(decisions))
        found = fit(frame, model, arguments=f"inputs={inputs}")
        (row,) = found.cutoffs().iter_rows(named=True)
        as_rdrobust(row, frame, pl.Series(margin), rel=rel)
        assert found.glance()["replay_mismatch"].item() == 0
        return row["condition"]

    return check


def log_odds(model, x):
    return logit(model.predict_proba(x)[:, 1].astype(float))


@pytest.mark.parametrize(
    "model",
    [
        LogisticRegression(),
        make_pipeline(StandardScaler(), PolynomialFeatures(2), LogisticRegression()),
    ],
)
def test_a_probability_is_taken_in_log_odds(past, x, has_margin, model):
    model.fit(past[0], past[1] > 0)
    assert "log odds > 0" in has_margin(model, model.predict(x), model.decision_function(x))


@pytest.mark.parametrize("model", [SVC(), RidgeClassifier()])
def test_a_classifier_with_no_probability_uses_its_decision_function(past, x, has_margin, model):
    model.fit(past[0], past[1] > 0)
    label = has_margin(model, model.predict(x), model.decision_function(x))
    assert "decision function > 0" in label


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_an_svc_decides_by_its_decision_function_and_not_by_its_probability(past, x, has_margin):
    model = SVC(probability=True, random_state=0).fit(past[0], past[1] > 1)
    has_margin(model, model.predict(x), model.decision_function(x))


@pytest.mark.parametrize(
    "model",
    [
        FixedThresholdClassifier(LogisticRegression(), threshold=0.8),
        TunedThresholdClassifierCV(LogisticRegression(), cv=2),
    ],
)
def test_a_threshold_away_from_even_odds_is_found_from_the_decisions(past, x, has_margin, model):
    model.fit(past[0], past[1] > 1)
    scores, passes = log_odds(model, x), model.predict(x)
    threshold = (scores[passes].min() + scores[~passes].max()) / 2
    assert abs(threshold) > 0.02
    assert f"log odds > {threshold:.4g}" in has_margin(model, passes, scores - threshold)


def test_probabilities_that_round_to_certainty_give_way_to_the_raw_score(past, x, has_margin):
    model = LogisticRegression().fit(past[0], past[1] > 0)
    model.coef_ *= 100
    has_margin(model, model.predict(x), model.decision_function(x))


def test_the_treated_class_may_be_the_first_and_may_be_text(past, x, has_margin):
    model = LogisticRegression().fit(past[0], np.where(past[1] > 0, "deny", "approve"))
    treated = pq.Fitted(model, treat="approve")
    has_margin(treated, model.predict(x) == "approve", -model.decision_function(x))


@pytest.mark.parametrize("model", [LogisticRegression(), RidgeClassifier()])
def test_one_of_several_classes_is_set_against_the_likeliest_other(past, x, has_margin, model):
    model.fit(past[0], past[0].argmax(axis=1) + 1)
    scores = model.decision_function(x)
    lead = scores[:, 1] - scores[:, [0, 2]].max(axis=1)
    has_margin(pq.Fitted(model, treat=2), model.predict(x) == 2, lead)


def test_a_forests_margin_is_its_share_of_the_votes(past, x, has_margin):
    model = RandomForestClassifier(51, random_state=0).fit(past[0], past[1] > 0)
    label = has_margin(model, model.predict(x), model.predict_proba(x)[:, 1] - 0.5)
    assert "probability > 0.5" in label


def test_one_small_tree_is_left_to_balls(past, x, people, decided):
    model = DecisionTreeClassifier(max_depth=3).fit(past[0], past[1] > 0)
    frame = decided(people(), pl.Series(model.predict(x)))
    found = frame.qps.iv("y ~ z | qps(model, inputs=INPUTS)")
    assert found.glance()["estimator"].item() == "recentred"
    assert "takes only" in " ".join(str(found).split())


def booster(library):
    if library == "lightgbm":
        from lightgbm import LGBMClassifier

        return LGBMClassifier(n_estimators=60, verbose=-1, n_jobs=1)
    if library == "xgboost":
        from xgboost import XGBClassifier

        return XGBClassifier(n_estimators=60, n_jobs=1)
    from catboost import CatBoostClassifier

    return CatBoostClassifier(60, verbose=0, thread_count=1, allow_writing_files=False)


@pytest.mark.filterwarnings("ignore:X does not have valid feature names")
@pytest.mark.parametrize("library", ["lightgbm", "xgboost", "catboost"])
def test_boosted_trees(past, x, has_margin, library):
    model = booster(library).fit(past[0], (past[1] > 0).cast(int).to_numpy())
    has_margin(model, model.predict(x) == 1, log_odds(model, x))


def test_onnx_agrees_with_its_source_to_single_precision(past, x, has_margin):
    from skl2onnx import to_onnx

    model = LogisticRegression().fit(past[0], (past[1] > 0).cast(int))
    graph = to_onnx(model, x[:1].astype(np.float32), options={"zipmap": False})
    has_margin(graph, model.predict(x), model.decision_function(x), rel=1e-5)


@pytest.mark.parametrize("outputs", [1, 2])
def test_a_pytorch_network(x, has_margin, outputs):
    import torch

    torch.manual_seed(0)
    layers = [torch.nn.Linear(3, 8), torch.nn.Tanh(), torch.nn.Linear(8, outputs, bias=False)]
    last = torch.nn.Sigmoid() if outputs == 1 else torch.nn.Softmax(dim=1)
    network = torch.nn.Sequential(*layers, last).double().eval()
    logits = network[:-1](torch.tensor(x)).detach().numpy()
    scores = logits[:, 0] if outputs == 1 else logits[:, 1] - logits[:, 0]
    if outputs == 1:
        policy = pq.Policy(pl.col("p") > 0.5, {"p": pq.Fitted(network, inputs=INPUTS)})
        has_margin(policy, scores > 0, expit(scores) - 0.5, inputs=None)
    else:
        has_margin(network, scores > 0, scores)


@pytest.mark.parametrize("kind", ["regressor", "classifier", "function"])
def test_a_policy_has_a_condition_for_each_score_and_each_input(
    past, x, people, decided, fit, as_rdrobust, kind
):
    if kind == "classifier":
        model = LogisticRegression().fit(past[0], past[1] > 0)
        scores = model.predict_proba(x)[:, 1]
    else:
        model = LinearRegression().fit(*past)
        scores = model.predict(x)
    source = (
        pq.Function(model.predict, INPUTS)
        if kind == "function"
        else pq.Fitted(model, inputs=INPUTS)
    )
    risk, other = pl.col("risk"), pl.col("x")
    rule = (risk >= 0.4) & (other < 0.5)
    frame = decided(people().with_columns(risk=scores), rule)
    table = fit(frame.drop("risk"), pq.Policy(rule, {"risk": source})).cutoffs()
    assert table["condition"].to_list() == ["risk >= 0.4", "x < 0.5"]
    as_rdrobust(table.row(0, named=True), frame, risk - 0.4, other < 0.5)
    as_rdrobust(table.row(1, named=True), frame, 0.5 - other, risk >= 0.4)


def test_each_group_may_have_its_own_classifier(past, x, people, decided, fit, as_rdrobust):
    models = {late: LogisticRegression().fit(past[0], past[1] > late) for late in (False, True)}
    late = pl.col("year") > 12
    old, new = (pl.Series(model.decision_function(x)) for model in models.values())
    margin = pl.when(late).then(new).otherwise(old)
    frame = decided(people().with_columns(late=late), margin > 0)
    model = pq.ByGroup("late", {key: pq.Fitted(one, inputs=INPUTS) for key, one in models.items()})
    for row in fit(frame, model).cutoffs().iter_rows(named=True):
        is_late = row["condition"].lower().startswith("late = true")
        as_rdrobust(row, frame, margin, late == is_late)


@pytest.mark.parametrize("sample_rows", [sample.SAMPLE_ROWS, 20_000])
def test_a_function_is_asked_about_once_for_each_row(
    people, decided, fit, as_rdrobust, monkeypatch, sample_rows
):
    monkeypatch.setattr(sample, "SAMPLE_ROWS", sample_rows)
    sent = []

    def score(rows):
        sent.append(len(rows))
        return rows[:, 0] + rows[:, 1] ** 2

    margin, c = pl.col("a") + pl.col("b") ** 2 - 1, pl.col("c")
    frame = decided(people(50_000), (margin > 0) & (c < 1))
    policy = pq.Policy((pl.col("s") > 1) & (c < 1), {"s": pq.Function(score, ["a", "b"])})
    found = fit(frame, policy)
    assert frame.height <= sum(sent) < 1.2 * frame.height
    as_rdrobust(found.cutoffs().row(0, named=True), frame, margin, c < 1)
