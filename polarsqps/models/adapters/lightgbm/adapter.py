"""LightGBM's boosters and their scikit-learn wrappers."""

from __future__ import annotations

import json
import re
from functools import partial
from typing import Any

import lightgbm
import numpy as np
import polars as pl
from numpy.typing import NDArray

from polarsqps._utils.checks import holds_numbers
from polarsqps._utils.errors import ModelError
from polarsqps.models.adapters.base import (
    FeatureRequest,
    Predictor,
    from_class_scores,
    unreadable_error,
)
from polarsqps.models.adapters.categories import Categories
from polarsqps.models.adapters.lightgbm import categories as lightgbm_categories
from polarsqps.models.adapters.outputs import Output
from polarsqps.simulation import links
from polarsqps.simulation.draws.balls import Draws
from polarsqps.simulation.links import DOUBLE_ERROR, Link
from polarsqps.simulation.structure import Structure
from polarsqps.simulation.trees import objectives
from polarsqps.simulation.trees.ensemble import ZERO, Ensemble, Tree

# A subclass of these types may predict differently, so its trees are not read.
_PLAIN_TYPES = (
    lightgbm.Booster,
    lightgbm.LGBMClassifier,
    lightgbm.LGBMRegressor,
    lightgbm.LGBMRanker,
)
# Objectives that predict the sum of the leaves.
_IDENTITY_LINK = {
    "regression",
    "regression_l1",
    "huber",
    "fair",
    "quantile",
    "mape",
    "lambdarank",
    "",
}
# Objectives that predict the exponential of that sum.
_LOG_LINK = {"poisson", "gamma", "tweedie"}


