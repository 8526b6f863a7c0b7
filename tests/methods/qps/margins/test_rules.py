"""The margins of written rules, in polars and in SQL."""

from datetime import date

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import polarsqps as pq

A, B, C, G = pl.col("a"), pl.col("b"), pl.col("c"), pl.col("g")
ALL = pl.lit(True)
BAND = [(A + 0.7, (B > -0.5) & (A <= 0.8)), (0.8 - A, (B > -0.5) & (A >= -0.7))]

# Each rule in polars and in SQL, and then the margin and the pivotal rows of each condition.
RULES = {
    "or": ((A > 0.5) | (B < 0), "a > 0.5 OR b < 0", [(A - 0.5, B >= 0), (-B, A <= 0.5)]),
    "between": (
        A.is_between(-0.7, 0.8) & (B > -0.5),
        "a BETWEEN -0.7 AND 0.8 AND b > -0.5",
        [*BAND, (B + 0.5, A.is_between(-0.7, 0.8))],
    ),
    "not between": (
        ~A.is_between(-0.7, 0.8) | (B <= -0.5),
        "a NOT BETWEEN -0.7 AND 0.8 OR b <= -0.5",
        [*((-margin, rows) for margin, rows in BAND), (-0.5 - B, A.is_between(-0.7, 0.8))],
    ),
    "a repeated comparison": (
        pl.when(A < 0).then(B > 0.5).when(A >= 0).then(B > -9).otherwise(False),
        "CASE WHEN a < 0 THEN b > 0.5 WHEN a >= 0 THEN b > -9 ELSE false END",
        [(A, B <= 0.5), (B - 0.5, A < 0)],
    ),
    "a count": (
        pl.sum_horizontal(A > 0, B > 0, C > 0) >= 2,
        "(a > 0)::INT + (b > 0)::INT + (c > 0)::INT >= 2",
        [(A, (B > 0) ^ (C > 0)), (B, (A > 0) ^ (C > 0)), (C, (A > 0) ^ (B > 0))],
    ),
    "a ratio": (
        (A + 5) / (B + 6) > 0.8,
        "(a + 5) / (b + 6) > 0.8",
        [((A + 5) / (B + 6) - 0.8, ALL)],
    ),
    "a bonus": (
        A + 1.5 * (B > 0).cast(float) > 0.7,
        "a + 1.5 * (b > 0)::DOUBLE > 0.7",
        [(B, A.is_between(-0.8, 0.7)), (A + 1.5 * (B > 0) - 0.7, ALL)],
    ),
    "a label": (
        (G != "west") & (A > 0) & (B > -0.5),
        "g <> 'west' AND a > 0 AND b > -0.5",
        [(A, (G != "west") & (B > -0.5)), (B + 0.5, (G != "west") & (A > 0))],
    ),
    "a cutoff for each label": (
        pl.when(G == "west").then(0.5).otherwise(-0.2) < A + B,
        "a + b > CASE g WHEN 'west' THEN 0.5 ELSE -0.2 END",
        [(A + B - pl.when(G == "west").then(0.5).otherwise(-0.2), ALL)],
    ),
}


@pytest.mark.parametrize("name", RULES)
def test_both_languages_find_each_margin_and_its_pivotal_rows(
    people, decided, fit, as_rdrobust, name
):
    rule, text, frontiers = RULES[name]
    frame = decided(people(), rule)
    ours, in_sql = fit(frame, rule), fit(frame, pq.sql(text))
    for row, frontier in zip(ours.cutoffs().iter_rows(named=True), frontiers, strict=True):
        as_rdrobust(row, frame, *frontier)
    assert_frame_equal(in_sql.tidy(), ours.tidy(), rel_tol=1e-7)
    assert_frame_equal(*(one.cutoffs().drop("condition") for one in (in_sql, ours)), rel_tol=1e-7)


