"""Each run compares the adapter's answers with a plain call of the model."""

import catboost
import lightgbm
import numpy as np
import pandas as pd
import polars as pl
import pytest
import torch
import xgboost
from skl2onnx import to_onnx
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.dummy import DummyClassifier
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

import polarsqps as pq
from polarsqps.models.adapters.lightgbm.adapter import LightGBMAdapter
from polarsqps.models.adapters.recorded_calls import RecordedCalls
from polarsqps.models.fitted import FittedPrediction
from polarsqps.simulation.draws.balls import Draws

NUMBERS = ["a", "b b"]
score = pl.col("score")


def onnx(x, y, zipmap):
    x = np.asarray(x, "f4")
    return to_onnx(LogisticRegression().fit(x, y), x[:1], options={"zipmap": zipmap})


MODELS = {
    "sklearn": lambda x, y: LogisticRegression().fit(x, y),
    "sklearn on an array": lambda x, y: LogisticRegression().fit(x.to_numpy(), y),
    "lightgbm": lambda x, y: lightgbm.LGBMClassifier(n_estimators=3, verbose=-1).fit(x, y),
    "lightgbm booster": lambda x, y: MODELS["lightgbm"](x, y).booster_,
    "xgboost": lambda x, y: xgboost.XGBClassifier(n_estimators=3).fit(x, y),
    "xgboost booster": lambda x, y: MODELS["xgboost"](x, y).get_booster(),
    "catboost": lambda x, y: catboost.CatBoostClassifier(
        3, verbose=0, allow_writing_files=False
    ).fit(x, y),
    "onnx": lambda x, y: onnx(x, y, zipmap=False),
    "onnx with a map": lambda x, y: onnx(x, y, zipmap=True),
    "torch": lambda x, y: torch.nn.Linear(2, 2),
}


@pytest.mark.parametrize("name", MODELS)
def test_an_adapter_that_takes_the_wrong_class_is_stopped(applicants, monkeypatch, name):
    model = MODELS[name](applicants[NUMBERS].to_pandas(), applicants["y"].to_numpy())
    model, right = pq.Fitted(model, inputs=NUMBERS), FittedPrediction.answer
    monkeypatch.setattr(FittedPrediction, "answer", lambda *given: 1 - right(*given))
    for use in (model, pq.Policy(score > 0.5, {"score": model})):
        with pytest.raises(pq.ModelError, match=r"own \w+ differs.*pq\.Function"):
            applicants.qps.simulate(use, 0.1, draws=2)


def test_a_classifier_taken_for_a_regressor_is_stopped(applicants, monkeypatch):
    model = MODELS["lightgbm"](applicants[NUMBERS].to_pandas(), applicants["y"].to_numpy())
    monkeypatch.setattr(
        LightGBMAdapter, "inspect", lambda self, _: setattr(self, "task", "regressor")
    )
    with pytest.raises(pq.ModelError, match="differs"):
        applicants.qps.simulate(pq.Policy(score > 0.8, {"score": model}), 0.1, draws=2)


def test_a_step_that_tells_integers_from_floats(applicants):
    digits = FunctionTransformer(lambda x: x.assign(code=x["code"].astype(str).str.len()))
    names, y = ["a", "code"], (applicants["code"] < 10) | (applicants["a"] > 1)
    model = make_pipeline(digits, LogisticRegression()).fit(applicants[names].to_pandas(), y)
    with pytest.raises(pq.ModelError, match=r"differs.*discrete"):
        applicants.qps.simulate(model, 0.1, continuous=["code"])
    scores = applicants.qps.simulate(model, 1e-9, draws=2, discrete=["code"])["qps"]
    np.testing.assert_array_equal(scores, model.predict(applicants[names].to_pandas()))


class Cutoff(ClassifierMixin, BaseEstimator):
    """Treats above 30, but rounds a tie the other way for floats."""

    def fit(self):
        self.classes_, self.calls_ = np.array([0, 1]), 0
        return self

    def predict(self, x):
        self.calls_ += 1
        return (x[:, 0] + (1e-12 if x.dtype.kind == "f" else 0) > 30).astype(int)


def test_ties_and_random_models_are_not_refused(applicants):
    applicants.qps.simulate(Cutoff().fit(), 0.1, draws=2, inputs=["code"], continuous=["code"])
    coin = DummyClassifier(strategy="stratified").fit(applicants[NUMBERS], applicants["y"])
    applicants.qps.simulate(coin, 0.1, draws=2)


@pytest.mark.parametrize(("column", "more_calls"), [("a", 0), ("code", 1)])
def test_the_comparison_costs_a_call_only_if_its_input_differs(
    applicants, monkeypatch, column, more_calls
):
    """The owner passes "code" as integers, and the draws are floats."""
    checked, unchecked = Cutoff().fit(), Cutoff().fit()
    rows = applicants.filter(pl.col("code") != 30)
    options = {"draws": 2, "inputs": [column], "continuous": [column]}
    rows.qps.simulate(checked, 0.1, **options)
    monkeypatch.setattr("polarsqps.models.verify.require_model_answers", lambda *_: None)
    rows.qps.simulate(unchecked, 0.1, **options)
    assert checked.calls_ == unchecked.calls_ + more_calls


@pytest.mark.parametrize("name", ["sklearn", "sklearn on an array"])
def test_an_adapter_that_swaps_the_features_is_stopped(applicants, monkeypatch, name):
    model = MODELS[name](applicants[NUMBERS].to_pandas(), applicants["y"].to_numpy())
    right = Draws.to_numpy
    monkeypatch.setattr(Draws, "to_numpy", lambda *given: right(*given)[:, ::-1])
    with pytest.raises(pq.ModelError, match="differs"):
        applicants.qps.simulate(model, 0.1, draws=2, inputs=NUMBERS)


def test_a_recorded_call_is_recalled_once_and_only_for_the_same_input():
    frame = pd.DataFrame({"a": [1.0, 2.0, np.nan, 4.0], "b": [5.0, 6.0, 7.0, 8.0]})
    same = frame[::2].reset_index(drop=True)

    class Clearing:
        def predict(self, x):
            answers = x["b"].to_numpy().copy()
            x["b"] = 0.0
            return answers

    def recorded():
        calls = RecordedCalls(slice(0, 4, 2))
        calls.call(Clearing(), "predict", frame.copy())
        return calls

    calls = recorded()
    assert calls.recall("predict_proba", same) is None
    assert calls.recall("predict", same).tolist() == [5, 7]
    assert calls.recall("predict", same) is None
    others = [
        same.assign(b=0.0),
        same.rename(columns={"a": "c"}),
        same.astype({"b": "int64"}),
        same.astype("float32"),
        same.to_numpy(),
        frame,
    ]
    assert all(recorded().recall("predict", other) is None for other in others)
