"""Which of the kept rows one fit can use."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass, field

import numpy as np
import polars as pl

from polarsqps import checks
from polarsqps.columns import floats
from polarsqps.errors import DataError, EstimationError
from polarsqps.sources.sieve import Sieve


@dataclass
class Losses:
    zero_weight: int = 0
    gaps: Counter[str] = field(default_factory=Counter)  # missing values, by column or term

    def add(self, other: Losses) -> None:
        self.zero_weight += other.zero_weight
        self.gaps += other.gaps

    def nothing_left(self, kept: int, weights: str | None) -> Exception:
        if self.zero_weight and not self.gaps:
            return DataError(f"The weights {weights!r} are zero for all kept rows. Check them.")
        culprits = checks.listed(name for name, _ in self.gaps.most_common())
        weightless = " or a weight of zero" * bool(self.zero_weight)
        return EstimationError(
            f"All {kept:,} rows with 0 < QPS < 1 have a missing value, in {culprits}{weightless}. "
            "Fill in those values or leave those terms out."
        )


@dataclass(frozen=True)
class Selection:
    """One outcome's columns at one delta."""

    sieve: Sieve
    place: int  # of the delta
    columns: tuple[str, ...]

    def usable(self, piece: pl.DataFrame, losses: Losses) -> pl.DataFrame:
        """The rows with no missing value and some weight."""
        kept = self.sieve.at(piece, self.place)
        rows = pl.DataFrame([kept[name] for name in self.columns])
        gaps = {column.name: column.is_null().to_numpy() for column in rows if column.has_nulls()}
        losses.gaps.update({name: int(flags.sum()) for name, flags in gaps.items()})
        if gaps:
            rows = rows.filter(~np.any(list(gaps.values()), axis=0))
        if self.sieve.weights is not None:
            weightless = floats(rows[self.sieve.weights]) == 0
            losses.zero_weight += int(weightless.sum())
            rows = rows.filter(~weightless) if weightless.any() else rows
        return rows
