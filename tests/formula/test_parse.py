import re

import numpy as np
import pandas as pd
import polars as pl
import pytest
from formulaic.parser import DefaultFormulaParser
from polars.testing import assert_frame_equal

import polarsqps as pq

model = "a global that the locals below must hide"


def estimates(fit):
    return fit.tidy()["estimate"].to_numpy()


@pytest.mark.parametrize(
    ("formula", "terms"),
    [
        ("y ~ [d ~ z] | qps(rule, delta=0.5)", "Intercept qps d"),
        ("y ~ [d ~ z] | qps(rule, 0.5, draws=50, name='aps')", "Intercept aps d"),
        ("y ~ z | qps(pl.col('a') >= 0, delta=0.5)", "Intercept z qps"),
        ("y ~ 0 + [d ~ z] | p", "p d"),
        ("y ~ [d ~ z] - 1 | p", "p d"),
        ("y ~ p + I(p**2) + [d ~ z] | p", "Intercept I(p**2) p d"),
        ("y ~ I(qps**2) + [d ~ z] | qps(rule, 0.5)", "Intercept I(qps**2) qps d"),
        ("y ~ np.log(w) + center(x) + [d ~ z] | p", "Intercept np.log(w) center(x) p d"),
        ("y ~ x + [d ~ z] + [d:x ~ z:x] | p", "Intercept x p d d:x"),
        ("y ~ 0 + g + [d ~ z] | p", "g[north] g[south] g[west] p d"),
        (
            "y ~ x + C(g) + [d + d:x ~ z + z:x]\n | qps(rule,\n delta=0.5)",
            "Intercept x C(g)[T.south] C(g)[T.west] qps d d:x",
        ),
        (
            "y ~ g + [d:g ~ z:g] | p",
            "Intercept g[T.south] g[T.west] p d:g[north] d:g[south] d:g[west]",
        ),
    ],
)
def test_terms_are_named_as_in_the_formula(study, rule, formula, terms):
    assert [t.replace(" ", "") for t in study.qps.iv(formula).tidy()["term"]] == terms.split()


def test_several_outcomes_and_deltas_equal_their_single_fits(study, rule):
    frame = study.with_columns(y2=pl.when(pl.col("x") > -1).then("y2"))
    fits = frame.qps.iv("y + y2 ~ [d ~ z] | qps(rule, delta=[0.2, 0.5])")
    pairs = [(y, delta) for y in ("y", "y2") for delta in (0.2, 0.5)]
    singles = [frame.qps.iv(f"{y} ~ [d ~ z] | qps(rule, delta={delta})") for y, delta in pairs]
    assert fits.tidy().equals(pl.concat(fit.tidy() for fit in singles))
    assert fits.glance().select("outcome", "delta").rows() == pairs
    assert [fit.nobs for fit in fits[1:]] == [fit.nobs for fit in singles[1:]]
    assert fits[0].nobs > fits[2].nobs


def test_names_come_from_context_then_from_enclosing_scopes(study, rule):
    model, scale, other = rule, 3, pl.col("a") > 0  # noqa: F841
    formula = "y ~ scale(x) + I(w * scale) + [d ~ z] | qps(model, 0.5)"
    kept = study["p"].is_between(0, 1, "none").sum()
    assert [study.qps.iv(formula).nobs for _ in range(1)] == [kept]
    assert study.pipe(lambda frame: frame.qps.iv(formula)).nobs == kept
    assert study.qps.iv(formula, context={"model": other}).nobs != kept


def fit_with_names(study, renamed):
    names = {column: column for column in study.columns} | renamed
    tick = {key: "`" + value.replace("`", "``") + "`" for key, value in names.items()}
    rule = (pl.col(names["a"]) >= 0) & (pl.col("b") <= 0.5)
    formula = "{y} ~ center({x}) + C({g}) + [{d} ~ {z}] | qps(rule, 0.5, draws=20)"
    frame = study.head(800).rename(renamed).lazy()
    return frame.qps.iv(
        formula.format(**tick), cluster=names["firm"], weights=names["w"], context={"rule": rule}
    )


