import sys

import numpy as np
import onnxruntime
import polars as pl
import pytest
from skl2onnx import to_onnx
from skl2onnx.common.data_types import FloatTensorType, Int64TensorType, StringTensorType
from sklearn.cluster import KMeans
from sklearn.compose import make_column_transformer
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.naive_bayes import GaussianNB
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder
from sklearn.svm import SVC, LinearSVC

import polarsqps as pq

NUMBERS = ["a", "b b"]
score = pl.col("score")
# Single precision may move a draw or two of the 40 across a boundary.
ONE_DRAW = 1.01 / 40


def export(model, frame, target, **options):
    x = frame[NUMBERS].to_numpy()
    return to_onnx(model.fit(x, target), x[:1].astype("f4"), options=options or None)


def on_array(function):
    return lambda rows: function(rows.to_numpy())


@pytest.mark.parametrize("zipmap", [True, False])
@pytest.mark.parametrize("form", ["str", "path", "session", "graph"])
def test_a_classifier_in_any_form(applicants, agree, tmp_path, form, zipmap):
    source = LogisticRegression()
    graph, path = export(source, applicants, applicants["y"], zipmap=zipmap), tmp_path / "m.onnx"
    path.write_bytes(graph.SerializeToString())
    forms = {"str": str(path), "path": path, "session": onnxruntime.InferenceSession(path)}
    model = pq.Fitted(forms.get(form, graph), inputs=NUMBERS)
    agree(applicants, model, on_array(source.predict), NUMBERS, atol=ONE_DRAW)
    chance = on_array(lambda x: source.predict_proba(x)[:, 1])
    agree(applicants, pq.Policy(score, {"score": model}), chance, NUMBERS, atol=1e-6)


def test_several_typed_inputs_are_matched_by_name(applicants, agree):
    names = ["town", "code", "b b", "a"]
    encode = make_column_transformer(
        (OneHotEncoder(), ["town"]), (OneHotEncoder(), ["code"]), remainder="passthrough"
    )
    source = make_pipeline(encode, LogisticRegression())
    table = applicants[names].to_pandas().rename(columns={"b b": "b_b"})
    source.fit(table, applicants["y"])
    kinds = [StringTensorType, Int64TensorType, FloatTensorType, FloatTensorType]
    types = [(name, kind([None, 1])) for name, kind in zip(table, kinds, strict=True)]
    graph = to_onnx(source, initial_types=types)

    def oracle(rows):
        return source.predict(rows.rename(columns={"b b": "b_b"}).astype({"code": int}))

    agree(applicants.cast({"code": float}), graph, oracle, names, ["code"], atol=ONE_DRAW)
    with pytest.raises(pq.DataError, match="'code' has missing values"):
        applicants.with_columns(pl.col("code").replace(3, None)).qps.simulate(graph, 0.1)


@pytest.mark.parametrize("zipmap", [True, False])
@pytest.mark.parametrize("labels", [("approve", "deny"), (1, 2), (1, -1)])
def test_other_labels_need_the_one_that_means_treat(applicants, agree, zipmap, labels):
    source, treat = LogisticRegression(), labels[0]
    graph = export(source, applicants, np.where(applicants["y"], *labels), zipmap=zipmap)
    for unclear in (graph, pq.Policy(score, {"score": graph})):
        with pytest.raises(pq.ModelError, match='Which one means "treat"'):
            applicants.qps.simulate(unclear, 0.1, inputs=NUMBERS)
    told, place = pq.Fitted(graph, inputs=NUMBERS, treat=treat), list(source.classes_).index(treat)
    agree(applicants, told, on_array(lambda x: source.predict(x) == treat), NUMBERS, atol=ONE_DRAW)
    chance = on_array(lambda x: source.predict_proba(x)[:, place])
    agree(applicants, pq.Policy(score, {"score": told}), chance, NUMBERS, atol=1e-6)


