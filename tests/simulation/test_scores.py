"""Scores against closed forms, and the things that must not change them."""

from unittest import mock

import numpy as np
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from polars.testing import assert_frame_equal
from scipy import special, stats

import polarsqps as pq

a, b, x = pl.col("a"), pl.col("b"), pl.col("x")


def scores(frame, model, delta, **options):
    return frame.qps.simulate(model, delta, **options)["qps"].to_numpy()


def assert_binomial(simulated, exact, draws):
    """Each score is a plausible binomial mean, and together they have the binomial's spread."""
    ones = np.round(simulated * draws)
    tails = np.minimum(stats.binom.cdf(ones, draws, exact), stats.binom.sf(ones - 1, draws, exact))
    assert tails.min() > 1e-4 / len(exact)
    inner = (exact > 0.05) & (exact < 0.95)
    errors = (simulated - exact)[inner] / np.sqrt((exact * (1 - exact))[inner] / draws)
    assert abs(errors.mean()) < 4 / np.sqrt(len(errors))
    assert abs(errors.var() - 1) < 4 * np.sqrt(2 / len(errors))


def test_one_input_gives_the_clipped_line_of_footnote_23():
    values = np.random.default_rng(1).normal(3, 2, 5000)
    exact = np.clip(0.5 + (values - 3.5) / (2 * 0.3 * values.std()), 0, 1)
    assert_binomial(scores(pl.DataFrame({"x": values}), x >= 3.5, 0.3), exact, 1000)


@pytest.mark.parametrize("p", [2, 3, 10, 100])
def test_a_half_space_gives_the_incomplete_beta_function(p):
    rng = np.random.default_rng(p)
    values, slopes = rng.standard_normal((1500, p)) * rng.uniform(0.1, 9, p), rng.normal(size=p)
    frame = pl.DataFrame(values, schema=[f"x{k}" for k in range(p)], orient="row")
    model = (
        sum(float(slope) * pl.col(name) for slope, name in zip(slopes, frame.columns, strict=True))
        >= 0
    )
    distance = values @ slopes / (2.0 * np.linalg.norm(slopes * values.std(axis=0)))
    exact = special.betainc((p + 1) / 2, (p + 1) / 2, np.clip((1 + distance) / 2, 0, 1))
    assert_binomial(scores(frame, model, 2.0, draws=400), exact, 400)


def test_a_smooth_boundary_gives_a_half_and_a_corner_a_quarter():
    frame = pl.DataFrame({"a": [0.0, 0.6, 5.5], "b": [0.0, 0.8, -3.5]})
    assert scores(frame, (a > 0) & (b > 0), 0.01, draws=10**6)[0] == pytest.approx(0.25, abs=0.002)
    assert scores(frame, a**2 + b**2 < 1, 1e-4, draws=10**6)[1] == pytest.approx(0.5, abs=0.002)


def test_a_ball_smaller_than_single_precision_still_moves():
    times = 1.7e9 + np.linspace(-1, 1, 2001)
    exact = np.clip(0.5 + (times - 1.7e9) / (2 * 0.5 * times.std()), 0, 1)
    assert_binomial(scores(pl.DataFrame({"x": times}), x >= 1.7e9, 0.5), exact, 1000)


@pytest.mark.parametrize("draws", [1, 3, 49, 1000, 20_001])
@pytest.mark.parametrize("shortcuts", [True, False])
def test_equal_answers_average_to_themselves_exactly(draws, shortcuts):
    frame = pl.DataFrame({"x": [-9.5, 0.5, 9.5]})
    model = pl.when(x < -5).then(0.1).when(x < 5).then(0.3).otherwise(1.0)
    assert scores(frame, model, 0.01, draws=draws, shortcuts=shortcuts).tolist() == [0.1, 0.3, 1]


def test_the_frame_is_kept_and_a_list_of_deltas_equals_single_calls(study, rule):
    result = study.qps.simulate(rule, [0.05, 0.1, 1])
    assert result.columns == [*study.columns, "qps_0.05", "qps_0.1", "qps_1"]
    assert_frame_equal(result.select(study.columns), study)
    for delta in (0.05, 0.1, 1):
        np.testing.assert_array_equal(result[f"qps_{delta}"], scores(study, rule, delta))


