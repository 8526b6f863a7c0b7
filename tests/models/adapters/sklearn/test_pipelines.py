"""Models behind preprocessing and wrappers score as they do with no shortcuts."""

import lightgbm
import numpy as np
import polars as pl
import pytest
import xgboost
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn import ensemble, linear_model, preprocessing
from sklearn.calibration import CalibratedClassifierCV
from sklearn.compose import make_column_transformer
from sklearn.decomposition import PCA
from sklearn.feature_selection import RFE, SelectKBest, VarianceThreshold, f_regression
from sklearn.frozen import FrozenEstimator
from sklearn.impute import SimpleImputer
from sklearn.model_selection import (
    FixedThresholdClassifier,
    GridSearchCV,
    TunedThresholdClassifierCV,
)
from sklearn.neural_network import MLPClassifier, MLPRegressor
from sklearn.pipeline import make_pipeline, make_union
from sklearn.svm import LinearSVC

import polarsqps as pq
from polarsqps.simulation.features import Step, arithmetic
from polarsqps.simulation.trees import pull_back

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning:(xgboost|lightgbm|sklearn)")

SHORTCUTS = ("compiled trees", "affine bounds", "linear screening")
CURVES = {
    "standard": preprocessing.StandardScaler,
    "uncentred": lambda: preprocessing.StandardScaler(with_mean=False),
    "robust": preprocessing.RobustScaler,
    "min-max": lambda: preprocessing.MinMaxScaler((-1, 3)),
    "clipped": lambda: preprocessing.MinMaxScaler(clip=True),
    "max-abs": preprocessing.MaxAbsScaler,
    "power": preprocessing.PowerTransformer,
    "uniform": lambda: preprocessing.QuantileTransformer(n_quantiles=20),
    "normal": lambda: preprocessing.QuantileTransformer(
        n_quantiles=50, output_distribution="normal"
    ),
    "arcsinh": lambda: preprocessing.FunctionTransformer(np.arcsinh),
    "bins": lambda: preprocessing.KBinsDiscretizer(6, encode="ordinal", strategy="uniform"),
    "union": lambda: make_union(preprocessing.StandardScaler(), preprocessing.Binarizer()),
    "selector": lambda: SelectKBest(f_regression, k=1),
}


def numeric_steps(draw):
    imputer = SimpleImputer(
        strategy=draw(st.sampled_from(["mean", "median", "constant"])),
        add_indicator=draw(st.booleans()),
    )
    names = draw(st.lists(st.sampled_from([n for n in CURVES if n != "selector"]), max_size=2))
    return make_pipeline(imputer, *(CURVES[name]() for name in names))


def preprocessor(draw, may_be_sparse):
    encoder = draw(
        st.sampled_from(
            [
                preprocessing.OneHotEncoder(handle_unknown="ignore"),
                preprocessing.OrdinalEncoder(),
                "drop",
            ]
        )
    )
    columns = make_column_transformer(
        (numeric_steps(draw), ["a", "d"]),
        (numeric_steps(draw), [1, 2]),
        (encoder, ["town"]),
        (numeric_steps(draw), ["k"]),
        sparse_threshold=draw(st.sampled_from([0.0, 1.0])) if may_be_sparse else 0.0,
    )
    last = [VarianceThreshold(), preprocessing.MaxAbsScaler(), "passthrough"]
    return [columns, draw(st.sampled_from(last))]


ESTIMATORS = {
    "forest": (
        lambda: ensemble.RandomForestClassifier(4, max_depth=8, random_state=0),
        lambda: ensemble.ExtraTreesRegressor(4, random_state=0),
    ),
    "boosting": (
        lambda: ensemble.GradientBoostingClassifier(n_estimators=5),
        lambda: ensemble.GradientBoostingRegressor(n_estimators=5),
    ),
    "histogram": (
        lambda: ensemble.HistGradientBoostingClassifier(
            max_iter=5, min_samples_leaf=4, max_bins=30
        ),
        lambda: ensemble.HistGradientBoostingRegressor(max_iter=5, min_samples_leaf=4),
    ),
    "lightgbm": (
        lambda: lightgbm.LGBMClassifier(n_estimators=5, min_child_samples=4, verbose=-1, n_jobs=1),
        lambda: lightgbm.LGBMRegressor(n_estimators=5, min_child_samples=4, verbose=-1, n_jobs=1),
    ),
    "xgboost": (
        lambda: xgboost.XGBClassifier(n_estimators=5, n_jobs=1),
        lambda: xgboost.XGBRegressor(n_estimators=5, n_jobs=1),
    ),
    "linear": (lambda: linear_model.LogisticRegression(max_iter=20), linear_model.Ridge),
    "network": (
        lambda: MLPClassifier((6, 5), solver="lbfgs", max_iter=10, random_state=0),
        lambda: MLPRegressor(
            hidden_layer_sizes=(6,), activation="tanh", solver="lbfgs", max_iter=10, random_state=0
        ),
    ),
}
SMOOTH = ("linear", "network")  # whose last bits depend on the size of a batch


