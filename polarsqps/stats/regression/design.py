"""The arrays of one regression."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from polarsqps._utils.arrays import Floats, Indices

ROLES = ("outcome", "exogenous", "qps", "endogenous", "instruments", "written")


# For some of the roles, the positions of the columns that a fit keeps.
Selection = Mapping[str, Sequence[int]]


class Lineage(NamedTuple):
    """Where one column of a regression comes from."""

    columns: frozenset[str] = frozenset()  # of the table
    # The share of its size that may be rounding, if those are stored in less than double precision.
    rounding: float = 0.0
    computed: frozenset[str] = frozenset()  # its factors that are computed, such as I(x >= 0)


@dataclass(frozen=True)
class Block:
    """Named columns that play one role in a regression."""

    names: tuple[str, ...]
    values: Floats  # (rows, len(names))
    lineage: tuple[Lineage, ...] = ()  # of each column, if they come from a formula

    @classmethod
    def empty(cls, rows: int) -> Block:
        return cls((), np.empty((rows, 0)))

    def lineage_of(self, position: int) -> Lineage:
        return self.lineage[position] if self.lineage else Lineage()

    def take(self, positions: Iterable[int]) -> Block:
        chosen = list(positions)
        names = tuple(self.names[k] for k in chosen)
        return Block(names, self.values[:, chosen], tuple(map(self.lineage_of, chosen)))

    def __add__(self, other: Block) -> Block:
        lineage = tuple(one.lineage_of(k) for one in (self, other) for k in range(len(one.names)))
        return Block(self.names + other.names, np.hstack([self.values, other.values]), lineage)


@dataclass(frozen=True)
class Design:
    """The columns of a 2SLS regression. With no endogenous columns or instruments, it is OLS."""

    outcome: Block
    exogenous: Block  # the intercept first, if there is one
    qps: Block  # one column, or none if the fit does not control for the QPS
    endogenous: Block
    instruments: Block
    intercept: bool
    weights: Floats | None = None
    clusters: Indices | None = None  # (rows, 1 or 2) codes from 0
    stands_for: int | None = None  # the number of rows, if the blocks hold only their extremes
    # The instruments as the user wrote them, if `instruments` are recentred versions of them.
    written: Block | None = None
    # (rows,): the leverage of controls that are already partialled out. If it is given, each
    # residual is divided by one less the row's whole leverage, as in HC3.
    leverage: Floats | None = None
    # (rows,): how many rows share each one's instruments, and so are left out with it in HC3.
    copies: Floats | None = None
    # (rows,): if some of the table's rows appear more than once, which of them each row is.
    units: Indices | None = None

    @property
    def blocks(self) -> dict[str, Block]:
        return {role: getattr(self, role) for role in ROLES if getattr(self, role) is not None}

    @property
    def controls(self) -> Block:
        return self.exogenous + self.qps

    @property
    def terms(self) -> tuple[str, ...]:
        return self.exogenous.names + self.qps.names + self.endogenous.names

    @property
    def rows(self) -> int:
        return self.stands_for or len(self.outcome.values)

    @property
    def first_stage_width(self) -> int:
        """The number of controls and instruments."""
        return len(self.exogenous.names + self.qps.names + self.instruments.names)

    def with_blocks(self, blocks: Mapping[str, Any]) -> Design:
        """Replace the blocks in some roles."""
        return replace(self, **blocks)

    def take(self, rows: Indices) -> Design:
        """Keep only some rows, of a design as it was written."""
        blocks = {role: replace(one, values=one.values[rows]) for role, one in self.blocks.items()}
        weights = None if self.weights is None else self.weights[rows]
        return replace(self.with_blocks(blocks), weights=weights)

    def select(self, selection: Selection) -> Design:
        """Keep only some of the columns."""
        if not selection:
            return self
        blocks = {role: self.blocks[role].take(kept) for role, kept in selection.items()}
        intercept = self.intercept and 0 in selection.get("exogenous", [0])
        return replace(self.with_blocks(blocks), intercept=intercept)

    def stacked(self, out: Floats | None = None) -> Floats:
        """(columns, rows): all the blocks, in the order of `ROLES`."""
        return np.concatenate([block.values.T for block in self.blocks.values()], out=out)

    def positions(self) -> dict[str, list[int]]:
        """Where each block's columns lie in `stacked`."""
        positions, start = {}, 0
        for role, block in self.blocks.items():
            positions[role] = list(range(start, start + len(block.names)))
            start += len(block.names)
        return positions
