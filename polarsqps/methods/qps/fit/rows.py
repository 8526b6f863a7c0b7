"""A formula's rows, read from the kept rows for one outcome: all at once, or in slices."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from polarsqps._utils import checks
from polarsqps._utils.arrays import Floats, Indices
from polarsqps._utils.columns import floats, normalise
from polarsqps._utils.errors import DataError, EngineError, EstimationError
from polarsqps.formula import learn
from polarsqps.formula.design import Designer
from polarsqps.formula.terms import Undefined
from polarsqps.methods.qps.fit.prepare import qps_groups
from polarsqps.methods.qps.fit.singletons import singletons
from polarsqps.methods.qps.fit.study import Accounting, Instrument, Reading, StudyRows
from polarsqps.methods.qps.recommendation import Recommendation
from polarsqps.methods.qps.settings import Settings
from polarsqps.methods.qps.specify import table_columns
from polarsqps.sources.overlap import EveryRow
from polarsqps.sources.passes import Passes
from polarsqps.sources.request import ScoredRows
from polarsqps.stats.regression.design import Design

# With more rows, "auto" leaves linearmodels, which takes about 600 bytes a row for three terms.
MOST_FOR_LINEARMODELS = 250_000
# Values in the design matrices that are worked on at once: few enough to stay in cache, or many
# where formulaic must be called for each slice.
PLAIN_VALUES, SLICE_VALUES = 1 << 17, 1 << 21
# A column that follows each row through the dropping of missing values. No table has this name.
POSITION = "\0position"


def require_streamable(designer: Designer, settings: Settings) -> None:
    """Refuse what can be refused before any row is read."""
    for name, asked in (("absorb", settings.absorb), ("saturate", settings.saturate)):
        if asked:
            raise EngineError(
                f"The streaming engine cannot {name}. Write fixed effects with few levels as "
                'C(...) in the formula, or pass engine="linearmodels".'
            )
    learn.require_learnable(designer)


@dataclass(frozen=True)
class FormulaStudy:
    """The `Study` of one of a formula's outcomes, among the rows of a sample."""

    designer: Designer
    settings: Settings
    z: Recommendation | None
    near: Passes[ScoredRows]

    def read(self, instrument: Instrument) -> Reading:
        """Stream if that was asked for, or if the rows are many and the formula allows it."""
        reader = _Reader(self.designer, self.settings, self.z, instrument)
        accounting = sum(self.near.map(reader.account), Accounting())
        kept, engine = self.near.kept_by(instrument), self.settings.engine
        if engine == "streaming":
            return Reading(reader.in_slices(kept), engine, accounting)
        if engine == "auto" and accounting.usable > MOST_FOR_LINEARMODELS:
            with suppress(EngineError):
                return Reading(reader.in_slices(kept), "streaming", accounting)
            return Reading(kept.joined().then(reader.whole), "polarsqps", accounting)
        return Reading(kept.joined().then(reader.whole), "linearmodels", accounting)

    def require_usable_rows(self, *, terms_undefined: bool) -> None:
        """Say why, if no row can be used. `terms_undefined` says that no design could be built."""
        reader = _Reader(self.designer, self.settings, self.z, None)
        found = sum(self.near.map(reader.account), Accounting())
        if not found.counts.kept or (found.usable and not terms_undefined):
            return
        weights, label = self.settings.weights, self.designer.spec.vocabulary.label
        culprits = [name for name, _ in found.missing.most_common()]
        culprits += map(label, self.designer.terms.expressions if found.usable else ())
        if not culprits:
            raise DataError(
                f"The weights {weights!r} are zero for all kept rows. Check them."
            ) from None
        causes = checks.listed(culprits) + (" or a weight of zero" if found.zero_weight else "")
        raise EstimationError(
            f"All {found.counts.kept:,} rows with 0 < QPS < 1 have a missing value, in {causes}. "
            "Fill in those values or leave those terms out."
        )


