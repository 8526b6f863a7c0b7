"""What a regression is made from: a study's rows, and an estimator's instrument for them."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import ClassVar, NamedTuple, Protocol

import numpy as np
import polars as pl

from polarsqps._utils.arrays import Flags, Floats, Indices
from polarsqps.methods.qps.settings import Settings
from polarsqps.sources.overlap import ScoreCounts
from polarsqps.sources.passes import Passes
from polarsqps.sources.request import ScoredRows
from polarsqps.sources.scorers import ScoreSets
from polarsqps.stats.regression.design import Design
from polarsqps.stats.regression.partialling import Scatter


@dataclass(frozen=True)
class StudyRows:
    """Some rows that have every value. The design is as the user wrote it."""

    source: ScoredRows  # the same rows, with their scores and the model's inputs
    design: Design
    z: Floats  # 1 where treatment is recommended; NaN if the formula has no recommendation
    # (rows, instruments): what the instruments would be if z were 0, and if it were 1.
    instruments_by_z: tuple[Floats, Floats] | None = None
    clusters: Sequence[pl.Series] = ()
    groups: Sequence[Indices] = ()  # codes of the effects to absorb, if these are all the rows
    singletons: int = 0  # rows that were left out for being alone in one of those groups

    def take(self, rows: Indices) -> StudyRows:
        """Keep the rows at these positions, which must increase."""
        by_z = self.instruments_by_z
        return StudyRows(
            source=self.source.take(rows),
            design=self.design.take(rows),
            z=self.z[rows],
            instruments_by_z=by_z and (by_z[0][rows], by_z[1][rows]),
            clusters=[column.gather(rows) for column in self.clusters],
            groups=[np.unique(codes[rows], return_inverse=True)[1] for codes in self.groups],
        )


@dataclass(frozen=True)
class Accounting:
    """What became of some rows, before any term was computed from them."""

    counts: ScoreCounts = field(default_factory=ScoreCounts)
    usable: int = 0
    zero_weight: int = 0
    missing: Counter[str] = field(default_factory=Counter)  # by column

    def __add__(self, other: Accounting) -> Accounting:
        return Accounting(
            self.counts + other.counts,
            self.usable + other.usable,
            self.zero_weight + other.zero_weight,
            self.missing + other.missing,
        )


class Reading(NamedTuple):
    """The rows that an instrument keeps, and the engine that is to fit them."""

    rows: Passes[StudyRows]
    engine: str = "streaming"
    accounting: Accounting = Accounting()


class Study(Protocol):
    """One outcome and the terms that it is regressed on."""

    @property
    def settings(self) -> Settings: ...

    def read(self, instrument: Instrument) -> Reading: ...


class InstrumentedRows(NamedTuple):
    """Some rows, with the design that is fitted to them."""

    rows: StudyRows
    design: Design

    @property
    def clusters(self) -> Sequence[pl.Series]:
        """The labels of the design's rows, among which a row of the table may appear twice."""
        units = self.design.units
        return [column if units is None else column.gather(units) for column in self.rows.clusters]


@dataclass(frozen=True)
class Designs:
    """The designs that an instrument makes of a study's rows, and what it took out of them."""

    passes: Passes[InstrumentedRows]
    make: Callable[[StudyRows], InstrumentedRows]  # gives one piece of `passes`
    controls: int = 0  # how many of the estimator's own were partialled out
    effects: int = 0  # how many absorbed fixed effects count against the degrees of freedom
    has_leverage: bool = False  # whether residuals are scaled up by their leverage
    before: Scatter | None = None  # of the columns, before any control was partialled out
    notes: Sequence[str] = ()


class Instrument(ABC):
    """An estimator's choice of rows, and of their instruments, weights and controls.

    It is also a `KeepRule`, and can be pickled.
    """

    keeps_settled_rows: ClassVar[bool] = False
    recentres: ClassVar[bool] = False  # whether it needs `StudyRows.instruments_by_z`
    score_set: str | None = None  # the scores that the regression controls for
    delta: float | None = None  # one that the user gave, and could raise to keep more rows

    @property
    def has_qps(self) -> bool:
        return True

    @abstractmethod
    def keeps(self, scores: ScoreSets, rows: int) -> Flags: ...

    @abstractmethod
    def count(self, scores: ScoreSets, kept: Flags) -> ScoreCounts: ...

    @abstractmethod
    def qps(self, scores: ScoreSets) -> Floats:
        """Return each row's quasi propensity score."""

    @abstractmethod
    def designs(self, rows: Passes[StudyRows], settings: Settings) -> Designs:
        """Turn the designs as written into those that are fitted."""

    def treatments(self, design: Design) -> frozenset[str]:
        """Name the table's columns whose terms are treatments, if the regression is OLS."""
        return frozenset()
