"""When a library's private part moves, the scores come by the plain path and stay the same."""

import json
import sys

import lightgbm
import numba
import numpy as np
import onnxruntime
import pytest
import xgboost
from polars.testing import assert_frame_equal
from skl2onnx import to_onnx
from sklearn.calibration import CalibratedClassifierCV
from sklearn.compose import ColumnTransformer
from sklearn.ensemble import GradientBoostingClassifier, HistGradientBoostingClassifier
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder

import polarsqps as pq
from polarsqps.models.adapters.sklearn import adapter as sklearn_adapter
from polarsqps.models.adapters.sklearn import trees as sklearn_trees
from polarsqps.simulation.trees import set_kernels

PLAIN = "the model's own predict"


def scores(frame, model, **options):
    scored = frame.qps.simulate(model, 0.4, draws=30, **options).select("qps")
    assert scored["qps"].is_between(0, 1, closed="none").sum() >= 5
    return scored


def features(frame, categories=()):
    table = frame.select("a", "b b", *categories).to_pandas()
    return table.astype(dict.fromkeys(categories, "category"))


@pytest.fixture
def hide(monkeypatch):
    """Hide an attribute from polarsqps, while the library's own code still finds it."""

    def hide(owner, name):
        found = type(owner).__getattribute__

        def lookup(self, wanted):
            if wanted == name and sys._getframe(1).f_globals["__name__"].startswith("polarsqps."):
                raise AttributeError(name)
            return found(self, wanted)

        monkeypatch.setattr(type(owner), "__getattribute__", lookup)

    return hide


@pytest.mark.parametrize("name", ["_predictors", "_baseline_prediction", "_loss", "_preprocessor"])
def test_histogram_boosting(applicants, hide, path_of, name):
    model = HistGradientBoostingClassifier(max_iter=5, categorical_features="from_dtype")
    model.fit(features(applicants, ["code", "town"]), applicants["y"])
    before = scores(applicants, model)
    assert path_of(applicants, model) == "compiled trees"
    hide(model, name)
    assert_frame_equal(scores(applicants, model), before)
    assert path_of(applicants, model) == PLAIN


@pytest.fixture(scope="module")
def boosted(applicants):
    return GradientBoostingClassifier(n_estimators=5).fit(features(applicants), applicants["y"])


@pytest.mark.parametrize("name", ["_raw_predict_init", "_loss", "tree_"])
def test_gradient_boosting(applicants, boosted, hide, path_of, name):
    before = scores(applicants, boosted)
    hide(boosted.estimators_[0, 0] if name == "tree_" else boosted, name)
    assert_frame_equal(scores(applicants, boosted), before)
    assert path_of(applicants, boosted) == PLAIN


@pytest.mark.parametrize(
    "change",
    [
        lambda tree: tree._replace(values=tree.values.T),
        lambda tree: tree._replace(feature=tree.feature + 2),
        lambda tree: tree._replace(left=tree.left - np.arange(len(tree.left))),
        lambda tree: tree._replace(right=np.zeros_like(tree.right)),
    ],
    ids=["transposed", "other features", "offsets for children", "a cycle"],
)
def test_nodes_of_another_shape(applicants, boosted, monkeypatch, path_of, change):
    before, read = scores(applicants, boosted), sklearn_trees._read_tree
    monkeypatch.setattr(sklearn_trees, "_read_tree", lambda *given: change(read(*given)))
    assert_frame_equal(scores(applicants, boosted), before)
    assert path_of(applicants, boosted) == PLAIN


def test_kernels_that_do_not_compile(applicants, boosted, monkeypatch, path_of):
    before = scores(applicants, boosted)
    monkeypatch.setattr(set_kernels, "_evaluate", numba.njit(lambda *given: numba.core.moved()))
    assert_frame_equal(scores(applicants, boosted), before)
    assert path_of(applicants, boosted) == PLAIN


