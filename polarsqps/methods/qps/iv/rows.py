"""Which of the kept rows one fit can use, and what became of the others."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass, field, replace

import numpy as np
import polars as pl

from polarsqps._utils import checks
from polarsqps._utils.arrays import Indices
from polarsqps._utils.columns import floats, normalise
from polarsqps._utils.errors import DataError, EstimationError
from polarsqps.methods.qps.iv.record import PlotRows
from polarsqps.methods.qps.prepare import qps_groups
from polarsqps.methods.qps.recommendation import Recommendation
from polarsqps.methods.qps.samples import QPSSample
from polarsqps.sources.request import ScoredRows
from polarsqps.stats.regression.design import Design
from polarsqps.stats.regression.standard_errors import Estimates


@dataclass
class RowAccounting:
    """Counts of one fit's rows, and a sample of them for the plots."""

    zero_weight: int = 0
    singletons: int = 0  # rows that are alone in an absorbed group
    missing: Counter[str] = field(default_factory=Counter)  # by column or term
    sides: Counter[int] = field(default_factory=Counter)  # 1 for recommended, 0 for not
    plotted: list[pl.DataFrame] = field(default_factory=list)

    def clear(self) -> None:
        vars(self).update(vars(RowAccounting()))

    def merge(self, later: RowAccounting) -> None:
        self.zero_weight += later.zero_weight
        self.singletons += later.singletons
        self.missing += later.missing
        self.sides += later.sides
        self.plotted += later.plotted

    def plot_rows(self) -> PlotRows | None:
        if not self.plotted:
            return None
        rows = pl.concat(self.plotted)
        return PlotRows(rows.drop("z"), rows["z"])

    def nothing_left(self, kept: int, weights: str | None) -> Exception:
        """The error for a fit that can use none of its kept rows."""
        if self.zero_weight and not self.missing:
            return DataError(f"The weights {weights!r} are zero for all kept rows. Check them.")
        causes = checks.listed(name for name, _ in self.missing.most_common())
        if self.zero_weight:
            causes += " or a weight of zero"
        return EstimationError(
            f"All {kept:,} rows with 0 < QPS < 1 have a missing value, in {causes}. "
            "Fill in those values or leave those terms out."
        )


@dataclass(frozen=True)
class Regression:
    """What an engine gives back."""

    engine: str
    design: Design
    estimates: Estimates
    notes: list[str]
    dropped: tuple[str, ...] = ()  # terms that are collinear or empty


@dataclass(frozen=True)
class FitRows:
    """Takes one fit's rows and columns from the parts of the kept rows."""

    sample: QPSSample
    columns: tuple[str, ...]
    qps_name: str
    weights: str | None
    z: Recommendation | None
    instrumented: bool  # False for the comparison fit that is OLS
    plot_stride: int | None  # every so many rows are kept for the plots
    absorb: tuple[str, ...] = ()
    saturate: bool = False
    known_treatments: frozenset[str] = frozenset()  # as the brackets or the model's answers show

    def treatments(self, design: Design) -> frozenset[str]:
        """In OLS, the table's columns whose terms are treatments. By default, the first term's."""
        if design.endogenous.names:
            return frozenset()
        first = (one.computed or one.columns for one in design.exogenous.lineage if one.columns)
        return self.known_treatments or next(first, frozenset())

    def groups(self, rows: pl.DataFrame) -> list[Indices]:
        """For each factor whose fixed effects are absorbed, each row's code."""
        groups = [group_codes(rows[name]) for name in self.absorb]
        return [*groups, qps_groups(floats(rows[self.qps_name]))] if self.saturate else groups

    def kept(self, part: ScoredRows) -> pl.DataFrame:
        """The sample's rows with their QPS, and null for every missing value."""
        part = part.kept_by(self.sample.rule)
        columns = {name: normalise(part.columns[name]) for name in self.columns}
        if self.sample.score_set is not None:
            columns[self.qps_name] = pl.Series(part.scores[self.sample.score_set])
        return pl.DataFrame(columns)

    def usable(self, part: ScoredRows, accounting: RowAccounting) -> pl.DataFrame:
        """The sample's rows that have no missing value and some weight."""
        rows = self.kept(part)
        gaps = {column.name: column.is_null().to_numpy() for column in rows if column.has_nulls()}
        accounting.missing.update({name: int(flags.sum()) for name, flags in gaps.items()})
        if gaps:
            rows = rows.filter(~np.any(list(gaps.values()), axis=0))
        if self.weights is not None:
            weightless = floats(rows[self.weights]) == 0
            accounting.zero_weight += int(weightless.sum())
            if weightless.any():
                rows = rows.filter(~weightless)
        return rows

    def adapt(self, design: Design) -> Design:
        """The comparison fits have no QPS, and one has no instrument."""
        none = design.qps.take([])
        if self.sample.score_set is None:
            design = replace(design, qps=none)
        if not self.instrumented:
            exogenous = design.exogenous + design.endogenous
            design = replace(design, exogenous=exogenous, endogenous=none, instruments=none)
        return design

    def complete(self, design: Design, rows: pl.DataFrame) -> Design:
        """The design of these rows as it is fitted, with their weights."""
        weights = None if self.weights is None else floats(rows[self.weights])
        return replace(self.adapt(design), weights=weights)

    def account(self, design: Design, rows: pl.DataFrame, accounting: RowAccounting) -> None:
        """Count the rows used on each side of the recommendation, and keep some for the plots."""
        if self.z is None:
            return
        z = self.z.indicator(rows)
        accounting.sides.update({side: int(np.count_nonzero(z == side)) for side in (0, 1)})
        if self.plot_stride is None or not design.qps.names:
            return
        blocks = {"outcome": design.outcome, "qps": design.qps, "treatment": design.endogenous}
        shown = {role: block.values[:, 0] for role, block in blocks.items() if block.names}
        thinned = {name: one[:: self.plot_stride].copy() for name, one in {**shown, "z": z}.items()}
        accounting.plotted.append(pl.DataFrame(thinned))


def group_codes(column: pl.Series) -> Indices:
    """A code from 0 for each distinct value."""
    return column.rank("dense").to_numpy().astype(np.int64) - 1
