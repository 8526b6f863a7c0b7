"""With one moving input, the estimator is local quadratic regression at the cutoff."""

import numpy as np
import polars as pl
import pytest
from causaldata import gov_transfers
from rdrobust import rdrobust

import polarsqps as pq

X, C = pl.col("x"), pl.col("c")


def effect(fit, term="d"):
    return fit.tidy().filter(term=term).select("estimate", "std_error").row(0)


def sharp(rule, rest, **columns):
    frame = pl.DataFrame(columns).with_columns(z=rule, d=rule)
    return frame.with_columns(y=pl.col("d") + rest)


def fit(frame, rule, **options):
    return frame.qps.iv("y ~ [d ~ z] | qps(rule)", context={"rule": rule}, **options)


@pytest.mark.parametrize("fuzzy", [False, True])
@pytest.mark.parametrize("weighted", [False, True])
def test_a_given_bandwidth_gives_rdrobusts_local_quadratic(fuzzy, weighted):
    rng = np.random.default_rng(0)
    x, motive, noise = rng.standard_normal((3, 3000))
    d = 2 * (x >= 0.3) + fuzzy * motive > 1
    y, w = d + np.sin(2 * x) + motive + noise, rng.uniform(0.5, 2, 3000)
    frame = pl.DataFrame({"x": x, "z": x >= 0.3, "d": d, "y": y, "w": w})
    ours = frame.qps.iv(
        "y ~ [d ~ z] | qps(X >= 0.3, delta=0.9, scale={'x': 1})",
        estimator="recentred",
        weights="w" if weighted else None,
    )
    options = {"fuzzy": d * 1.0 if fuzzy else None, "weights": w if weighted else None}
    theirs = rdrobust(y, x, c=0.3, h=0.9, p=2, vce="hc3", **options)
    assert effect(ours) == pytest.approx((theirs.coef.iloc[0, 0], theirs.se.iloc[0, 0]), rel=1e-7)
    assert ours.nobs == sum(theirs.N_h)
    if fuzzy:
        stage = rdrobust(d * 1.0, x, c=0.3, h=0.9, p=2, vce="hc3", weights=options["weights"])
        expected = stage.coef.iloc[0, 0], stage.se.iloc[0, 0]
        assert effect(ours.first_stage, "z") == pytest.approx(expected, rel=1e-7)


@pytest.mark.parametrize(
    ("file", "y", "x", "d"),
    [
        ("senate", "vote", "margin", None),
        ("probation", "nextGPA", "X", None),
        ("spp_fuzzy", "Y", "X1", "D"),
    ],
)
def test_real_studies_lie_within_a_standard_error_of_rdrobust(public_data, file, y, x, d):
    table = pl.read_csv(public_data / f"{file}.csv", null_values="NA", infer_schema_length=None)
    frame = table.select(y=y, x=x, z=pl.col(x) >= 0, d=d or pl.col(x) >= 0).drop_nulls()
    take_up = frame["d"].to_numpy() if d else None
    theirs = rdrobust(frame["y"].to_numpy(), frame["x"].to_numpy(), fuzzy=take_up)
    estimate, error = effect(fit(frame, X >= 0))
    assert abs(estimate - theirs.coef.iloc[2, 0]) < min(error, theirs.se.iloc[2, 0])


def test_the_chosen_delta_gives_the_same_fit_when_it_is_passed_back():
    rng = np.random.default_rng(1)
    x = rng.standard_normal(4000)
    frame = sharp(X > 0, np.sin(3 * x) + rng.standard_normal(4000), x=x)
    chosen = fit(frame, X > 0)
    delta = chosen.glance()["delta"].item()
    again = frame.qps.iv(f"y ~ [d ~ z] | qps(X > 0, delta={delta})", estimator="recentred")
    assert effect(again) == pytest.approx(effect(chosen), rel=1e-9)


