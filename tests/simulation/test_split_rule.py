"""The way that large tables are scored must give exactly the answers of the rule's own engine."""

import operator
from dataclasses import replace
from datetime import date, timedelta
from unittest import mock

import numpy as np
import polars as pl
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

import polarsqps as pq
from polarsqps.methods.qps.inputs.marginals import Marginal
from polarsqps.models.plan import Plan
from polarsqps.models.rules.polars.rule import PolarsRule
from polarsqps.simulation import loop
from polarsqps.simulation.inputs.options import read_options
from polarsqps.sources.polars import PolarsTable

pytestmark = pytest.mark.filterwarnings("ignore::polarsqps.QPSWarning")

rng = np.random.default_rng(0)
N = 400
FRAME = pl.DataFrame(
    {
        "a": rng.normal(0, 2, N),
        "nan": np.where(rng.random(N) < 0.1, np.nan, rng.normal(1, 1, N)),
        "null": pl.Series(rng.normal(0, 1, N)).scatter([1, 7, 90], None),
        "atom": np.where(rng.random(N) < 0.3, 0, rng.lognormal(size=N)),
        "single": pl.Series(rng.integers(-20, 20, N) / 10, dtype=pl.Float32),
        "far": pl.Series(1e6 + rng.integers(-20, 20, N) / 16, dtype=pl.Float32),
        "whole": pl.Series(rng.integers(-30, 30, N), dtype=pl.Int8).scatter([4], None),
        "unsigned": pl.Series(rng.integers(0, 40, N), dtype=pl.UInt64),
        "decimal": pl.Series(rng.integers(-300, 300, N) / 100).cast(pl.Decimal(6, 2)),
        "day": [date(2024, 1, 1) + timedelta(int(k)) for k in rng.integers(90, size=N)],
        "few": pl.Series(rng.integers(-2, 4, N)).scatter([3, 50], None),
        "two": pl.Series(rng.choice([0.1, 2.0], N), dtype=pl.Float32),
        "flag": pl.Series(rng.random(N) < 0.5).scatter([5, 60], None),
        "text": rng.choice(["u", "v"], N),
        "key": [f"row {k}" for k in rng.permutation(N)],
    }
)
a = pl.col("a")
NUMBERS = ["a", "a", "nan", "null", "atom", "single", "single", "whole", "few", "two", "flag"]
COLUMNS = [*map(pl.col, [*NUMBERS, "unsigned", "decimal"]), pl.col("far") - 1e6]
OTHER_CONDITIONS = [
    pl.col("flag"),
    pl.col("text") == "u",
    pl.col("nan").is_null(),
    pl.col("nan").is_nan(),
    pl.col("day") >= date(2024, 2, 10),
    pl.col("atom") == 0,
    a * pl.col("null") > 0.2,
    a.abs() < 1,
    pl.col("whole") // 7 > 1,
    a - a >= 0,
    (a + 1e17) - 1e17 > 0.5,
    a * 1e18 * 1e18 * 1e-18 > 1e18,
    a < float("inf"),
]
literals = st.sampled_from([0, 1, -1, 3, 0.1, 0.3, -1.5, 1e-3, 1e6])


@st.composite
def sums(draw, depth):
    kind = draw(st.integers(0, 6)) if depth else 0
    if kind < 2:
        return draw(st.sampled_from(COLUMNS))
    value = draw(sums(depth - 1))
    if kind == 2:
        return draw(st.sampled_from([operator.mul, operator.truediv]))(value, draw(literals))
    if kind == 3:
        return draw(st.sampled_from([-value, 2.5 * value, value.cast(pl.Float32)]))
    join = draw(st.sampled_from([operator.add, operator.sub, pl.sum_horizontal]))
    return join(value, draw(sums(depth - 1) | literals))


@st.composite
def rules(draw, depth):
    kind = draw(st.integers(0, 9 if depth else 4))
    if kind > 5:
        join = draw(st.sampled_from([operator.and_, operator.or_]))
        return join(draw(rules(depth - 1)), draw(rules(depth - 1)))
    if kind == 5:
        return ~draw(rules(depth - 1))
    if kind == 4:
        return draw(st.sampled_from(OTHER_CONDITIONS))
    if kind == 3:
        return draw(sums(2)).is_between(-0.3, draw(literals))
    compare = draw(st.sampled_from([operator.lt, operator.le, operator.gt, operator.ge]))
    return compare(draw(sums(2)), draw(literals | sums(0)))


@pytest.fixture(autouse=True, scope="module")
def every_table_is_large():
    with (
        mock.patch("polarsqps.simulation.simulator.LARGE_ROWS", 0),
        mock.patch("polarsqps.simulation.split_rule.SETTLED_ROWS", 150),
    ):
        yield


def options_for(rule):
    names = rule.meta.root_names()
    return {
        "atoms": {"atom": [0]} if "atom" in names else None,
        "continuous": ["day"] if "day" in names else None,
    }


def simulator_for(rule, delta, recentred=False, **options):
    table = PolarsTable(FRAME)
    options = replace(read_options(delta, **options), recentred=recentred)
    return table.measure(Plan.make(rule, options, table.schema))


def assert_same_scores(model, delta, frame=FRAME, **options):
    quick = frame.qps.simulate(model, delta, **options)
    assert quick.equals(frame.qps.simulate(model, delta, shortcuts=False, **options))


