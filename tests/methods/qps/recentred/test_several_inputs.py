"""The ladder of balls among normal scores, and the regression on its instrument."""

import numpy as np
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from lightgbm import LGBMClassifier
from polars.testing import assert_frame_equal
from scipy.stats import norm
from sklearn.ensemble import RandomForestRegressor
from sklearn.linear_model import LogisticRegression
from xgboost import XGBClassifier

import polarsqps as pq
from polarsqps._utils.progress import Progress
from polarsqps.methods.qps.estimators.balls.windows import least_noisy_combination
from polarsqps.methods.qps.estimators.setup import set_up
from polarsqps.methods.qps.settings import read_settings
from polarsqps.methods.qps.specify import specify
from polarsqps.sources.polars import PolarsTable

A, B = pl.col("a"), pl.col("b")
RULE = (A >= 0) & (B <= 0.5)


def effect(fit, term="d"):
    return fit.tidy().filter(term=term).select("estimate", "std_error").row(0)


def fit(frame, formula="y ~ [d ~ z]", model=RULE, arguments="", **options):
    context = {"model": model}
    options = {"estimator": "recentred", **options}
    return frame.qps.iv(f"{formula} | qps(model{arguments})", context=context, **options)


def test_gaps_are_unbiased_for_their_closed_form():
    """Beside a straight boundary, the score is the share of a disc that a chord cuts off."""
    rng = np.random.default_rng(0)
    frame = pl.DataFrame(rng.standard_normal((40_000, 2)), ["a", "b"]).with_columns(y=0, z=0)
    table, options = PolarsTable(frame), read_settings(cluster=None, level=0.95)
    scope = {"model": (A >= 0) & (B > -9)}
    spec, plan = specify(table, "y ~ z | qps(model, draws=3)", scope, options)
    scorer = set_up(table, spec, plan, options).scorer
    scores = scorer.scores(frame, np.arange(frame.height), Progress(0, show=False))
    a = frame["a"].to_numpy()
    distance = np.abs(norm.ppf(frame["a"].rank() / 40_001) - norm.ppf(np.mean(a < 0)))
    for rung, name in enumerate(scorer.score_sets):
        t = np.minimum(distance / (2 * 2 * 40_000**-0.2 * 2 ** (-rung / 2)), 1)
        errors = np.abs(scores[name]) - (np.arccos(t) - t * np.sqrt(1 - t * t)) / np.pi
        assert abs(errors.mean()) < 3.5 * errors.std() / 200


@given(st.integers(0, 1000), st.sampled_from([1, 2]), st.floats(0.05, 3))
def test_the_combination_meets_its_conditions_with_the_least_noise(seed, order, top):
    rng, radii = np.random.default_rng(seed), top * 2 ** (-np.arange(5) / 2)
    gaps = rng.standard_normal((5, 40))
    found = least_noisy_combination(gaps @ gaps.T, radii, order, rows=10**9)
    conditions = radii ** np.arange(1, order + 2)[:, None]
    np.testing.assert_allclose(conditions @ found, np.eye(order + 1)[0], atol=1e-8)
    other = found + np.linalg.svd(conditions)[2][-1] * np.linalg.norm(found) * 0.2
    assert np.sum((found @ gaps) ** 2) < np.sum((other @ gaps) ** 2)


def test_intervals_cover_where_a_fixed_delta_does_not():
    calls = [("", "recentred"), ("", "margins"), (", delta=0.1, draws=200", None)]
    covered = np.zeros(3)
    for seed in range(30):
        rng = np.random.default_rng(seed)
        a, b = rng.lognormal(0, 1.3, (2, 3000))
        rule = (A >= 0.5) & (B >= 0.7)
        frame = pl.DataFrame({"a": a, "b": b}).with_columns(z=rule, d=rule)
        frame = frame.with_columns(y=pl.col("d") + 2 * np.log(a * b) + rng.normal(0, 0.5, 3000))
        for k, (arguments, estimator) in enumerate(calls):
            estimate, error = effect(
                fit(frame, model=rule, arguments=arguments, estimator=estimator)
            )
            covered[k] += abs(estimate - 1) < 1.96 * error
    assert covered[:2].min() >= 25
    assert covered[2] <= 15


@settings(max_examples=8)
@given(st.floats(0.01, 100), st.floats(-1e3, 1e3))
def test_the_estimate_follows_the_outcomes_units(study, factor, shift):
    estimate, error = effect(fit(study))
    rescaled = fit(study.with_columns(y=pl.col("y") * factor + shift))
    assert effect(rescaled) == pytest.approx((estimate * factor, error * factor), rel=1e-6)


def test_the_inputs_units_do_not_matter(study):
    moved = study.with_columns(a=A * 1024, b=B / 64)
    rule = (A >= 0) & (B <= 0.5 / 64)
    assert effect(fit(moved, model=rule)) == pytest.approx(effect(fit(study)), rel=1e-8)


