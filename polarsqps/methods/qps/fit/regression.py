"""Two-stage least squares of a study with an instrument, in passes over its rows."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from polarsqps._utils.arrays import Floats
from polarsqps._utils.errors import EstimationError
from polarsqps.methods.qps.fit.kept_terms import KeptTerms, kept_terms
from polarsqps.methods.qps.fit.linearmodels_fit import by_linearmodels
from polarsqps.methods.qps.fit.prepare import prepare
from polarsqps.methods.qps.fit.rows import group_codes
from polarsqps.methods.qps.fit.study import (
    Designs,
    Instrument,
    InstrumentedRows,
    Reading,
    Study,
    StudyRows,
)
from polarsqps.methods.qps.settings import Settings
from polarsqps.sources.passes import Passes
from polarsqps.stats.covariance.small_sample import SmallSample
from polarsqps.stats.regression.design import Design, Selection
from polarsqps.stats.regression.least_squares import EachDesign, TwoStageFit, solve
from polarsqps.stats.regression.moments import Moments
from polarsqps.stats.regression.standard_errors import Estimates, estimate


class NoRowsError(EstimationError):
    """Not one row has a value for every term."""


class _Totals(NamedTuple):
    moments: Moments
    rows: int  # of the table
    sides: tuple[int, int]  # the rows with z = 0, and with z = 1
    singletons: int

    @classmethod
    def of(cls, found: InstrumentedRows) -> _Totals:
        rows = found.rows
        return cls(Moments.of(found.design), len(rows.z), count_sides(rows), rows.singletons)

    def merge(self, other: _Totals) -> _Totals:
        sides = self.sides[0] + other.sides[0], self.sides[1] + other.sides[1]
        moments, singletons = self.moments.merge(other.moments), self.singletons + other.singletons
        return _Totals(moments, self.rows + other.rows, sides, singletons)


@dataclass(frozen=True)
class Regression:
    """A solved regression, which can give its covariance and each row's part in it."""

    instrument: Instrument
    settings: Settings  # with the engine that fits it
    reading: Reading  # its rows lack the estimator's own controls, which are slow to make
    designs: Designs
    terms: KeptTerms
    solution: TwoStageFit
    outline: Design
    rows: int  # of the table, each counted once
    sides: tuple[int, int]  # the rows with z = 0, and with z = 1
    singletons: int  # rows that were left out for being alone in an absorbed group

    @cached_property
    def passes(self) -> Passes[InstrumentedRows]:
        """The rows, with the terms that were kept."""
        return self.designs.passes.then(partial(_selected, self.terms.selection))

    @cached_property
    def design(self) -> Design:
        """All the rows' design or, if they were streamed, its outline."""
        if self.settings.engine == "streaming":
            return self.outline
        (whole,) = self.passes.map(lambda whole: whole)
        codes = [group_codes(column) for column in whole.clusters]
        return replace(whole.design, clusters=np.column_stack(codes) if codes else None)

    @cached_property
    def estimates(self) -> Estimates:
        """The main equation is from linearmodels, if that is the engine.

        The tests of the instruments are always ours, since linearmodels lacks some of them.
        """
        settings, designs, rows = self.settings, self.designs, self.outline.rows
        small_sample = SmallSample(rows, designs.controls + designs.effects, designs.has_leverage)
        ours = estimate(
            self.solution,
            each_design(self.passes),
            settings.cov,
            ways=len(settings.cluster),
            spill_rows=rows if settings.engine == "streaming" else 0,
            small_sample=small_sample if settings.small_sample else None,
        )
        if settings.engine != "linearmodels":
            return ours
        return by_linearmodels(ours, self.design, settings.cov)

    @property
    def first_treatment(self) -> int:
        """The position of the first treatment among the terms."""
        return len(self.outline.terms) - len(self.outline.endogenous.names)

    @property
    def effect(self) -> float:
        return float(self.solution.main.coefficients[self.first_treatment])

    def influence(self, rows: StudyRows) -> Floats:
        """Return each row's share of the error of `effect`."""
        return np.asarray(self.influences(rows)[self.first_treatment])

    def influences(self, rows: StudyRows) -> Floats:
        """(terms, rows): each row's share of each coefficient's error."""
        return self.solution.influence(self.designs.make(rows).design.select(self.terms.selection))


def regress(study: Study, instrument: Instrument) -> Regression:
    """Solve for the coefficients, in one pass beyond any that the instrument needs."""
    reading = study.read(instrument)
    designs, totals = instrument.designs(reading.rows, study.settings), None
    for more in designs.passes.map(_Totals.of):
        totals = more if totals is None else totals.merge(more)
    if totals is None:
        raise NoRowsError("No row has a value for every term.")
    outline = totals.moments.outline
    treatments = instrument.treatments(outline)
    prepare(outline, treatments=treatments, delta=instrument.delta)
    terms = kept_terms(totals.moments, treatments, designs.before)
    moments = totals.moments.select(terms.selection)
    return Regression(
        instrument=instrument,
        settings=replace(study.settings, engine=reading.engine),
        reading=reading,
        designs=designs,
        terms=terms,
        solution=solve(moments),
        outline=moments.outline,
        rows=totals.rows,
        sides=totals.sides,
        singletons=totals.singletons,
    )


def count_sides(rows: StudyRows) -> tuple[int, int]:
    """Count the rows that are not recommended, and those that are."""
    return int(np.count_nonzero(rows.z == 0)), int(np.count_nonzero(rows.z == 1))


def each_design(passes: Passes[InstrumentedRows]) -> EachDesign:
    """Adapt the passes to what the covariances need."""
    return lambda work: passes.map(partial(_on_design, work))


def _selected(selection: Selection, found: InstrumentedRows) -> list[InstrumentedRows]:
    return [found._replace(design=found.design.select(selection))]


def _on_design(work: Callable[[Design, Sequence[pl.Series]], Any], found: InstrumentedRows) -> Any:
    return work(found.design, found.clusters)
