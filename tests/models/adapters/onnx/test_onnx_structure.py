"""ONNX graphs that hold trees or layers score as they do with no shortcuts."""

import catboost
import numpy as np
import onnx
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from onnx import TensorProto, helper, numpy_helper
from skl2onnx import to_onnx
from sklearn import ensemble, tree
from sklearn.compose import make_column_transformer
from sklearn.impute import SimpleImputer
from sklearn.neural_network import MLPClassifier, MLPRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import MinMaxScaler, Normalizer, StandardScaler

import polarsqps as pq

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")

INPUTS = list("abcdk")
MODELS = {
    "tree": (tree.DecisionTreeClassifier, tree.DecisionTreeRegressor, {"max_depth": 5}),
    "forest": (ensemble.RandomForestClassifier, ensemble.ExtraTreesRegressor, {"n_estimators": 6}),
    "boosting": (
        ensemble.GradientBoostingClassifier,
        ensemble.GradientBoostingRegressor,
        {"n_estimators": 6},
    ),
    "network": (
        MLPClassifier,
        MLPRegressor,
        {"hidden_layer_sizes": (7, 5), "max_iter": 20, "learning_rate_init": 0.05},
    ),
}


@pytest.mark.parametrize("kind", MODELS)
@settings(max_examples=14)
@given(data=st.data(), seed=st.integers(0, 10**6), classes=st.sampled_from([0, 2, 3]))
def test_random_exports_from_scikit_learn(people, labelled, same_scores, kind, data, seed, classes):
    draw, gaps = data.draw, data.draw(st.booleans())
    x, target = people(seed, gaps)
    x = x[INPUTS].astype("float32")
    classifier, regressor, options = MODELS[kind]
    final = (classifier if classes else regressor)(**options, random_state=0)
    columns = make_column_transformer((StandardScaler(), [0, 2]), remainder="passthrough")
    steps = draw(st.sampled_from([[StandardScaler()], [MinMaxScaler()], [columns], []]))
    model = make_pipeline(*steps, *[SimpleImputer()] * gaps, final)
    y = labelled(target, classes)
    model.fit(x.to_numpy(), np.unique(y, return_inverse=True)[1] if classes else y)
    settings = {id(final): {"zipmap": draw(st.booleans())}} if classes else None
    graph = to_onnx(model, x.to_numpy()[:1], options=settings)
    path = ["affine bounds" if kind == "network" else "compiled trees"]
    frame = pl.from_pandas(x.head(50))
    same_scores(draw, frame, graph, list(range(classes)), path, INPUTS, ties=kind == "tree")


@pytest.mark.parametrize("classes", [0, 2, 3])
@settings(max_examples=3)
@given(data=st.data())
def test_exports_from_catboost(people, labelled, same_scores, tmp_path_factory, classes, data):
    x, target = people(0)
    kind = catboost.CatBoostClassifier if classes else catboost.CatBoostRegressor
    y = labelled(target, classes)
    y = np.unique(y, return_inverse=True)[1] if classes else y
    file = tmp_path_factory.mktemp("onnx") / "model.onnx"
    kind(8, verbose=0, allow_writing_files=False).fit(x[INPUTS], y).save_model(str(file), "onnx")
    frame, known = pl.from_pandas(x.head(50)), list(range(classes))
    same_scores(data.draw, frame, file, known, ["compiled trees"], INPUTS, ties=False)


def sequence(nodes, outputs, seed):
    """A graph of a Gemm, these (operator, constants, attributes), and another Gemm."""
    rng = np.random.default_rng(seed)
    first = ("Gemm", [rng.normal(size=(6, 5)) / 3, rng.normal(size=6)], {"transB": 1, "alpha": 0.5})
    last = ("Gemm", [rng.normal(size=(6, outputs))], {})
    made, constants = [], []
    for k, (operator, arrays, attributes) in enumerate([first, *nodes, last]):
        names = [f"constant{k}_{j}" for j in range(len(arrays))]
        constants += map(numpy_helper.from_array, map(np.float32, arrays), names)
        made.append(helper.make_node(operator, [f"x{k}", *names], [f"x{k + 1}"], **attributes))
    ends = [
        [helper.make_tensor_value_info(name, TensorProto.FLOAT, [None, width])]
        for name, width in (("x0", 5), (f"x{len(made)}", outputs))
    ]
    graph = helper.make_graph(made, "network", *ends, constants)
    model = helper.make_model(graph, opset_imports=[helper.make_opsetid("", 20)], ir_version=9)
    onnx.checker.check_model(model)
    return model


RAMP = np.linspace(0.5, 2, 6)
NODES = [
    *(
        (name, [], {})
        for name in ("Relu", "Tanh", "Sigmoid", "Softplus", "Selu", "Gelu", "Dropout")
    ),
    ("Gelu", [], {"approximate": "tanh"}),
    ("LeakyRelu", [], {"alpha": 0.2}),
    ("Elu", [], {"alpha": 0.7}),
    ("Clip", [np.array(-0.5), np.array(1.0)], {}),
    ("BatchNormalization", [-RAMP, RAMP, RAMP / 3, RAMP], {}),
    ("MatMul", [np.eye(6)[::-1] - 0.2], {}),
    ("Div", [-RAMP], {}),
    ("Sub", [RAMP], {}),
]


@settings(max_examples=25)
@given(
    data=st.data(),
    nodes=st.lists(st.sampled_from(NODES), min_size=1, max_size=4),
    outputs=st.integers(1, 3),
    seed=st.integers(0, 10**6),
)
def test_random_sequences(people, same_scores, data, nodes, outputs, seed):
    frame, classes = pl.from_pandas(people(seed)[0].head(60)), list(range(outputs)) * (outputs > 1)
    model = sequence(nodes, outputs, seed)
    same_scores(data.draw, frame, model, classes, ["affine bounds"], INPUTS, ties=False)


def test_an_operator_that_is_not_understood_takes_the_plain_path(people, labelled, path_of):
    x, target = people(0)
    rows = x[INPUTS].to_numpy("float32")
    trees = make_pipeline(Normalizer(), tree.DecisionTreeClassifier())
    graphs = (
        to_onnx(trees.fit(rows, labelled(target, 2)), rows[:1]),
        sequence([("Sin", [], {})], 2, 0),
    )
    for graph in graphs:
        assert (
            path_of(pl.from_pandas(x), pq.Fitted(graph, inputs=INPUTS)) == "the model's own predict"
        )
