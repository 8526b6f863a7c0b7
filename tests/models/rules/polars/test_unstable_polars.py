"""When an unstable part of polars moves, the scores come by the plain path and stay the same."""

import sys

import polars as pl
import pytest
from polars.expr.meta import ExprMetaNameSpace
from polars.testing import assert_frame_equal

import polarsqps as pq
from polarsqps.models.rules.polars import syntax

a, b, x = pl.col("a"), pl.col("b"), pl.col("x")
RULES = [
    a.is_between(-1, 0.5, closed="left") & (pl.sum_horizontal(x, b).round(1) > 0),
    pl.when(x > 0).then(b.clip(0) > 0.3).otherwise(a > 0),
    (a > 0) & pl.col("g").is_in(["north", "west"]),
]


def scores(frame, rule):
    return frame.qps.simulate(rule, 0.4, draws=30).lazy().collect()


@pytest.fixture
def rows(study):
    return study.head(300)


@pytest.fixture
def forget():
    """Make the package look at polars anew, now and after the test."""

    def forget():
        syntax._form_is_known.cache_clear()
        syntax._python_mark.cache_clear()

    yield forget
    forget()


def test_this_release_has_the_known_form():
    assert syntax.Syntax.of(RULES[0]).op == "And"
    assert not syntax.calls_python(RULES[0])


@pytest.mark.parametrize(
    "word", ["Column", "op", "left", "input", "function", "closed", "Left", "decimals", "has_min"]
)
def test_a_word_of_the_json(rows, monkeypatch, forget, path_of, word):
    before, written = [scores(rows, rule) for rule in RULES], ExprMetaNameSpace.serialize
    monkeypatch.setattr(
        ExprMetaNameSpace,
        "serialize",
        lambda self, format: written(self, format=format).replace(f'"{word}"', '"moved"'),
    )
    forget()
    for rule, expected in zip(RULES, before, strict=True):
        assert_frame_equal(scores(rows, rule), expected)
        assert path_of(rows, rule) == "every draw through polars"


@pytest.mark.parametrize(
    ("owner", "name"),
    [
        (ExprMetaNameSpace, "serialize"),
        (pl.Expr, "deserialize"),
        (ExprMetaNameSpace, "is_row_separable"),
        (ExprMetaNameSpace, "is_length_preserving"),
    ],
)
def test_a_method_of_expressions(rows, monkeypatch, forget, owner, name):
    before = [scores(rows, rule) for rule in RULES]
    monkeypatch.delattr(owner, name)
    forget()
    for rule, expected in zip(RULES, before, strict=True):
        assert_frame_equal(scores(rows, rule), expected)


@pytest.mark.parametrize(
    "expr",
    [a > a.mean(), a.rank() > 9, a.shift() > 0, a.sort() > 0, (a.max().over("g") > 0) & (b > 0)],
)
def test_a_rule_that_reads_other_rows_is_still_refused(rows, monkeypatch, expr):
    monkeypatch.delattr(ExprMetaNameSpace, "is_row_separable")
    with pytest.raises(pq.ModelError, match="not row-wise"):
        scores(rows, expr)


def test_the_columns_keep_the_order_that_sets_the_draws(rows, monkeypatch, forget):
    before = [syntax.Syntax.of(rule).columns(rows.schema) for rule in RULES]
    monkeypatch.delattr(ExprMetaNameSpace, "serialize")
    forget()
    assert [tuple(dict.fromkeys(syntax.root_names(rule))) for rule in RULES] == before


def test_a_python_function_printed_otherwise(rows, monkeypatch, forget, path_of):
    rule = a.map_batches(lambda s: s.abs(), pl.Float64, is_elementwise=True) > 1
    before, printed = scores(rows, rule), pl.Expr.__str__
    monkeypatch.setattr(pl.Expr, "__str__", lambda e: printed(e).replace("python_udf", "moved"))
    forget()
    assert syntax.calls_python(rule)
    assert_frame_equal(scores(rows, rule), before)


def test_lazy_frames_without_batches(rows, monkeypatch):
    before = scores(rows, RULES[2])
    monkeypatch.delattr(pl.LazyFrame, "collect_batches")
    monkeypatch.setitem(sys.modules, "polars.io.plugins", None)
    assert_frame_equal(scores(rows.lazy(), RULES[2]), before)
