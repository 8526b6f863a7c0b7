"""All that the estimates need of the rows, in a form that merges."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from polarsqps._utils.arrays import Floats
from polarsqps.stats.design import Block, Design

# Values that are factored at a time. They stay in cache, and BLAS starts no threads for so few.
SLAB = 4096


@dataclass(frozen=True)
class Moments:
    """The triangular factor of the weighted columns, which loses no digits as cross-products do.

    Its columns are ones, and then the design's blocks in order, each less its `origin`.
    """

    outline: Design  # two rows: each column's least and greatest value
    origin: Floats
    factor: Floats

    @classmethod
    def of(cls, design: Design) -> Moments:
        width, rows = 1 + sum(len(block.names) for block in design.blocks.values()), design.rows
        slab = max(SLAB // width, 8 * width)
        padded = np.empty((width, -(-rows // slab) * slab))
        padded[0, :rows], padded[:, rows:] = 1, 0
        columns = stacked(design, out=padded[1:, :rows])
        extremes = np.stack([columns.min(axis=1), columns.max(axis=1)])
        origin = columns.mean(axis=1)
        columns -= origin[:, None]
        if design.weights is not None:
            padded[:, :rows] *= np.sqrt(design.weights)
        slabs = _factor(padded.reshape(width, -1, slab).transpose(1, 2, 0))
        factor = _factor(slabs.reshape(-1, width))
        return cls(with_values(design, extremes, rows), origin, factor)

    def merge(self, other: Moments) -> Moments:
        extremes = np.hstack([stacked(self.outline), stacked(other.outline)])
        ends = np.stack([extremes.min(axis=1), extremes.max(axis=1)])
        factor = _factor(np.vstack([self.factor, other.about(self.origin)]))
        outline = with_values(self.outline, ends, self.outline.rows + other.outline.rows)
        return Moments(outline, self.origin, factor)

    def about(self, origin: Floats) -> Floats:
        """The factor for another origin."""
        return self.factor + np.outer(self.factor[:, 0], [0, *(self.origin - origin)])


def stacked(design: Design, out: Floats | None = None) -> Floats:
    """(columns, rows): all the blocks in order."""
    return np.concatenate([block.values.T for block in design.blocks.values()], out=out)


def with_values(design: Design, values: Floats, rows: int) -> Design:
    """A design with the same names that stands for so many rows."""
    blocks, at = {}, 0
    for role, block in design.blocks.items():
        blocks[role] = Block(block.names, values[:, at : (at := at + len(block.names))])
    return replace(design, **blocks, weights=None, clusters=None, stands_for=rows)  # type: ignore[arg-type]


def _factor(matrices: Floats) -> Floats:
    return np.asarray(np.linalg.qr(matrices, mode="r"))