@pytest.mark.parametrize("dtype", [pl.Float32, pl.Decimal(12, 0), pl.Int16, pl.UInt8, pl.UInt64])
def test_a_columns_type_does_not_change_the_fit(people, decided, fit, effect, dtype):
    """Many rows lie exactly on a cutoff, and an unsigned margin would wrap around."""
    rule = (A > 100) & (B <= 110)
    frame = decided(people().with_columns((pl.col("a", "b") * 20 + 100).round()), rule)
    expected = effect(fit(frame, rule))
    assert abs(expected[0] - 1) < 3 * expected[1]
    for model in (rule, pq.sql("a > 100 AND b <= 110")):
        found = fit(frame.cast({"a": dtype, "b": dtype}), model)
        assert effect(found) == pytest.approx(expected, rel=1e-7)


@pytest.mark.parametrize("rule", [(A >= 50) & (B < 50), (A > 50) | (B <= 50)])
def test_rows_on_a_cutoff_lie_on_the_side_that_the_rule_gives_them(fit, effect, rule):
    a, b = np.mgrid[20:80, 20:80].reshape(2, -1)
    frame = pl.DataFrame({"a": a, "b": b}).with_columns(z=rule, d=rule)
    found = fit(frame.with_columns(y=pl.col("d") + (A / 20) ** 2), rule, estimator="margins")
    assert found.cutoffs()["estimate"][0] == pytest.approx(1, abs=1e-8)


@pytest.mark.parametrize("model", [(A > 0) | (B > 0.3), pq.sql("a > 0 OR b > 0.3")])
def test_a_row_whose_answer_would_be_null_across_the_cutoff_is_not_pivotal(
    people, decided, fit, as_rdrobust, model
):
    frame = decided(people().with_columns(b=pl.when(C < 1).then(B)), (A > 0) | (B > 0.3))
    first, second = fit(frame, model).cutoffs().iter_rows(named=True)
    as_rdrobust(first, frame, A, B <= 0.3)
    as_rdrobust(second, frame, B - 0.3, (A <= 0) & B.is_not_null())


@pytest.mark.parametrize("model", [A.is_null() | (A + B > 0), pq.sql("a IS NULL OR a + b > 0")])
def test_a_test_for_a_missing_value_is_no_cutoff(people, decided, fit, as_rdrobust, model):
    frame = decided(people().with_columns(a=pl.when(C < 1).then(A)), A.is_null() | (A + B > 0))
    as_rdrobust(fit(frame, model).cutoffs().row(0, named=True), frame, A + B, A.is_not_null())


@pytest.mark.parametrize(
    ("side", "plain"), [(A.fill_null(0.2), A.is_not_null()), (A.clip(None, 0.6), A < 0.6)]
)
def test_rows_that_the_rule_heaps_on_one_value_are_left_out(
    people, decided, fit, as_rdrobust, side, plain
):
    rule = (side > 0) & (B < 0.5)
    frame = decided(people().with_columns(a=pl.when(C < 1.5).then(A)), rule)
    as_rdrobust(fit(frame, rule).cutoffs().row(0, named=True), frame, A, plain & (B < 0.5))


def test_a_date_has_its_cutoff_between_two_days(people, decided, fit, effect):
    days = decided(people().with_columns((A * 200).round() + 18_262), (A >= 18_262) & (B < 0.5))
    expected = fit(days, (A > 18_261.5) & (B < 0.5))
    dates = days.with_columns(A.cast(pl.Int32).cast(pl.Date))
    first, last = date(2020, 1, 1), date(2019, 12, 31)
    in_polars = [rule & (B < 0.5) for rule in (first <= A, last < A, ~(first > A), ~(last >= A))]
    in_sql = [f"a >= DATE '{first}'", f"a > '{last}'", f"DATE '{last}' < a"]
    for model in [*in_polars, *(pq.sql(f"{text} AND b < 0.5") for text in in_sql)]:
        found = fit(dates, model, arguments="continuous=['a']")
        assert effect(found) == pytest.approx(effect(expected), rel=1e-7)
        np.testing.assert_allclose(found.cutoffs()["bandwidth"], expected.cutoffs()["bandwidth"])
        assert "days" in str(found)


