"""Each condition's fit is rdrobust's, and the pooled fit is a stacked regression."""

import numpy as np
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import block_diag

A, B, C = pl.col("a"), pl.col("b"), pl.col("c")
RULE = (A >= 0.2) & (B <= 0.6)
# Each condition's margin, positive on the recommended side, and its pivotal rows.
FRONTIERS = [(A - 0.2, B <= 0.6), (0.6 - B, A >= 0.2)]


@pytest.mark.parametrize("fuzzy", [False, True])
@pytest.mark.parametrize("weights", [None, "w"])
def test_one_input_at_a_given_bandwidth_is_rdrobusts_fit(people, decided, fit, fuzzy, weights):
    from rdrobust import rdrobust

    frame = decided(people(), A >= 0.3, fuzzy)
    found = fit(frame, A >= 0.3, arguments="delta=0.9", estimator="margins", weights=weights)
    row = found.cutoffs().row(0, named=True)
    assert row["bandwidth"] == pytest.approx(0.9 * frame["a"].std(ddof=0))
    y, a, d, w = (frame[name].to_numpy() for name in "yadw")
    options = {"fuzzy": d if fuzzy else None, "weights": w if weights else None}
    theirs = rdrobust(y, a, c=0.3, h=row["bandwidth"], p=2, vce="hc3", **options)
    ours = found.tidy().filter(term="d").select("estimate", "std_error").row(0)
    assert ours == pytest.approx((theirs.coef.iloc[0, 0], theirs.se.iloc[0, 0]), rel=1e-7)
    assert found.nobs == sum(theirs.N_h)


@pytest.mark.parametrize("fuzzy", [False, True])
@pytest.mark.parametrize("arguments", ["", "delta=0.8"])
def test_each_condition_is_rdrobusts_fit_on_its_pivotal_rows(
    people, decided, fit, as_rdrobust, fuzzy, arguments
):
    frame = decided(people(), RULE, fuzzy)
    found = fit(frame, RULE, arguments=arguments, estimator="margins", weights="w").cutoffs()
    assert found["condition"].to_list() == ["a >= 0.2", "b <= 0.6"]
    for row, frontier in zip(found.iter_rows(named=True), FRONTIERS, strict=True):
        as_rdrobust(row, frame, *frontier, fuzzy=fuzzy, weights="w")


@pytest.mark.parametrize("fuzzy", [False, True])
@pytest.mark.parametrize("controls", ["", "x + b + C(firm) + "])
@pytest.mark.parametrize("options", [{}, {"weights": "w", "absorb": "year"}])
def test_the_estimate_is_the_weighted_mean_of_the_conditions(
    people, decided, fit, effect, fuzzy, controls, options
):
    rule = RULE | (C > 1)
    found = fit(decided(people(), rule, fuzzy), rule, f"y ~ {controls}[d ~ z]", **options)
    table = found.cutoffs()
    assert table.height == 3
    assert table["weight"].sum() == pytest.approx(1)
    assert effect(found)[0] == pytest.approx(table["weight"].dot(table["estimate"]), rel=1e-9)


def stacked_influences(frame, table):
    """Fit one regression with a layer for each condition, and add up each row's influences."""
    layers = []
    for row, (margin, pivotal) in zip(table.iter_rows(named=True), FRONTIERS, strict=True):
        near = frame.with_row_index().with_columns(u=margin / row["bandwidth"])
        near = near.filter(pivotal, pl.col("u").abs() < 1)
        index, u, z, y = (near[name].to_numpy() for name in ("index", "u", "z", "y"))
        controls, kernel = np.column_stack([u**0, u, u * z, u**2, u**2 * z]), 1 - np.abs(u)
        own = np.column_stack([z, controls])
        kernel *= row["weight"] * np.linalg.inv(own.T * kernel @ own)[0, 0]
        layers.append((index, z, y, kernel, controls))
    *columns, controls = zip(*layers, strict=True)
    index, z, y, weights = map(np.concatenate, columns)
    assert len(np.unique(index)) < 0.9 * len(index)
    design = np.column_stack([z, block_diag(*controls)])
    loadings = np.linalg.solve(design.T * weights @ design, design.T * weights)
    residuals, leverage = y - design @ (loadings @ y), np.sum(design * loadings.T, axis=1)
    influences = np.bincount(index, loadings[0] * residuals / (1 - leverage), frame.height)
    return loadings[0] @ y, influences, np.unique(index)


