"""The layers of scikit-learn's perceptrons. A linear model is a network of one layer."""

from __future__ import annotations

from typing import Any

import numpy as np
from sklearn.neural_network import MLPClassifier, MLPRegressor

from polarsqps.models.adapters.outputs import RAW, Wanted
from polarsqps.models.adapters.sklearn import linear as sklearn_linear
from polarsqps.simulation import links
from polarsqps.simulation.features import Preprocessing
from polarsqps.simulation.links import DOUBLE_ERROR, SINGLE_ERROR, Link
from polarsqps.simulation.networks import activations
from polarsqps.simulation.networks.activations import Activation
from polarsqps.simulation.networks.layers import Dense, Network
from polarsqps.simulation.structure import Structure

_ACTIVATIONS = {
    "identity": [],
    "relu": [activations.RELU],
    "tanh": [activations.TANH],
    "logistic": [activations.SIGMOID],
}


def read(model: Any, wanted: Wanted, source: Preprocessing) -> Structure | None:
    """Return the model's layers and their link, or None if it is no perceptron or linear model."""
    stages: list[Dense | Activation] = []
    if type(model) in (MLPClassifier, MLPRegressor):
        single = model.coefs_[0].dtype == np.float32
        for weights, bias in zip(model.coefs_, model.intercepts_, strict=True):
            stages += [*(_ACTIVATIONS[model.activation] if stages else []), Dense.of(weights, bias)]
        link = _perceptron_link(model, wanted, SINGLE_ERROR if single else DOUBLE_ERROR)
    elif (weights := sklearn_linear.coefficients(model)) is not None:
        single = model.coef_.dtype == np.float32
        stages.append(Dense.of(weights.T, model.intercept_))
        link = _linear_link(model, wanted, SINGLE_ERROR if single else DOUBLE_ERROR)
    else:
        return None
    many = len(wanted.classes) > 2
    network = Network.of(len(source.features), stages, single=single, relative=many)
    if link is None or network.width != (len(wanted.classes) if many else 1):
        return None
    return Structure.of([network], source, link)


def _perceptron_link(model: Any, wanted: Wanted, error: float) -> Link | None:
    if model.out_activation_ == "softmax":
        return wanted.of_logits(error, ties=True)
    if model.out_activation_ == "logistic":
        return wanted.of_log_odds(error, ties=True)
    return {"identity": RAW, "exp": links.monotone(np.exp, error=error)}.get(model.out_activation_)


def _linear_link(model: Any, wanted: Wanted, error: float) -> Link | None:
    if not wanted.classes:
        return RAW
    if len(wanted.classes) > 2:
        # The other classifiers' probabilities are no softmax.
        softmax = type(model).__name__.startswith("LogisticRegression")
        return wanted.of_logits(error, ties=False) if softmax else wanted.of_many(None)
    if sklearn_linear.is_logistic(model):
        return wanted.of_log_odds(error, ties=False)
    return wanted.of_two(None, links.exceeds(0.0))
