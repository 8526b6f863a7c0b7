import json
from unittest import mock

import numpy as np
import polars as pl
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

import polarsqps as pq
from polarsqps.models.rules.sql import syntax
from polarsqps.simulation.draws.balls import Balls
from polarsqps.simulation.inputs.options import read_options
from polarsqps.sources.polars import PolarsTable

a, b, g = pl.col("a"), pl.col("b"), pl.col("g")


def scores(frame, model, delta=0.3, **options):
    return frame.qps.simulate(model, delta, **{"draws": 64, **options})["qps"].to_numpy()


@pytest.fixture(scope="module")
def frame(study):
    return study.head(300).with_columns(
        b=pl.when(pl.col("x") > -1.3).then("b").otherwise(np.nan),
        k=pl.col("firm") % 4,
        f=(pl.col("z") * 2 + 0.1).cast(pl.Float32),
    )


@pytest.mark.parametrize(
    ("text", "expr"),
    [
        ("a >= 0 AND b <= 0.5", (a >= 0) & (b <= 0.5)),
        ("NOT (A < 0.202) -- names ignore case", ~(a < 0.202)),
        ("a BETWEEN -1 AND 2 * b - 1;", a.is_between(-1, 2 * b - 1)),
        ("a > 0 OR g IN ('west', 'it''s')", (a > 0) | (g == "west")),
        ("CASE WHEN a > 0 THEN 0.9 ELSE 0.1 END", pl.when(a > 0).then(0.9).otherwise(0.1)),
        ("(a > 0)::INT + (b > 0)::INT >= 1", (a > 0).cast(int) + (b > 0).cast(int) >= 1),
        ("exp(a) + coalesce(w, 0) ^ 2 > 4", a.exp() + pl.col("w") ** 2 > 4),
        ("greatest(abs(a), x) / 2 > 0.5", pl.max_horizontal(a.abs(), "x") / 2 > 0.5),
    ],
)
def test_a_sql_rule_scores_like_the_expression_and_is_screened(frame, text, expr):
    for shortcuts in (True, False):
        ours = scores(frame, pq.sql(text), shortcuts=shortcuts)
        np.testing.assert_allclose(ours, scores(frame, expr), rtol=0, atol=1e-15)
    with mock.patch.object(Balls, "draw", autospec=True, side_effect=Balls.draw) as draw:
        scores(frame, pq.sql(text), 0.01)
    assert sum(len(call.args[2]) for call in draw.call_args_list if call.args[4] > 1) < 30


FUNCTIONS = [
    "abs",
    "exp",
    "cbrt",
    "tanh",
    "sinh",
    "atan",
    "floor",
    "ceil",
    "ceiling",
    "round",
    "sign",
    "sin",
]
TYPES = [
    "TINYINT",
    "UTINYINT",
    "SMALLINT",
    "INT",
    "BIGINT",
    "HUGEINT",
    "FLOAT",
    "DOUBLE",
    "DECIMAL(2,1)",
    "DECIMAL(18,1)",
]
OPERATIONS = [
    *(f"({{}} {op} {{}})" for op in ("+", "-", "*", "/", "//", "%")),
    *(f"{name}({{}})" for name in FUNCTIONS),
    *(f"({{}})::{kind}" for kind in TYPES),
    *(f"try_cast({{}} * 70 AS {kind})" for kind in TYPES),
    *(f"coalesce(try_cast({{}} * 9 AS {kind}), 0)" for kind in TYPES),
    *("(- {})", "({} ^ 2)", "pow({}, 3)", "sqrt(abs({}))", "ln(abs({}) + 0.5)"),
    *("least({}, {})", "greatest({}, {})", "coalesce({}, {})", "if({0} > 0, {1}, 0.1)"),
    *("({} < {})::INT", "({})::BOOLEAN::INT", "try_cast({} > 0 AS DECIMAL(1, 1))"),
    *("({} BETWEEN -1 AND {})::INT", "CASE WHEN {0} > 1 THEN {0} WHEN {1} > 0 THEN 1 END"),
]
numbers = st.recursive(
    st.sampled_from(["a", "a", "b", "b", "k", "f", "0", "2", "0.1", "-1.5", "1e-3"]),
    lambda inner: st.builds(str.format, st.sampled_from(OPERATIONS), inner, inner),
    max_leaves=5,
)
comparisons = st.sampled_from(
    [
        *(f"{{}} {op} {{}}" for op in ("<", "<=", ">", ">=", "=", "<>")),
        "{} IN (0, {})",
        "{} IS NULL",
    ]
)
rules = st.recursive(
    st.builds(str.format, comparisons, numbers, numbers),
    lambda inner: st.builds(
        str.format, st.sampled_from(["({}) AND ({})", "({}) OR ({})", "NOT ({})"]), inner, inner
    ),
    max_leaves=3,
)


