"""CatBoost's trees are compiled, and score as they do with no shortcuts."""

import catboost
import numpy as np
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from polarsqps.models.adapters.catboost import categories as catboost_categories
from polarsqps.models.adapters.catboost import trees as catboost_trees
from polarsqps.simulation.trees import forest

QUIET = {"verbose": 0, "allow_writing_files": False, "thread_count": 1}
LOSSES = {0: ["RMSE", "MAE", "Poisson"], 2: ["Logloss"], 3: ["MultiClass", "MultiClassOneVsAll"]}


def fitted(draw, x, y, classes, **options):
    kind = catboost.CatBoostClassifier if classes else catboost.CatBoostRegressor
    model = kind(
        iterations=draw(st.integers(1, 12)),
        depth=draw(st.integers(1, 7)),
        learning_rate=0.2,
        loss_function=draw(st.sampled_from(LOSSES[classes])),
        nan_mode=draw(st.sampled_from(["Min", "Max"])),
        **QUIET,
        **options,
    )
    model.fit(x, y if classes else np.exp(y / 9))
    if classes == 2 and draw(st.booleans()):
        model.set_probability_threshold(0.4)
    return model


@settings(max_examples=30)
@given(data=st.data(), seed=st.integers(0, 10**6), classes=st.sampled_from([0, 2, 3]))
def test_random_models_of_numbers(people, labelled, same_scores, data, seed, classes):
    draw = data.draw
    x, target = people(seed, draw(st.booleans()))
    policy = draw(st.sampled_from(["SymmetricTree", "SymmetricTree", "Depthwise", "Lossguide"]))
    y = labelled(target, classes)
    model = fitted(draw, x.drop(columns="town"), y, classes, grow_policy=policy)
    frame = pl.from_pandas(people(seed, gaps=True)[0].head(50))
    same_scores(draw, frame, model, model.classes_.tolist(), ["compiled trees"])


def with_codes(x, seed):
    return x.assign(code=np.random.default_rng(seed).integers(25, size=len(x)))


@settings(max_examples=20)
@given(data=st.data(), seed=st.integers(0, 10**6), classes=st.sampled_from([0, 2, 3]))
def test_random_models_with_categories(people, labelled, same_scores, data, seed, classes):
    draw = data.draw
    x, target = people(seed, draw(st.booleans()), n=400)
    x = with_codes(x, seed)
    y = labelled(target + x["code"].to_numpy() % 3 * np.sign(x["a"].fillna(0).to_numpy()), classes)
    options = {"one_hot_max_size": draw(st.sampled_from([2, 4])), "max_ctr_complexity": 4}
    model = fitted(draw, x, y, classes, cat_features=["town", "code"], **options)
    rows = with_codes(people(seed, gaps=True)[0], seed).head(50)
    rows.loc[3, ["town", "code"]] = "unseen", 99
    same_scores(draw, pl.from_pandas(rows), model, model.classes_.tolist(), ["compiled trees"])


def test_categories_crossed_with_numbers_in_many_batches(people, labelled, path_of, monkeypatch):
    x, target = people(0, n=1200)
    x = with_codes(x, 0)
    y = labelled(target + 2 * (x["code"] % 3 * np.sign(x["a"])).to_numpy(), 2)
    model = catboost.CatBoostClassifier(40, max_ctr_complexity=4, **QUIET)
    model.fit(x, y, cat_features=["town", "code"])
    statistics = catboost_trees.saved_form(model)["features_info"]["ctrs"]
    assert any("border" in element for one in statistics for element in one["elements"])
    monkeypatch.setattr(forest, "MOST_REMEMBERED", 0)
    monkeypatch.setattr(catboost_categories, "MOST_LEAVES", 5000)
    frame = pl.from_pandas(x).sort("code")
    assert path_of(frame, model) == "compiled trees"
    fast, plain = (frame.qps.simulate(model, 0.5, draws=200, shortcuts=s) for s in (True, False))
    assert fast.equals(plain)


def test_behind_a_scaler(people, labelled, path_of):
    x, target = people(0)
    x = x.drop(columns="town")
    model = make_pipeline(StandardScaler(), catboost.CatBoostClassifier(9, **QUIET))
    model, frame = model.fit(x, labelled(target, 2)), pl.from_pandas(x)
    assert path_of(frame, model) == "compiled trees"
    fast, plain = (frame.qps.simulate(model, 0.3, draws=50, shortcuts=s) for s in (True, False))
    assert fast.equals(plain)


@pytest.mark.parametrize("change", ["scale", "subclass"])
def test_what_is_not_understood_takes_the_plain_path(people, labelled, path_of, change):
    x, target = people(0)
    model = catboost.CatBoostClassifier(9, **QUIET)
    if change == "scale":
        model.fit(x.drop(columns="town"), labelled(target, 2)).set_scale_and_bias(0.3, 0.0)
    else:
        model.fit(x, labelled(target, 2), cat_features=["town"])
        model.__class__ = type("Subclass", (catboost.CatBoostClassifier,), {})
    assert path_of(pl.from_pandas(x), model) == "the model's own predict"
