"""Everything that is known of a fit of several arms, as plain data."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import polars as pl

from polarsqps._utils.labels import label_text
from polarsqps.methods.qps.fit.record import FitRecord

_NUMBERS = ("estimate", "std_error", "statistic", "p_value", "conf_low", "conf_high")


@dataclass(frozen=True)
class PairRecord:
    """One arm against another: its fits by outcome and delta, or why it has none."""

    arm: Any
    versus: Any
    fits: tuple[FitRecord, ...] = ()
    problem: str | None = None
    warnings: tuple[str, ...] = ()  # beside those of its fits

    @property
    def name(self) -> str:
        return f"{label_text(self.arm)} versus {label_text(self.versus)}"


@dataclass(frozen=True)
class ArmsRecord:
    formula: str
    outcomes: tuple[str, ...]
    deltas: tuple[float, ...]  # as they were given
    logged: str  # the column of arms
    arm_rows: Mapping[Any, int]  # the rows that got each arm and have an answer from the model
    table_rows: int
    replay_mismatch: float
    pairs: tuple[PairRecord, ...]
    warnings: tuple[str, ...]  # of the design as a whole

    @property
    def fits(self) -> list[FitRecord]:
        return [fit for pair in self.pairs for fit in pair.fits]

    def label_columns(self, pairs: list[PairRecord]) -> list[pl.Series]:
        """The columns `arm` and `versus` for these pairs, in the labels' own type."""
        labels = pl.Series(list(self.arm_rows), strict=False)
        place = {arm: position for position, arm in enumerate(self.arm_rows)}
        return [
            labels.gather([place[getattr(pair, side)] for pair in pairs]).alias(side)
            for side in ("arm", "versus")
        ]

    def contrasts(self) -> pl.DataFrame:
        pairs, rows = [], []
        for pair in self.pairs:
            own = [{**row, "problem": fit.problem} for fit in pair.fits for row in fit.effects()]
            own = own or [
                {"outcome": outcome, "delta": delta, "problem": pair.problem}
                for outcome in self.outcomes
                for delta in self.deltas or [None]
            ]
            pairs += [pair] * len(own)
            rows += own
        schema = {"outcome": pl.String, "delta": pl.Float64, "term": pl.String}
        table = pl.DataFrame(
            rows, {**schema, **dict.fromkeys(_NUMBERS, pl.Float64), "problem": pl.String}
        )
        return table.select(
            *self.label_columns(pairs),
            pl.exclude("problem"),
            pl.col("problem").is_null().alias("identified"),
            "problem",
        )

    def notes(self) -> list[str]:
        return self._by_pair(lambda pair: (note for fit in pair.fits for note in fit.notes))

    def pair_warnings(self) -> list[str]:
        """List the warnings from the checks of each pair's design."""

        def warnings(pair: PairRecord) -> Iterable[str]:
            own = (text for fit in pair.fits for text in fit.diagnostics.warnings)
            return (text for text in (*pair.warnings, *own) if text not in self.warnings)

        return self._by_pair(warnings)

    def _by_pair(self, messages: Callable[[PairRecord], Iterable[str]]) -> list[str]:
        """Each message once, after the pair or the number of pairs that it is about."""
        names: dict[str, dict[str, None]] = defaultdict(dict)
        for pair in self.pairs:
            for message in messages(pair):
                names[message][pair.name] = None
        return [
            f"For {next(iter(some)) if len(some) == 1 else f'{len(some):,} pairs'}: {message}"
            for message, some in names.items()
        ]