@given(
    batch=st.integers(1, 60_000),
    block=st.integers(7, 400),
    threads=st.integers(1, 5),
    shortcuts=st.booleans(),
    draws=st.sampled_from([1, 33, 1000, 9000]),
    probability=st.booleans(),
)
def test_batches_threads_and_shortcuts_change_no_score(
    study, rule, batch, block, threads, shortcuts, draws, probability
):
    frame = study.head(120)
    model = pl.when(rule).then(1 / (1 + (-x).exp())).otherwise(0.0) if probability else rule
    expected = scores(frame, model, 0.4, draws=draws)
    with (
        mock.patch("polarsqps.simulation.protocol.BATCH_VALUES", batch),
        mock.patch("polarsqps.simulation.simulator.BLOCK_ROWS", block),
        mock.patch("polarsqps._utils.threads.thread_count", return_value=threads),
    ):
        actual = scores(frame, model, 0.4, draws=draws, shortcuts=shortcuts)
    np.testing.assert_array_equal(actual, expected)


@given(unit=st.floats(1e-6, 1e6), origin=st.floats(-1e5, 1e5))
def test_units_and_origin_change_no_score_beyond_rounding(study, rule, unit, origin):
    frame = study.head(500)
    moved = frame.with_columns(a=(a + origin) * unit)
    actual = scores(moved, (a >= origin * unit) & (b <= 0.5), 0.3)
    assert np.abs(actual - scores(frame, rule, 0.3)).sum() <= 1.001 / 1000  # one draw in all


def test_the_seed_changes_the_draws(study, rule):
    assert (scores(study, rule, 0.5, seed=1) != study["p"].to_numpy()).mean() > 0.2


def test_chunks_and_the_order_of_columns_change_nothing():
    frame = pl.DataFrame(np.random.default_rng(0).normal(5, 3, (150_000, 2)), schema=["a", "b"])
    chunked = pl.concat(frame.select("b", "a").iter_slices(7001), rechunk=False)
    model = (a / 40 + b / 50).clip(0, 1)
    np.testing.assert_array_equal(*(scores(f, model, 0.3, draws=4) for f in (frame, chunked)))


@pytest.mark.parametrize("dtype", [pl.Int16, pl.UInt32, pl.Float32, pl.Decimal(20, 2)])
def test_the_storage_type_changes_nothing(dtype):
    rng = np.random.default_rng(0)
    frame = pl.DataFrame({"x": rng.integers(90, size=500), "kids": rng.integers(10, size=500)})
    model = x * 1000 - pl.col("kids") * 5000 >= 20_000
    expected = scores(frame.cast(pl.Float64), model, 0.2)
    np.testing.assert_array_equal(scores(frame.cast(dtype), model, 0.2), expected)
    assert 0 < expected.mean() < 1


@pytest.mark.parametrize("dtype", [pl.Int32, pl.Float64, pl.Decimal(30, 0), pl.String])
def test_an_id_frees_the_draws_from_the_order_of_rows(study, rule, dtype):
    frame = study.with_row_index("key").with_columns(pl.col("key").cast(dtype))
    options = {"id": "key", "scale": {"a": 1, "b": 1}}
    expected = scores(frame, rule, 0.5, **options)
    np.testing.assert_array_equal(scores(frame.reverse(), rule, 0.5, **options)[::-1], expected)
    by_position = scores(frame, rule, 0.5, scale=options["scale"])
    assert (expected == by_position).all() == (dtype != pl.String)


def test_repeated_ids_warn_and_missing_ids_are_refused(study, rule):
    with pytest.warns(pq.QPSWarning, match="'firm' repeats"):
        study.qps.simulate(rule, 0.1, id="firm")
    with pytest.raises(pq.DataError, match=r"'key'.*missing"):
        study.with_columns(key=pl.when(a > 0).then(a)).qps.simulate(rule, 0.1, id="key")
