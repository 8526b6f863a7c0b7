"""CatBoost's trees, from its JSON form."""

from __future__ import annotations

import json
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from polarsqps.models.adapters.catboost.categories import CategorySplits
from polarsqps.simulation.trees.ensemble import Ensemble, Tree, through_float32


def saved_form(model: Any) -> Any:
    """Return the model as CatBoost saves it, which it does only to a file."""
    with tempfile.TemporaryDirectory(prefix="polarsqps-") as folder:
        path = Path(folder, "model.json")
        model.save_model(str(path), format="json")
        return json.loads(path.read_bytes())


def read(saved: Any, splits: CategorySplits) -> Ensemble:
    """Return the trees, whose features are those of `splits.preprocessing()`."""
    if "oblivious_trees" in saved:
        trees = [_symmetric(tree, splits) for tree in saved["oblivious_trees"]]
    else:
        trees = [_nested(tree, splits) for tree in saved["trees"]]
    return Ensemble(trees, (0.0,) * len(trees[0].values), through_float32)


def _symmetric(saved: Any, splits: CategorySplits) -> Tree:
    """Convert a tree with one split for each level. Split k sets bit k of the leaf's number.

    The levels may come in any order. A split on categories may depend on conditions on numbers, so
    those come first, and the path to each node then says which of them hold.
    """
    own = [split["split_index"] for split in saved["splits"] or ()]
    leaves = np.reshape(saved["leaf_values"], (2 ** len(own), -1)).T
    levels = own[::-1]
    if of_categories := [index for index in own if not splits.is_numeric(index)]:
        conditions = [one for index in of_categories for one in splits.conditions(index)]
        numeric = [index for index in own if splits.is_numeric(index)]
        levels = list(dict.fromkeys([*numeric, *conditions, *of_categories]))
        paths = np.arange(2 ** len(levels))
        passed = {index: paths >> bit & 1 for bit, index in enumerate(reversed(levels))}
        leaves = leaves[:, sum(passed[index] << bit for bit, index in enumerate(own))]
    chosen, widths = np.array(levels, np.int64), 1 << np.arange(len(levels))
    feature = splits.features[chosen].repeat(widths)
    for depth, index in enumerate(levels):
        if not splits.is_numeric(index):
            nodes = np.arange(2**depth)
            for place, condition in enumerate(splits.conditions(index)):
                above = nodes >> (depth - 1 - levels.index(condition)) & 1
                feature[2**depth - 1 + nodes] += above << place
    threshold, missing_left = splits.thresholds[chosen], splits.missing_left[chosen]
    return Tree.complete(feature, threshold.repeat(widths), missing_left.repeat(widths), leaves)


def _nested(root: Any, splits: CategorySplits) -> Tree:
    """Convert a tree that grew by depth or by loss, whose nodes are saved inside each other."""
    nodes, left = [root], []
    for node in nodes:  # the list grows as it is read
        left.append(len(nodes))
        nodes += [node["left"], node["right"]] if "split" in node else []
    at_split = np.array(["split" in node for node in nodes])
    chosen = np.array([node["split"]["split_index"] if "split" in node else 0 for node in nodes])
    if not all(map(splits.is_numeric, chosen[at_split])):
        raise ValueError("Splits on categories are read only in symmetric trees.")
    leaves = np.array([np.ravel(node["value"]) for node in nodes if "split" not in node])
    values = np.zeros((leaves.shape[1], len(nodes)))
    values[:, ~at_split] = leaves.T
    return Tree(
        feature=np.where(at_split, splits.features[chosen], -1),
        threshold=splits.thresholds[chosen],
        left=np.array(left),
        right=np.array(left) + 1,
        missing_left=splits.missing_left[chosen],
        values=values,
    )