@pytest.mark.parametrize("names", [("0", "answer"), ("it's <b>", 'a "b" & 5%'), ("_0", "_1")])
def test_odd_column_names_stay_text(people, decided, fit, effect, names):
    frame = decided(people(), (A > 0) & (B < 0.5))
    expected = effect(fit(frame, (A > 0) & (B < 0.5)))
    frame = frame.rename(dict(zip("ab", names, strict=True)))
    first, second = ('"' + name.replace('"', '""') + '"' for name in names)
    rule = (pl.col(names[0]) > 0) & (pl.col(names[1]) < 0.5)
    for model in (pq.sql(f"{first} > 0 AND {second} < 0.5"), rule):
        found = fit(frame, model)
        assert effect(found) == pytest.approx(expected, rel=1e-7)
        assert "'s <b>" not in found.to_html() + found._repr_html_()
    assert found.cutoffs()["condition"].to_list() == [f"{names[0]} > 0", f"{names[1]} < 0.5"]


@pytest.mark.parametrize("count", [3, 25])
def test_groups_have_their_own_conditions_if_they_are_few(people, decided, fit, as_rdrobust, count):
    group, cutoff = pl.col("year"), pl.col("year") / 50
    frame = decided(people().with_columns(group % count), cutoff < A + B)
    model = pq.ByGroup("year", {year: year / 50 < A + B for year in range(count)})
    table = fit(frame, model).cutoffs()
    assert table.height == (3 if count == 3 else 1)
    for row in table.iter_rows(named=True):
        own = group == int(row["condition"][len("year = ")]) if count == 3 else None
        as_rdrobust(row, frame, A + B - cutoff, own)


def test_each_pair_of_arms_is_compared_at_its_own_cutoff(people, as_rdrobust):
    arm = pl.when(A < 0).then(pl.lit("u")).when(B < 0.3).then(pl.lit("v")).otherwise(pl.lit("w"))
    gain = arm.replace_strict({"u": 0.0, "v": 1.0, "w": 3.0})
    frame = people().with_columns(arm=arm, y=pl.col("untreated") + gain, d=0)
    found = frame.qps.iv("y ~ arm | qps(pq.Arms(arm))")
    frontiers = {("v", "u"): (A, B < 0.3), ("w", "u"): (A, B >= 0.3), ("w", "v"): (B - 0.3, A >= 0)}
    for pair, frontier in frontiers.items():
        assert found.pair(*pair).glance()["estimator"].item() == "margins"
        (row,) = found.pair(*pair).cutoffs().iter_rows(named=True)
        as_rdrobust(row, frame, *frontier)


def test_a_dose_gives_the_effect_of_one_unit(people, fit, effect, as_rdrobust):
    amount = 10 + C + 4 * ((A > 0) & (B < 0.5)).cast(float)
    frame = people().with_columns(d=amount, y=pl.col("untreated") + 0.5 * amount)
    found = fit(frame, pq.Dose(amount), "y ~ d")
    frontiers = [(A, B < 0.5), (0.5 - B, A > 0)]
    for row, frontier in zip(found.cutoffs().iter_rows(named=True), frontiers, strict=True):
        as_rdrobust(row, frame, *frontier, fuzzy=True)
    assert abs(effect(found)[0] - 0.5) < 3 * effect(found)[1]


def test_a_trial_stands_beside_the_margins(people, decided, fit, effect):
    model = pl.when((A > 0) & (B < 0.5)).then(0.9).otherwise(0.1)
    frame = decided(people(6000), pl.Series(np.random.default_rng(1).random(6000)) < model)
    found = fit(frame, model)
    parts = found.parts()
    assert parts["part"].to_list() == ["trial", "boundary"]
    assert ((parts["estimate"] - 1).abs() < 3 * parts["std_error"]).all()
    estimate, error = effect(found)
    assert parts["estimate"].min() < estimate < parts["estimate"].max()
    assert error < parts["std_error"].min()
    table = found.cutoffs()
    assert parts["estimate"][1] == pytest.approx(table["weight"].dot(table["estimate"]))


