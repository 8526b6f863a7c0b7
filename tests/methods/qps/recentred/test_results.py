"""Trials, the test for sorting, the other methods, the summary and the refusals."""

import numpy as np
import polars as pl
import pytest
from linearmodels.iv import IV2SLS
from polars.testing import assert_frame_equal

import polarsqps as pq

A, B = pl.col("a"), pl.col("b")
RULE = (A >= 0) & (B <= 0.5)
GREEDY = pl.when(RULE).then(0.9).otherwise(0.1)


def effect(fit, term="d"):
    return fit.tidy().filter(term=term).select("estimate", "std_error").row(0)


def fit(frame, model=RULE, formula="y ~ [d ~ z]", arguments="", **options):
    context = {"model": model}
    return frame.qps.iv(f"{formula} | qps(model{arguments})", context=context, **options)


def decided(model, effects=1.0, rows=20_000, seed=0, **columns):
    rng = np.random.default_rng(seed)
    a, b, noise = rng.standard_normal((3, rows))
    frame = pl.DataFrame({"a": a, "b": b, **columns})
    frame = frame.with_columns(z=pl.Series(rng.random(rows)) < model).with_columns(d="z")
    return frame.with_columns(y=pl.col("d") * effects + A.sin() + B + noise / 2)


@pytest.mark.parametrize("model", [GREEDY, pl.when(A >= 0).then(0.9).otherwise(0.1)])
def test_the_headline_pools_the_trial_and_the_boundary(model):
    found = fit(decided(model), model)
    parts = found.parts()
    assert parts.columns == ["part", *found.tidy().columns, "nobs"]
    assert parts["part"].to_list() == ["trial", "boundary"]
    assert ((parts["estimate"] - 1).abs() < 3 * parts["std_error"]).all()
    precisions = parts["std_error"] ** -2
    estimate, error = effect(found)
    assert error == pytest.approx(precisions.sum() ** -0.5, rel=0.02)
    assert abs(estimate - precisions.dot(parts["estimate"]) / precisions.sum()) < error / 4
    assert "boundary  d" in found.summary()


def test_parts_that_disagree_warn():
    with pytest.warns(pq.DiagnosticWarning, match="The trial and the boundary disagree"):
        fit(decided(GREEDY, effects=3 * (A.abs() + (B - 0.5).abs())), GREEDY)


def test_a_smooth_probability_needs_no_draws():
    calls = []

    def chance(x):
        calls.append(len(x))
        return 1 / (1 + np.exp(-3 * x[:, 0] - x[:, 1]))

    frame = decided(1 / (1 + (-3 * A - B).exp()))
    found = fit(frame, pq.Function(chance, ["a", "b"]))
    assert sum(calls) < 2 * frame.height
    assert found.parts()["part"].to_list() == ["trial"]
    assert found.glance().select("draws", "delta", "manipulation_p_value").row(0) == (None,) * 3
    assert abs(effect(found)[0] - 1) < 3 * effect(found)[1] < 0.05


def test_a_trial_in_strata_is_2sls_with_their_dummies():
    strata = np.random.default_rng(1).choice(["north", "south"], 4000)
    model = pl.when(g="north").then(0.2).otherwise(0.6)
    frame = decided(model, rows=4000, g=strata).with_columns(p=model)
    y, z, p = (frame[name].cast(float).to_numpy() for name in "yzp")
    w, controls = np.sqrt(p * (1 - p)), np.column_stack([np.ones(4000), p])
    expected = IV2SLS(y, controls, z, (z - p) / w, weights=w).fit()
    estimate, error = effect(fit(frame, model))
    assert estimate == pytest.approx(expected.params.iloc[-1], rel=1e-9)
    assert error == pytest.approx(expected.std_errors.iloc[-1], rel=0.002)


def test_overrides_of_a_certain_model_are_not_taken_for_a_trial():
    frame = decided(RULE.cast(float))
    lucky = pl.col("y") - pl.col("d") - A.sin() - B > 0.6
    frame = frame.with_columns(y=pl.col("y") + (lucky & ~RULE), z=RULE | lucky, d=RULE | lucky)
    with pytest.warns(pq.DiagnosticWarning, match="The model disagrees with 'z'"):
        estimate, error = effect(fit(frame))
    assert abs(estimate - 1) < 3 * error


