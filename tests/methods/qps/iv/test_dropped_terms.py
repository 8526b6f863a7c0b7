"""Collinear and empty terms: controls and instruments are dropped, and treatments refused."""

import numpy as np
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from polars.testing import assert_frame_equal

import polarsqps as pq
from polarsqps.stats.regression.collinearity import MeasuredColumns
from polarsqps.stats.regression.design import Block

RULE = pl.col("a") >= 0
both_engines = pytest.mark.parametrize("engine", ["linearmodels", "streaming"])
both_estimators = pytest.mark.parametrize("score", ["p", "qps(RULE)"])
x, w, year = pl.col("x"), pl.col("w"), pl.col("year")


@pytest.fixture(scope="module")
def frame(study):
    return study.with_columns(
        z=RULE,
        twice=2 * x,
        one=1,
        share=(w / 3).cast(pl.Float32),
        rest=(1 - w / 3).cast(pl.Float32),
        k=(pl.col("g") != "south") * (year % 2),
        additive=(np.sin(pl.col("firm")) + year / 7).cast(pl.Float32),
    )


def assert_dropped(frame, written, reduced, dropped, score, **options):
    with pytest.warns(pq.QPSWarning, match="dropped: among the kept rows") as seen:
        fit = frame.qps.iv(f"y ~ {written} | {score}", **options)
    assert fit.glance()["dropped"].item().to_list() == dropped
    for name in dropped:
        assert any(repr(name) in str(one.message) for one in seen)
        assert repr(name) in " ".join(str(fit).split())
    expected = frame.qps.iv(f"y ~ {reduced} | {score}", **options)
    assert_frame_equal(fit.tidy(), expected.tidy(), rel_tol=1e-7)
    assert_frame_equal(*(one.glance().drop("dropped") for one in (fit, expected)), rel_tol=1e-7)


@both_engines
@both_estimators
@pytest.mark.parametrize(
    ("written", "reduced", "dropped"),
    [
        ("one + x + twice + [d ~ z + z:x + z:twice]", "x + [d ~ z + z:x]", "one twice z:twice"),
        ("z + share + rest", "z + share", "rest"),
    ],
)
def test_the_fit_is_that_without_them(frame, written, reduced, dropped, score, engine):
    assert_dropped(frame, written, reduced, dropped.split(), score, engine=engine)


@both_engines
@both_estimators
def test_an_empty_cell(frame, score, engine):
    with pytest.warns(pq.QPSWarning, match=r"'k:g\[T.south\]' was dropped"):
        fit = frame.qps.iv(f"y ~ k * g + [d ~ z] | {score}", engine=engine)
    expected = frame.qps.iv(f"y ~ k + g + k:I(g == 'west') + [d ~ z] | {score}", engine=engine)
    assert_frame_equal(*(one.tidy().drop("term") for one in (fit, expected)), rel_tol=1e-7)


@both_estimators
def test_terms_that_the_fixed_effects_span(frame, score):
    written, reduced = "year + additive + x + [d ~ z + firm]", "x + [d ~ z]"
    dropped = ["year", "additive", "firm"]
    assert_dropped(frame, written, reduced, dropped, score, absorb=["firm", "year"])


def test_a_control_gives_way_to_the_score(frame):
    assert_dropped(frame, "I(2 * p) + [d ~ z]", "[d ~ z]", ["I(2 * p)"], "p")
    with pytest.warns(pq.QPSWarning, match="intercept was dropped"):
        fit = frame.with_columns(p=0.5).qps.iv("y ~ z | p")
    assert fit.glance()["dropped"].item().to_list() == ["Intercept"]


@both_engines
def test_float32_terms_that_only_look_collinear_are_kept(frame, engine):
    late = frame.with_columns(t=year % 3 + 2000, u=x + 1000).with_columns(square=pl.col("t") ** 2)
    stored = late.cast(dict.fromkeys(["t", "square", "u"], pl.Float32))
    fit = stored.qps.iv("y ~ t + square + u + I(u**2) + I(u**3) + [d ~ z] | p", engine=engine)
    assert fit.glance()["dropped"].item().is_empty()


@both_engines
@pytest.mark.parametrize(
    ("terms", "score"),
    [
        ("z + copy", "p"),
        ("copy + z", "p"),
        ("k + copy + z", "qps(RULE, delta=0.5)"),
        ("z + copy", "qps(RULE)"),
        ("copy + [d ~ z]", "p"),
        ("copy + [d ~ z]", "qps(RULE)"),
        ("x + z + z:x + z:twice", "p"),
        ("x + [twice ~ z]", "p"),
        ("share + [rest ~ z]", "p"),
        ("x + twice + [d + I(2 * d) ~ z + z:x]", "p"),
    ],
)
def test_a_collinear_treatment_is_an_error(frame, terms, score, engine):
    with pytest.raises(pq.EstimationError, match="Collinear terms"):
        frame.with_columns(copy=3 * pl.col("z")).qps.iv(f"y ~ {terms} | {score}", engine=engine)


def test_a_recommendation_that_the_fixed_effects_span_is_an_error(frame):
    with pytest.raises(pq.EstimationError, match=r"'z'.*collinear with the fixed effects"):
        frame.qps.iv("y ~ x + z | p", absorb="z")


@pytest.mark.parametrize("terms", ["z + z:a", "[d + d:a ~ z + z:a]"])
def test_a_slope_in_the_one_moving_input_is_explained(frame, terms):
    with pytest.raises(pq.EstimationError, match="already fits a curve in 'a'"):
        frame.qps.iv(f"y ~ {terms} | qps(RULE)")


@pytest.mark.parametrize(
    ("score", "advice"),
    [("qps(RULE, 0.5)", "raise delta"), ("qps(RULE)", "use more data"), ("p", "use more data")],
)
def test_only_a_delta_that_was_given_is_to_be_raised(frame, score, advice):
    with pytest.raises(pq.EstimationError, match=f"no variation.*{advice}"):
        frame.qps.iv(f"y ~ [one ~ z] | {score}")
    with pytest.warns(pq.DiagnosticWarning, match=f"instrument is weak.*{advice}"):
        frame.qps.iv(f"y ~ [w ~ z] | {score}")


@given(st.lists(st.lists(st.integers(-2, 2), min_size=4, max_size=4), min_size=1, max_size=7))
def test_a_column_is_dropped_if_it_adds_no_rank(mixes):
    rng, count = np.random.default_rng(0), len(mixes)
    values = rng.standard_normal((9, 4)) @ np.transpose(mixes) * 10.0 ** rng.integers(-6, 7, count)
    lengths = np.linalg.norm(values, axis=0)
    columns = MeasuredColumns(Block(tuple("abcdefg"[:count]), values), lengths, lengths)
    ranks = [0, *(np.linalg.matrix_rank(mixes[: k + 1]) for k in range(count))]
    assert list(columns.dependent(range(count))) == np.flatnonzero(np.diff(ranks) == 0).tolist()
