"""`iv` for a model that answers with an amount, and for one that is retrained."""

import duckdb
import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal
from rdrobust import rdrobust
from sklearn.tree import DecisionTreeRegressor

import polarsqps as pq

a, b, e, grant = map(pl.col, ["a", "b", "e", "grant"])
ONE_INPUT = pl.when(a > 0).then(100 + 40 * a).otherwise(50 + 20 * a)
TWO_INPUTS = 50 * ((a > 0) & (b > -1)) - 60 * a + 20 * b.abs()


@pytest.fixture(scope="module")
def people():
    return pl.DataFrame(np.random.default_rng(0).normal(size=(4000, 4)), schema=list("abeu"))


def granted(people, rule):
    """The inputs move the outcome far more than the grant's slopes do."""
    return people.with_columns(grant=rule).with_columns(y=0.02 * grant + 5 * a - 3 * b + 0.3 * e)


def effect(table, terms, model, delta="", **options):
    formula = f"y ~ {terms} | qps(model{delta})"
    fit = getattr(table, "qps", table).iv(formula, context={"model": model}, **options)
    return fit.tidy().tail(1)


@pytest.mark.parametrize("delta", ["", ", delta=0.6"])
@pytest.mark.parametrize("rule", [ONE_INPUT, TWO_INPUTS], ids=["one input", "two inputs"])
def test_the_effect_comes_from_the_jumps_and_not_the_slopes(people, rule, delta):
    found = effect(granted(people, rule), "b + grant", pq.Dose(rule), delta).row(0, named=True)
    assert found["term"] == "grant"
    assert abs(found["estimate"] - 0.02) < 3.5 * found["std_error"] < 0.008


def test_with_one_cutoff_it_is_rdrobusts_local_quadratic_fuzzy_estimate(people):
    frame = granted(people, ONE_INPUT + 10 * pl.col("u"))
    ours = effect(frame, "grant", pq.Dose(ONE_INPUT), ", delta=0.8, scale={'a': 1}")
    y, x, dose = (frame[name].to_numpy() for name in ("y", "a", "grant"))
    theirs = rdrobust(y, x, fuzzy=dose, h=0.8, p=2)
    assert abs(ours["estimate"].item() - theirs.coef.iloc[0, 0]) < 0.15 * theirs.se.iloc[0, 0]
    assert ours["std_error"].item() == pytest.approx(theirs.se.iloc[0, 0], rel=0.1)


@pytest.mark.parametrize("rule", [a > 0, (a > 0) & (b > -1)], ids=["one input", "two inputs"])
def test_one_step_gives_the_yes_or_no_effect_for_each_unit(people, rule):
    frame = granted(people, 50 * rule).with_columns(z=rule)
    columns = "estimate", "std_error"
    per_unit, whole = effect(frame, "grant", pq.Dose(50 * rule)), effect(frame, "z", rule)
    assert_frame_equal(per_unit[columns] * 50, whole[columns], rel_tol=1e-6)


def test_a_tree_a_function_sql_and_duckdb_give_the_same_fit(people):
    frame = granted(people, TWO_INPUTS).head(1500)
    expected = effect(frame, "grant", pq.Dose(TWO_INPUTS), ", draws=8")
    function = pq.Function(lambda rows: rows.select(TWO_INPUTS), ["a", "b"], "polars")
    assert_frame_equal(effect(frame, "grant", pq.Dose(function), ", draws=8"), expected)
    connection = duckdb.connect()
    table = pq.on_duckdb(connection, connection.from_arrow(frame.to_arrow()))
    sql = pq.Dose(pq.sql("50 * (a > 0 AND b > -1)::INT - 60 * a + 20 * abs(b)"))
    assert_frame_equal(effect(table, "grant", sql, ", draws=8", engine="streaming"), expected)

    tree = DecisionTreeRegressor(max_depth=2).fit(people["a", "b"], people.select(TWO_INPUTS))
    frame = granted(people, pl.Series(tree.predict(people["a", "b"])))
    fit = frame.qps.iv("y ~ grant | qps(pq.Dose(tree))")
    assert "compiled trees" in " ".join(str(fit).split())
    assert_frame_equal(
        fit.tidy().tail(1), effect(frame, "grant", pq.Dose(tree), ", shortcuts=False")
    )


def test_an_amount_received_has_a_first_stage_and_a_logged_amount_is_replayed(people):
    frame = granted(people, ONE_INPUT).with_columns(unrelated=100 + 30 * pl.col("u"))
    with pytest.warns(pq.DiagnosticWarning, match="instrument is weak"):
        effect(frame, "unrelated", pq.Dose(ONE_INPUT))
    frame = frame.with_columns(received=0.5 * grant + pl.col("u"))
    per_unit = effect(frame, "[received ~ grant]", pq.Dose(ONE_INPUT))
    assert_frame_equal(per_unit, effect(frame, "received", pq.Dose(ONE_INPUT)))
    assert effect(frame, "log(grant + 50)", pq.Dose(ONE_INPUT))["estimate"].item() > 0
    with pytest.warns(pq.DiagnosticWarning, match="amount differs from 'grant' on 100.0%"):
        effect(frame, "[received ~ grant]", pq.Dose(ONE_INPUT + 1))


@pytest.mark.parametrize("delta", ["", ", delta=0.3"])
@pytest.mark.parametrize(
    "rule", [5 * a, a.clip(0, 1), a.exp() * b, (3 * a + b).tanh().abs()], ids=str
)
def test_a_rule_with_no_jump_is_refused(people, rule, delta):
    with pytest.raises(pq.ModelError, match="has no jump"):
        effect(granted(people, rule), "grant", pq.Dose(rule), delta)


@pytest.mark.parametrize(
    ("score", "delta"), [(a, ""), (a, ", delta=0.3"), (a + b, ", seed=0"), (a + b, ", delta=0.3")]
)
def test_a_model_for_each_group_fits_as_the_one_rule_that_holds_them_all(people, score, delta):
    """On margins, a few groups are fitted one by one instead."""
    frame = people.with_columns(month=pl.int_range(pl.len()) % 4)
    whole = score > pl.col("month") / 4
    frame = frame.with_columns(z=whole).with_columns(y=2 * pl.col("z") + a + e)
    grouped = pq.ByGroup("month", {month: score > month / 4 for month in range(4)})
    assert_frame_equal(effect(frame, "z", grouped, delta), effect(frame, "z", whole, delta))