@pytest.mark.filterwarnings("ignore::polarsqps.QPSWarning")
@settings(max_examples=80)
@given(text=rules, delta=st.sampled_from([0.01, 0.5]))
def test_random_rules_score_the_same_with_and_without_screening(frame, text, delta):
    try:
        plain = scores(frame, pq.sql(text), delta, shortcuts=False)
    except pq.ModelError:  # no input moves, or a cast overflows
        assume(False)
    np.testing.assert_array_equal(scores(frame, pq.sql(text), delta), plain)
    with mock.patch("polarsqps.simulation.simulator.LARGE_ROWS", 0):
        np.testing.assert_array_equal(scores(frame, pq.sql(text), delta), plain)
        table = PolarsTable(frame)
        simulator = table.measure(table.plan(pq.sql(text), read_options(delta)))
        if simulator.split_rule is not None:
            (yes, no), answers = simulator.settle(frame, delta), simulator.own_answers(frame)
            assert (answers[yes] == 1).all()
            assert (answers[no] == 0).all()


@pytest.mark.parametrize("value", ["b", "b::INT", "b::DECIMAL(9, 1)"])
def test_every_operation_on_every_type_scores_the_same_with_and_without_screening(frame, value):
    compared = 0
    for operation in OPERATIONS:
        result = operation.format(value, "k")
        rule = pq.sql(f"(({result} > 0.2)::INT + ({result} > -1)::INT) / 2")
        try:
            plain = scores(frame, rule, 0.1, shortcuts=False)
        except pq.ModelError:  # a cast overflows
            continue
        np.testing.assert_array_equal(scores(frame, rule, 0.1), plain, result)
        compared += 1
    assert compared > 0.8 * len(OPERATIONS)


def test_draws_outside_a_logarithms_domain_warn_unless_guarded(frame):
    with pytest.warns(pq.QPSWarning, match=r"outside the domain of ln\(w\)"):
        scores(frame, pq.sql("ln(w) > 0"), 1.0)
    guarded = scores(frame, pq.sql("if(w > 0, ln(w), -1) > 0"), 1.0)
    np.testing.assert_array_equal(guarded, scores(frame, pl.col("w") > 1, 1.0))


def test_odd_names_lazy_frames_and_exact_scores(frame):
    odd = frame.rename({"a": 'it\'s "a"; --', "b": "select"})
    rule = pq.sql('"it\'s ""a""; --" - 2 * "select" >= 0.5')
    np.testing.assert_array_equal(
        odd.lazy().qps.simulate(rule, 0.3, draws=64).collect()["qps"],
        scores(frame, a - 2 * b >= 0.5),
    )
    np.testing.assert_allclose(
        scores(odd, rule, draws="exact"), scores(frame, a - 2 * b >= 0.5, draws="exact")
    )


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a > 0; DROP TABLE t", "second statement"),
        ("a > 0; SELECT 1", "second statement"),
        ("a > (SELECT 0)", "a subquery"),
        ("EXISTS (FROM 'secret.csv')", "a subquery"),
        ("a > avg(a)", r"aggregate avg\(\)"),
        ("a > count(*)", "aggregate"),
        ("a > geomean(w)", "row-wise"),
        ("a > avg(a) OVER ()", "a window"),
        ("unnest([a, b]) > 0", "row-wise"),
        ("a > random()", r"random\(\)"),
        ("a > 0, b > 0", "more than an expression"),
        ("a > 0 FROM t", "more than an expression"),
        ("a > 0 UNION SELECT true", "more than an expression"),
        ("COLUMNS(*) > 0", "COLUMNS"),
        ("a > 0) OR (true", "does not parse"),
        ("", "does not parse"),
        (None, "must be a string"),
        ("true", "reads no column"),
        ("frim > 0", "no column 'frim'.*Did you mean 'firm'"),
        ("a > 0 AND g > 1", "'g' is stored as text"),
        ("nonsense(a)", "cannot evaluate"),
        ("a::VARCHAR", "must give a condition"),
        ("a", r"outside \[0, 1\]"),
        ("(w * 100)::TINYINT > 0", "failed to evaluate"),
    ],
)
def test_bad_rules_are_named(frame, text, message):
    with pytest.raises(pq.QPSError, match=message):
        scores(frame, pq.sql(text), 1.0)


def test_a_rule_takes_the_plain_path_if_duckdbs_syntax_tree_has_changed(frame, monkeypatch):
    assert syntax._form_is_known()
    rules = [
        "NOT (A < 0.202) -- b",
        """CASE WHEN abs("b") > 0.5 AND g <> 'a' THEN 0.9 ELSE (a > 1e-3)::INT END;""",
    ]
    expected = [scores(frame, pq.sql(rule)) for rule in rules]
    serialise = syntax._serialise

    def renamed(text):
        return json.loads(json.dumps(serialise(text)).replace('"class"', '"kind"'))

    monkeypatch.setattr(syntax, "_serialise", renamed)
    monkeypatch.setattr(syntax, "_form_is_known", syntax._form_is_known.__wrapped__)
    for rule, before in zip(rules, expected, strict=True):
        np.testing.assert_array_equal(scores(frame, pq.sql(rule)), before)
    for rule in "a > (SELECT 0)", "a > avg(a)", "a > random()", "a > 0; DROP TABLE t", "a > 0, b":
        with pytest.raises(pq.ModelError):
            scores(frame, pq.sql(rule))