@pytest.mark.parametrize("rule", [A >= 0, RULE, A + B >= 0])
@pytest.mark.parametrize("lattice", [False, True])
def test_sorting_is_found_and_its_absence_is_not(rule, lattice):
    rng = np.random.default_rng(2)
    a, b, y = rng.standard_normal((3, 30_000))
    a = np.round(a * 20) / 20 if lattice else a
    honest = pl.DataFrame({"a": a, "b": b, "y": y}).with_columns(z=rule)
    raised = honest.with_columns(a=(A + 0.2).round(12)).with_columns(z=rule)
    moves = raised["z"] & ~honest["z"] & pl.Series(rng.random(30_000) < 0.3)
    if lattice:
        honest = honest.with_columns(A.round(12))
    gamed = pl.concat([honest.filter(~moves), raised.filter(moves)])
    assert fit(honest, rule, "y ~ z").manipulation()["p_value"].item() > 0.01
    with pytest.warns(pq.DiagnosticWarning, match="denser on the recommended side"):
        found = fit(gamed, rule, "y ~ z")
    assert found.manipulation()["statistic"].item() > 4
    assert found.manipulation()["p_value"].item() == found.glance()["manipulation_p_value"].item()


def test_the_population_is_that_along_the_boundary():
    means = fit(decided((rule := A + B >= 1).cast(float)), rule).population()
    assert means["weighted_mean"].to_list() == pytest.approx([0.5, 0.5], abs=0.1)
    assert means["weighted_mean"].sum() == pytest.approx(1, abs=0.03)


@pytest.mark.parametrize("model", [RULE, GREEDY, A >= 0])
@pytest.mark.parametrize("lazy", [False, True])
def test_balance_and_counterfactual_use_the_same_estimates(study, model, lazy):
    frame = study.with_columns(x=pl.when(pl.col("w") > 0.5).then("x"))
    source = frame.lazy() if lazy else frame
    options = {"context": {"model": model}, "cluster": "firm"}
    expected = frame.qps.iv("x + y ~ z | qps(model)", **options).tidy().filter(term="z")
    balance = source.qps.balance("x + y + g ~ z | qps(model)", **options)
    columns = ["estimate", "std_error"]
    assert_frame_equal(balance.tidy().head(2)[columns], expected[columns], rel_tol=1e-7)
    assert balance.glance()["df"].item() in (4, 5)
    assert "Joint test of balance: p" in balance.summary()
    gain = source.qps.counterfactual("y ~ z | qps(model)", A >= -0.05, effect="constant", **options)
    assert gain.glance()["effect"].item() == pytest.approx(expected["estimate"][1], rel=1e-7)


def test_missing_outcomes_that_follow_the_recommendation_warn():
    frame = decided(RULE.cast(float), coin=np.random.default_rng(1).random(20_000))
    frame = frame.with_columns(y=pl.when(RULE | (pl.col("coin") > 0.3)).then("y"))
    with pytest.warns(
        pq.DiagnosticWarning, match=r"missing (2[6-9]|3[0-4])\.\d percentage points less"
    ):
        fit(frame)


def test_the_summary_says_what_was_chosen(study):
    frame = study.with_columns(a=A * 1000)
    text = " ".join(fit(frame, estimator="recentred").summary().split())
    assert "recentred 2SLS, instrumented by z, corrected for bias" in text
    assert "delta 0.761, chosen from the data; 48 draws at each radius" in text
    assert "Window around a typical row: a ±7" in text
    assert "; b ±0.7" in text
    assert "Sorting test for a jump in the density of rows at the boundary: p = 0." in text
    assert "ignores" not in text


def test_a_given_delta_says_that_it_ignores_bias(study):
    given = fit(study, arguments=", delta=0.3")
    assert "the interval ignores a bias that grows with delta; leave out delta" in given.summary()
    for method in (given.parts, given.manipulation):
        with pytest.raises(pq.EstimationError, match="Leave delta out"):
            method()


@pytest.mark.parametrize(
    ("estimator", "heading"), [(None, "On margins"), ("recentred", "Recentred")]
)
def test_compare_sets_the_papers_estimator_beside_it(study, estimator, heading):
    fits = fit(study, compare=True, estimator=estimator)
    assert fits.glance()["comparison"].to_list()[-2:] == ["Narita-Yata, delta 0.1", None]
    assert effect(fits[-2]) == effect(fit(study, arguments=", delta=0.1"))
    assert effect(fits[-1]) == effect(fit(study, estimator=estimator))
    assert "Narita-Yata, delta 0.1" in fits.summary()
    assert heading in fits.to_latex()
    assert len(fits.plot().get_legend().texts) == 3