def test_a_sharp_bend_narrows_the_window():
    rng = np.random.default_rng(2)
    x, noise = rng.uniform(-1, 1, 5000), 0.1 * rng.standard_normal(5000)
    straight, bent = (fit(sharp(X >= 0, g + noise, x=x), X >= 0) for g in (x, np.sin(12 * x)))
    assert bent.glance()["delta"].item() < straight.glance()["delta"].item() / 3
    estimate, error = effect(bent)
    assert abs(estimate - 1) < 3 * error


@pytest.mark.parametrize("rule", [X >= 50, X > 50, X <= 50, X < 50, (X >= 30) & (X < 70)])
def test_rows_at_a_cutoff_lie_on_the_side_that_the_rule_gives_them(rule):
    x = np.arange(100).repeat(30)
    assert effect(fit(sharp(rule, (x / 20) ** 2, x=x), rule))[0] == pytest.approx(1, abs=1e-8)


@pytest.mark.parametrize("rule", [X >= C, X / C <= 1.02, pq.sql("x - c >= 0")])
def test_a_column_of_cutoffs_is_found_and_held_fixed(rule):
    rng = np.random.default_rng(3)
    c = rng.normal(60, 10, 6000)
    x = c + rng.normal(0, 3, 6000)
    decide = X >= C if not isinstance(rule, pl.Expr) else rule
    found = fit(
        sharp(decide, x / 5 + np.tanh((x - c) / 4) + rng.normal(0, 0.3, 6000), x=x, c=c), rule
    )
    assert found.glance()["moved"].item().len() == 1
    assert "(the cutoff for " in found.summary()
    estimate, error = effect(found)
    assert abs(estimate - 1) < 3 * error < 0.3


def test_each_group_has_its_own_cutoff_and_a_group_with_none_is_left_out():
    rng = np.random.default_rng(4)
    x, group = rng.uniform(0, 10, 6000), rng.choice(["a", "b", "c"], 6000)
    rule = pl.when(g="a").then(X >= 3).when(g="b").then(X <= 6).otherwise(False)
    found = fit(sharp(rule, (x - 4) ** 2 * np.where(group == "a", 1, -2), x=x, g=group), rule)
    assert effect(found)[0] == pytest.approx(1, abs=1e-6)
    assert found.nobs <= np.sum(group != "c")
    assert "around the cutoffs at 3, 6: x ±" in found.summary()


def test_an_atom_inside_the_window_is_left_out():
    rng = np.random.default_rng(5)
    x = rng.normal(0.3, 1, 4000).clip(0)
    found = fit(sharp(X >= 0.25, x + 5 * (x == 0), x=x), X >= 0.25)
    assert effect(found)[0] == pytest.approx(1, abs=1e-7)
    assert "except where it is 0" in found.summary()


def test_an_atom_at_the_cutoff_warns():
    rng = np.random.default_rng(6)
    x = rng.standard_normal(4000) * (rng.random(4000) > 0.1)
    with pytest.warns(pq.DiagnosticWarning, match="one value of 'x' at the cutoff"):
        fit(sharp(X >= 0, rng.standard_normal(4000), x=x), X >= 0)


def test_two_values_on_a_side_are_refused_and_three_warn():
    rng = np.random.default_rng(7)
    x, noise = rng.integers(0, 15, 5000), rng.standard_normal(5000)
    with pytest.raises(pq.EstimationError, match="too few values of 'x' to tell a jump"):
        fit(sharp(X >= 2, noise, x=x), X >= 2)
    with pytest.warns(pq.DiagnosticWarning, match="only 3 values of 'x' on one side"):
        fit(sharp(X >= 3, noise, x=x), X >= 3)


def test_a_few_rows_beside_the_cutoff_do_not_drag_the_window_down():
    table = gov_transfers.load_pandas().data
    frame = pl.DataFrame(
        {"x": table["Income_Centered"].to_numpy(), "y": table["Support"].to_numpy()}
    )
    found = fit(frame.with_columns(z=X < 0, d=X < 0), X < 0)
    assert found.nobs > 300
    assert abs(effect(found)[0]) < 0.3
