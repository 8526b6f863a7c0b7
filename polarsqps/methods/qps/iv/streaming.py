"""One fit by passes over its rows, which are never all in memory."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from itertools import chain
from typing import Any

import polars as pl

from polarsqps._utils.errors import EngineError
from polarsqps.formula import learn
from polarsqps.formula.design import Designer
from polarsqps.methods.qps.iv.rows import FitRows, Regression, RowAccounting
from polarsqps.methods.qps.kept_terms import kept_terms
from polarsqps.methods.qps.prepare import prepare
from polarsqps.methods.qps.settings import Settings
from polarsqps.sources.request import KeptRows, ScoredRows
from polarsqps.stats.covariance.small_sample import SmallSample
from polarsqps.stats.regression.design import Design, Selection
from polarsqps.stats.regression.least_squares import solve
from polarsqps.stats.regression.moments import Moments
from polarsqps.stats.regression.standard_errors import estimate

# Values in the design matrices that are worked on at once: few enough to stay in cache, or many
# where formulaic must be called for each slice.
PLAIN_VALUES, SLICE_VALUES = 1 << 17, 1 << 21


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
class PartReader:
    """Turns a part of the kept rows into designs. It is all that a worker needs to be sent."""

    designer: Designer
    fit_rows: FitRows

    @property
    def thread_safe(self) -> bool:
        """A term that is Python code may call the user's own function."""
        return not self.designer.expressions

    def learned_from(
        self, each: Callable[[Callable[[ScoredRows], Any]], Iterator[Any]]
    ) -> PartReader:
        """A reader whose levels and transforms are fixed over the parts that `each` visits."""
        designer = learn.learn(self.designer, lambda work: each(partial(self._on_rows, work)))
        return replace(self, designer=designer)

    def _on_rows(self, work: Callable[[pl.DataFrame], Any], part: ScoredRows) -> Any:
        return work(self._rows(part, RowAccounting()))

    def _rows(self, part: ScoredRows, accounting: RowAccounting) -> pl.DataFrame:
        usable = self.fit_rows.usable(part, accounting)
        rows = learn.defined(self.designer, usable)
        if rows.height < usable.height:
            label = self.designer.spec.vocabulary.label
            accounting.missing.update(map(label, self.designer.expressions))
        return rows

    def designs(
        self, part: ScoredRows, accounting: RowAccounting
    ) -> Iterator[tuple[Design, pl.DataFrame]]:
        """The part's usable rows in slices, each with its design."""
        values = PLAIN_VALUES if self.designer.plain else SLICE_VALUES
        size = max(1024, values // self.designer.width)
        for rows in self._rows(part, accounting).iter_slices(size):
            yield self.fit_rows.complete(self.designer.build(rows), rows), rows

    def moments(self, part: ScoredRows) -> tuple[Moments | None, RowAccounting]:
        accounting, slices = RowAccounting(), []
        for design, rows in self.designs(part, accounting):
            self.fit_rows.account(design, rows, accounting)
            slices.append(Moments.of(design))
        return (reduce(Moments.merge, slices) if slices else None), accounting

    def on_designs(
        self,
        selection: Selection,
        cluster: tuple[str, ...],
        work: Callable[[Design, Sequence[pl.Series]], Any],
        part: ScoredRows,
    ) -> list[Any]:
        """Apply `work` to the selected columns of each slice, and its clusters."""
        return [
            work(design.select(selection), [rows[name] for name in cluster])
            for design, rows in self.designs(part, RowAccounting())
        ]


def fit_streaming(
    designer: Designer,
    fit_rows: FitRows,
    kept: KeptRows,
    settings: Settings,
    accounting: RowAccounting,
) -> Regression:
    """Run the regression, and count its rows in `accounting`."""
    require_streamable(designer, settings)
    reader = PartReader(designer, fit_rows).learned_from(kept.map)
    moments = _first_pass(reader, kept, accounting)
    treatments, rows = fit_rows.treatments(moments.outline), moments.outline.rows
    prepare(moments.outline, treatments=treatments, delta=fit_rows.sample.delta)
    terms = kept_terms(moments, treatments)
    moments = moments.select(terms.selection)
    fit = solve(moments)

    def each(work: Callable[[Design, Sequence[pl.Series]], Any]) -> Iterator[Any]:
        on_part = partial(reader.on_designs, terms.selection, settings.cluster, work)
        return chain.from_iterable(kept.map(on_part, reader.thread_safe))

    estimates = estimate(
        fit,
        each,
        settings.cov,
        ways=len(settings.cluster),
        spill_rows=rows,
        small_sample=SmallSample(rows) if settings.small_sample else None,
    )
    return Regression("streaming", moments.outline, estimates, terms.notes, terms.dropped)


def _first_pass(reader: PartReader, kept: KeptRows, accounting: RowAccounting) -> Moments:
    moments = None
    for more, more_accounting in kept.map(reader.moments, reader.thread_safe):
        accounting.merge(more_accounting)
        if more is not None:
            moments = more if moments is None else moments.merge(more)
    if moments is None:
        counts = kept.totals.counts[reader.fit_rows.sample.rule]
        raise accounting.nothing_left(counts.kept, reader.fit_rows.weights)
    return moments