class LightGBMAdapter(Predictor):
    """A LightGBM model, whose settings and trees are read from its text form."""

    def __init__(self, model: Any, request: FeatureRequest) -> None:
        super().__init__(model)
        self._is_booster = isinstance(model, lightgbm.Booster)
        booster: Any = model if self._is_booster else getattr(model, "booster_", None)
        if booster is None or booster.num_trees() == 0:
            raise self.unfitted_error()
        text = booster.model_to_string()  # up to the best iteration, as `predict` is
        body, _, self._settings = text.partition("\nend of trees")
        header, *self._trees = body.split("\nTree=")
        self._header = _fields(header)
        if not {"objective", "feature_infos"} <= self._header.keys():
            self._header |= _dumped_header(booster, self.title)
        self._objective, *self._variant = self._header.get("objective", "").split() or [""]
        self.task = "regressor"
        if self._is_booster and self._objective in ("binary", "multiclass", "multiclassova"):
            count = max(2, booster.num_model_per_iteration())
            self.task, self.classes = "classifier", tuple(range(count))
        # With a function for its objective, a classifier predicts raw scores and no labels.
        elif hasattr(model, "classes_") and not callable(model.objective_):
            self.task, self.classes = "classifier", tuple(model.classes_.tolist())
        names = booster.feature_name()
        unnamed = names == [f"Column_{index}" for index in range(len(names))]
        self.match_features(
            request, None if unnamed else names, len(names), lambda n: n.replace(" ", "_")
        )
        self._trained = _pandas_categories(booster, text) or []
        self.categories = self._read_categories(self._trained, request.schema)
        self._presumed = dict(self.categories)

    def _read_categories(
        self, trained: list[list[Any]], schema: pl.Schema
    ) -> dict[str, Categories]:
        """Match the lists of categories in `trained` to the inputs.

        LightGBM stores the categories of pandas columns in order, but not the column that each list
        belongs to. The lists go to the first set of candidate columns of the right size, until
        `review_categories` has seen the columns' values.
        """
        listed = re.search(r"\[categorical_feature: ([\d,]+)\]", self._settings)
        positions = {int(index) for index in listed[1].split(",")} if listed else set()
        infos = self._header["feature_infos"].split()
        # A numeric feature is described by its range, as in [0:1], and an unused one by "none".
        positions |= {
            index for index, info in enumerate(infos) if info != "none" and info[0] != "["
        }
        declared = [name for index, name in enumerate(self.inputs) if index in positions]
        text = [name for name in self.inputs if not holds_numbers(schema[name])]
        either = [name for name in self.inputs if name in declared or name in text]
        categories = self._declared = dict.fromkeys(declared, Categories())
        if not trained:
            return {name: value for name, value in categories.items() if name not in text}
        for candidates in (either, text, declared):
            if len(candidates) == len(trained):
                pairs = zip(candidates, trained, strict=True)
                return categories | {n: Categories(tuple(v), as_category=True) for n, v in pairs}
        raise ModelError(
            f"The {self.title} was trained on {len(trained)} pandas category columns, and does not "
            f"say which. Give those columns, and no others, a text or Categorical type."
        )

    def review_categories(self, rows: pl.DataFrame) -> dict[str, Categories]:
        if not self._trained:
            return self.categories
        owners = lightgbm_categories.find_owners(
            [rows[name] for name in self.inputs],
            self._header["feature_infos"].split(),
            self._trained,
            presumed=[name for name, c in self._presumed.items() if c.as_category],
            title=self.title,
        )
        pairs = zip(owners, self._trained, strict=True)
        return self._declared | {n: Categories(tuple(v), as_category=True) for n, v in pairs}

    def own_answers(self, table: Any, output: Output, treat: Any) -> NDArray[Any]:
        if self.task == "regressor" and callable(getattr(self.model, "objective_", None)):
            output = "prediction"
        if not self._is_booster or self.task == "regressor":
            return super().own_answers(table, output, treat)
        return from_class_scores(self.model.predict(self.own_features(table)), output, treat)

    def predict(self, points: Draws) -> NDArray[Any]:
        if self._is_booster and self.task == "classifier":
            return self.probabilities(points).argmax(axis=1)
        return np.asarray(self.model.predict(self.features(points)))

    def probabilities(self, points: Draws) -> NDArray[Any]:
        if not self._is_booster:
            return super().probabilities(points)
        answers = np.asarray(self.model.predict(self.features(points)))
        return answers if answers.ndim == 2 else np.column_stack([1 - answers, answers])

    def structure(self, output: Output, treat: Any) -> Structure | None:
        options = {} if self._is_booster else self.model.get_params()
        stops_early = any(key.startswith("pred_early_stop") for key in options)
        if type(self.model) not in _PLAIN_TYPES or stops_early:
            return None
        trees, count = list(map(_fields, self._trees)), int(self._header["num_tree_per_iteration"])
        rounds = len(trees) // count
        link = self._link(output, treat, rounds if "average_output" in self._header else 1, count)
        if link is None or any(tree.get("is_linear", "0") != "0" for tree in trees):
            return None
        converted = _read_trees(trees)
        ensembles = [Ensemble(converted[first::count], (0.0,)) for first in range(count)]
        return Structure.of(ensembles, self.no_preprocessing(), link)

    def _link(self, output: Output, treat: Any, divisor: int, count: int) -> Link | None:
        """Return the link from the `count` sums of leaves to the output, if the objective is known.

        `divisor` is the number of rounds in a random forest, which averages them, and otherwise 1.
        """
        settings = dict(setting.partition(":")[::2] for setting in self._variant)
        slope = float(settings.get("sigmoid", 1))

        def probability(total: NDArray[Any]) -> NDArray[Any]:
            return objectives.logistic(total / divisor, slope)

        if self.task == "regressor":
            functions: dict[str, Any] = {
                **dict.fromkeys(_IDENTITY_LINK, np.asarray),
                **dict.fromkeys(_LOG_LINK, objectives.exponential),
                "cross_entropy": partial(objectives.logistic, slope=1.0),
            }
            function = None if self._variant else functions.get(self._objective)
            return function and links.monotone(lambda total: function(total / divisor))
        wanted = self.wanted(output, treat)
        if self._objective in ("binary", "cross_entropy") and self.class_count == 2:
            cutoff = objectives.as_cutoff(lambda total: probability(total) > 1 - probability(total))
            return wanted.of_two(links.monotone(probability), links.exceeds(cutoff))
        if count != self.class_count or divisor != 1:
            return None
        if self._objective == "multiclass":
            return wanted.of_logits(DOUBLE_ERROR, ties=True)
        if self._objective == "multiclassova":
            return wanted.of_many(
                lambda k: links.monotone(lambda *totals: probability(totals[k])),
                squash=lambda totals: links.expit(slope * totals),
                error=DOUBLE_ERROR,
            )
        return None


