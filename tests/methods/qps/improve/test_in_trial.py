import datetime
import runpy
import sys
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from polars.testing import assert_frame_equal

import polarsqps as pq
from tests.methods.qps.improve.designs import (
    SCORE,
    SEGMENT,
    X,
    answers,
    from_code,
    gain,
    logged,
    people,
    trial,
    true_gain,
)

HALF_NORMAL_MEAN = 1 / np.sqrt(2 * np.pi)


def test_the_tree_treats_those_whom_it_helps():
    frame = trial()
    result = frame.qps.improve("y ~ z | p", ["x", "w", "segment"])
    assert true_gain(frame, result.model, X) > 0.97 * HALF_NORMAL_MEAN
    assert gain(result)["conf_low"] < HALF_NORMAL_MEAN < gain(result)["conf_high"]
    assert result.model.meta.root_names() == ["x"]
    assert result.glance()["found_gain"].item()
    assert answers(frame, from_code(result)).equals(answers(frame, result.model))


def test_a_cost_raises_the_threshold():
    frame = trial()
    result = frame.qps.improve("y ~ z | p", "x", cost=0.8)
    assert frame.filter(result.model)["x"].min() == pytest.approx(0.8, abs=0.3)
    assert gain(result)["conf_low"] < true_gain(frame, result.model, X - 0.8)
    assert gain(result)["conf_high"] > true_gain(frame, result.model, X - 0.8)


@settings(max_examples=6)
@given(budget=st.floats(0.02, 0.9), is_weighted=st.booleans())
def test_the_budget_holds_and_goes_to_those_who_gain_most(budget, is_weighted):
    frame = trial(X + 3).with_columns(weight=1 + is_weighted * 3 * SCORE)
    result = frame.qps.improve("y ~ z | p", "x", budget=budget, weights="weight")
    chances = answers(frame, result.model)
    share = np.average(chances, weights=frame["weight"])
    assert budget - 0.002 < share <= budget
    assert result.glance()["recommended"].item() == pytest.approx(share)
    best = frame["x"].top_k(int(budget * frame.height)).mean()
    assert np.average(frame["x"] + 3, weights=chances) > 0.95 * (best + 3)


def test_the_value_comes_from_clusters_that_were_not_learned_from():
    # Each firm has an effect of its own, which says nothing about any other firm's.
    firms = np.arange(12_000) // 300
    effects = pl.Series(np.random.default_rng(1).choice([-1.0, 1.0], 40)[firms])
    frame = logged(people(12_000), pl.lit(0.5), pl.lit(effects))
    frame = frame.with_columns(firm=pl.Series(firms).cast(pl.String))
    by_rows = frame.qps.improve("y ~ z | p", "firm")
    by_firms = frame.qps.improve("y ~ z | p", "firm", cluster="firm")
    assert gain(by_rows)["estimate"] == pytest.approx(0.5, abs=0.03)
    assert gain(by_firms)["conf_low"] < 0 < gain(by_firms)["conf_high"]
    assert by_firms.glance()["n_learned"].item() % 300 == 0


def test_with_no_effect_it_says_that_it_found_no_gain():
    frame = trial(pl.lit(0.0))
    result = frame.qps.improve("y ~ z | p", ["x", "w", "segment"])
    assert not result.glance()["found_gain"].item()
    assert str(result).startswith("No gain was found")
    assert answers(frame, result.model).n_unique() == 1