def test_with_an_id_the_order_of_the_rows_does_not_matter(study):
    frame = study.with_row_index("id")
    first, second = (fit(one, arguments=", id='id'") for one in (frame, frame.reverse()))
    assert effect(first) == pytest.approx(effect(second), rel=1e-9)


@pytest.mark.parametrize("options", [{}, {"weights": "w"}, {"cluster": ["firm", "year"]}])
def test_linearmodels_result_is_the_fit(study, options):
    found = fit(study, "y ~ x + C(g) + [d ~ z]", **options)
    tidy, theirs = found.tidy(), found.linearmodels
    assert found.glance()["engine"].item() == "linearmodels"
    assert tidy["term"].to_list() == list(theirs.params.index)
    np.testing.assert_allclose(theirs.params, tidy["estimate"], rtol=1e-8)
    np.testing.assert_allclose(theirs.conf_int()["lower"], tidy["conf_low"], rtol=1e-8)
    assert "IV-2SLS" in str(theirs.summary)


def test_the_errors_are_a_little_above_those_that_ignore_leverage(study):
    found = fit(study, "y ~ x + [d ~ z]", cluster="firm")
    model = found.linearmodels.model
    plain = model.fit(cov_type="clustered", clusters=found._record.design.clusters).std_errors["d"]
    assert plain < effect(found)[1] < 1.05 * plain


@pytest.mark.parametrize("estimator", ["recentred", "margins"])
def test_absorbing_is_dummies(study, estimator):
    absorbed = fit(study, "y ~ x + [d ~ z]", absorb="firm", weights="w", estimator=estimator)
    dummies = fit(study, "y ~ x + C(firm) + [d ~ z]", weights="w", estimator=estimator)
    assert effect(absorbed)[0] == pytest.approx(effect(dummies)[0], rel=1e-8)
    assert effect(absorbed)[1] == pytest.approx(effect(dummies)[1], rel=0.05)


def test_interactions_give_each_groups_effect(study):
    frame = study.with_columns(
        y=A + pl.col("z") * (1 + 2 * pl.col("x")) + 3 * (pl.col("g") == "west")
    )
    found = fit(frame, "y ~ a + g + x + z + z:x")
    assert [effect(found, term)[0] for term in ("z", "z:x")] == pytest.approx([1, 2], abs=1e-8)
    assert found.first_stage is None
    frame = study.with_columns(y=A + pl.col("d") * (1 + (pl.col("g") == "west")))
    found = fit(frame, "y ~ a + g + [d:g ~ z:g]")
    assert found.tidy()["estimate"].tail(3).to_list() == pytest.approx([1, 1, 2], abs=1e-8)


def test_the_effect_is_the_reduced_form_over_the_first_stage(study):
    found, reduced = fit(study), fit(study, "y ~ z")
    stage = effect(found.first_stage, "z")
    assert stage == pytest.approx(effect(fit(study, "d ~ z"), "z"), rel=1e-8)
    assert effect(found)[0] == pytest.approx(effect(reduced, "z")[0] / stage[0], rel=1e-8)


def test_the_anderson_rubin_set_ends_where_the_test_just_rejects(study):
    ((low, high),) = fit(study).anderson_rubin().intervals
    for end in (low, high):
        null = fit(study.with_columns(y=pl.col("y") - end * pl.col("d")), "y ~ z")
        assert null.tidy()["p_value"][-1] == pytest.approx(0.05, abs=1e-8)


def test_several_outcomes_and_deltas_are_their_own_calls(study):
    frame = study.with_columns(y2=pl.when(pl.col("w") > 0.5).then("y2"))
    both = fit(frame, "y + y2 ~ [d ~ z]")
    assert_frame_equal(
        both.tidy(), pl.concat([fit(frame, f"{y} ~ [d ~ z]").tidy() for y in ("y", "y2")])
    )
    sweep = fit(frame, arguments=", delta=[0.4, 0.8]", estimator="recentred")
    alone = fit(frame, arguments=", delta=0.8", estimator="recentred")
    assert sweep.glance()["delta"].to_list() == [0.4, 0.8]
    assert_frame_equal(sweep[1].tidy(), alone.tidy())


def test_every_row_is_counted(study):
    frame = study.with_columns(
        y=pl.when(pl.col("w") > 0.5).then("y"),
        a=pl.when(pl.col("w") < 2.9).then("a"),
        w=pl.when(pl.col("firm") > 2).then("w").otherwise(0),
    )
    row = fit(frame, weights="w").glance().row(0, named=True)
    counts = [
        row[name] for name in ("nobs", "n_score_0", "n_score_1", "n_missing", "n_zero_weight")
    ]
    assert min(counts) > 0
    assert sum(counts) == row["n_total"] == frame.height
    assert row["n_recommended"] + row["n_not_recommended"] == row["nobs"]