@pytest.fixture(scope="module")
def plainly_named(study):
    return fit_with_names(study, {})


@pytest.mark.parametrize(
    "name",
    [
        *("two words", "it's", 'say "hi"', "a|b ~ [c]", "x:y", "back`tick", "back\\slash", "1"),
        *("年齢", "उम्र", "µ", "C", "lambda", "a.b", "{x}", "100%", "1/0", "print('evaluated')"),
    ],
)
@pytest.mark.parametrize("role", ["y", "d", "z", "a", "x", "g", "firm", "w"])
def test_a_name_is_data(study, plainly_named, name, role):
    renamed = fit_with_names(study, {role: name})
    np.testing.assert_array_equal(renamed.vcov(), plainly_named.vcov())
    assert name in str(renamed)


def test_other_scripts_need_no_backticks_and_cell_values_stay_text(study):
    levels = {"north": "1/0", "south": "a) + [b", "west": "_'\"`"}
    frame = study.with_columns(pl.col("g").replace(levels)).rename({"x": "उम्र", "p": "点数"})
    fit = frame.qps.iv("y ~ center(उम्र) + C(g, contr.treatment('a) + [b')) + [Q('d') ~ z] | 点数")
    assert fit.tidy()["term"][2] == "C(g, contr.treatment('a) + [b'))[T.1/0]"
    assert estimates(fit)[-1] == pytest.approx(estimates(study.qps.iv("y ~ x + g + [d~z] | p"))[-1])


@pytest.mark.parametrize(
    ("marked", "message"),
    [
        ("y ~ [d ~ z]↓", "names no score"),
        ("y ~ ↓[d ~ z | p", "never closed"),
        ("y ~ [d ~ z↓) | p", "closes none"),
        ("y ~ [d ~ z] | p ↓| firm", "one |"),
        ("y ~ [d ~ z] | ↓p + x", "one column of scores"),
        ("y ~ [d ~ z] | ↓", "one column of scores"),
        ("`y` ~ `x` ↓$ [d ~ z] | p", "Unknown operator"),
        ("y ~ ↓x w + [d ~ z] | p", "Missing operator"),
        ("y ~ [d ↓~ ] | p", "Nothing follows"),
        ("y ~ [↓~ z] | p", "incorrectly used"),
        ("y ~ d ↓~ z | p", "incorrectly used"),
        ("↓[d ~ z] | p", "needs an outcome"),
        ("↓ | p", "needs an outcome"),
        ("y ~ 1 ↓| p", "no treatment"),
        ("y ~ x:↓[d ~ z] | p", "inside the brackets"),
        ("y ~ ↓[d ~ [z ~ x]] | p", "nested"),
        ("y ~ ↓[d ~ 1] | p", "instruments"),
        ("y ~ ↓[d + z] | p", "instruments"),
        ("y ~ ↓log(x +) + z | p", "not valid Python"),
        ("y ~ ↓`x + z | p", "quote is never closed"),
        ("y ~ ↓'x' + z | p", "backticks"),
        ("y ~ z + g**(0) ↓| p", "misordered"),
        ("y ~ ↓. | p", "not offered"),
        ("y ~ z | ↓qps(delta=0.1)", "needs model"),
        ("y ~ z | qps(rule, ↓detla=0.1)", "Did you mean 'delta'"),
        ("y ~ z | ↓qps(rule, 0.1, 500)", "name its other arguments"),
        ("y ~ z | ↓qps(rule, 0.1) + x", "Nothing may follow"),
        ("y ~ z | qps(rule,↓, 0.1)", "not a valid Python call"),
    ],
)
def test_a_malformed_formula_is_pointed_at(study, rule, marked, message):
    with pytest.raises(pq.FormulaError, match=re.escape(message)) as caught:
        study.qps.iv(marked.replace("↓", ""))
    *_, line, caret = str(caught.value).splitlines()
    assert line == "    " + marked.replace("↓", "")
    assert caret.index("^") - 4 == marked.index("↓")


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ frim + z | p", "no column 'frim'.*Did you mean 'firm'"),
        ("y ~ C(yaer) + z | p", "no column 'yaer'.*Did you mean 'year'"),
        ("y ~ z | qps", "no column 'qps'"),
        ("y ~ z | qps(ruel, 0.1)", "'ruel'.*Did you mean 'rule'.*context="),
        ("y ~ centre(x) + z | p", "'centre'.*Did you mean 'center'"),
        ("y ~ z | qps(rule, 1 / 0)", "ZeroDivisionError"),
        ("y ~ z | qps(rule, -1)", "delta must be a positive"),
        ("y ~ lag(x) + z | p", "kept rows alone"),
        ("y ~ I(np.arange(4000.0)) + z | p", "could not be computed"),
        ("y ~ y + z | p", "both sides"),
        ("y ~ d + [d ~ z] | p", "'d'.*collinear"),
        ("y ~ p + z | qps(rule, 0.1, name='p')", "frame's column or the new score"),
        ("y ~ (a + b + x + w + z) ** 30 | p", "limit of 100,000 terms"),
        pytest.param("y ~ z" + " + x" * 9000 + " | p", "limit of 20,000", id="long"),
        pytest.param("y ~ log(" + "(" * 900 + "x" + ")" * 901 + "| p", "not valid", id="deep"),
        (None, "must be a string"),
    ],
)
def test_other_faults_are_named(study, rule, formula, message):
    with pytest.raises(pq.QPSError, match=message):
        study.qps.iv(formula)