@pytest.mark.parametrize(
    "feature",
    [
        X.cast(pl.Float32),
        (X * 2).ceil().cast(pl.Int8),
        (X * 2).ceil().cast(pl.Int64) + 2**40,
        X > 0,
        pl.when(X > 0).then(pl.lit("it's")).otherwise(SEGMENT),
        pl.when(X > 0).then(pl.lit("up")).otherwise(SEGMENT).cast(pl.Categorical),
        pl.when(X <= 0).then(SEGMENT),
        pl.when(X <= 0).then(SCORE),
        pl.when(X <= 0).then(SCORE).otherwise(float("nan")),
        pl.lit(datetime.date(2020, 1, 1)) + pl.duration(days=(X * 30).ceil()),
    ],
)
def test_a_feature_may_have_any_type_and_missing_values(feature):
    frame = trial(X.sign(), rows=4_000).with_columns(feature.alias("a 'name'"))
    result = frame.qps.improve("y ~ z | p", ["a 'name'"])
    for model in (result.model, from_code(result)):
        assert frame.select((model == (X > 0)).mean()).item() > 0.97


LOTTERY = pl.when(SCORE > 0.6).then(1.0).when(SCORE > 0.15).then(0.5).otherwise(0.0)
IN_SQL = pq.sql("CASE WHEN score > 0.6 THEN 1 WHEN score > 0.15 THEN 0.5 ELSE 0 END")
FUNCTION = pq.Function(lambda x: np.select([x[:, 0] > 0.6, x[:, 0] > 0.15], [1, 0.5]), ["score"])


@pytest.mark.parametrize("term", ["p", "qps(FUNCTION)"])
def test_the_old_decisions_stand_outside_the_trial(term):
    frame = logged(people(8_000), LOTTERY, X)
    result = frame.qps.improve(f"y ~ z | {term}", "x")
    frame = frame.with_columns(new=answers(frame, result.model))
    assert frame.filter(pl.col("p") != 0.5).select(pl.col("new") == pl.col("p")).to_series().all()
    assert frame.filter(p=0.5).select((pl.col("new") == (X > 0)).mean()).item() > 0.9


@pytest.mark.parametrize("model", [LOTTERY, IN_SQL])
def test_a_budget_holds_for_a_trial_between_cutoffs(model):
    frame = logged(people(20_000), LOTTERY, X + 1)
    result = frame.qps.improve("y ~ z | qps(model)", "x", budget=0.3)
    assert type(result.model) is type(model)
    assert 0.28 < answers(frame, result.model).mean() <= 0.3
    assert result.glance()["recommended"].item() == pytest.approx(
        answers(frame, result.model).mean()
    )


def three_arms(chance_of_large=1 / 3):
    frame = people(9_000).with_columns(p_large=chance_of_large, p_small=1 / 3)
    frame = frame.with_columns(p_none=2 / 3 - pl.col("p_large"))
    lottery, arm = pl.col("lottery"), pl.col("arm")
    got = pl.when(lottery < 1 / 3).then(pl.lit("small"))
    got = got.when(lottery < 1 / 3 + pl.col("p_large")).then(pl.lit("large"))
    effect = pl.when(arm == "small").then(X + 1).when(arm == "large").then(2 * X).otherwise(0)
    frame = frame.with_columns(arm=got.otherwise(pl.lit("none")))
    return frame.with_columns(y=effect + pl.col("noise"), pscore=1 / 3)


ARMS = pq.Arms({"none": "p_none", "small": "p_small", "large": "p_large"})


@pytest.mark.parametrize("term", ["qps(ARMS)", "chosen(pscore)"])
def test_each_segment_gets_its_best_arm(term):
    frame = three_arms()
    result = frame.qps.improve(f"y ~ arm | {term}", "x")
    for model in (result.model, from_code(result)):
        scored = pl.DataFrame({"x": [-2.5, 0.0, 2.5]}).qps.simulate(model, 1e-9, draws=1)
        assert scored.select("qps_none", "qps_small", "qps_large").rows() == [
            (1, 0, 0),
            (0, 1, 0),
            (0, 0, 1),
        ]
    best = frame.select(pl.max_horizontal(0, X + 1, 2 * X).mean()).item()
    assert result.tidy()["estimate"][0] == pytest.approx(best, abs=0.08)


