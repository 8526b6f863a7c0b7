"""Keep the rows with 0 < score < 1, and count the rest."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any, Protocol, TypeVar

import numpy as np
import polars as pl

from polarsqps._utils import checks
from polarsqps._utils.arrays import Floats, Indices
from polarsqps._utils.columns import floats, normalise
from polarsqps._utils.errors import DataError
from polarsqps.methods.qps.replay import Audit, Roles
from polarsqps.models.plan import Plan
from polarsqps.simulation.simulator import Simulator

R = TypeVar("R")
OWN, ALL = -2, -1


@dataclass
class Tallies:
    """Each count has an entry for each of the sieve's places."""

    total: Indices
    zeros: Indices
    ones: Indices
    kept: Indices
    audit: Audit = field(default_factory=Audit)

    def add(self, other: Tallies) -> None:
        self.count(other.total, other.zeros, other.ones, other.kept)
        self.audit.merge(other.audit)

    def count(self, total: Any, zeros: Any, ones: Any, kept: Any) -> None:
        self.total, self.zeros = self.total + total, self.zeros + zeros
        self.ones, self.kept = self.ones + ones, self.kept + kept

    def at(self, place: int) -> tuple[int, ...]:
        return tuple(
            int(counts[place]) for counts in (self.total, self.zeros, self.ones, self.kept)
        )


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
    """It has a place for each delta. With `everything` two more follow: OWN, whose score is the
    model's own probability, and ALL, which keeps every row."""

    columns: tuple[str, ...]  # to keep, beside the scores
    score: str
    weights: str | None
    roles: Roles = field(default_factory=Roles)
    everything: bool = False

    def no_tallies(self, plan: Plan | None) -> Tallies:
        places = (len(plan.options.deltas) if plan else 1) + 2 * self.everything
        return Tallies(*np.zeros((4, places), np.int64))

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

    def sift(
        self, batch: pl.DataFrame, scores: Floats, simulator: Simulator | None, tallies: Tallies
    ) -> pl.DataFrame:
        """The rows that some delta keeps: `columns`, and then the scores."""
        self.check(batch)
        audited = simulator is not None and self.roles.recommendations
        own = simulator.own(batch) if simulator and (audited or self.everything) else None
        if simulator and audited and own is not None:
            tallies.audit.add(batch, own, scores, self.roles, simulator.layout)
        if self.everything:
            unknown = np.full(batch.height, np.nan)
            scores = np.vstack(
                [scores, unknown if own is None else own, np.full(batch.height, 0.5)]
            )
        between = (scores > 0) & (scores < 1)
        counts = (
            [np.count_nonzero(row) for row in flags]
            for flags in (scores == 0, scores == 1, between)
        )
        tallies.count(batch.height, *counts)
        named = (pl.Series(f"__score {place}__", row) for place, row in enumerate(scores))
        piece = pl.DataFrame([*(batch[name] for name in self.columns), *named])
        return _where(piece, between.any(axis=0))

    def scores(self, piece: pl.DataFrame, place: int) -> pl.Series:
        return piece.to_series(place if place < 0 else len(self.columns) + place)

    def at(self, piece: pl.DataFrame, place: int) -> pl.DataFrame:
        """The rows that one delta keeps, with their score, and null for every missing value."""
        score = self.scores(piece, place).alias(self.score)
        rows = pl.DataFrame([*(normalise(piece[name]) for name in self.columns), score])
        return _where(rows, (floats(score) > 0) & (floats(score) < 1))


def _where(rows: pl.DataFrame, wanted: object) -> pl.DataFrame:
    flags = np.asarray(wanted)
    return rows if flags.all() else rows.filter(flags)