def classes_of(model):
    return np.asarray(getattr(model, "classes_", [])).tolist()


@pytest.mark.parametrize("kind", ESTIMATORS)
@settings(max_examples=7)
@given(data=st.data(), seed=st.integers(0, 10**6))
def test_random_pipelines(people, labelled, same_scores, kind, data, seed):
    draw = data.draw
    classes, gaps = draw(st.sampled_from([0, 2, 3])), draw(st.booleans())
    x, target = people(seed, gaps)
    y = labelled(target, classes)
    y = np.unique(y, return_inverse=True)[1] if classes and kind == "xgboost" else y
    steps = preprocessor(draw, may_be_sparse=kind != "histogram")
    model = make_pipeline(*steps, ESTIMATORS[kind][not classes]()).fit(x, y)
    frame = pl.from_pandas(people(seed, draw(st.booleans()))[0].head(50))
    same_scores(draw, frame, model, classes_of(model), SHORTCUTS, ties=kind not in SMOOTH)


WRAPPERS = {
    "search": lambda model: GridSearchCV(model, {}, cv=2),
    "sigmoid": lambda model: CalibratedClassifierCV(model, cv=2),
    "isotonic": lambda model: CalibratedClassifierCV(model, method="isotonic", cv=2),
    "one calibrator": lambda model: CalibratedClassifierCV(model, cv=2, ensemble=False),
    "fixed": lambda model: FixedThresholdClassifier(model, threshold=0.25, pos_label=0),
    "tuned": lambda model: TunedThresholdClassifierCV(model, cv=2, thresholds=9),
    "tuned on a calibration": lambda model: TunedThresholdClassifierCV(
        CalibratedClassifierCV(model, cv=2), cv=2, thresholds=9
    ),
}


@pytest.mark.parametrize("wrapper", WRAPPERS)
@settings(max_examples=6)
@given(data=st.data(), seed=st.integers(0, 10**6), kind=st.sampled_from(list(ESTIMATORS)))
def test_random_wrappers(people, labelled, same_scores, wrapper, kind, data, seed):
    x, target = people(seed)
    x = x.drop(columns="town")
    wrap, estimator, scaler = WRAPPERS[wrapper], ESTIMATORS[kind][0](), CURVES["robust"]()
    inside, outside = wrap(make_pipeline(scaler, estimator)), make_pipeline(scaler, wrap(estimator))
    model = data.draw(st.sampled_from([wrap(estimator), inside, outside]))
    model.fit(x, labelled(target, 2))
    frame = pl.from_pandas(x.head(50))
    same_scores(data.draw, frame, model, [0, 1], SHORTCUTS, ties=kind not in SMOOTH)


@pytest.fixture(scope="module")
def sample(people, labelled):
    x, target = people(1, n=300)
    return x, labelled(target, 2)


def assert_same(frame, model, delta=0.2, draws=60):
    fast, plain = (
        frame.qps.simulate(model, delta, draws=draws, shortcuts=s) for s in (True, False)
    )
    assert fast.equals(plain)
    assert fast["qps"].is_between(0, 1, closed="none").any()


def boosted():
    return ensemble.HistGradientBoostingClassifier(max_iter=5, min_samples_leaf=4)


class Squaring(preprocessing.StandardScaler):
    def transform(self, x):
        return super().transform(x) ** 2


@pytest.mark.parametrize(
    "step",
    [
        PCA(),
        preprocessing.PolynomialFeatures(),
        preprocessing.Normalizer(),
        preprocessing.FunctionTransformer(np.abs),
        preprocessing.KBinsDiscretizer(3, encode="onehot-dense", strategy="uniform"),
        SimpleImputer(missing_values=0.0),
        Squaring(),
    ],
    ids=lambda step: type(step).__name__,
)
@pytest.mark.parametrize("column", ["a", "k"])
def test_a_step_that_is_not_understood_matters_only_if_its_input_moves(
    sample, path_of, step, column
):
    x, y = sample[0].drop(columns="town"), sample[1]
    steps = make_column_transformer((step, [column]), remainder="passthrough")
    model, frame = make_pipeline(steps, boosted()).fit(x, y), pl.from_pandas(x.head(80))
    if column == "a" and not isinstance(step, preprocessing.Normalizer):
        assert path_of(frame, model) == "the model's own predict"
    elif column == "k":
        assert path_of(frame, model) == "compiled trees"
    assert_same(frame, model)