def test_a_condition_with_too_few_pivotal_rows_is_left_out_and_named(people, decided, fit):
    rule = (A + B > 0) & (C < 3)
    with pytest.warns(pq.DiagnosticWarning, match="leaves out the condition 'c < 3'.*too few rows"):
        found = fit(decided(people(), rule), rule)
    assert found.cutoffs()["condition"].to_list() == ["a + b > 0"]
    assert "'c < 3'" in " ".join(str(found).split())


@pytest.mark.parametrize("sampled", [False, True])
@pytest.mark.parametrize(
    ("rule", "label", "why"),
    [
        ((A + B > 0) & (C < 9), "c < 9", "it is true for every row whose answer depends on it"),
        ((A + B > 0) | (C > 9), "c > 9", "it is false for every row whose answer depends on it"),
        ((A + B > 0) | ((C > 0) & (G == "east")), "c > 0", "no row's answer depends on it"),
    ],
)
def test_a_condition_that_never_binds_is_said_not_to(
    people, decided, fit, effect, monkeypatch, rule, label, why, sampled
):
    if sampled:
        monkeypatch.setattr("polarsqps.methods.qps.inputs.sample.SAMPLE_ROWS", 1000)
    where = " in a sample of [0-9,]+ rows" if sampled else ""
    with pytest.warns(pq.DiagnosticWarning, match=f"'{label}'. It never binds{where}: {why}"):
        found = fit(decided(people(), rule), rule)
    assert found.cutoffs()["condition"].to_list() == ["a + b > 0"]
    assert "too few" not in " ".join(str(found).lower().split())
    assert abs(effect(found)[0] - 1) < 3 * effect(found)[1]


@pytest.mark.parametrize("rule", [(A > 0) & (B > 0) & (C >= 3), (A > 0) & (B > 0) & (C < 9)])
def test_a_condition_with_too_few_values_to_check_is_left_out(people, decided, fit, effect, rule):
    """Both the outcome and the number of rows zigzag in c, which three values cannot show."""
    c = np.random.default_rng(1).choice(12, 6000, p=np.tile([1, 2], 6) / 18)
    frame = decided(people(6000).with_columns(c=c), rule).with_columns(pl.col("y") + 5 * (C % 2))
    with pytest.warns(pq.DiagnosticWarning, match="leaves out the condition 'c .*3 on one side"):
        found = fit(frame, rule)
    assert found.cutoffs()["condition"].to_list() == ["a > 0", "b > 0"]
    estimate, error = effect(found)
    assert abs(estimate - 1) < 3 * error < 1.5
    held = fit(frame, rule, arguments="discrete=['c']")
    assert_frame_equal(found.manipulation(), held.manipulation())


@pytest.mark.parametrize(
    ("rule", "kept"),
    [((A > 0) & (C >= 4), ["a > 0", "c >= 4"]), ((A < 9) & (C >= 3), ["c >= 3"])],
)
def test_a_lattice_is_kept_if_it_can_be_checked_or_stands_alone(people, decided, fit, rule, kept):
    frame = people().with_columns(c=pl.col("firm") % 12).with_columns(untreated=(C / 4) ** 2)
    found = fit(decided(frame, rule), rule)
    assert found.cutoffs()["condition"].to_list() == kept
    assert found.cutoffs()["estimate"][-1] == pytest.approx(1, abs=1e-8)
    assert ("only 3 values" in " ".join(str(found).split())) == (len(kept) == 1)


