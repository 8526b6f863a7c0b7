import datetime

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal
from sklearn.linear_model import LogisticRegression

import polarsqps as pq
from tests.methods.qps.improve.designs import (
    BREAK_EVEN,
    CUTOFF,
    SCORE,
    SEGMENT,
    X,
    answers,
    at_cutoff,
    from_code,
    gain,
    logged,
    people,
    true_gain,
)

EFFECT = 4 * (SCORE - BREAK_EVEN)


def logit():
    model = LogisticRegression()
    model.coef_, model.intercept_ = np.array([[10.0]]), np.array([-3.5])
    model.classes_, model.n_features_in_ = np.array([0, 1]), 1
    return model


def least_recommended(frame, model):
    recommended = frame.filter(answers(frame, model) > 0)
    return recommended.group_by("segment").agg(SCORE.min()).sort("segment")["score"].to_list()


SAME_RULE = {
    "polars": CUTOFF,
    "negated": ~(SCORE < 0.35),
    "sides swapped": pl.lit(0.35) <= SCORE,
    "written twice": pl.when(SCORE < 0.35).then(0).when(CUTOFF).then(1),
    "SQL": pq.sql("score >= 0.35"),
    "SQL, sides swapped": pq.sql("0.7 <= 2 * score"),
    "policy": pq.Policy(pl.col("s") > 0.7, {"s": pq.Function(lambda x: 2 * x[:, 0], ["score"])}),
    "classifier": pq.Fitted(logit(), inputs=["score"]),
    "groups": pq.ByGroup("segment", dict.fromkeys("abc", CUTOFF)),
}


@pytest.mark.parametrize("name", SAME_RULE)
def test_each_segments_cutoff_moves_to_where_it_breaks_even(name):
    frame, model = at_cutoff(), SAME_RULE[name]
    result = frame.qps.improve("y ~ z | qps(model)", ["segment"], context={"model": model})
    assert least_recommended(frame, result.model) == pytest.approx([0.25, 0.35, 0.45], abs=0.04)
    truth = true_gain(frame, result.model, EFFECT)
    assert abs(gain(result)["estimate"] - truth) < 3 * gain(result)["std_error"]
    if name not in ("policy", "classifier"):
        assert answers(frame, from_code(result)).equals(answers(frame, result.model))


def test_a_model_keeps_the_inputs_that_the_formula_gave_it():
    frame, model = at_cutoff(), logit()
    formula = "y ~ z | qps(model, inputs=['score'])"
    result = frame.qps.improve(formula, ["segment"], context={"model": model})
    assert least_recommended(frame, result.model) == pytest.approx([0.25, 0.35, 0.45], abs=0.04)


def test_a_cost_raises_the_cutoff():
    frame = at_cutoff(effect=4 * (SCORE - 0.35))
    result = frame.qps.improve("y ~ z | qps(CUTOFF)", [], cost=0.3)
    assert least_recommended(frame, result.model) == pytest.approx([0.425] * 3, abs=0.03)
    assert "all rows: change score >= 0.35 to 0.4" in str(result)


def test_a_numeric_feature_is_cut_into_segments():
    effect = 4 * (SCORE - 0.35 - 0.05 * X)
    frame = at_cutoff(effect=effect)
    result = frame.qps.improve("y ~ z | qps(CUTOFF)", ["x", "w"])
    assert true_gain(frame, result.model, effect) > 0.75 * true_gain(frame, effect > 0, effect)


def test_a_cutoff_stays_within_its_window():
    frame = at_cutoff(effect=pl.lit(-1.0))
    result = frame.qps.improve("y ~ z | qps(CUTOFF)", [])
    bandwidth = frame.qps.iv("y ~ z | qps(CUTOFF)").cutoffs()["bandwidth"].item()
    assert 0.4 < least_recommended(frame, result.model)[0] < 0.35 + 1.2 * bandwidth
    assert result.glance()["unsupported"].item() == 0


def test_each_condition_has_its_own_new_cutoff():
    rule, effect = CUTOFF & (X < 1), 8 * (SCORE - 0.42) + X
    frame = at_cutoff(rule, effect)
    result = frame.qps.improve("y ~ z | qps(rule)", [], budget=0.5)
    recommended = frame.filter(result.model)
    assert recommended["x"].max() > 1.2
    assert recommended["score"].min() > 0.4
    assert result.glance()["recommended"].item() == pytest.approx(recommended.height / frame.height)