@dataclass(frozen=True)
class _Reader:
    """Turns kept rows into `StudyRows`. It is all that a worker needs to be sent."""

    designer: Designer
    settings: Settings
    z: Recommendation | None
    instrument: Instrument | None  # None to account for all the rows, and read none

    def account(self, part: ScoredRows) -> Accounting:
        rule = self.instrument or EveryRow()
        kept = rule.keeps(part.scores, len(part))
        columns = self._columns(part).filter(kept) if not kept.all() else self._columns(part)
        missing = Counter({column.name: column.null_count() for column in columns})
        complete = columns.drop_nulls()
        usable = self._with_weight(complete).height
        return Accounting(rule.count(part.scores, kept), usable, complete.height - usable, +missing)

    def whole(self, part: ScoredRows) -> list[StudyRows]:
        """Read all the rows, less singletons and those at which a transform has no value."""
        rows, alone = self._usable(part), 0
        while not rows.is_empty():
            shared = self._without_singletons(rows)
            rows, alone = shared, alone + rows.height - shared.height
            try:
                design = self.designer.build(rows)
            except Undefined as undefined:
                rows = rows.filter(~np.isin(np.arange(rows.height), undefined.rows))
                continue
            found = self._study_rows(design, rows, part)
            return [replace(found, groups=self._groups(rows), singletons=alone)]
        return []

    def in_slices(self, kept: Passes[ScoredRows]) -> Passes[StudyRows]:
        """Learn the levels and transforms from all the rows, and then read them slice by slice."""
        require_streamable(self.designer, self.settings)
        # A term that is Python code may call the user's own function.
        thread_safe = not self.designer.terms.expressions
        defined = kept.then(self._defined, thread_safe)
        designer = learn.learn(self.designer, defined.map)
        return kept.then(replace(self, designer=designer)._slices, thread_safe)

    def _defined(self, part: ScoredRows) -> list[pl.DataFrame]:
        return [learn.defined(self.designer, self._usable(part))]

    def _slices(self, part: ScoredRows) -> Iterator[StudyRows]:
        values = PLAIN_VALUES if self.designer.plain else SLICE_VALUES
        (defined,) = self._defined(part)
        for rows in defined.iter_slices(max(1024, values // self.designer.width)):
            yield self._study_rows(self.designer.build(rows), rows, part)

    def _columns(self, part: ScoredRows) -> pl.DataFrame:
        """Take the formula's columns, with null for every missing value."""
        names = table_columns(self.designer.spec, self.settings, self.designer.outcome)
        return pl.DataFrame([normalise(part.columns[name]) for name in names])

    def _usable(self, part: ScoredRows) -> pl.DataFrame:
        """Take the rows that have every value and some weight, with their QPS and positions."""
        assert self.instrument is not None
        added = [pl.Series(POSITION, np.arange(len(part)))]
        if (score_set := self.instrument.score_set) is not None:
            added.append(pl.Series(self.designer.spec.qps.name, part.scores[score_set]))
        return self._with_weight(self._columns(part).hstack(added).drop_nulls())

    def _with_weight(self, rows: pl.DataFrame) -> pl.DataFrame:
        if self.settings.weights is None:
            return rows
        weighted = floats(rows[self.settings.weights]) != 0
        return rows if weighted.all() else rows.filter(weighted)

    def _groups(self, rows: pl.DataFrame) -> list[Indices]:
        """Code each row's group, for each factor whose fixed effects are absorbed."""
        groups = [group_codes(rows[name]) for name in self.settings.absorb]
        if self.settings.saturate:
            groups.append(qps_groups(floats(rows[self.designer.spec.qps.name])))
        return groups

    def _without_singletons(self, rows: pl.DataFrame) -> pl.DataFrame:
        if not (groups := self._groups(rows)):
            return rows
        alone = singletons(groups)
        if alone.all():
            factors = [
                *self.settings.absorb,
                *[self.designer.spec.qps.name] * self.settings.saturate,
            ]
            raise EstimationError(
                f"Each of the {rows.height:,} kept rows is alone in its group of "
                f"{checks.listed(factors)}, so there is no variation within the absorbed groups. "
                "Absorb less (saturate=True absorbs each value of the score)."
            )
        return rows.filter(~alone) if alone.any() else rows

    def _study_rows(self, design: Design, rows: pl.DataFrame, part: ScoredRows) -> StudyRows:
        assert self.instrument is not None
        source, weights = part.take(rows[POSITION].to_numpy()), self.settings.weights
        if self.settings.saturate:
            design = replace(design, qps=design.qps.take([]))
        return StudyRows(
            source=source,
            design=replace(design, weights=None if weights is None else floats(rows[weights])),
            z=np.full(rows.height, np.nan) if self.z is None else self.z.indicator(source.columns),
            instruments_by_z=self._by_z(design, rows) if self.instrument.recentres else None,
            clusters=[rows[name] for name in self.settings.cluster],
        )

    def _by_z(self, design: Design, rows: pl.DataFrame) -> tuple[Floats, Floats]:
        """Work out the instruments as they would be at each value of the recommendation."""
        z, designer, spec = self.z, self.designer, self.designer.spec
        assert z is not None
        references = [spec.vocabulary.references.get(str(term)) for term in spec.instruments]
        is_z_alone = [reference and reference.column for reference in references] == [z.name]
        if is_z_alone and z.is_zero_or_one and len(design.instruments.names) == 1:
            return np.zeros((rows.height, 1)), np.ones((rows.height, 1))
        if not (designer.plain or designer.learned):
            designer = designer.with_levels_of(rows)
        if_no, if_yes = (
            designer.build(rows.with_columns(pl.lit(value).cast(rows[z.name].dtype).alias(z.name)))
            for value in (z.no, z.yes)
        )
        return if_no.instruments.values, if_yes.instruments.values


def group_codes(column: pl.Series) -> Indices:
    """Give each distinct value a code from 0."""
    return column.rank("dense").to_numpy().astype(np.int64) - 1
