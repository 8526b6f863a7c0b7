"""The trees in ONNX's TreeEnsembleClassifier and TreeEnsembleRegressor operators."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from polarsqps._utils.arrays import Floats
from polarsqps.models.adapters.outputs import RAW, Wanted
from polarsqps.simulation import links
from polarsqps.simulation.features import Preprocessing
from polarsqps.simulation.links import SINGLE_ERROR, Link
from polarsqps.simulation.networks.layers import SINGLE_EPSILON
from polarsqps.simulation.structure import Structure
from polarsqps.simulation.trees.ensemble import Ensemble, Tree

_TESTS = (b"BRANCH_LEQ", b"BRANCH_LT", b"BRANCH_GTE", b"BRANCH_GT")


def read(given: Mapping[str, Any], source: Preprocessing, wanted: Wanted) -> Structure | None:
    """Return the trees of an operator with these attributes, or None if it is not understood."""
    given = {name.removesuffix("_as_tensor"): value for name, value in given.items()}
    prefix = "class" if wanted.classes else "target"
    owners, weights = np.array(given[f"{prefix}_ids"]), np.array(given[f"{prefix}_weights"], float)
    starts, ending = (
        np.array(given.get("base_values", []), float),
        given.get("post_transform", b"NONE"),
    )
    sums = list(range(len(wanted.classes))) if len(wanted.classes) > 2 else [int(owners.max())]
    if len(starts) not in (0, len(sums)) or given.get("aggregate_function", b"SUM") != b"SUM":
        return None
    if len(wanted.classes) == 2:
        link = _binary_link(wanted, ending, owners, weights, len(starts))
    elif wanted.classes:
        link = _multiclass_link(wanted, ending)
    else:
        link = RAW if given.get("n_targets", 1) == 1 and ending == b"NONE" else None
    starts = starts if len(starts) else np.zeros(len(sums))
    trees, scored = _trees(given, prefix, owners, weights, sums)
    # A class that no leaf gives a score is passed over, where a score of zero might have won.
    if len(sums) > 1 and "base_values" not in given and weights.min() < 0 and not scored.all():
        return None
    ensembles = [_ensemble(trees, k, start) for k, start in enumerate(starts)]
    return Structure.of(ensembles, source, link)


def _binary_link(
    wanted: Wanted, ending: bytes, owners: NDArray[Any], weights: Floats, starts: int
) -> Link | None:
    """ONNX Runtime takes a single score as a share of votes if no leaf is negative."""
    one_score = owners.min() == owners.max()
    if owners.min() > 0 or (starts and not one_score):
        return None
    if one_score and weights.min() >= 0:
        share = links.monotone(np.asarray, error=SINGLE_ERROR)
        return wanted.of_two(share, links.exceeds(0.5)) if ending == b"NONE" else None
    return wanted.of_log_odds(SINGLE_ERROR, ties=False) if ending == b"LOGISTIC" else None


def _multiclass_link(wanted: Wanted, ending: bytes) -> Link | None:
    if ending == b"SOFTMAX":
        return wanted.of_logits(SINGLE_ERROR, ties=False)
    if ending not in (b"NONE", b"LOGISTIC"):
        return None
    squash: Any = np.asarray if ending == b"NONE" else links.expit
    return wanted.of_many(
        lambda k: links.monotone(lambda *scores: squash(scores[k]), error=SINGLE_ERROR)
    )


def _trees(
    given: Mapping[str, Any], prefix: str, owners: NDArray[Any], weights: Floats, sums: list[int]
) -> tuple[list[Tree], NDArray[np.bool_]]:
    """Return the trees, and for each sum whether some tree adds to it at every leaf."""
    tree_ids, node_ids = np.array(given["nodes_treeids"]), np.array(given["nodes_nodeids"])
    firsts = np.flatnonzero(np.diff(tree_ids, prepend=-1))  # a tree's first node is its root
    sizes = np.diff(firsts, append=len(tree_ids))
    modes = np.array(given["nodes_modes"])
    leaf = modes == b"LEAF"
    if len(firsts) != len(np.unique(tree_ids)) or not np.isin(modes[~leaf], _TESTS).all():
        raise ValueError("The trees are not in order, or test for equality.")
    stride = node_ids.max() + 1
    keys = tree_ids * stride + node_ids
    order = np.argsort(keys)

    def positions(trees: Any, nodes: Any) -> NDArray[Any]:
        wanted = np.array(trees) * stride + np.array(nodes)
        return np.asarray(
            order[np.searchsorted(keys, wanted, sorter=order).clip(max=len(keys) - 1)]
        )

    passing, failing = (
        positions(tree_ids, given[f"nodes_{way}nodeids"]) - firsts.repeat(sizes)
        for way in ("true", "false")
    )
    threshold = np.array(given["nodes_values"], float)
    strict = np.isin(modes, (b"BRANCH_LT", b"BRANCH_GTE"))  # left is then x < threshold
    threshold = np.where(strict, np.nextafter(threshold, -np.inf), threshold)
    passes_left = np.isin(modes, (b"BRANCH_LEQ", b"BRANCH_LT"))
    missing_passes = np.array(
        given.get("nodes_missing_value_tracks_true", np.zeros(len(keys))), bool
    )

    kept = np.isin(owners, sums)
    places = (
        owners[kept] - sums[0],
        positions(given[f"{prefix}_treeids"], given[f"{prefix}_nodeids"])[kept],
    )
    values, entries = np.zeros((len(sums), len(keys))), np.zeros((len(sums), len(keys)), int)
    values[places] = weights[kept]
    np.add.at(entries, places, 1)
    if entries.max() > 1:
        raise ValueError("A leaf adds to one sum twice.")
    scored = np.logical_and.reduceat((entries > 0) | ~leaf, firsts, axis=1).any(axis=1)
    fields = (
        np.where(leaf, -1, given["nodes_featureids"]),
        threshold,
        np.where(passes_left, passing, failing),
        np.where(passes_left, failing, passing),
        missing_passes == passes_left,
        values,
    )
    pieces = zip(*(np.split(field, firsts[1:], axis=-1) for field in fields), strict=True)
    return [Tree(*piece) for piece in pieces], np.asarray(scored)


def _ensemble(trees: list[Tree], which: int, start: float) -> Ensemble:
    """Return the trees that add to one sum.

    ONNX Runtime adds in single precision, in an order that depends on its threads.
    """
    own = [tree._replace(values=tree.values[which : which + 1]) for tree in trees]
    own = [tree for tree in own if tree.values.any()] or own[:1]
    size = abs(start) + sum(np.abs(tree.values).max() for tree in own)
    return Ensemble(own, (start,), rounding=2 * SINGLE_EPSILON * (len(own) + 4) * size + 1e-37)