@pytest.mark.parametrize(
    "make",
    [
        lambda x, y: RFE(ensemble.RandomForestClassifier(3), n_features_to_select=3),
        lambda x, y: make_pipeline(CURVES["selector"](), boosted()),
        lambda x, y: make_pipeline(CURVES["standard"]().set_output(transform="polars"), boosted()),
        lambda x, y: CalibratedClassifierCV(FrozenEstimator(boosted().fit(x, y))),
        lambda x, y: CalibratedClassifierCV(boosted(), method="temperature", cv=2),
        lambda x, y: CalibratedClassifierCV(LinearSVC(), cv=2),
        lambda x, y: FixedThresholdClassifier(LinearSVC(), threshold=0.3, pos_label=0),
        lambda x, y: make_pipeline(
            CURVES["max-abs"](), boosted().set_params(categorical_features=[4])
        ),
    ],
)
def test_other_wrappers(sample, path_of, make):
    x, y = sample[0].drop(columns="town"), sample[1]
    model, frame = make(x, y).fit(x, y), pl.from_pandas(x.head(80))
    assert path_of(frame, model).startswith(SHORTCUTS)
    assert_same(frame, model)


@pytest.mark.parametrize("make", [boosted, linear_model.LogisticRegression])
def test_draws_outside_a_steps_domain_meet_the_models_own_error(sample, path_of, make):
    x, y = sample[0][["a", "c"]].abs() + 0.5, sample[1]
    model = make_pipeline(preprocessing.PowerTransformer("box-cox"), make()).fit(x, y)
    frame = pl.from_pandas(x)
    assert path_of(frame, model).startswith(SHORTCUTS)
    assert_same(frame, model)
    # The row at the edge is none of those that the spot check tries.
    near_zero = frame.with_columns(a=frame["a"].scatter(1, 1e-3))
    with pytest.raises(ValueError, match="strictly positive"):
        near_zero.qps.simulate(model, 0.2)


def test_a_logarithm_below_zero_is_missing_to_the_trees_as_it_is_to_the_model(sample, path_of):
    x, y = sample[0][["a", "d"]] + [0, 0.01], sample[1]
    steps = make_column_transformer(
        (preprocessing.FunctionTransformer(np.log), ["d"]), remainder="passthrough"
    )
    model, frame = make_pipeline(steps, boosted()).fit(x, y), pl.from_pandas(x)
    assert "compiled trees, then" in path_of(frame, model)
    with np.errstate(invalid="ignore"):
        assert_same(frame, model, delta=0.5)


@pytest.mark.parametrize("kind", ["histogram", "xgboost", "network"])
@pytest.mark.parametrize("curve", ["standard", "power"])
def test_the_fit_with_no_delta(people, labelled, kind, curve):
    x, target = people(2, n=1500)
    x = x[["b", "d", "town"]]
    steps = make_column_transformer(
        (CURVES[curve](), ["b"]),
        (preprocessing.OneHotEncoder(), ["town"]),
        remainder="passthrough",
        sparse_threshold=float(kind == "xgboost"),
    )
    model = make_pipeline(steps, ESTIMATORS[kind][0]()).fit(x, labelled(target, 2))
    frame = pl.from_pandas(x).with_columns(z=model.predict(x), y=target)
    fast, plain = (
        frame.qps.iv(f"y ~ z | qps(model, shortcuts={s})", estimator="recentred")
        for s in (True, False)
    )
    assert "own predict on" in " ".join(str(fast).split()) or "compiled" in str(fast)
    assert fast.tidy().equals(plain.tidy())


def test_a_policy_that_compares_two_pipelines(sample, people):
    x, y = sample[0].drop(columns="town"), sample[1]
    scores = {
        "one": make_pipeline(CURVES["power"](), boosted()).fit(x, y),
        "two": make_pipeline(CURVES["standard"](), ESTIMATORS["network"][0]()).fit(x, y),
        "three": boosted().fit(x[["a", "k"]], y),
    }
    rule = (pl.col("one") > pl.col("two") + pl.col("a") / 9) & (pl.col("three") > 0.4)
    assert_same(pl.from_pandas(people(5, n=700)[0]), pq.Policy(rule, scores), draws=300)


finite = st.floats(-1e12, 1e12)


@given(limit=finite, shift=finite, scale=st.floats(1e-9, 1e9))
def test_a_threshold_is_pulled_back_to_the_last_double_that_passes(limit, shift, scale):
    steps = arithmetic(np.subtract, shift), arithmetic(np.divide, scale)
    step = Step(lambda x: steps[1].function(steps[0].function(x)))
    (edge,), _ = pull_back._step_back(step, np.array([limit]), np.array([limit]))
    assert (edge - shift) / scale <= limit < (np.nextafter(edge, np.inf) - shift) / scale
