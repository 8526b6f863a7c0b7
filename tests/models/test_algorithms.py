"""The scores of several arms, of amounts, and of a model for each group."""

import datetime as dt
from unittest import mock

import duckdb
import numpy as np
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from polars.testing import assert_frame_equal
from sklearn.ensemble import RandomForestClassifier, RandomForestRegressor
from sklearn.linear_model import LogisticRegression

import polarsqps as pq
from polarsqps.simulation.draws.balls import Balls

a, b = pl.col("a"), pl.col("b")
LABELS = ["approve", "review", "decline"]
RULE = pl.when(a + b < 0).then(pl.lit("approve")).when(a < 1).then(pl.lit("review"))
RULE = RULE.otherwise(pl.lit("decline"))
CASE = "CASE WHEN a + b < 0 THEN 'approve' WHEN a < 1 THEN 'review' ELSE 'decline' END"
EACH = {"approve": a + b < 0, "review": (a + b >= 0) & (a < 1), "decline": (a + b >= 0) & (a >= 1)}


@pytest.fixture(scope="module")
def frame():
    rng = np.random.default_rng(0)
    rows = pl.DataFrame(rng.normal(size=(1200, 2)), schema=["a", "b"])
    return rows.with_columns(month=pl.int_range(pl.len()) // 100)


def scores(frame, model, delta=0.3, **options):
    return frame.qps.simulate(model, delta, **{"draws": 32, **options}).drop(frame.columns)


def rows_drawn(run):
    with mock.patch.object(Balls, "blank", autospec=True, side_effect=Balls.blank) as blank:
        run()
    return sum(len(call.args[2]) for call in blank.call_args_list if call.args[3] > 2)


def as_matrix(rows):
    return rows.select(**EACH).to_numpy().astype(float)


ARMS = {
    "expression": pq.Arms(RULE),
    "enum": pq.Arms(RULE.cast(pl.Enum(LABELS))),
    "sql": pq.Arms(pq.sql(CASE)),
    "probabilities": pq.Arms({arm: rule.cast(float) for arm, rule in EACH.items()}),
    "sql probabilities": pq.Arms(
        {arm: pq.sql(f"({CASE.replace(arm, '')}) = ''") for arm in LABELS[:2]}
        | {"decline": pq.sql("a + b >= 0 AND a >= 1")}
    ),
    "function": pq.Arms(pq.Function(lambda rows: rows.select(RULE), ["a", "b"], "polars")),
    "named columns": pq.Arms(pq.Function(lambda rows: rows.select(**EACH), ["a", "b"], "polars")),
    "matrix": pq.Arms(pq.Function(as_matrix, ["a", "b"], "polars"), labels=LABELS),
}


@pytest.mark.parametrize("name", ARMS)
def test_each_arms_score_is_that_of_its_own_yes_or_no_model(frame, name):
    expected = pl.concat(
        [scores(frame, rule, name=f"qps_{arm}") for arm, rule in EACH.items()], how="horizontal"
    )
    for shortcuts in (True, False):
        found = scores(frame, ARMS[name], shortcuts=shortcuts)
        assert_frame_equal(found, expected, check_column_order=name != "function", abs_tol=1e-14)


@pytest.mark.parametrize(
    "arms",
    [
        *(ARMS[name] for name in ("expression", "enum", "sql", "probabilities")),
        pq.Arms(a.bin_intervals([0, 1], labels=LABELS)),
        pq.Arms(a > 0),
    ],
)
def test_arms_are_screened(frame, arms):
    assert 0 < rows_drawn(lambda: scores(frame, arms, 0.02)) < 100
    assert scores(frame, arms).equals(scores(frame, arms, shortcuts=False))


@settings(max_examples=25)
@given(st.lists(st.tuples(*[st.floats(-2, 2)] * 2, st.sampled_from("uvw")), min_size=1, max_size=4))
def test_random_chains_of_labels_score_the_same_with_and_without_screening(frame, branches):
    rule = pl.lit("rest")
    for slope, cutoff, label in branches:
        rule = pl.when(a + slope * b > cutoff).then(pl.lit(label)).otherwise(rule)
    found = scores(frame, pq.Arms(rule))
    assert found.equals(scores(frame, pq.Arms(rule), shortcuts=False))
    np.testing.assert_allclose(found.sum_horizontal(), 1)


def test_a_classifier_of_any_number_of_classes_names_its_arms(frame):
    inputs = frame["a", "b"]
    three = LogisticRegression().fit(inputs, frame.select(RULE).to_series())
    found = scores(frame, pq.Arms(three))
    assert found.columns == ["qps_approve", "qps_decline", "qps_review"]
    assert found["qps_review"].equals(scores(frame, pq.Fitted(three, treat="review"))["qps"])
    two = RandomForestClassifier(5, random_state=0).fit(inputs, np.where(frame["a"] > 0, "y", "n"))
    with mock.patch.object(two, "predict", wraps=two.predict) as predict:
        found = scores(frame, pq.Arms(two))
    assert sum(len(call.args[0]) for call in predict.call_args_list) < 1000  # they are compiled
    assert found["qps_y"].equals(scores(frame, pq.Fitted(two, treat="y"))["qps"])


def test_logged_probabilities_do_not_move(frame):
    logged = frame.with_columns(p=a.abs() / 10, q=0.8 - a.abs() / 10)
    found = scores(logged, pq.Arms({"one": "p", "two": pl.col("q"), "three": 0.2}), [0.1, 0.5])
    assert found.columns[:4] == ["qps_0.1_one", "qps_0.1_two", "qps_0.1_three", "qps_0.5_one"]
    np.testing.assert_allclose(found["qps_0.5_two"], logged["q"])


def test_two_hundred_arms(frame):
    arms = pq.Arms((a * 40).floor().clip(-100, 99).cast(int), labels=range(-100, 100))
    found = scores(frame, arms)
    assert found.width == 200
    np.testing.assert_allclose(found.sum_horizontal(), 1)


def test_a_doses_score_is_its_mean_amount(frame):
    found = scores(frame, pq.Dose(pl.when(a > 0).then(500).otherwise(100)))["qps"]
    np.testing.assert_allclose(found, 100 + 400 * scores(frame, a > 0)["qps"])
    forest = RandomForestRegressor(3, max_depth=3, random_state=0).fit(frame["a", "b"], frame["a"])
    assert scores(frame, pq.Dose(forest)).equals(scores(frame, pq.Dose(forest), shortcuts=False))


MONTHS = {month: a + b > month / 10 for month in range(12)}


def test_a_row_goes_through_its_own_model_alone(frame):
    seen = {month: 0 for month in MONTHS}

    def counting(month):
        def decide(rows):
            seen[month] += len(rows)
            return rows[:, 0] + rows[:, 1] > month / 10

        return pq.Function(decide, ["a", "b"])

    expected = scores(frame, a + b > pl.col("month") / 10, discrete=["month"])
    assert scores(frame, pq.ByGroup("month", {m: counting(m) for m in MONTHS})).equals(expected)
    assert set(seen.values()) == {100 * 32}
    mixed = {**MONTHS, 3: pq.sql("a + b > 0.3"), 99: a > 0}
    assert scores(frame, pq.ByGroup("month", mixed)).equals(expected)
    assert rows_drawn(lambda: scores(frame, pq.ByGroup("month", mixed), 0.02)) < 100


def test_a_policys_score_may_be_retrained_for_each_group(frame):
    forests = {
        half: RandomForestRegressor(3, max_depth=3, random_state=half).fit(
            frame["a", "b"], frame["a"]
        )
        for half in (False, True)
    }
    rows, rule = frame.with_columns(late=pl.col("month") > 5), pl.col("risk") > 0.2
    found = scores(rows, pq.Policy(rule, {"risk": pq.ByGroup("late", forests)}))["qps"]
    each = [scores(rows, pq.Policy(rule, {"risk": forest}))["qps"] for forest in forests.values()]
    np.testing.assert_array_equal(found, np.where(rows["late"], each[1], each[0]))


@pytest.mark.parametrize(
    "key", [lambda m: dt.date(2024, m + 1, 1), lambda m: f"2024-{m + 1:02}-01"]
)
def test_groups_may_be_dates(frame, key):
    dated = frame.with_columns(month=pl.date(2024, pl.col("month") + 1, 1))
    model = pq.ByGroup("month", {key(month): rule for month, rule in MONTHS.items()})
    assert scores(dated, model).equals(scores(frame, pq.ByGroup("month", MONTHS)))


@pytest.mark.parametrize(
    "model",
    [
        ARMS["sql"],
        ARMS["function"],
        pq.Dose(pq.sql("if(a > 0, 5 + b, 0)")),
        pq.Arms(pq.ByGroup("month", dict.fromkeys(MONTHS, pq.sql(CASE)) | {11: RULE})),
    ],
)
def test_lazy_frames_and_duckdb_give_the_same_scores(frame, model):
    rows = pl.concat([frame] * 15).sort("month", maintain_order=True)
    expected = rows.qps.simulate(model, 0.1, draws=8)
    assert rows.lazy().qps.simulate(model, 0.1, draws=8).collect().equals(expected)
    connection = duckdb.connect()
    connection.from_arrow(rows.to_arrow()).create("rows")
    pq.on_duckdb(connection, "rows").simulate(model, 0.1, draws=8, into="scored")
    assert_frame_equal(connection.table("scored").pl(), expected)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (lambda: pq.Arms({"u": a.abs() / 10, "v": 0.5}), "sum to 0.5.*not to one"),
        (lambda: pq.Arms({"u": a, "v": 1 - a}), "a negative one"),
        (lambda: pq.Arms(RULE, labels=LABELS[:2]), "'decline', which is not among its arms"),
        (lambda: pq.Arms(a), "limit of 256.*pq.Dose"),
        (lambda: pq.Arms(RULE, labels=range(300)), "limit of 256"),
        (lambda: pq.Arms({"u": a}), "at least two arms"),
        (lambda: pq.Arms(pq.Function(as_matrix, ["a", "b"], "polars")), r"labels=\[...\]"),
        (lambda: pq.Arms({"u": a.abs(), "v": pq.sql("1 - a")}), "all in SQL"),
        (lambda: pq.ByGroup("month", {0: a > 0, 1: b > 0}), "no model for 2, 3, .* in 'month'"),
        (lambda: pq.ByGroup("mont", MONTHS), "no column 'mont'"),
        (lambda: pq.ByGroup("month", {0: pq.Dose(a)}), r"pq.Dose\(pq.ByGroup"),
        (lambda: pq.Dose(RULE), "one Boolean or numeric"),
        (lambda: RULE, r"pq.Arms\(model\)"),
        (lambda: pq.sql(CASE), r"pq.Arms\(rule\)"),
        (lambda: 5 * a, r"pq.Dose\(model\)"),
        (lambda: MONTHS, r"pq.ByGroup\(column, mapping\)"),
    ],
)
def test_bad_algorithms_are_named_with_their_remedy(frame, model, message):
    with pytest.raises(pq.QPSError, match=message):
        scores(frame, model())
