"""Screening must never change a score, and must settle the rows that it is meant to."""

import operator
from unittest import mock

import numpy as np
import polars as pl
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

import polarsqps as pq
from polarsqps.simulation.draws.balls import Balls

pytestmark = pytest.mark.filterwarnings("ignore::polarsqps.QPSWarning")

a, b, c = pl.col("a"), pl.col("b"), pl.col("c")
rng = np.random.default_rng(0)
N = 300
FRAME = pl.DataFrame(
    {
        "a": rng.normal(0, 2, N),
        "b": np.where(rng.random(N) < 0.1, np.nan, rng.normal(1, 1, N)),
        "c": np.where(rng.random(N) < 0.3, 0, rng.lognormal(size=N)),
        "k": pl.Series(rng.integers(-2, 4, N)).scatter([3, 50], None),
        "f": pl.Series(rng.choice([0.1, 2.0], N), dtype=pl.Float32),
        "t": pl.Series(rng.random(N) < 0.5).scatter([5, 60], None),
        "s": rng.choice(["u", "v"], N),
    }
)

literals = st.sampled_from([0, 1, 2, -1, 3, 0.1, 0.5, -1.5, 1e-3, 300, float("inf")])
INTEGERS = [pl.Int16, pl.Int32, pl.Int64, pl.Int128, pl.UInt16, pl.UInt64]
UNARY = [
    *map(
        operator.methodcaller,
        ["abs", "neg", "exp", "log", "log1p", "log10", "sqrt", "cbrt", "tanh", "sinh", "arctan"],
    ),
    *map(operator.methodcaller, ["floor", "ceil", "sign", "round", "sin"]),
    lambda e: e**2,
    lambda e: e**3,
    lambda e: e.cast(float) ** -1,
    lambda e: e**0.5,
    lambda e: e.clip(0, 1),
    lambda e: e.clip(upper_bound=1),
    lambda e: e.fill_null(0),
    lambda e: e.fill_null(strategy="zero"),
    lambda e: e.cast(float).fill_nan(1),
    lambda e: e.cast(pl.Float32),
    lambda e: e.cast(pl.Int8, strict=False),
    lambda e: e.cast(pl.UInt8, strict=False),
    *(operator.methodcaller("cast", kind, strict=False) for kind in INTEGERS),
    *(operator.methodcaller("cast", kind, wrap_numerical=True) for kind in INTEGERS),
    lambda e: (e * 70).cast(pl.Int8, strict=False) / 70,
    lambda e: e.cast(pl.Boolean).cast(pl.Int8),
    lambda e: e.cast(pl.Decimal(2, 1), strict=False).cast(float),
    lambda e: e.arcsinh(),
    lambda e: e.round(1, mode="half_away_from_zero"),
    lambda e: e.clip(lower_bound=0.5),
    lambda e: e.clip(-1.5, 1.5),
    lambda e: e.clip(upper_bound=-0.5),
    lambda e: e.clip(pl.col("k"), b),
    lambda e: e.clip(upper_bound=c),
    lambda e: e.fill_null(0.5),
    lambda e: e.log(c),
    lambda e: pl.sum_horizontal(e, b, ignore_nulls=False),
    lambda e: pl.mean_horizontal(e, b, ignore_nulls=False),
]
BINARY = [
    *(operator.add, operator.sub, operator.mul, operator.truediv, operator.floordiv, operator.mod),
    *(pl.sum_horizontal, pl.mean_horizontal, pl.min_horizontal, pl.max_horizontal, pl.coalesce),
    lambda base, exponent: base.cast(float) ** exponent,
]
COMPARE = [operator.lt, operator.le, operator.gt, operator.ge, operator.eq, operator.ne]
LOGIC = [operator.and_, operator.or_, operator.xor, pl.all_horizontal, pl.any_horizontal]


@st.composite
def numbers(draw, depth):
    kind = draw(st.integers(0, 5)) if depth else 0
    if kind == 0:
        return pl.col(draw(st.sampled_from("aaabbbcckf")))
    operand = numbers(depth - 1) | literals.map(pl.lit)
    if kind == 1:
        return draw(st.sampled_from(UNARY))(draw(numbers(depth - 1)))
    if kind == 2:
        return pl.when(draw(truths(depth - 1))).then(draw(operand)).otherwise(draw(operand))
    if kind == 3:
        return pl.sum_horizontal(draw(truths(depth - 1)), draw(truths(depth - 1)))
    pair = draw(st.permutations([draw(numbers(depth - 1)), draw(operand)]))
    return draw(st.sampled_from(BINARY))(*pair)