def test_the_warning_of_a_sharp_bend_names_its_condition(people, decided, fit):
    rule = (A > 0) & (C >= 6)
    frame = decided(people().with_columns(c=pl.col("firm") % 12), rule)
    with pytest.warns(pq.DiagnosticWarning, match="too sharply near the cutoff of 'c >= 6' for"):
        found = fit(frame.with_columns(pl.col("y") + 5 * (C % 2)), rule)
    assert "cutoff of 'a > 0'" not in " ".join(str(found).split())


@pytest.mark.parametrize("model", [(A > 0) ^ (B > 0), pq.sql("(a > 0) <> (b > 0)")])
def test_a_rule_of_two_signs_has_no_column_of_cutoffs(people, decided, fit, as_rdrobust, model):
    frame = decided(people(), (A > 0) ^ (B > 0))
    first, second = fit(frame, model).cutoffs().iter_rows(named=True)
    as_rdrobust(first, frame, pl.when(B > 0).then(-A).otherwise(A))
    as_rdrobust(second, frame, pl.when(A > 0).then(-B).otherwise(B))


@pytest.mark.parametrize("shift", [0, 6])
@pytest.mark.parametrize(
    ("rule", "text", "margin"), [(A > B, "a > b", A - B), (A / B > 1, "a / b > 1", A / B - 1)]
)
def test_margins_can_be_asked_for_with_a_column_of_cutoffs(
    people, decided, fit, as_rdrobust, rule, text, margin, shift
):
    frame = decided(people().with_columns(A + shift, B + shift), rule)
    assert "only one input moves" in " ".join(str(frame.qps.iv("y ~ z | qps(rule)")).split())
    for model in (rule, pq.sql(text)):
        (row,) = fit(frame, model, estimator="margins").cutoffs().iter_rows(named=True)
        as_rdrobust(row, frame, margin)


@pytest.mark.parametrize(
    ("model", "why"),
    [
        (
            pq.Function(lambda rows: rows[:, 0] + rows[:, 1] > 0, ["a", "b"]),
            "gives only its answer",
        ),
        ((A.floor() == 0) | (B > 0), "uses 'a' other than in a comparison"),
        (pq.sql("floor(a) = 0 OR b > 0"), "uses 'a' other than in a comparison"),
        (A.sign() + B.sign() > -1, "is flat on one side"),
        (A.sign() + B.sign() + C.sign() > 0, "takes only 4 values"),
        ((A + B).clip(0) > 0, "is flat on one side"),
        ((A.clip(0) > 0) & (B < 0.5), "is flat on one side"),
    ],
)
def test_an_algorithm_with_no_margins_says_why(people, decided, model, why):
    frame = people(1500)
    frame = decided(frame, frame.qps.simulate(model, 1e-9, draws=1)["qps"])
    with pytest.raises(pq.ModelError, match=f'estimator="margins" cannot be used, because .*{why}'):
        frame.qps.iv("y ~ z | qps(model)", estimator="margins")
    found = frame.qps.iv("y ~ z | qps(model)")
    assert found.glance()["estimator"].item() == "recentred"
    assert why in " ".join(str(found).split())
    with pytest.raises(pq.EstimationError, match=f"used balls.*{why}"):
        found.cutoffs()


@pytest.mark.parametrize(
    ("arguments", "estimator", "ran", "why"),
    [
        ("", None, "margins", "each cutoff has a fine enough margin"),
        ("", "margins", "margins", "it was asked for"),
        ("", "recentred", "recentred", "it was asked for"),
        ("seed=0", None, "recentred", "seed was given"),
        ("draws=16", None, "recentred", "draws was given"),
    ],
)
def test_the_summary_says_which_estimator_ran_and_why(
    people, decided, arguments, estimator, ran, why
):
    rule = (A > 0) & (B < 0.5)
    found = decided(people(1500), rule).qps.iv(
        f"y ~ z | qps(rule, {arguments})", estimator=estimator
    )
    assert found.glance()["estimator"].item() == ran
    text = " ".join(str(found).split())
    assert ran in text.lower()
    assert why in text
