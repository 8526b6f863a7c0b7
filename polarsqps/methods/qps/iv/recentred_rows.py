"""A formula's rows, read for the recentred estimator."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from polarsqps.formula.design import Designer
from polarsqps.formula.parse import Specification
from polarsqps.methods.qps.iv.in_memory import defined_design
from polarsqps.methods.qps.iv.rows import FitRows, RowAccounting
from polarsqps.methods.qps.iv.streaming import PartReader
from polarsqps.methods.qps.recentred.instrument import Instrument
from polarsqps.methods.qps.recentred.study import StudyRows
from polarsqps.methods.qps.recommendation import Recommendation
from polarsqps.methods.qps.samples import NO_CONTROL
from polarsqps.methods.qps.settings import Settings
from polarsqps.methods.qps.specify import table_columns
from polarsqps.sources.passes import Passes
from polarsqps.sources.request import ScoredRows
from polarsqps.stats.regression.design import Design

# A column that follows each row through the dropping of missing values. No table has this name.
POSITION = "\0position"


def instrumented_by(spec: Specification, z: str) -> Specification:
    """The same formula, with each control that reads z made a treatment that instruments itself."""
    moved = tuple(term for term in spec.exogenous if z in spec.vocabulary.columns([term]))
    return replace(
        spec,
        exogenous=tuple(term for term in spec.exogenous if term not in moved),
        endogenous=(*spec.endogenous, *moved),
        instruments=(*spec.instruments, *moved),
    )


@dataclass(frozen=True)
class FormulaReader:
    """Turns kept rows into `StudyRows`. It is all that a worker needs to be sent."""

    designer: Designer
    settings: Settings
    z: Recommendation
    streaming: bool

    @property
    def fit_rows(self) -> FitRows:
        spec = self.designer.spec
        return FitRows(
            sample=NO_CONTROL,
            columns=(*table_columns(spec, self.settings, self.designer.outcome), POSITION),
            qps_name=spec.qps.name,
            weights=self.settings.weights,
            z=None,
            instrumented=True,
            plot_stride=None,
            absorb=self.settings.absorb,
        )

    def read(self, near: Passes[ScoredRows], instrument: Instrument) -> Passes[StudyRows]:
        """The rows that the instrument keeps. Levels and transforms are learned from them."""
        kept = near.kept_by(instrument)
        if not self.streaming:
            return kept.joined().then(self._whole)
        numbered = kept.then(lambda part: [_numbered(part)])
        parts = PartReader(self.designer, self.fit_rows).learned_from(numbered.map)
        return kept.then(replace(self, designer=parts.designer)._slices, parts.thread_safe)

    def account(self, part: ScoredRows) -> tuple[int, RowAccounting]:
        """How many of a part's rows have every column and some weight, and what the others lack."""
        accounting = RowAccounting()
        return self.fit_rows.usable(_numbered(part), accounting).height, accounting

    def _whole(self, part: ScoredRows) -> list[StudyRows]:
        accounting, fit_rows = RowAccounting(), self.fit_rows
        usable = fit_rows.usable(_numbered(part), accounting)
        if (found := defined_design(self.designer, fit_rows, usable, accounting)) is None:
            return []
        design, rows = found
        designer = (
            self.designer if self._only_z or self.designer.plain else self.designer.frozen(rows)
        )
        whole = self._study_rows(designer, design, rows, part)
        return [replace(whole, groups=fit_rows.groups(rows), singletons=accounting.singletons)]

    def _slices(self, part: ScoredRows) -> Iterator[StudyRows]:
        reader = PartReader(self.designer, self.fit_rows)
        for design, rows in reader.designs(_numbered(part), RowAccounting()):
            yield self._study_rows(self.designer, design, rows, part)

    @property
    def _only_z(self) -> bool:
        """Whether the one instrument is the recommendation as zeros and ones, as is usual."""
        spec = self.designer.spec
        references = [spec.vocabulary.references.get(str(term)) for term in spec.instruments]
        columns = [reference and reference.column for reference in references]
        return columns == [self.z.name] and self.z.is_zero_or_one

    def _study_rows(
        self, designer: Designer, design: Design, rows: pl.DataFrame, part: ScoredRows
    ) -> StudyRows:
        if self._only_z and len(design.instruments.names) == 1:
            if_zero, if_one = np.zeros((rows.height, 1)), np.ones((rows.height, 1))
        else:
            dtype = rows[self.z.name].dtype
            if_zero, if_one = (
                designer.build(
                    rows.with_columns(pl.lit(value).cast(dtype).alias(self.z.name))
                ).instruments.values
                for value in (self.z.no, self.z.yes)
            )
        source = part if rows.height == len(part) else part.take(rows[POSITION].to_numpy())
        return StudyRows(
            source=source,
            design=design,
            z=self.z.indicator(source.columns),
            if_zero=if_zero,
            if_one=if_one,
            clusters=[rows[name] for name in self.settings.cluster],
        )


def _numbered(part: ScoredRows) -> ScoredRows:
    positions = pl.Series(POSITION, np.arange(len(part)))
    return ScoredRows(part.columns.hstack([positions]), part.scores)