@st.composite
def truths(draw, depth):
    kind = draw(st.integers(0, 9 if depth else 6))
    if kind > 7:
        return draw(st.sampled_from(LOGIC))(draw(truths(depth - 1)), draw(truths(depth - 1)))
    if kind == 7:
        return ~draw(truths(depth - 1))
    if kind == 6:
        return draw(st.sampled_from([pl.col("t"), pl.col("s") == "u", b.is_null()]))
    value = draw(numbers(depth))
    if kind == 5:
        return draw(st.sampled_from([value.is_in([0.0, 2.0]), value.is_not_null()]))
    if kind == 4:
        closed = draw(st.sampled_from(["both", "left", "right", "none"]))
        return value.is_between(draw(literals), draw(literals | numbers(0)), closed)
    return draw(st.sampled_from(COMPARE))(value, draw(literals | numbers(0)))


def simulate(model, delta, **options):
    atoms = {"c": [0]} if "c" in model.meta.root_names() else None
    return FRAME.qps.simulate(model, delta, draws=64, atoms=atoms, **options)["qps"].to_numpy()


@settings(max_examples=250)
@given(
    model=truths(3) | numbers(3).map(lambda value: value.cast(float).clip(0, 1)),
    delta=st.sampled_from([0.01, 0.2, 1.0]),
)
def test_random_rules_score_the_same_with_and_without_screening(model, delta):
    try:
        plain = simulate(model, delta, shortcuts=False)
    except pq.ModelError:  # no input moves, or polars rejects the types
        assume(False)
    with mock.patch("polarsqps.models.rules.polars.clauses.WORTH_A_GROUP", 200):
        np.testing.assert_array_equal(simulate(model, delta), plain)


@pytest.mark.parametrize(
    "value",
    [a, b, a.cast(pl.Float32), a.cast(pl.Int64), b.cast(pl.Int8), a.cast(pl.UInt8, strict=False)],
    ids=str,
)
def test_every_operation_on_every_type_scores_the_same_with_and_without_screening(value):
    results = [operation(value) for operation in UNARY]
    results += [operation(value, pl.lit(1.5)) for operation in BINARY]
    results += [operation(pl.col("k"), value) for operation in BINARY]
    compared = 0
    for result in results:
        # The steps are at whole numbers, and between them, where a bound that is cast would fall.
        model = pl.sum_horizontal(result > limit for limit in (-1.2, -0.2, 0, 0.2, 1, 1.2)) / 6
        try:
            plain = simulate(model, 0.1, shortcuts=False)
        except pq.ModelError:  # polars rejects the types
            continue
        np.testing.assert_array_equal(simulate(model, 0.1), plain, str(result))
        compared += 1
    assert compared > 0.8 * len(results)


@pytest.mark.parametrize(
    "model",
    [
        (a >= 0.2) & (b < 1) | ~(c > 2),
        (a > 0) ^ (c > 1),
        2 * a - c / 3 + a * c > 1,
        a.is_between(-1, c),
        (a > 0) & pl.col("k").is_in([1, 2]) & pl.col("s").str.starts_with("u"),
        a.floor().is_in([0.0, 2.0]),
        pl.when(a.is_between(-1, 1)).then(0.5).otherwise(c >= 1),
        0.05 + 0.9 * (a > 0),
        pl.sum_horizontal(a > 0, c > 1, pl.col("k") > 0) >= 2,
        pl.sum_horizontal(pl.col("a", "c")) > 1,
        pl.max_horizontal(a, c) > 1,
        pl.all_horizontal(a > 0, c > 1),
        c.log1p() + a.exp().sqrt() + a.tanh() + a.abs() + a**2 > 3,
        (c + 1).log(2).round(1) > 1,
        b.fill_null(0) + a > 1,
        a * pl.col("f") > 0.1,
        sum(a * k for k in range(100)) > 1,
    ],
    ids=lambda model: str(model)[:50],
)
def test_only_rows_near_a_boundary_are_drawn(model):
    with mock.patch.object(Balls, "draw", autospec=True, side_effect=Balls.draw) as draw:
        screened = simulate(model, 0.01)
    assert sum(len(call.args[2]) for call in draw.call_args_list if call.args[4] > 1) < N / 10
    np.testing.assert_array_equal(screened, simulate(model, 0.01, shortcuts=False))


def test_without_shortcuts_every_row_is_drawn():
    with mock.patch.object(Balls, "draw", autospec=True, side_effect=Balls.draw) as draw:
        simulate(a > 0, 0.01, shortcuts=False)
    assert sum(len(call.args[2]) for call in draw.call_args_list) == N


def test_a_rule_too_deep_to_read_is_still_evaluated():
    np.testing.assert_array_equal(simulate(sum([a] * 600) > 0, 0.3), simulate(a > 0, 0.3))