def test_an_outcome_that_bends_sharply_at_the_boundary_narrows_the_window():
    rng = np.random.default_rng(0)
    a, b, noise = rng.standard_normal((3, 40_000))
    frame = pl.DataFrame({"a": a, "b": b}).with_columns(z=RULE, d=RULE)
    frame = frame.with_columns(y=noise, bent=3 * np.sin(7 * a) + 3 * np.sin(7 * b - 3.5) + noise)
    flat, bent = fit(frame, "y + bent ~ [d ~ z]")
    assert bent.glance()["delta"].item() < flat.glance()["delta"].item()
    assert abs(effect(bent)[0]) < 3 * effect(bent)[1]


@pytest.fixture(scope="module")
def awkward():
    """A long tail, a lattice, a mass at zero and missing values."""
    rng = np.random.default_rng(1)
    x = rng.standard_normal((5000, 4))
    columns = {
        "tail": np.exp(2 * x[:, 0]).astype(np.float32),
        "lattice": np.round(40 + 12 * x[:, 1]).astype(int),
        "zeros": x[:, 2].clip(0),
        "gaps": np.where(rng.random(5000) < 0.1, np.nan, x[:, 3]),
    }
    return pl.DataFrame(columns, nan_to_null=True), x.sum(axis=1) + rng.standard_normal(5000)


@pytest.mark.parametrize(
    ("make", "path"),
    [
        (lambda x, y: LGBMClassifier(n_estimators=15, verbose=-1).fit(x, y > 0), "compiled trees"),
        (lambda x, y: XGBClassifier(n_estimators=10).fit(x, y > 0), "compiled trees"),
        (
            lambda x, y: pq.Policy(
                pl.col("s") * 30 >= pl.col("lattice") - 40,
                {"s": RandomForestRegressor(4, max_depth=6, random_state=0).fit(x, y)},
            ),
            "compiled trees",
        ),
        (
            lambda x, y: LGBMClassifier(n_estimators=9, zero_as_missing=True, verbose=-1).fit(
                x, y > 0
            ),
            "own predict",
        ),
        (
            lambda x, y: LogisticRegression(max_iter=999).fit(x[["lattice", "zeros"]], y > 0),
            "linear screening",
        ),
        (
            lambda x, y: pq.sql("tail >= 1 AND (lattice > 40 OR coalesce(gaps, 0) > zeros)"),
            "screening",
        ),
    ],
)
def test_shortcuts_stay_in_use_and_change_nothing(awkward, make, path):
    inputs, index = awkward
    model = make(inputs.to_pandas(), index)
    still = inputs.qps.simulate(model, 1e-12, draws=1)["qps"] > 0.5
    frame = inputs.with_columns(z=still, y=still + pl.Series(index))
    quick, plain = (fit(frame, "y ~ z", model, f", shortcuts={on}") for on in (True, False))
    assert path in " ".join(quick.summary().split())
    assert_frame_equal(quick.tidy(), plain.tidy(), check_exact=True)


def test_a_black_box_is_called_at_most_300_times_a_row_and_only_at_possible_values(awkward):
    inputs, index = awkward
    seen = []

    def decide(x):
        seen.append(x.copy())
        return np.sin(np.log(x[:, 0])) + np.sin(x[:, 1] / 4) + x[:, 2] > 0.3

    model = pq.Function(decide, inputs.columns)
    frame = inputs.with_columns(z=decide(inputs.to_numpy()), y=index)
    fit(frame, "y ~ z", model, estimator=None)
    points = np.vstack(seen[1:])
    assert len(points) <= 300 * frame.height
    assert np.mean(points[:, 1] != np.rint(points[:, 1])) < 0.01  # only the probes leave it
    assert points[:, 0].min() > 0
    assert points[:, 2].min() == 0


def test_a_coarse_input_is_held_fixed_with_a_warning():
    rng = np.random.default_rng(2)
    a, b, c = *rng.standard_normal((2, 20_000)), rng.integers(12, size=20_000)
    rule = RULE & (pl.col("c") >= 3)
    frame = pl.DataFrame({"a": a, "b": b, "c": c}).with_columns(z=rule, d=rule)
    frame = frame.with_columns(y=pl.col("d") + a + 5 * (c % 2) + rng.standard_normal(20_000))
    with pytest.warns(pq.DiagnosticWarning, match="'c' has too few values to tell a jump"):
        found = fit(frame, model=rule)
    assert found.glance()["fixed"].item().to_list() == ["c"]
    assert abs(effect(found)[0] - 1) < 3 * effect(found)[1] < 0.4
