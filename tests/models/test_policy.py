import pickle
import subprocess
import sys

import numpy as np
import polars as pl
import pytest
from sklearn.tree import DecisionTreeRegressor

import polarsqps as pq

a, score = pl.col("a"), pl.col("score")
total = pq.Function(lambda x: x.sum(axis=1), ["a", "b b"])


def test_a_rule_mixes_columns_and_scores(applicants, agree):
    rule = pl.when(a.is_between(-0.2, 0.2)).then(0.5).otherwise((score > 0) & (pl.col("v") < 1))

    def oracle(rows):
        return np.where(
            rows["a"].abs() <= 0.2, 0.5, (rows["a"] + rows["b b"] > 0) & (rows["v"] < 1)
        )

    agree(applicants, pq.Policy(rule, {"score": total, "unused": total}), oracle, ["a", "b b", "v"])


@pytest.mark.parametrize(
    ("function", "rule"),
    [
        (lambda x: x[:, 0] > 0, score & score),
        (lambda x: np.where(x[:, 0] > 0, "yes", "no"), score == "yes"),
        (lambda x: np.sign(x).astype(np.int8), score * 200 == 200),
        (lambda x: np.where(x[:, 0] > 0, 1.0, np.nan), score.is_not_null()),
    ],
)
def test_a_functions_score_keeps_its_type(applicants, agree, function, rule):
    policy = pq.Policy(rule, {"score": pq.Function(function, ["a"])})
    agree(applicants, policy, lambda rows: rows["a"] > 0, ["a"])


def test_a_score_that_writes_on_its_input_spoils_no_other(applicants, agree):
    def careless(x):
        x += 5
        return x[:, 0]

    policy = pq.Policy((score > 5) & (a < 0.5), {"score": pq.Function(careless, ["a"])})
    agree(applicants, policy, lambda rows: rows["a"].between(0, 0.5), ["a"])


def test_rows_that_the_columns_settle_never_reach_a_slow_score(applicants):
    seen = []
    slow = pq.Function(lambda x: seen.append(len(x)) or x[:, 0], ["b b"])
    applicants.qps.simulate(pq.Policy((a > 1) & (score > 0), {"score": slow}), 0.01)
    assert sum(seen) < applicants.height * 1000 / 4


def test_a_policy_on_a_lazy_frame_and_in_a_formula(applicants):
    tree = DecisionTreeRegressor(max_depth=4).fit(
        applicants[["a", "b b"]].to_numpy(), applicants["v"]
    )
    policy, inputs = pq.Policy(score > 0, {"score": tree}), ["a", "b b"]
    eager = applicants.qps.simulate(policy, 0.5, inputs=inputs)
    assert applicants.lazy().qps.simulate(policy, 0.5, inputs=inputs).collect().equals(eager)
    fit = applicants.qps.iv("v ~ y | qps(policy, 0.5, inputs=inputs)")
    np.testing.assert_array_equal(fit.vcov(), eager.qps.iv("v ~ y | qps").vcov())


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: pq.Policy(pl.col("v") > 0, {"v": total}), "'v' is named like a column"),
        (lambda: pq.Policy(pl.col("scoer") > 0, {"score": total}), "Did you mean 'score'"),
        (lambda: pq.Policy(score > score.mean(), {"score": total}), "not row-wise"),
        (lambda: pq.Policy(score > 0, {"score": 3}), "'score' is a int"),
        (lambda: pq.Policy(score > 0, {"score": np.sin}), "input columns are not known"),
        (lambda: pq.Policy(score > 0, {"score": pq.Function(np.sum, ["a"])}), "wrong length"),
        (lambda: pq.Policy(score > 0, {"score": pq.Function(np.sin, ["c"])}), "no column 'c'"),
        (lambda: pq.Policy(score, {"score": total}), r"outside \[0, 1\]"),
        (lambda: pq.Policy("score > 0", {"score": total}), "must be a polars expression"),
        (lambda: pq.Policy(score > 0, [total]), "scores must map"),
        (lambda: pq.Fitted(total, treat=[1, 2]), "one label"),
    ],
)
def test_bad_policies_are_named(applicants, make, message):
    with pytest.raises(pq.QPSError, match=message):
        applicants.qps.simulate(make(), 0.1, draws=5)


class Trap:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return self.path.touch, ()


@pytest.mark.parametrize("name", ["model.pkl", "model.joblib", "model.pt", "model.onnx"])
def test_a_path_is_never_unpickled(applicants, tmp_path, name):
    (tmp_path / name).write_bytes(pickle.dumps(Trap(tmp_path / "sprung")))
    with pytest.raises(pq.ModelError):
        applicants.qps.simulate(tmp_path / name, 0.1)
    assert not (tmp_path / "sprung").exists()


def test_no_model_library_is_imported_unless_its_model_is_passed():
    code = """
import sys, polars as pl, polarsqps as pq
frame = pl.DataFrame({"x": [k / 99 for k in range(100)]})
def loaded():
    return {"sklearn", "lightgbm", "xgboost", "catboost", "onnxruntime", "torch"} & set(sys.modules)
frame.qps.simulate(pq.Policy(pl.col("s") > 0.5, {"s": pq.Function(abs, ["x"])}), 0.1)
print(loaded())
from sklearn.tree import DecisionTreeClassifier
frame.qps.simulate(DecisionTreeClassifier().fit(frame, frame["x"] > 0.5), 0.1, shortcuts=False)
print(loaded())
"""
    output = subprocess.check_output([sys.executable, "-c", code], text=True)
    assert output.split() == ["set()", "{'sklearn'}"]
