"""The gain where the current algorithm has a boundary, near which the effect varies."""

import duckdb
import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal
from sklearn.linear_model import LogisticRegression

import polarsqps as pq

pytestmark = pytest.mark.filterwarnings("error::polarsqps.DiagnosticWarning")

A, B, C, Z = pl.col("a"), pl.col("b"), pl.col("c"), pl.col("z")
CORNER = (A >= 0) & (B <= 0.5)


def decided(old, effect, rows=12_000, noise=0.2):
    rng = np.random.default_rng(0)
    frame = pl.DataFrame(rng.standard_normal((3, rows)).T, ["a", "b", "c"], orient="row")
    frame = frame.with_columns(z=old.cast(float) > rng.random(rows))
    return frame.with_columns(
        y=A + B / 2 + Z * effect + noise * rng.standard_normal(rows),
        w=pl.lit(pl.Series(rng.integers(1, 4, size=rows))) * (1 + 2 * (C > 0)),
        site=rng.integers(80, size=rows),
    )


def value(frame, old, new, formula="y ~ z | qps(old)", **options):
    return frame.qps.counterfactual(formula, new, context={"old": old}, **options)


def gain(result):
    return result.tidy().filter(term="gain").select("estimate", "std_error").row(0)


def assert_finds(result, frame, row_gains, weights=1):
    """The interval must hold the truth, and be short enough to tell it from zero."""
    truth = frame.select((row_gains * weights).mean() / (0 * A + weights).mean()).item()
    estimate, error = gain(result)
    assert abs(estimate - truth) < 3 * error < abs(truth)


@pytest.mark.parametrize(
    ("old", "new", "effect"),
    [
        (A >= 0, A >= -0.4, 0.5 + 6 * A),
        (A >= 0, A >= 0.4, 0.5 - 6 * A),
        (A >= 0, A >= -0.2, 2 + 6 * A**3),
        (A <= 0, A <= 0.4, 0.5 - 6 * A),
        (CORNER, (A >= -0.2) & (B <= 0.25), 1 - 2 * A),
        (A + B >= 0, A + B + 0.3 * C >= 0, C),
        (0.5 * (A >= 0), A >= -0.3, 2 * B**2 + 3 * A),
    ],
    ids=["lower", "higher", "cubic", "reversed", "two cutoffs", "tilted", "trial above a cutoff"],
)
def test_a_moved_boundary_has_the_effect_of_the_rows_that_it_moves(old, new, effect):
    frame = decided(old, effect)
    assert_finds(value(frame, old, new), frame, effect * (new.cast(float) - old.cast(float)))


def test_a_lower_cutoff_can_lose_though_the_effect_at_the_old_one_is_positive():
    frame = decided(A >= 0, 0.5 + 6 * A)
    result = value(frame, A >= 0, A >= -0.4)
    assert result.glance()["extrapolated", "unsupported", "effective_rows"].row(0) == (1, 0, None)
    assert "fitted near the boundary" in str(result)
    with pytest.warns(pq.DiagnosticWarning, match="The data reject a constant effect"):
        constant = value(frame, A >= 0, A >= -0.4, effect="constant")
    assert gain(result)[0] < 0 < gain(constant)[0]


@pytest.mark.parametrize("formula", ["y ~ z | qps(old)", "y ~ z | qps(old, 0.5)", "y ~ z | p"])
def test_an_effect_that_is_constant_is_not_rejected(formula):
    frame = decided(A >= 0, 1).qps.simulate(A >= 0, 0.5, name="p")
    result = value(frame, A >= 0, A >= -0.2, formula, effect="constant")
    assert_finds(result, frame, A.is_between(-0.2, 0))


@pytest.mark.parametrize("formula", ["y ~ z | qps(old, 0.5)", "y ~ z | p"])
def test_a_simulated_score_has_a_constant_effect_unless_told_otherwise(formula):
    old, new = A + B >= 0, A + B + 0.2 * C >= 0
    frame = decided(old, C).qps.simulate(old, 0.5, name="p")
    with pytest.warns(pq.DiagnosticWarning, match="The data reject a constant effect"):
        assert value(frame, old, new, formula).glance()["method"].item() == "constant"
    with pytest.warns(pq.DiagnosticWarning, match="beyond the window"):
        varying = value(frame, old, A + B + 0.4 * C >= 0, formula, effect="varying")
    assert 0 < varying.glance()["unsupported"].item() < 0.5
    assert_finds(value(frame, old, new, formula, effect="varying"), frame, C * (1 * new - old))


def test_changes_beyond_the_window_are_left_out():
    frame = decided(A >= 0, 1)
    near, far = A >= -0.2, A < -2.5
    with pytest.warns(pq.DiagnosticWarning, match="so the gain leaves them out"):
        result = value(frame, A >= 0, near | far)
    assert gain(result) == pytest.approx(gain(value(frame, A >= 0, near)))
    share = frame.select(far.sum() / (far | A.is_between(-0.2, 0)).sum()).item()
    assert result.glance()["unsupported"].item() == pytest.approx(share)
    with pytest.warns(pq.DiagnosticWarning, match="100% .* so there is no estimate"):
        assert gain(value(frame, A >= 0, (A >= 0) | far)) == (None, None)


def test_the_interval_grows_faster_than_the_share_that_is_moved():
    frame = decided(A >= 0, 0)
    results = [value(frame, A >= 0, cutoff <= A) for cutoff in (-0.3, -0.9)]
    near, far = (gain(one)[1] / one.glance()["changed"].item() for one in results)
    assert far > 1.5 * near


