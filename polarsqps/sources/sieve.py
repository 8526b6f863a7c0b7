"""Keep the rows with 0 < score < 1, and count the rest."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Protocol, TypeVar

import numpy as np
import polars as pl

from polarsqps import checks
from polarsqps.arrays import Floats, Indices
from polarsqps.columns import floats, normalise
from polarsqps.errors import DataError
from polarsqps.simulation.simulator import Plan, Simulator

R = TypeVar("R")


@dataclass
class Tallies:
    """Each field has an entry for each delta."""

    total: Indices
    zeros: Indices
    ones: Indices
    kept: Indices

    @classmethod
    def none(cls, deltas: int) -> Tallies:
        return cls(*np.zeros((4, deltas), np.int64))

    def add(self, other: Tallies) -> None:
        for name, counts in vars(other).items():
            setattr(self, name, getattr(self, name) + counts)


class Parts(Protocol):
    """Rows that lie in pieces, here or on other machines."""

    def map(self, work: Callable[[pl.DataFrame], R], thread_safe: bool = False) -> Iterator[R]:
        """`work` of each piece, in order."""


@dataclass(frozen=True)
class Sifted:
    parts: Parts
    tallies: Tallies
    simulator: Simulator | None


@dataclass(frozen=True)
class Sieve:
    columns: tuple[str, ...]  # to keep, beside the scores
    score: str
    weights: str | None

    def read(self, plan: Plan | None) -> list[str]:
        return list(dict.fromkeys([*self.columns, *(plan.columns if plan else [self.score])]))

    def given(self, batch: pl.DataFrame) -> Floats:
        """The scores, where they are a column."""
        scores = floats(batch[self.score])
        if len(outside := scores[(scores < 0) | (scores > 1)]):
            raise DataError(
                f"The score column {self.score!r} holds {float(outside[0])!r}, which is outside "
                "[0, 1]. Pass a column of probabilities, such as the one that simulate adds."
            )
        return scores[None]

    def check(self, batch: pl.DataFrame) -> None:
        for name in self.columns:
            if name in batch:
                checks.require_finite(batch[name])
        if self.weights in self.columns and (floats(batch[str(self.weights)]) < 0).any():
            raise DataError(
                f"The weights {self.weights!r} include negative values. Correct or drop those rows."
            )

    def sift(self, batch: pl.DataFrame, scores: Floats, tallies: Tallies) -> pl.DataFrame:
        """The rows that some delta keeps: `columns`, and then the scores."""
        self.check(batch)
        between = (scores > 0) & (scores < 1)
        counts = (
            [np.count_nonzero(row) for row in flags]
            for flags in (scores == 0, scores == 1, between)
        )
        tallies.add(Tallies(np.full(len(scores), batch.height), *map(np.array, counts)))
        named = (pl.Series(f"__score {place}__", row) for place, row in enumerate(scores))
        piece = pl.DataFrame([*(batch[name] for name in self.columns), *named])
        return _where(piece, between.any(axis=0))

    def at(self, piece: pl.DataFrame, place: int) -> pl.DataFrame:
        """The rows that one delta keeps, with their score, and null for every missing value."""
        score = piece.to_series(len(self.columns) + place).alias(self.score)
        rows = pl.DataFrame([*(normalise(piece[name]) for name in self.columns), score])
        return _where(rows, (floats(score) > 0) & (floats(score) < 1))


def _where(rows: pl.DataFrame, wanted: object) -> pl.DataFrame:
    flags = np.asarray(wanted)
    return rows if flags.all() else rows.filter(flags)
