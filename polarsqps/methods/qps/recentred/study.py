"""One outcome's rows, as the recentred regression reads them."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import polars as pl

from polarsqps._utils.arrays import Floats, Indices
from polarsqps.methods.qps.recentred.controls import InputControls
from polarsqps.methods.qps.recentred.instrument import Instrument
from polarsqps.methods.qps.settings import Settings
from polarsqps.sources.passes import Passes
from polarsqps.sources.request import ScoredRows
from polarsqps.stats.regression.design import Design


@dataclass(frozen=True)
class StudyRows:
    """Some rows that have every value. The design is as the user wrote it."""

    source: ScoredRows  # the same rows, with the model's inputs
    design: Design
    z: Floats
    # (rows, instruments): what the instruments would be if z were 0, and if it were 1.
    if_zero: Floats
    if_one: Floats
    clusters: Sequence[pl.Series] = ()
    groups: Sequence[Indices] = ()  # codes of the effects to absorb, if these are all the rows
    singletons: int = 0  # rows that were left out for being alone in one of those groups


@dataclass(frozen=True)
class Study:
    """`read` gives the rows that an instrument keeps."""

    read: Callable[[Instrument], Passes[StudyRows]]
    controls: InputControls
    settings: Settings
