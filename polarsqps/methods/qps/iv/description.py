"""Where a fit's rows and scores came from."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass


@dataclass(frozen=True)
class RowCounts:
    """Every row is counted once, under the first field after `total` that applies to it."""

    total: int
    score_0: int
    score_1: int
    missing: int
    zero_weight: int
    used: int


@dataclass(frozen=True)
class Simulation:
    delta: float
    draws: int | None  # None where the score is exact
    seed: int
    moved: Mapping[str, float]  # each with its scale
    fixed: Mapping[str, str]  # each with the reason
    atoms: Mapping[str, tuple[float, ...]]
    path: str


@dataclass(frozen=True)
class Sample:
    formula: str
    score: str
    counts: RowCounts
    simulation: Simulation | None  # None where the score was a column
    comparison: str | None = None  # which of the paper's comparison fits this is
