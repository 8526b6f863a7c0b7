"""The result of `anderson_rubin`."""

from __future__ import annotations

import math
from dataclasses import dataclass

import polars as pl

from polarsqps.report.text import number


@dataclass(frozen=True, repr=False)
class ConfidenceSet:
    """The effects that the Anderson-Rubin test does not reject.

    `IVResult.anderson_rubin()` makes this result. With a weak instrument the set may be unbounded
    or come in several pieces. `effect in confidence_set` asks whether it holds one value.

    Attributes:
        term: The treatment whose effect it describes.
        level: The confidence level, such as 0.95.
        intervals: Its pieces in order, each a pair of ends. An end may be infinite, and there may
            be no piece at all.
        bootstrap: The number of draws if the wild cluster bootstrap made it, and otherwise None.

    Example:
        >>> study = pq.datasets.eligibility(20_000)
        >>> fit = study.frame.qps.iv("y ~ [d ~ z] | qps(study.model, delta=0.1)")
        >>> effects = fit.anderson_rubin()
        >>> effects.bounded, 2 in effects, 0 in effects
        (True, True, False)

    References:
        Anderson and Rubin (1949).
    """

    term: str
    level: float
    intervals: tuple[tuple[float, float], ...]
    bootstrap: int | None = None

    @property
    def bounded(self) -> bool:
        """Whether every end of the set is finite."""
        return all(math.isfinite(end) for piece in self.intervals for end in piece)

    def __contains__(self, effect: float) -> bool:
        return any(low <= effect <= high for low, high in self.intervals)

    def tidy(self) -> pl.DataFrame:
        """Return the set as a frame.

        Returns:
            A row for each piece, with the columns `term`, `conf_low` and `conf_high`.
        """
        schema = {"term": pl.String, "conf_low": pl.Float64, "conf_high": pl.Float64}
        return pl.DataFrame([(self.term, *piece) for piece in self.intervals], schema, orient="row")

    def __repr__(self) -> str:
        pieces = " and ".join(f"[{number(low)}, {number(high)}]" for low, high in self.intervals)
        text = f"{self.level * 100:g}% Anderson-Rubin set for {self.term}: {pieces or 'empty'}"
        if self.bootstrap is None:
            return text
        return f"{text} (wild cluster bootstrap, {self.bootstrap:,} draws)"