def test_a_trial_and_a_boundary_each_speak_for_their_own_rows():
    old = 0.5 * (A >= 0)
    frame = decided(old, 1)
    result = value(frame, old, A >= -0.3)
    moved, drawn = frame.select(moved=A.is_between(-0.3, 0).sum(), drawn=old.sum()).row(0)
    assert result.glance()["extrapolated"].item() == pytest.approx(moved / (moved + drawn))
    assert "in the trial, and fitted near the boundary" in str(result)


def test_an_epsilon_greedy_bandit_needs_no_extrapolation():
    old = pl.when(A + B >= 0).then(0.9).otherwise(0.1)
    frame = decided(old, A - B)
    result = value(frame, old, A >= B)
    assert_finds(result, frame, (A - B) * ((A >= B) - old))
    assert result.glance()["extrapolated"].item() == 0


def test_in_balls_the_effect_varies_along_the_boundary():
    old, new = A + B >= 0, A + 0.7 * B >= 0
    hidden = pq.Function(lambda x: x[:, 0] + x[:, 1] >= 0, ["a", "b"])
    frame = decided(old, A - B, rows=6000)
    assert_finds(value(frame, hidden, new), frame, (A - B) * (1 * new - old))


def test_a_retrained_classifier():
    inputs = decided(A >= 0, 0).with_columns(label=A + B + pl.col("w") % 3 > 1)
    old = LogisticRegression().fit(inputs["a", "b"], inputs["label"])
    labels = inputs.select(A + B + C / 4 + pl.col("w") % 3 > 1).to_series()
    new = LogisticRegression().fit(inputs["a", "b", "c"], labels)
    before = pl.lit(pl.Series(old.predict(inputs["a", "b"])))
    after = pl.lit(pl.Series(new.predict(inputs["a", "b", "c"])))
    frame = decided(before, C)
    assert_finds(value(frame, old, new), frame, C * (1 * after - before))


def test_cost_weights_controls_and_clusters():
    frame, moved = decided(A >= 0, 1 + 2 * C), A.is_between(-0.3, 0)
    options = {"weights": "w", "controls": "c", "cluster": "site"}
    free, costly = (value(frame, A >= 0, A >= -0.3, cost=cost, **options) for cost in (0, 0.5))
    assert_finds(free, frame, (1 + 2 * C) * moved, pl.col("w"))
    share = free.glance()["changed"].item()
    assert share == pytest.approx(frame.select(moved.dot("w") / pl.sum("w")).item())
    assert gain(costly)[0] == pytest.approx(gain(free)[0] - 0.5 * share)
    assert free.glance()["effect"].item() == pytest.approx(gain(free)[0] / share)


def test_weights_act_as_repeated_rows():
    frame, formula = decided(A >= 0, 1 + A, rows=3000), "y ~ z | qps(old, 0.8)"
    options = {"estimator": "margins", "effect": "varying"}
    repeated = frame[np.repeat(np.arange(frame.height), frame["w"])]
    estimate, error = gain(value(frame, A >= 0, A >= -0.3, formula, weights="w", **options))
    expected, _ = gain(value(repeated, A >= 0, A >= -0.3, formula, **options))
    assert estimate == pytest.approx(expected, abs=0.1 * error)


def test_a_new_algorithm_may_amend_the_logged_decision():
    frame = decided(A >= 0, 1 + A)
    amended, written_out = (value(frame, A >= 0, new) for new in (Z & (A > 0.2), A > 0.2))
    assert_frame_equal(amended.tidy(), written_out.tidy())


@pytest.mark.parametrize("column", ["y", "a", "c", "z"])
def test_rows_with_a_missing_value_are_counted(column):
    frame = decided(A >= 0, 1).with_columns(pl.when(pl.int_range(pl.len()) >= 300).then(column))
    result = value(frame, A >= 0, A + 0 * C >= -0.2)
    assert result.glance()["n_missing"].item() == 300
    assert_finds(result, frame.drop_nulls(), A.is_between(-0.2, 0))


def test_the_gain_ignores_a_shift_and_is_zero_for_no_change():
    frame = decided(CORNER, 1 + A).with_columns(shifted=pl.col("y") + 1000)
    gains = value(frame, CORNER, CORNER & (A > 0.2), "y + shifted ~ z | qps(old)").tidy()[1::2]
    np.testing.assert_allclose(*gains["estimate", "std_error"].to_numpy(), rtol=1e-6)
    assert gain(value(frame, CORNER, CORNER)) == (0, 0)


def test_lazy_frames_give_the_same_answer(tmp_path):
    frame = decided(CORNER, 1 + A, rows=4000)
    for k, piece in enumerate(frame.iter_slices(1500)):
        piece.write_parquet(tmp_path / f"{k}.parquet")
    files = str(tmp_path / "*.parquet")
    old, new = pq.sql("a >= 0 AND b <= 0.5"), CORNER & (A > 0.2)
    options = {"context": {"old": old}, "cluster": "site", "controls": "c"}
    expected = frame.qps.counterfactual("y ~ z | qps(old)", new, **options)
    with duckdb.connect() as connection:
        for source in (
            pl.scan_parquet(files).qps,
            connection.read_parquet(files).pl(lazy=True).qps,
        ):
            found = source.counterfactual("y ~ z | qps(old)", new, **options)
            assert_frame_equal(found.tidy(), expected.tidy(), rel_tol=1e-7)