@pytest.mark.parametrize(
    ("model", "estimator"), [(RULE, None), (RULE, "recentred"), (A >= 0, None)]
)
def test_the_plot_shows_the_ladder_and_marks_the_fit(study, model, estimator):
    found = fit(study, model, estimator=estimator)
    tried, chosen = (container.lines[0] for container in found.plot().containers)
    assert len(tried.get_xdata()) >= 3
    assert list(chosen.get_xdata()) == [found.glance()["delta"].item()]
    assert list(chosen.get_ydata()) == pytest.approx([effect(found)[0]])
    for kind in ("score", "outcome", "first_stage"):
        assert found.plot(kind).get_xlabel() == "quasi propensity score"
    assert "First stage" in found.to_html()


@pytest.mark.parametrize(
    ("model", "message"),
    [
        ((A > 9) & (B > 0), "never changes its answer"),
        (A > 9, "never changes its answer"),
        ((A > 2.2) & (B > 1.5), "Too few rows lie near the boundary"),
        (A > 3.2, "Too few rows lie near the boundary"),
        (pl.col("few") >= 2, r"'few' is held fixed \(5 whole-number values\).*jump from a slope"),
        (pl.col("few") / 7 + 0 * A >= 0.3, "'few' is held fixed"),
        (pl.col("debt") > 0, "'debt' has an atom at 0"),
    ],
)
def test_a_design_that_cannot_answer_says_why(study, model, message):
    frame = study.with_columns(few=pl.col("firm") % 5, debt=A.clip(0))
    with pytest.raises(pq.EstimationError, match=message):
        fit(frame.with_columns(z=model), model, "y ~ z")


def test_few_rows_warn(study):
    with pytest.warns(pq.DiagnosticWarning, match="Too few rows decide the estimate"):
        fit(study.head(70), formula="y ~ z")


@pytest.mark.parametrize(
    ("call", "message"),
    [
        ({"cov": "unadjusted"}, 'cannot take cov="unadjusted"'),
        ({"saturate": True}, "cannot take saturate=True"),
        ({"arguments": ", draws='exact'"}, 'cannot take draws="exact"'),
        ({"formula": "y ~ I(qps**2) + z"}, "a term that uses 'qps'"),
        ({"formula": "y ~ dose"}, "recommendation as a column with two values"),
        ({"estimator": "narita_yata"}, "needs a delta"),
        ({"estimator": "recentered"}, "estimator"),
        ({"estimator": "recentred", "arguments": ", delta=100"}, "far too wide"),
    ],
)
def test_arguments_that_it_cannot_take(study, call, message):
    with pytest.raises(pq.QPSError, match=message):
        fit(study, **call)


def test_a_column_of_scores_cannot_be_recentred(study):
    with pytest.raises(pq.ArgumentError, match="needs the model itself"):
        study.qps.iv("y ~ z | p", estimator="recentred")


def test_an_outcome_with_no_values_has_its_problem_and_spoils_no_other(study):
    frame = study.with_columns(y2=pl.lit(None, pl.Float64))
    with pytest.warns(pq.QPSWarning, match="have a missing value, in 'y2'"):
        fits = fit(frame, formula="y + y2 ~ [d ~ z]")
    assert fits.glance()["problem"].is_null().to_list() == [True, False]
    assert "y2" in fits.summary()


@pytest.mark.parametrize("rule", [A >= 0, RULE])
def test_a_boundary_in_an_empty_stretch_warns(rule):
    frame = decided(rule.cast(float)).filter(A.abs() > 0.4)
    with pytest.warns(pq.DiagnosticWarning, match="extrapolates across that gap"):
        fit(frame, rule)
    elsewhere = decided(rule.cast(float)).filter((A - 1.5).abs() > 0.4)
    assert "extrapolates" not in fit(elsewhere, rule).summary()


def test_a_slope_in_the_running_variable_is_explained(study):
    with pytest.raises(pq.EstimationError, match="already fits a curve in 'a' on each side"):
        fit(study.with_columns(z=A >= 0), A >= 0, "y ~ a * z")
