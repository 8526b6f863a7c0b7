"""One model's trees, rewritten to read the slots that the kernels have."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass, field

import numpy as np

from polarsqps._utils.arrays import Floats
from polarsqps.simulation.features import Preprocessing
from polarsqps.simulation.inputs.layout import Layout
from polarsqps.simulation.structure import Structure
from polarsqps.simulation.trees.ensemble import Ensemble
from polarsqps.simulation.trees.pull_back import Slivers, pull_back
from polarsqps.simulation.trees.tables import Nodes


@dataclass(eq=False)
class CompiledModel:
    """One model's trees, rewritten to read the table's columns.

    Features are numbered as the kernels' slots are: the inputs that move come first, and then the
    features in `fixed`.

    Attributes:
        structure: The model as its adapter read it.
        nodes: The trees of each of its parts.
        fixed: The features that no draw changes, as positions in each preprocessing, with what the
            trees read where a sparse matrix has no entry.
        slivers: The slots, and their values, at which only the model itself can answer.
        rounding: (sums, 1), the most by which the library's sums differ from the kernels'.
    """

    structure: Structure
    rounding: Floats
    nodes: list[Nodes] = field(default_factory=list)
    fixed: list[tuple[Preprocessing, list[int], float]] = field(default_factory=list)
    slivers: list[tuple[int, Slivers]] = field(default_factory=list)

    @classmethod
    def of(cls, structure: Structure, layout: Layout) -> CompiledModel:
        bodies = [part.body for part in structure.parts]
        if not all(body.trees for body in bodies):
            raise ValueError("The model has no trees.")
        rounding = np.repeat([body.rounding for body in bodies], [body.width for body in bodies])
        model = cls(structure, rounding[:, None], [Nodes.of(body) for body in bodies])
        for shared in dict.fromkeys(part.preprocessing for part in structure.parts):
            pairs = zip(structure.parts, model.nodes, strict=True)
            model._rewrite(shared, [n for part, n in pairs if part.preprocessing is shared], layout)
        return model

    @property
    def has_exact_sums(self) -> bool:
        return not self.slivers and not self.rounding.any()

    @property
    def is_exact(self) -> bool:
        """Whether the kernels and the link give the library's own bits at every point."""
        return self.structure.link.exact and self.has_exact_sums

    @property
    def fixed_count(self) -> int:
        return sum(len(positions) for _, positions, _ in self.fixed)

    def _rewrite(self, source: Preprocessing, parts: list[Nodes], layout: Layout) -> None:
        """Turn the features of the parts that share one preprocessing into slots."""
        axes = {name: axis for axis, name in enumerate(layout.scales)}
        used = sorted({position for part in parts for position in part.features_used()})
        if not source.can_follow(used, axes):
            raise ValueError("A step before the trees is not understood.")
        moving = [position for position in used if source.moves(position, axes)]
        fixed = sorted(set(used) - set(moving))
        slots = np.full(len(source.features) + 1, -1, np.int32)  # the last is a leaf's
        slots[moving] = [axes[source.features[position].columns[0]] for position in moving]
        slots[fixed] = len(axes) + self.fixed_count + np.arange(len(fixed))
        absent = parts[0].ensemble.absent if source.sparse else 0.0
        self.fixed.append((source, fixed, absent))

        followed = {position: source.to_follow(position, axes) for position in used}
        zero_is_absent = moving if np.isnan(absent) else []
        stepped = [position for position, feature in followed.items() if feature.steps]
        # The kernels would look for codes, or for zero, among values that are not the feature's.
        for part in parts:
            _refuse_special_splits(
                part.ensemble, moving + stepped, stepped + moving * layout.on_ranks
            )
        rewritten = {position: followed[position] for position in stepped + zero_is_absent}
        slivers = pull_back(rewritten, parts, zero_is_absent)
        self.slivers += [(int(slots[position]), one) for position, one in slivers.items()]
        for part in parts:
            part.feature[:] = slots[part.feature]

    def with_guard(self) -> list[Nodes]:
        """Return the trees, and then any that add up to more than zero in the slivers."""
        guards = [tree for slot, slivers in self.slivers for tree in slivers.as_trees(slot)]
        return [*self.nodes, Nodes.of(Ensemble(guards, (0.0,)))] if guards else self.nodes


def _refuse_special_splits(
    ensemble: Ensemble, not_codes: Collection[int], not_zero: Collection[int]
) -> None:
    """Refuse categorical splits on some features, and splits that single out zero on others."""
    for tree in ensemble.trees:
        if any(tree.feature[node] in not_codes for node in tree.members):
            raise ValueError("A categorical split reads a feature that holds no codes.")
        singles_out = not_zero and tree.zero_missing is not None and tree.zero_missing.any()
        if singles_out and not set(tree.feature[tree.zero_missing]).isdisjoint(not_zero):
            raise ValueError("A split singles out zero in a feature whose zero has moved.")