@pytest.mark.parametrize(
    ("source", "target", "message"),
    [
        (LinearRegression(), "v", "regressor"),
        (KMeans(3, random_state=0), "v", "clusters"),
        (LogisticRegression(), "code", "multiclass"),
    ],
)
def test_models_that_need_a_policy(applicants, agree, source, target, message):
    model = pq.Fitted(export(source, applicants, applicants[target]), inputs=NUMBERS)
    with pytest.raises(pq.ModelError, match=rf"{message}.*pq\.Policy"):
        applicants.qps.simulate(model, 0.1)
    cutoff = float(np.median(source.predict(applicants[NUMBERS].to_numpy()))) - 0.5
    oracle = on_array(lambda x: source.predict(x) > cutoff)
    agree(applicants, pq.Policy(score > cutoff, {"score": model}), oracle, NUMBERS, atol=ONE_DRAW)


def test_bad_files_and_a_missing_runtime_are_named(applicants, tmp_path, monkeypatch):
    path = tmp_path / "model.onnx"
    with pytest.raises(pq.ModelError, match="no file"):
        applicants.qps.simulate(path, 0.1)
    path.write_text("not a model")
    with pytest.raises(pq.ModelError, match="cannot load"):
        applicants.qps.simulate(path, 0.1)
    monkeypatch.setitem(sys.modules, "onnxruntime", None)
    with pytest.raises(pq.MissingLibraryError, match="pip install onnxruntime"):
        applicants.qps.simulate(path, 0.1)


@pytest.mark.filterwarnings("ignore::FutureWarning")
@pytest.mark.parametrize("graph_is_readable", [True, False])
def test_a_label_that_is_not_the_likeliest_class(applicants, agree, monkeypatch, graph_is_readable):
    source = SVC(probability=True, class_weight="balanced", random_state=0)
    graph = export(source, applicants, (applicants["v"] > 1.8).cast(int), zipmap=False)
    session = onnxruntime.InferenceSession(graph.SerializeToString())
    if not graph_is_readable:
        monkeypatch.setitem(sys.modules, "onnx", None)
    chance = on_array(lambda x: session.run(None, {"X": x.astype("f4")})[1][:, 1])
    policy = pq.Policy(score, {"score": pq.Fitted(session, inputs=NUMBERS)})
    agree(applicants, policy, chance, NUMBERS, atol=1e-6)
    with pytest.raises(pq.ModelError, match="no class 2"):
        applicants.qps.simulate(pq.Fitted(session, inputs=NUMBERS, treat=2), 0.1)


@pytest.mark.parametrize("source", [LogisticRegression(), GaussianNB()])
def test_a_class_that_no_row_is_given(applicants, agree, monkeypatch, source):
    graph = export(source, applicants, np.where(applicants["y"], "ok", "no"), zipmap=False)
    frame = applicants.with_columns(pl.col(NUMBERS) / 10 - 1)
    policy = pq.Policy(score, {"score": pq.Fitted(graph, inputs=NUMBERS, treat="ok")})
    agree(frame, policy, on_array(lambda x: source.predict_proba(x)[:, 1]), NUMBERS, atol=1e-6)
    mistyped = pq.Fitted(graph, inputs=NUMBERS, treat="OK")
    with pytest.raises(pq.ModelError, match="no class 'OK'"):
        frame.qps.simulate(mistyped, 0.1)
    monkeypatch.setitem(sys.modules, "onnx", None)
    with pytest.raises(pq.ModelError, match="never 'OK'"):
        frame.qps.simulate(mistyped, 0.1)


def test_margins_are_not_taken_for_probabilities(applicants):
    graph = export(LinearSVC(), applicants, applicants["y"])
    with pytest.raises(pq.ModelError, match="no probabilities"):
        applicants.qps.simulate(pq.Policy(score > 0.5, {"score": graph}), 0.1, inputs=NUMBERS)
