"""All that least squares needs of the rows, in a form that merges across parts of a table."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from polarsqps._utils.arrays import Floats
from polarsqps.stats.regression.design import Block, Design, Selection

# Values that are factored at a time. They stay in cache, and BLAS starts no threads for so few.
SLAB = 4096


@dataclass(frozen=True)
class Moments:
    """The R of a QR decomposition of the weighted columns.

    R'R is the matrix of cross-products, but R does not lose half of the digits as that matrix
    does. Its columns are a column of ones, and then the design's blocks, each less its `origin`.
    """

    outline: Design  # two rows: each column's least and greatest value
    origin: Floats  # (columns,)
    factor: Floats  # (1 + columns, 1 + columns)

    @classmethod
    def of(cls, design: Design) -> Moments:
        rows = design.rows
        width = 1 + sum(len(block.names) for block in design.blocks.values())
        slab_rows = max(SLAB // width, 8 * width)
        padded = np.empty((width, math.ceil(rows / slab_rows) * slab_rows))
        padded[0, :rows] = 1
        padded[:, rows:] = 0
        columns = design.stacked(out=padded[1:, :rows])
        outline = _outline(design, columns, rows)
        origin = columns.mean(axis=1)
        columns -= origin[:, None]
        if design.weights is not None:
            padded[:, :rows] *= np.sqrt(design.weights)
        slab_factors = _factor(padded.reshape(width, -1, slab_rows).transpose(1, 2, 0))
        return cls(outline, origin, _factor(slab_factors.reshape(-1, width)))

    def merge(self, other: Moments) -> Moments:
        """The moments of both sets of rows together."""
        extremes = np.hstack([self.outline.stacked(), other.outline.stacked()])
        theirs = other.outline.blocks
        blocks = {role: _coarser(ours, theirs[role]) for role, ours in self.outline.blocks.items()}
        rows = self.outline.rows + other.outline.rows
        outline = _outline(self.outline.with_blocks(blocks), extremes, rows)
        factor = _factor(np.vstack([self.factor, other.about(self.origin)]))
        return Moments(outline, self.origin, factor)

    def select(self, selection: Selection) -> Moments:
        """The moments of only some of the columns."""
        if not selection:
            return self
        kept = [
            positions[k]
            for role, positions in self.outline.positions().items()
            for k in selection.get(role, range(len(positions)))
        ]
        factor = _factor(self.factor[:, [0, *(1 + k for k in kept)]])
        return Moments(self.outline.select(selection), self.origin[kept], factor)

    def centre(self) -> Floats:
        """The origin about which to regress. An intercept takes up any shift of other columns."""
        if not self.outline.intercept:
            return np.zeros_like(self.origin)
        centre = self.origin.copy()
        centre[self.outline.positions()["exogenous"][0]] = 0
        return centre

    def lengths(self, origin: Floats) -> Floats:
        """(columns,): the roots of the weighted sums of squares about an origin."""
        return np.asarray(np.linalg.norm(self.about(origin)[:, 1:], axis=0))

    def about(self, origin: Floats) -> Floats:
        """The factor that the columns would have about another origin."""
        return self.factor + np.outer(self.factor[:, 0], [0, *(self.origin - origin)])


def _outline(design: Design, columns: Floats, rows: int) -> Design:
    """A design that stands for so many rows, and holds only the extremes of `columns`."""
    extremes = np.stack([columns.min(axis=1), columns.max(axis=1)])
    blocks = {
        role: replace(design.blocks[role], values=extremes[:, positions])
        for role, positions in design.positions().items()
    }
    by_row = dict.fromkeys(["weights", "clusters", "leverage", "copies", "units"])
    return replace(design.with_blocks(blocks | by_row), stands_for=rows)


def _coarser(ours: Block, theirs: Block) -> Block:
    """Our block, with each column's rounding the greater of the two."""
    if ours.lineage == theirs.lineage:
        return ours
    pairs = zip(ours.lineage, theirs.lineage, strict=True)
    return replace(ours, lineage=tuple(max(pair, key=lambda one: one.rounding) for pair in pairs))


def _factor(matrices: Floats) -> Floats:
    return np.asarray(np.linalg.qr(matrices, mode="r"))
