"""Scores that are dates, times or durations. The numerics see them as numbers of days."""

from __future__ import annotations

import datetime as dt
from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl

from polarsqps._utils import checks
from polarsqps._utils.arrays import Floats
from polarsqps._utils.errors import DataError

DAY = 86_400_000_000  # in microseconds


def is_time(value: Any) -> bool:
    """Whether this is one date, date with a time, or duration."""
    return isinstance(value, dt.date | dt.timedelta | np.datetime64 | np.timedelta64)


def times(values: list[Any]) -> pl.Series:
    """Make a column of cutoffs from values for which `is_time` holds."""
    plain = [
        v.astype(f"{v.dtype.kind}8[us]").item() if isinstance(v, np.generic) else v for v in values
    ]
    return pl.Series("cutoff", plain, strict=False)


def in_days(column: pl.Series) -> pl.Series:
    """Convert durations to days, and dates and times to days since 1970 began in UTC."""
    ticks = column.dt.total_microseconds() if column.dtype == pl.Duration else column.dt.epoch("us")
    # NumPy's division is exact for whole days, which multiplying by a reciprocal would not be.
    return pl.Series(column.name, ticks.to_numpy() / DAY, nan_to_null=True)


@dataclass(frozen=True)
class ScoreScale:
    """Converts between the user's values of the score and the numbers that stand for them."""

    score: str
    dtype: pl.DataType

    @property
    def dated(self) -> bool:
        return self.dtype in (pl.Date, pl.Datetime)

    @property
    def in_days(self) -> bool:
        return self.dated or self.dtype == pl.Duration

    @property
    def _zone(self) -> str | None:
        return getattr(self.dtype, "time_zone", None)

    def require_dates(self, given: bool, argument: str) -> None:
        """Refuse dates for a score that is not one, and anything else for a score that is."""
        if given != self.dated:
            remedy = "dates, such as datetime.date(2001, 9, 1)" if self.dated else "numbers"
            raise DataError(
                f"The score {self.score!r} has type {self.dtype}, which the values of {argument} "
                f"do not match. Give them as {remedy}."
            )

    def numbers(self, cutoffs: pl.Series, argument: str) -> pl.Series:
        """Put cutoffs on the scale. Those with no time zone are read in the score's."""
        given = ScoreScale(cutoffs.name, cutoffs.dtype)
        self.require_dates(given.dated, argument)
        if given._zone and not self._zone:
            raise DataError(
                f"The values of {argument} have a time zone, and the score {self.score!r} has "
                "none. Give one to both or to neither."
            )
        if self._zone and not given._zone:
            cutoffs = cutoffs.cast(pl.Datetime("us")).dt.replace_time_zone(self._zone)
        return in_days(cutoffs) if given.in_days and self.in_days else cutoffs

    def widths(self, value: Any) -> Any:
        """Convert any durations, in a bandwidth or a list of them, to days."""
        if (items := checks.several(value)) is not None:
            return [self.widths(item) for item in items]
        if self.in_days and isinstance(value, dt.timedelta | np.timedelta64):
            return in_days(times([value]))[0]
        return value

    def column(self, values: Floats, *, exact: bool = False) -> pl.Series:
        """Return a column `cutoff` of numbers or dates.

        A Date score gives dates where all are whole days, unless `exact` asks for times.
        """
        if not self.dated:
            return pl.Series("cutoff", values)
        moments = pl.Series("cutoff", np.round(values * DAY).astype(np.int64))
        if self.dtype == pl.Date and not exact and (values % 1 == 0).all():
            return moments.cast(pl.Datetime("us")).cast(pl.Date)
        return moments.cast(pl.Datetime("us", self._zone))

    def name(self, value: float) -> str:
        """Name a score, for a message."""
        return str(self.column(np.array([value]))[0]) if self.dated else f"{value:g}"
