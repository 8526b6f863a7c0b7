"""The trees of scikit-learn's ensembles."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from sklearn import ensemble, tree
from sklearn.dummy import DummyClassifier, DummyRegressor

from polarsqps.models.adapters.categories import Categories
from polarsqps.models.adapters.outputs import Wanted
from polarsqps.simulation import links
from polarsqps.simulation.features import Encoder, Preprocessing
from polarsqps.simulation.links import DOUBLE_ERROR, Link
from polarsqps.simulation.structure import Structure
from polarsqps.simulation.trees.ensemble import Ensemble, Tree, through_float32

# Exact types: a subclass may predict otherwise.
_TREES = (
    tree.DecisionTreeClassifier,
    tree.DecisionTreeRegressor,
    tree.ExtraTreeClassifier,
    tree.ExtraTreeRegressor,
)
_FORESTS = (
    ensemble.RandomForestClassifier,
    ensemble.RandomForestRegressor,
    ensemble.ExtraTreesClassifier,
    ensemble.ExtraTreesRegressor,
)
_BOOSTING = (ensemble.GradientBoostingClassifier, ensemble.GradientBoostingRegressor)
_HISTOGRAM = (ensemble.HistGradientBoostingClassifier, ensemble.HistGradientBoostingRegressor)


def read(model: Any, wanted: Wanted, source: Preprocessing) -> Structure | None:
    """Return the model's trees and their link, or None if it is not a known kind of ensemble."""
    if type(model) in _TREES + _FORESTS and model.n_outputs_ == 1:
        return _read_forest(getattr(model, "estimators_", [model]), wanted, source)
    if type(model) in _BOOSTING and (model.init_ == "zero" or _is_constant(model.init_)):
        starts = model._raw_predict_init(np.zeros((1, model.n_features_in_), np.float32)).ravel()
        ensembles = [
            Ensemble(
                [_read_tree(one, model.learning_rate) for one in own], (start,), through_float32
            )
            for own, start in zip(model.estimators_.T, starts, strict=True)
        ]
        link = _boosting_link(model, wanted, tie_goes_up=True)
        return Structure.of(ensembles, source, link)
    if type(model) in _HISTOGRAM:
        # The model moves its categorical features to the front.
        flags = model.is_categorical_
        order = (
            np.arange(model.n_features_in_) if flags is None else np.argsort(~flags, kind="stable")
        )
        ensembles = [
            Ensemble(
                [_read_histogram_tree(stage[k], order) for stage in model._predictors], (start,)
            )
            for k, start in enumerate(model._baseline_prediction.ravel())
        ]
        link = _boosting_link(model, wanted, tie_goes_up=False)
        return Structure.of(ensembles, replace(source, encoders=_encoders(model)), link)
    return None


def _encoders(model: Any) -> dict[int, Encoder]:
    """Return what gives the codes of each of histogram boosting's categorical features."""
    if model.is_categorical_ is None:
        return {}
    positions = np.flatnonzero(model.is_categorical_).tolist()
    pairs = zip(positions, category_encoder(model).categories_, strict=True)
    return {position: Categories.of_encoder(known).codes for position, known in pairs}


def category_encoder(model: Any) -> Any:
    """Return histogram boosting's private encoder of categories, or None if it has moved."""
    try:
        encoder = model._preprocessor.named_transformers_["encoder"]
        return encoder if len(encoder.categories_) == model.is_categorical_.sum() else None
    except (AttributeError, LookupError, TypeError):
        return None


def _is_constant(init: Any) -> bool:
    """Return whether gradient boosting's initial estimator predicts one value for all rows."""
    random = getattr(init, "strategy", None) in ("stratified", "uniform")
    return type(init) in (DummyClassifier, DummyRegressor) and not random


def _read_forest(members: list[Any], wanted: Wanted, source: Preprocessing) -> Structure | None:
    """Convert a forest, which averages its trees and has one sum for each class."""

    def mean(total: NDArray[Any]) -> NDArray[Any]:
        return total / len(members)

    def probability(position: int) -> Link:
        return links.monotone(lambda *totals: mean(totals[position]))

    if wanted.classes and wanted.output != "probability":
        sums, link = slice(None), wanted.of_many(probability, squash=mean)
    else:  # one sum is enough
        first = wanted.treated if wanted.classes else 0
        sums, link = slice(first, first + 1), probability(0)
    trees = [_read_tree(member, 1.0, sums) for member in members]
    forest = Ensemble(trees, (0.0,) * len(trees[0].values), through_float32)
    return Structure.of([forest], source, link)


def _boosting_link(model: Any, wanted: Wanted, *, tie_goes_up: bool) -> Link | None:
    """Return the link from a boosted model's sums of leaves to its output."""
    inverse = links.monotone(model._loss.link.inverse)
    if not wanted.classes:
        return inverse
    if len(wanted.classes) > 2:
        return wanted.of_logits(DOUBLE_ERROR, ties=False)
    return wanted.of_two(inverse, links.exceeds(np.nextafter(0, -1) if tie_goes_up else 0.0))


def _read_tree(member: Any, learning_rate: float, sums: slice = slice(None)) -> Tree:
    """Convert one decision tree, with its leaves multiplied by the learning rate."""
    nodes = member.tree_
    return Tree(
        feature=np.where(nodes.children_left < 0, -1, nodes.feature),
        threshold=nodes.threshold,
        left=nodes.children_left,
        right=nodes.children_right,
        missing_left=nodes.missing_go_to_left,
        values=learning_rate * nodes.value[:, 0, sums].T,
    )


def _read_histogram_tree(predictor: Any, order: NDArray[Any]) -> Tree:
    """Convert one tree of histogram boosting. `order` maps its features to the model's inputs."""
    nodes = predictor.nodes
    splits = np.flatnonzero(nodes["is_categorical"] & ~nodes["is_leaf"].astype(bool))
    bitsets = predictor.raw_left_cat_bitsets
    return Tree(
        feature=np.where(nodes["is_leaf"], -1, order[nodes["feature_idx"]]),
        threshold=nodes["num_threshold"],
        left=nodes["left"],
        right=nodes["right"],
        missing_left=nodes["missing_go_to_left"],
        values=nodes["value"][None],
        members={
            int(index): Tree.codes_in(bitsets[nodes["bitset_idx"][index]]) for index in splits
        },
    )