@pytest.mark.parametrize("engine", ["auto", "linearmodels", "streaming"])
def test_a_row_near_a_corner_has_its_influences_added_before_they_are_squared(
    people, decided, fit, effect, no_input_controls, engine
):
    frame = decided(people(), RULE)
    found = fit(frame, RULE, engine=engine)
    estimate, influences, used = stacked_influences(frame, found.cutoffs())
    assert effect(found) == pytest.approx((estimate, np.linalg.norm(influences)), rel=1e-7)
    assert found.nobs == len(used)


def test_clusters_add_up_the_influences_of_both_layers(
    people, decided, fit, effect, no_input_controls
):
    frame = decided(people(), RULE)
    found = fit(frame, RULE, cluster="firm")
    estimate, influences, _ = stacked_influences(frame, found.cutoffs())
    error = np.linalg.norm(np.bincount(frame["firm"].to_numpy(), influences))
    assert effect(found) == pytest.approx((estimate, error), rel=1e-7)


def test_the_plot_pools_the_conditions_in_narrower_windows(people, decided, fit, no_input_controls):
    frame = decided(people(), RULE)
    found = fit(frame, RULE)
    table, (deltas, estimates) = found.cutoffs(), found.plot().containers[0].lines[0].get_data()
    factor, each = deltas[-2] / found.glance()["delta"].item(), []
    for position, delta in enumerate(table["delta"] * factor):
        narrower = fit(frame, RULE, arguments=f"delta={delta}", estimator="margins")
        each.append(narrower.cutoffs()["estimate"][position])
    assert factor < 0.8
    assert estimates[-2] == pytest.approx(table["weight"].dot(pl.Series(each)), rel=1e-3)


def test_the_weights_of_a_sharp_design_read_no_outcome(people, decided, fit):
    frame = decided(people(), RULE).with_columns(bent=pl.col("y") + 9 * (6 * A).sin())
    plain, bent = (one.cutoffs() for one in fit(frame, RULE, "y + bent ~ [d ~ z]"))
    assert bent["bandwidth"][0] < 0.7 * plain["bandwidth"][0]
    np.testing.assert_allclose(bent["weight"], plain["weight"], rtol=1e-9)


def test_a_cutoff_that_was_not_enforced_gets_next_to_no_weight(people, decided, fit, effect):
    frame = decided(people(8000), (A >= 0.2) ^ (C > 1.3))
    found = fit(frame, RULE)
    enforced, ignored = found.cutoffs().iter_rows(named=True)
    assert abs(ignored["weight"]) < 0.1
    estimate, error = effect(found)
    assert abs(estimate - 1) < 3 * error < 6 * enforced["std_error"]


@pytest.fixture(scope="module")
def baseline(people, decided, fit, effect):
    frame = decided(people(1500), RULE, fuzzy=True)
    return frame, effect(fit(frame, RULE))


@settings(max_examples=5)
@given(seed=st.integers(0, 1000))
def test_the_order_of_the_rows_does_not_matter(baseline, fit, effect, seed):
    frame, expected = baseline
    shuffled = frame.sample(fraction=1, shuffle=True, seed=seed)
    assert effect(fit(shuffled, RULE)) == pytest.approx(expected, rel=1e-7)


@settings(max_examples=8)
@given(power=st.floats(-6, 9), shift=st.floats(-100, 100))
def test_the_units_of_an_input_do_not_matter(baseline, fit, effect, power, shift):
    (frame, expected), scale = baseline, 10**power
    rule = ((0.2 + shift) * scale <= A) & (B <= 0.6)
    found = fit(frame.with_columns((A + shift) * scale), rule)
    assert effect(found) == pytest.approx(expected, rel=1e-7)


@settings(max_examples=8)
@given(
    first=st.sampled_from([pl.lit(0.2) <= A, ~(A < 0.2), ~~(A >= 0.2), -A <= -0.2, 5 * A - 1 >= 0]),
    second=st.sampled_from([pl.lit(0.6) >= B, ~(B > 0.6), 0.6 - B >= 0]),
    joined=st.sampled_from([lambda p, q: q & p, lambda p, q: ~(~p | ~q), pl.all_horizontal]),
)
def test_the_way_that_a_rule_is_written_does_not_matter(
    baseline, fit, effect, first, second, joined
):
    frame, expected = baseline
    assert effect(fit(frame, joined(first, second))) == pytest.approx(expected, rel=1e-7)


@settings(max_examples=6)
@given(shift=st.floats(-1e5, 1e5), power=st.floats(-4, 4), sign=st.sampled_from([-1, 1]))
def test_the_estimate_follows_the_units_of_the_outcome(baseline, fit, effect, shift, power, sign):
    (frame, (estimate, error)), scale = baseline, 10**power
    found = fit(frame.with_columns((pl.col("y") + shift) * scale * sign), RULE)
    assert effect(found) == pytest.approx((estimate * scale * sign, error * scale), rel=1e-7)