@settings(max_examples=60)
@given(
    rule=rules(3),
    deltas=st.sampled_from([[1e-7], [0.05], [1.0], [0.3, 0.02, 0.1]]),
    draws=st.sampled_from([1, 37, 64]),
    key=st.sampled_from([None, None, "key"]),
)
def test_random_rules_get_their_engines_scores_and_own_answers(rule, deltas, draws, key):
    options = {"draws": draws, "id": key, **options_for(rule)}
    try:
        plain = FRAME.qps.simulate(rule, deltas, shortcuts=False, **options)
    except pq.ModelError:  # no input moves, or polars rejects the types
        assume(False)
    assert FRAME.qps.simulate(rule, deltas, **options).equals(plain)
    simulator = simulator_for(rule, deltas, **options)
    if simulator.split_rule is not None:
        (yes, no), answers = simulator.settle(FRAME, max(deltas)), simulator.own_answers(FRAME)
        assert (answers[yes] == 1).all()
        assert (answers[no] == 0).all()


@settings(max_examples=40)
@given(rule=rules(2), radius=st.sampled_from([0.01, 0.15, 1.0]), draws=st.sampled_from([5, 48]))
def test_random_rules_get_their_engines_scores_among_normal_scores(rule, radius, draws):
    try:
        simulator = simulator_for(rule, radius, recentred=True, **options_for(rule))
    except pq.ModelError:
        assume(False)
    assume(simulator.split_rule is not None)
    # As for a large table, the maps know only some of the rows.
    atoms, names = simulator.layout.atoms, simulator.layout.scales
    maps = [Marginal.of(FRAME[name][:250], atoms.get(name)).quantile_map() for name in names]
    ((balls, _),) = simulator.blocks(FRAME, np.arange(N))
    ranked, plain = balls.on_ranks(maps), np.empty(N)
    loop.score(simulator.evaluator, [(ranked.scaled(radius), plain)], draws, lambda rows: None)
    quick = simulator.split_rule.scores(ranked, [radius], draws, lambda rows: None)
    np.testing.assert_array_equal(quick[:, 0], plain)
    yes, no = simulator.settle(FRAME, radius, maps)
    for answers in (plain, simulator.own_answers(FRAME)):
        assert (answers[yes] == 1).all()
        assert (answers[no] == 0).all()


def test_balls_with_more_draws_near_a_cutoff_than_there_is_room_for_go_to_the_engine():
    with mock.patch("polarsqps.simulation.screening.counting.TASK_VALUES", 100):
        assert_same_scores(pl.col("far").cast(pl.Float32) + a >= 1e6, 0.2, draws=64)


@pytest.mark.parametrize("inputs", [1, 2, 3, 4, 7])
def test_long_runs_of_draws_are_counted_exactly_in_any_dimension(inputs):
    values = np.random.default_rng(inputs).standard_normal((inputs, 150))
    values[-1, ::5] = 0
    frame = pl.DataFrame({f"x{k}": column for k, column in enumerate(values)})
    total = sum((k + 1) * pl.col(name) for k, name in enumerate(frame.columns))
    rule = (total / 3 > 0.1) | (pl.col("x0") < -1)
    assert_same_scores(rule, 0.5, frame, draws=9001, atoms={frame.columns[-1]: [0]})


@pytest.mark.parametrize("offset", [0, 1e12])
def test_a_draw_that_lies_on_the_cutoff_falls_on_its_engines_side(offset):
    frame, seen = FRAME.select(x=a + offset, w=pl.col("atom")), []

    def record(points):
        seen.append(points.sum(axis=1))
        return np.zeros(len(points))

    frame.qps.simulate(pq.Function(record, ["x", "w"]), 0.1, draws=16)
    total = pl.col("x") + pl.col("w")
    for cutoff in np.concatenate(seen)[:: 2 * N]:
        assert_same_scores(total >= cutoff, 0.1, frame, draws=16)
        assert_same_scores(total > cutoff, 0.1, frame, draws=16)


@pytest.mark.parametrize(
    "model",
    [
        pq.sql('a + 2 * "null" >= 0.5 AND NOT whole < -3'),
        pq.sql("a > few OR single <= 0.1"),
        pq.Arms(a > 0),
        pq.Dose(a > 0),
        pq.Dose(pl.when(a > 0).then(5).otherwise(1)),
        pq.ByGroup("text", {"u": a > 0, "v": a + pl.col("nan") > 1}),
        pq.Policy(pl.col("s") > a, scores={"s": pq.Function(lambda x: x[:, 0] ** 2, ["atom"])}),
    ],
)
def test_other_kinds_of_model_get_their_engines_scores(model):
    assert_same_scores(model, [0.1, 0.4], draws=32)


def test_the_engine_sees_almost_no_draws_of_a_rule_of_sums():
    rule = (a + 3 * pl.col("atom") >= 1) & (pl.col("text") == "u") | (pl.col("single") > 1.05)
    simulator = simulator_for(rule, 0.2, draws=100)
    with mock.patch.object(
        PolarsRule, "answer", autospec=True, side_effect=PolarsRule.answer
    ) as answer:
        simulator.scores(FRAME, np.arange(N), simulator.progress())
    assert sum(len(call.args[1].rows) for call in answer.call_args_list) <= 2


def test_a_missing_id_is_refused_even_in_a_settled_row():
    frame = FRAME.with_columns(key=pl.when(a < 4).then("key"))
    with pytest.raises(pq.DataError, match="missing values"):
        frame.qps.simulate(a > 0, 0.01, id="key")
