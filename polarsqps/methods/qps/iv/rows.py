"""Which of the kept rows one fit can use."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass, field, replace

import numpy as np
import polars as pl

from polarsqps._utils import checks
from polarsqps._utils.columns import floats
from polarsqps._utils.errors import DataError, EstimationError
from polarsqps.sources.overlap import ALL, Sieve
from polarsqps.stats.design import Design


@dataclass
class Ledger:
    """What became of the kept rows, beside the fit itself."""

    zero_weight: int = 0
    gaps: Counter[str] = field(default_factory=Counter)  # missing values, by column or term
    sides: Counter[tuple[str, int]] = field(
        default_factory=Counter
    )  # rows used, by column and value
    shown: list[pl.DataFrame] = field(default_factory=list)  # rows for the plots

    def observe(self, design: Design, rows: pl.DataFrame, selection: Selection) -> None:
        names = selection.sieve.roles.recommendations
        for name in names:
            values = floats(rows[name])
            self.sides.update({(name, side): np.count_nonzero(values == side) for side in (0, 1)})
        if selection.stride and design.score.names:
            blocks = {
                "outcome": design.outcome,
                "score": design.score,
                "treatment": design.endogenous,
            }
            columns = {key: b.values[:, 0] for key, b in blocks.items() if b.names}
            columns |= {f"z {name}": floats(rows[name]) for name in names}
            self.shown.append(
                pl.DataFrame({k: v[:: selection.stride].copy() for k, v in columns.items()})
            )

    def add(self, other: Ledger) -> None:
        self.zero_weight += other.zero_weight
        self.gaps += other.gaps
        self.sides += other.sides
        self.shown += other.shown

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
    stride: int  # every so many rows are kept for the plots; none if 0
    instrumented: bool = True

    def adapt(self, design: Design) -> Design:
        """The comparison fits have no score, and perhaps no instrument."""
        none = design.score.take([])
        if self.place == ALL:
            design = replace(design, score=none)
        if not self.instrumented:
            exogenous = design.exogenous + design.endogenous
            design = replace(design, exogenous=exogenous, endogenous=none, instruments=none)
        return design

    def usable(self, piece: pl.DataFrame, ledger: Ledger) -> pl.DataFrame:
        """The rows with no missing value and some weight."""
        kept = self.sieve.at(piece, self.place)
        rows = pl.DataFrame([kept[name] for name in self.columns])
        gaps = {column.name: column.is_null().to_numpy() for column in rows if column.has_nulls()}
        ledger.gaps.update({name: int(flags.sum()) for name, flags in gaps.items()})
        if gaps:
            rows = rows.filter(~np.any(list(gaps.values()), axis=0))
        if self.sieve.weights is not None:
            weightless = floats(rows[self.sieve.weights]) == 0
            ledger.zero_weight += int(weightless.sum())
            rows = rows.filter(~weightless) if weightless.any() else rows
        return rows
