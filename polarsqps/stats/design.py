"""The arrays of one regression."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from polarsqps._utils.arrays import Floats, Indices


@dataclass(frozen=True)
class Block:
    names: tuple[str, ...]
    values: Floats  # (rows, len(names))

    def take(self, places: Iterable[int]) -> Block:
        chosen = list(places)
        return Block(tuple(self.names[place] for place in chosen), self.values[:, chosen])

    def __add__(self, other: Block) -> Block:
        return Block(self.names + other.names, np.hstack([self.values, other.values]))


@dataclass(frozen=True)
class Design:
    """With no endogenous columns and no instruments, it is OLS."""

    outcome: Block
    exogenous: Block  # the intercept first, if there is one
    score: Block  # one column, or none once it is absorbed
    endogenous: Block
    instruments: Block
    intercept: bool
    weights: Floats | None = None
    clusters: Indices | None = None  # (rows, 1 or 2) codes from 0
    stands_for: int | None = None  # the number of rows, if the blocks hold only their extremes

    @property
    def blocks(self) -> dict[str, Block]:
        names = ("outcome", "exogenous", "score", "endogenous", "instruments")
        return {name: getattr(self, name) for name in names}

    @property
    def controls(self) -> Block:
        return self.exogenous + self.score

    @property
    def terms(self) -> tuple[str, ...]:
        return self.exogenous.names + self.score.names + self.endogenous.names

    @property
    def rows(self) -> int:
        return self.stands_for or len(self.outcome.values)