@pytest.mark.parametrize(
    "columns",
    [["code"], [2], [-1], [False, False, True], slice(2, 3), slice("code", "code"), lambda _: [2]],
)
def test_a_column_transformer(applicants, hide, columns):
    steps = [("codes", OneHotEncoder(), columns), ("nothing", OneHotEncoder(), [])]
    step = ColumnTransformer(steps, remainder="passthrough")
    table = applicants.select("a", "b b", "code").to_pandas()
    model = make_pipeline(step, LogisticRegression()).fit(table, applicants["y"])
    hide(step, "_transformer_to_input_indices")
    positions = {"codes": [2], "nothing": [], "remainder": [0, 1]}
    assert sklearn_adapter.input_positions(step) == positions
    assert_frame_equal(scores(applicants, model), scores(applicants, model, discrete=["code"]))


def test_a_calibrated_classifier(applicants, hide):
    inner = HistGradientBoostingClassifier(max_iter=5, categorical_features="from_dtype")
    model = CalibratedClassifierCV(inner, cv=2).fit(features(applicants, ["code"]), applicants["y"])
    hide(model.calibrated_classifiers_[0], "estimator")
    assert_frame_equal(scores(applicants, model), scores(applicants, model, discrete=["code"]))


@pytest.fixture(scope="module")
def light(applicants):
    model = lightgbm.LGBMClassifier(n_estimators=5, verbose=-1, n_jobs=1)
    return model.fit(features(applicants, ["code", "town"]), applicants["y"])


def rename_in_text(monkeypatch, word):
    written = lightgbm.Booster.model_to_string
    monkeypatch.setattr(
        lightgbm.Booster, "model_to_string", lambda self: written(self).replace(word, "moved")
    )


@pytest.mark.parametrize(
    "word", ["Tree=", "objective", "feature_infos", "num_class", "leaf_value", "left_child"]
)
def test_lightgbms_text(applicants, light, monkeypatch, word):
    before = scores(applicants, light.booster_)
    rename_in_text(monkeypatch, word)
    assert_frame_equal(scores(applicants, light.booster_), before)


@pytest.mark.parametrize("name", ["fitted_", "pandas_categorical"])
def test_lightgbms_attributes(applicants, light, hide, name):
    before = scores(applicants, light)
    hide(light if name == "fitted_" else light.booster_, name)
    assert_frame_equal(scores(applicants, light), before)


def test_lightgbm_with_no_readable_form_is_refused(applicants, light, monkeypatch):
    rename_in_text(monkeypatch, "feature_infos")
    monkeypatch.setattr(lightgbm.Booster, "dump_model", lambda *_, **__: {})
    with pytest.raises(pq.ModelError, match=r"release of LightGBM.*pq\.Function"):
        scores(applicants, light)


@pytest.mark.parametrize(
    "key", ["learner", "objective", "gradient_booster", "model", "trees", "base_score"]
)
def test_xgboosts_json(applicants, monkeypatch, path_of, key):
    model = xgboost.XGBClassifier(n_estimators=5, n_jobs=1)
    model.fit(features(applicants), applicants["y"])
    before, saved = scores(applicants, model), model.get_booster().save_raw("json")
    moved = saved.replace(json.dumps(key).encode(), b'"moved"')
    monkeypatch.setattr(xgboost.Booster, "save_raw", lambda *_: moved)
    assert_frame_equal(scores(applicants, model), before)
    assert path_of(applicants, model) == ("compiled trees" if key == "objective" else PLAIN)


def test_an_onnx_session_that_hides_its_source(applicants, hide):
    x = applicants.select("a", "b b").to_numpy().astype(np.float32)
    model = LogisticRegression().fit(x, applicants["y"])
    graph = to_onnx(model, x[:1], options={"zipmap": False})
    session = onnxruntime.InferenceSession(graph.SerializeToString())
    before = scores(applicants, session, inputs=["a", "b b"])
    hide(session, "_model_bytes")
    assert_frame_equal(scores(applicants, session, inputs=["a", "b b"]), before)