@pytest.mark.parametrize(
    "terms", ["[d ~ z] + d_hat", "[d ~ z] + d_hat + a:b", "d_hat + [d ~ z] + d_hat:a"]
)
def test_a_control_may_have_formulaics_name_for_a_fitted_treatment(study, terms):
    named = study.rename({"x": "d_hat"}).qps.iv(f"y ~ {terms} | p").tidy()
    expected = study.qps.iv(f"y ~ {terms.replace('d_hat', 'x')} | p").tidy()
    assert named["term"].str.replace("d_hat", "x").equals(expected["term"])
    assert named["estimate"].equals(expected["estimate"])


@pytest.mark.parametrize(
    ("method", "formula", "arguments"),
    [
        ("iv", "y ~ z | p", ()),
        ("balance", "x ~ z | p", ()),
        ("counterfactual", "y ~ z | p", (pl.col("a") > 0,)),
        ("thresholds", "y ~ x", ([0],)),
        ("matching_points", "y ~ [d ~ z] | x", (0,)),
        ("lee_bounds", "y ~ d", ()),
    ],
)
def test_formulaic_reads_the_plainest_formula(study, monkeypatch, method, formula, arguments):
    """A parser that misreads the outcome's name makes each method look for the misread column."""
    get_terms = DefaultFormulaParser.get_terms
    monkeypatch.setattr(
        DefaultFormulaParser, "get_terms", lambda parser, text: get_terms(parser, f"misread_{text}")
    )
    with pytest.raises(pq.DataError, match=f"no column 'misread_{formula[0]}'"):
        getattr(study.qps, method)(formula, *arguments)


@pytest.mark.parametrize(
    ("method", "formula", "arguments"),
    [
        ("iv", "y ~ z + {} | p", ()),
        ("thresholds", "y ~ a | {}", ([0],)),
        ("lee_bounds", "y ~ d | {}", ()),
    ],
)
def test_a_row_with_no_category_is_left_out(study, method, formula, arguments):
    frame = study.with_columns(y=pl.when(pl.col("w") > 0.8 - 0.3 * pl.col("d")).then("y"))
    formula = formula.format("pd.cut(x, [-1, 0, 1])")
    found, expected = (
        getattr(rows.qps, method)(formula, *arguments, context={"pd": pd})
        for rows in (frame, frame.filter(pl.col("x").abs() < 1))
    )
    assert_frame_equal(found.tidy(), expected.tidy(), rel_tol=1e-9)
