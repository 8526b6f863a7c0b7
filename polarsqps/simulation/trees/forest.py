"""Tree models that the package's own kernels evaluate, matched to one table."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from contextlib import closing

import numpy as np

from polarsqps._utils.arrays import Floats, Indices
from polarsqps._utils.threads import ahead
from polarsqps.simulation.draws.balls import Balls, Draws
from polarsqps.simulation.draws.quantiles import QuantileMap
from polarsqps.simulation.inputs.layout import Layout
from polarsqps.simulation.screening.intervals import Value
from polarsqps.simulation.trees import kernels, leaf_sets, set_kernels
from polarsqps.simulation.trees.compiled_model import CompiledModel
from polarsqps.simulation.trees.leaf_sets import LeafSets
from polarsqps.simulation.trees.tables import PackedTrees, on_ranks, pack
from polarsqps.simulation.trees.tiles import Boxes, Tiles

# Rows times trees that one thread bounds at a time.
CHUNK = 1 << 19
# The most values of fixed features that are kept for a block. More are made again for each batch.
MOST_REMEMBERED = 1 << 22


class Forest:
    """All the compiled models of one algorithm, evaluated together on the same draws.

    The kernels read each feature from a numbered slot. The inputs that move have the first slots,
    and each model's fixed features follow.
    """

    def __init__(self, models: Mapping[str, CompiledModel], layout: Layout) -> None:
        self.models = models
        self._axes = list(layout.scales)
        self._sums: dict[str, slice] = {}  # a guard's sum, if the model has one, follows these
        self._first_fixed: dict[str, int] = {}
        parts, sums, fixed = [], 0, 0
        for name, model in models.items():
            self._sums[name] = slice(sums, sums + model.structure.width)
            self._first_fixed[name] = fixed
            for nodes in model.with_guard():
                shift = (nodes.feature >= len(self._axes)) * np.int32(fixed) if fixed else 0
                parts.append(nodes._replace(feature=nodes.feature + shift))
                sums += nodes.ensemble.width
            fixed += model.fixed_count
        self.width, self._fixed_count = sums, fixed
        first = next(iter(models.values()))
        cutoff = first.structure.link.cutoff if sums == 1 and first.is_exact else None
        self._cutoff = np.nan if cutoff is None else float(cutoff)
        self._packed = pack(parts)
        self._by_coordinates: dict[bool, tuple[Sequence[QuantileMap], PackedTrees | LeafSets]] = {}

    def _tables_for(self, balls: Balls) -> PackedTrees | LeafSets:
        """Return the trees in their quickest form, and in the coordinates of these balls."""
        known = self._by_coordinates.get(bool(balls.maps))
        if known is None or (balls.maps and known[0] is not balls.maps):
            packed = on_ranks(self._packed, balls.maps) if balls.maps else self._packed
            known = balls.maps, leaf_sets.tabulate(packed) or packed
            self._by_coordinates[bool(balls.maps)] = known
        return known[1]

    def _fixed(self, balls: Balls, rows: Indices) -> Floats:
        """Return the (features, rows) values of the slots that follow the axes."""

        def compute(some: Balls) -> Floats:
            wanted = [one for model in self.models.values() for one in model.fixed]
            return np.vstack(
                [source.fixed(some, which, absent) for source, which, absent in wanted]
            )

        if self._fixed_count * len(balls) > MOST_REMEMBERED:
            return compute(balls.take(rows))
        if self not in balls.memo:
            balls.memo[self] = compute(balls)
        return np.asarray(balls.memo[self].take(rows, axis=1))

    def _boxes(self, balls: Balls, rows: Indices) -> Boxes:
        fixed = self._fixed(balls, rows)
        return Boxes(rows, balls.origins, balls.free, balls.radii, balls.deltas, fixed)

    def sums(
        self,
        balls: Balls,
        inputs: Sequence[str],
        rows: Indices,
        first: int,
        count: int,
        *,
        precise: bool = False,
    ) -> tuple[Draws, dict[str, Floats]]:
        """Make draws `first` to `first + count` for each of `rows`, and evaluate the trees there.

        Returns:
            The draws of the named inputs, and for each model a (sums, points) array. It holds NaN
            where only the model itself can answer. Unless they must be `precise`, the sums behind
            a lone decision are only close, and on the right side of its cutoff.
        """
        points, place = balls.blank(inputs, rows, count)
        tables, boxes = self._tables_for(balls), self._boxes(balls, rows)
        tiles = Tiles.of(boxes, balls.keys, first, count, points.values, place)
        if isinstance(tables, LeafSets):
            totals = set_kernels.evaluate(tables, boxes, tiles, np.nan if precise else self._cutoff)
        else:
            totals = kernels.evaluate(tables, boxes, tiles)
        for name, own in self._sums.items():
            if self.models[name].slivers:
                totals[own, totals[own.stop] > 0] = np.nan
        return balls.map_back(points), {name: totals[own] for name, own in self._sums.items()}

    def bounds(self, balls: Balls) -> dict[str, Value]:
        """Bound each model's prediction over each ball."""
        tables = self._tables_for(balls)
        step = max(1, CHUNK // len(self._packed.roots))
        chunks = (np.arange(at, min(at + step, len(balls))) for at in range(0, len(balls), step))

        def bound(rows: Indices) -> Floats:
            boxes = self._boxes(balls, rows)
            if isinstance(tables, LeafSets):
                ends = set_kernels.bounds(tables, boxes)
            else:
                ends = kernels.bounds(tables, boxes)
            for name, model in self.models.items():
                for slot, slivers in model.slivers:
                    if slot >= len(self._axes):
                        values = boxes.fixed[self._first_fixed[name] + slot - len(self._axes)]
                        ends[:, self._sums[name], slivers.touch(values, values)] = np.nan
            return ends

        self._fixed(balls, np.arange(1))  # so that the threads do not each fill the memo
        with closing(ahead(bound, chunks, 4)) as done:
            low, high = np.concatenate(list(done), axis=2)
        bounds = {}
        for name, own in self._sums.items():
            model = self.models[name]
            for slot, slivers in model.slivers:
                if slot < len(self._axes):
                    low[own, slivers.touch(*balls.bounds(self._axes[slot]))] = np.nan
            least, most = low[own] - model.rounding, high[own] + model.rounding
            value = model.structure.link.bounds(least, most)
            # Equal sums give equal predictions, whether or not the link is known to the last bit.
            bounds[name] = value._replace(steady=value.steady | (least == most).all(axis=0))
        return bounds
