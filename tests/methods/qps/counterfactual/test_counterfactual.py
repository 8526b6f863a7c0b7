import numpy as np
import polars as pl
import pytest
from scipy import stats
from sklearn.tree import DecisionTreeClassifier

import polarsqps as pq

a = pl.col("a")


@pytest.mark.parametrize("kind", ["rule", "all", "labels", "tree", "function"])
def test_the_papers_formula(study, rule, kind):
    frame = study.with_columns(y=pl.when(pl.col("x") > -1.5).then("y"))
    tree = DecisionTreeClassifier().fit(frame["a", "b"], frame["a"] > 0.3)
    model, new = {
        "rule": (a > 0.3, a > 0.3),
        "all": (pl.lit(True), pl.lit(1)),
        "labels": (pl.col("g") == "west", pl.col("g") == "west"),
        "tree": (tree, a > 0.3),
        "function": (pq.Function(lambda x: x[:, 0] / 3, ["w"]), pl.col("w") / 3),
    }[kind]
    result = frame.lazy().qps.counterfactual("y ~ z | qps(rule, 0.5)", model)
    effect = frame.qps.iv("y ~ z | p").tidy()["estimate"][1]
    rows = frame.drop_nulls().with_columns(change=new.cast(float) - pl.col("z"))
    gain, changed = effect * rows["change"].mean(), rows["change"].abs()
    assert result.tidy()["term"].to_list() == ["value", "gain"]
    np.testing.assert_allclose(
        result.tidy()["estimate"], [rows["y"].mean() + gain, gain], rtol=1e-9
    )
    facts = result.glance().row(0, named=True)
    outside = changed.filter(~rows["p"].is_between(0, 1, "none")).sum() / changed.sum()
    assert [facts["changed"], facts["extrapolated"]] == pytest.approx([changed.mean(), outside])
    assert facts["n_missing"] == study.height - rows.height


def test_intervals_cover_a_known_value_and_gain():
    rng, covered = np.random.default_rng(0), np.zeros(2, int)
    gain = 3 * (stats.norm.cdf(0.5) - 0.5)
    for _ in range(400):
        x, noise = rng.standard_normal((2, 1500))
        z = rng.random(1500) < np.where(x > 0, 0.8, 0.2)
        frame = pl.DataFrame(
            {"a": x, "z": z, "y": 3 * z + x + noise, "p": np.where(x > 0, 0.8, 0.2)}
        )
        table = frame.qps.counterfactual("y ~ z | p", a > -0.5).tidy()
        truth = np.array([1.5 + gain, gain])
        covered += (table["conf_low"].to_numpy() <= truth) & (
            truth <= table["conf_high"].to_numpy()
        )
    assert min(stats.binomtest(count, 400, 0.95).pvalue for count in covered) > 0.001


def test_extrapolation_warns_and_no_change_has_no_gain(study, rule):
    with pytest.warns(
        pq.DiagnosticWarning, match="changed decisions fall where the score is 0 or 1"
    ):
        study.qps.counterfactual("y ~ z | qps(rule, 0.1)", pl.lit(True))
    same = study.qps.counterfactual("y + y2 ~ z | qps(rule, [0.1, 0.2])", rule, cluster="firm")
    assert same.tidy().filter(term="gain")["estimate"].to_list() == [0] * 4
    assert "gain" in str(same)


@pytest.mark.parametrize(
    ("formula", "model", "message"),
    [
        ("y ~ [d ~ z] | p", a > 0, "recommendation alone"),
        ("g ~ z | p", a > 0, "'g' is stored as text"),
        ("y ~ z | p", a, r"outside \[0, 1\]"),
        ("y ~ z | p", pl.lit(2), r"outside \[0, 1\]"),
        ("y ~ z | p", pl.col("aa") > 0, "no column 'aa'"),
        ("y ~ z | p", a > a.mean(), "not row-wise"),
    ],
    ids=lambda value: str(value)[:30],
)
def test_bad_input_is_named(study, formula, model, message):
    with pytest.raises(pq.QPSError, match=message):
        study.qps.counterfactual(formula, model)