def test_a_budget_counts_every_arm_that_has_a_cost():
    frame = three_arms()
    cost = {"small": 0.1, "large": 0.2}
    result = frame.qps.improve("y ~ arm | qps(ARMS)", "x", cost=cost, budget=0.4)
    scored = frame.qps.simulate(result.model, 1e-9, draws=1)
    assert 0.6 <= scored["qps_none"].mean() < 0.602
    with pytest.raises(pq.ArgumentError, match="versus"):
        frame.qps.improve("y ~ arm | qps(ARMS)", "x", budget=0.4)


def test_no_row_is_given_an_arm_of_which_it_had_no_chance():
    frame = three_arms(pl.when(pl.col("w") > 0).then(1 / 3).otherwise(0.0))
    result = frame.qps.improve("y ~ arm | qps(ARMS)", ["x", "w"], depth=4)
    logged_chances = ["p_none", "p_small", "p_large"]
    scored = frame.qps.simulate(result.model, 1e-9, draws=1, discrete=logged_chances)
    assert scored.filter(p_large=0)["qps_large"].max() == 0
    assert scored.filter(pl.col("p_large") > 0, X > 2)["qps_large"].mean() > 0.9


def test_a_lazy_frame_gives_the_same_result():
    frame = trial().with_columns(y=pl.when(pl.col("w") < 2).then("y"))
    eager, lazy = (one.qps.improve("y ~ z | p", "x") for one in (frame, frame.lazy()))
    assert lazy.code == eager.code
    assert_frame_equal(lazy.tidy(), eager.tidy())
    facts = lazy.glance().row(0, named=True)
    assert facts["n_missing"] + facts["n_missing_learned"] == frame["y"].null_count()
    assert facts["n_learned"] + facts["n_missing_learned"] + facts["n_total"] == frame.height


def test_the_plot_has_each_segments_gain_from_each_arm():
    result = trial(X.sign()).qps.improve("y ~ z | p", "x")
    ax = result.plot()
    withheld, given = (points.lines[0].get_xdata() for points in ax.containers)
    assert list(given) == pytest.approx([0.25, -0.25], abs=0.02)
    assert list(withheld) == pytest.approx([-0.25, 0.25], abs=0.02)


def test_the_example_learns_whom_to_email(public_data, monkeypatch):
    monkeypatch.setattr(sys, "argv", ["email_trial.py", str(public_data / "hillstrom.csv")])
    found = runpy.run_path(str(Path(__file__).parents[4] / "examples" / "email_trial.py"))
    customers, better = found["customers"], found["better"]
    assert better.glance()["recommended"].item() <= 0.5
    # Half the customers, at random, would gain half of the better e-mail's mean effect.
    means = dict(customers.group_by("treatment").agg(pl.col("visit").mean()).rows())
    at_random = (means["Mens E-Mail"] - 0.02 + means["No E-Mail"]) / 2
    value = better.tidy().row(0, named=True)
    assert value["estimate"] > at_random - value["std_error"]


def test_a_column_of_chances_is_a_trial_when_whole_clusters_were_randomised():
    # Of 100 firms, 56 were treated. That is usual for firms, and would be impossible for rows.
    firm = pl.int_range(pl.len()) // 100
    frame = people(10_000).with_columns(firm=firm, lottery=(firm >= 56).cast(float))
    frame = logged(frame, pl.lit(0.5), X)
    result = frame.qps.improve("y ~ z | p", "x", cluster="firm")
    assert gain(result)["estimate"] == pytest.approx(HALF_NORMAL_MEAN, abs=0.05)
    valued = frame.qps.counterfactual("y ~ z | p", X > 0, cluster="firm")
    assert gain(valued)["estimate"] == pytest.approx(HALF_NORMAL_MEAN, abs=0.05)


def test_too_few_rows_are_refused():
    with pytest.raises(pq.EstimationError, match="needs 50"):
        trial(rows=60).qps.improve("y ~ z | p", "x")