@pytest.mark.parametrize("budget", [0.25, 0.4])
@pytest.mark.parametrize("score", [SCORE, SCORE.round(2), SCORE.round(2).cast(pl.Float32)])
def test_the_budget_holds(budget, score):
    frame = logged(people(30_000).with_columns(score), CUTOFF, EFFECT + 1)
    result = frame.qps.improve("y ~ z | qps(CUTOFF)", "segment", budget=budget)
    share = frame.select(result.model.mean()).item()
    assert budget - 0.015 < share <= budget
    assert result.glance()["recommended"].item() == pytest.approx(share)


def test_a_budget_beyond_the_windows_is_refused():
    with pytest.raises(pq.EstimationError, match=r"budget=0\.001 cannot be met"):
        at_cutoff().qps.improve("y ~ z | qps(CUTOFF)", "segment", budget=0.001)


@pytest.mark.parametrize(
    "rule", [pl.col("day") >= datetime.date(2020, 4, 15), pq.sql("day >= DATE '2020-04-15'")]
)
def test_a_date_moves_by_whole_days(rule):
    day = pl.lit(datetime.date(2020, 1, 1)) + pl.duration(days=(300 * SCORE).floor())
    frame = logged(people(40_000).with_columns(day=day), CUTOFF, EFFECT)
    result = frame.qps.improve("y ~ z | qps(rule)", "segment")
    assert least_recommended(frame, result.model) == pytest.approx([0.25, 0.35, 0.45], abs=0.04)
    assert "days" in str(result)


def test_the_best_cutoff_is_left_alone():
    result = at_cutoff(effect=4 * (SCORE - 0.35)).qps.improve("y ~ z | qps(CUTOFF)", "segment")
    assert str(result).startswith("No gain was found")
    assert result.glance()["changed"].item() < 0.03


def test_the_plot_shows_the_gain_against_the_cutoff():
    ax = at_cutoff().qps.improve("y ~ z | qps(CUTOFF)", "segment").plot()
    curves = {line.get_label(): line.get_data() for line in ax.lines}
    cutoffs, gains = curves["segment is 'a'"]
    assert cutoffs[gains.argmax()] == pytest.approx(0.25, abs=0.03)
    assert gains[np.isclose(cutoffs, 0.35)] == 0


def test_a_lazy_frame_gives_the_same_result():
    frame = at_cutoff(rows=20_000)
    eager, lazy = (t.qps.improve("y ~ z | qps(CUTOFF)", "segment") for t in (frame, frame.lazy()))
    assert lazy.code == eager.code
    assert_frame_equal(lazy.tidy(), eager.tidy())


def test_a_feature_with_too_many_labels_is_named():
    frame = at_cutoff(rows=10_000).with_columns(shop=SEGMENT + (9 * X).round().cast(pl.String))
    with pytest.warns(pq.QPSWarning, match="do not depend on 'shop'"):
        frame.qps.improve("y ~ z | qps(CUTOFF)", ["shop"])


OPAQUE = pq.Function(lambda x: x[:, 0] >= 0.35, ["score"])


@pytest.mark.parametrize(
    ("formula", "options", "error", "message"),
    [
        ("y ~ z | qps(CUTOFF)", {"features": "y"}, pq.ArgumentError, "'y', which is the outcome"),
        ("y ~ z | qps(CUTOFF)", {"features": "z"}, pq.ArgumentError, "'z', which is the decision"),
        ("y ~ z | qps(CUTOFF)", {"features": "segmnt"}, pq.DataError, "segment"),
        ("y ~ z | qps(CUTOFF)", {"budget": 30}, pq.ArgumentError, "such as 0.3"),
        ("y ~ z | qps(CUTOFF)", {"depth": 0}, pq.ArgumentError, "depth"),
        ("y ~ z | qps(CUTOFF, 0.1)", {}, pq.FormulaError, "Leave delta out"),
        ("y + w ~ z | qps(CUTOFF)", {}, pq.FormulaError, "one outcome"),
        ("y ~ z | qps(OPAQUE)", {}, pq.EstimationError, "a function gives only its answer"),
        ("y ~ z | p", {}, pq.EstimationError, "No row has 0 < QPS < 1"),
    ],
)
def test_bad_input_is_refused(formula, options, error, message):
    with pytest.raises(error, match=message):
        at_cutoff(rows=3_000).qps.improve(formula, **{"features": "segment", **options})