def _fields(text: str) -> dict[str, str]:
    """Parse the "name=value" lines of one section of a model's text."""
    return dict(line.partition("=")[::2] for line in text.split("\n"))


def _dumped_header(booster: Any, title: str) -> dict[str, str]:
    """Return the objective and the features' ranges from the JSON form, as the text has them."""
    try:
        dump = booster.dump_model(num_iteration=1)
        infos = [_describe(dump["feature_infos"].get(name)) for name in booster.feature_name()]
    except (AttributeError, LookupError, TypeError) as error:
        raise unreadable_error(title, "LightGBM") from error
    return {"objective": dump.get("objective", ""), "feature_infos": " ".join(infos)}


def _describe(feature: dict[str, Any] | None) -> str:
    """Write a feature's codes, or else its range. A feature that is not used has neither."""
    if feature is None:
        return "none"
    codes = ":".join(map(str, feature["values"]))
    return codes or f"[{feature['min_value']}:{feature['max_value']}]"


def _pandas_categories(booster: Any, text: str) -> Any:
    """Return the lists of categories, from an undocumented attribute or else the text's end."""
    if hasattr(booster, "pandas_categorical"):
        return booster.pandas_categorical
    _, found, lists = text.rpartition("\npandas_categorical:")
    return json.loads(lists) if found else None


def _read_trees(trees: list[dict[str, str]]) -> list[Tree]:
    """Convert the trees from LightGBM's text form. Each field is parsed for all of them at once."""

    def numbers(name: str, kind: type = int) -> NDArray[Any]:
        words = pl.Series([tree.get(name, "") for tree in trees]).str.split(" ").explode()
        return words.filter(words != "").cast(kind).to_numpy()

    # A tree's leaves follow its splits.
    splits = numbers("num_leaves") - 1
    sizes = 2 * splits + 1
    stops = np.cumsum(sizes)
    at_split = np.arange(stops[-1]) < np.repeat(stops - splits - 1, sizes)

    def spread(
        values: NDArray[Any], places: NDArray[Any] = at_split, filler: int = 0
    ) -> NDArray[Any]:
        nodes = np.full(len(places), filler, values.dtype)
        nodes[places] = values
        return nodes

    def children(name: str) -> NDArray[Any]:
        child = numbers(name)  # a negative child c is the leaf number ~c
        return spread(np.where(child < 0, np.repeat(splits, splits) + ~child, child))

    threshold, kinds = spread(numbers("threshold", float)), spread(numbers("decision_type"))
    # `decision_type` packs three fields into its bits.
    categorical = kinds & 1 > 0
    default_left = kinds & 2 > 0
    missing = kinds >> 2 & 3  # what counts as missing: nothing (0), zero (1) or NaN (2)
    # Values as small as ZERO are read as 0. With no missing values in training, so is NaN.
    threshold[threshold == -ZERO] = np.nextafter(-ZERO, -1)
    missing_left = np.where(missing == 0, threshold >= 0, default_left) & ~categorical
    zero_missing = (missing == 1) & ~categorical
    has_zeros = zero_missing.any()
    feature = spread(numbers("split_feature"), filler=-1)
    left, right = children("left_child"), children("right_child")
    values = spread(numbers("leaf_value", float), ~at_split)[None]
    return [
        Tree(
            feature=feature[own],
            threshold=threshold[own],
            left=left[own],
            right=right[own],
            missing_left=missing_left[own],
            values=values[:, own],
            members=_members(fields, categorical[own], threshold[own]),
            zero_missing=zero_missing[own] if has_zeros else None,
        )
        for fields, own in zip(trees, map(slice, stops - sizes, stops), strict=True)
    ]


def _members(
    fields: dict[str, str], categorical: NDArray[Any], threshold: NDArray[Any]
) -> dict[int, NDArray[Any]]:
    """Return the codes that go left at each categorical split, whose threshold numbers its set."""
    if "cat_threshold" not in fields:
        return {}
    bounds = np.array(fields["cat_boundaries"].split(), np.int64)
    sets = np.split(np.array(fields["cat_threshold"].split(), np.uint32), bounds[1:-1])
    return {int(at): Tree.codes_in(sets[int(threshold[at])]) for at in np.flatnonzero(categorical)}
