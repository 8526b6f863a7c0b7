"""Dates, times and durations as numbers, and those numbers as dates and words again.

A tick is the unit in which polars stores a column: a day for a Date, and a milli-, micro- or
nanosecond for the other types. The simulation counts in ticks.
"""

from __future__ import annotations

import datetime as dt
import math
from typing import Any

import numpy as np
import polars as pl

from polarsqps._utils.arrays import Floats

SECONDS_PER_DAY = 86_400
_TICKS_PER_SECOND = {"ms": 10**3, "us": 10**6, "ns": 10**9}
# A length of time is printed in the first of these units of which it holds at least two.
_UNITS = {"days": 86_400, "hours": 3600, "minutes": 60, "seconds": 1, "milliseconds": 1e-3}
_GREATEST_INT64 = float(np.nextafter(2.0**63, 0))


def ticks_per_day(dtype: pl.DataType) -> int:
    if dtype == pl.Date:
        return 1
    return SECONDS_PER_DAY * _TICKS_PER_SECOND[getattr(dtype, "time_unit", "ns")]


def tick_limits(dtype: pl.DataType) -> tuple[float, float]:
    """The least and greatest value of a type. A time of day does not wrap around at midnight."""
    if dtype == pl.Time:
        return 0.0, ticks_per_day(dtype) - 1000.0  # the last microsecond, which DuckDB can hold
    greatest = 2.0**31 - 1 if dtype == pl.Date else _GREATEST_INT64
    return -greatest, greatest


def from_ticks(name: str, ticks: Floats, dtype: pl.DataType) -> pl.Series:
    """A column of this type that holds the nearest whole ticks, and null for NaN."""
    whole = pl.Series(name, np.rint(ticks).clip(*tick_limits(dtype)), nan_to_null=True)
    return whole.cast(pl.Int32 if dtype == pl.Date else pl.Int64).cast(dtype)


def as_python(value: Any) -> Any:
    """NumPy's dates and durations as Python's. Anything else is returned as it is."""
    if isinstance(value, np.datetime64 | np.timedelta64):
        return value.astype(f"{value.dtype.kind}8[us]").item()
    return value


def is_value(value: Any) -> bool:
    """Whether this is a date, a datetime, a time or a duration. pandas' NaT is not."""
    return isinstance(value, dt.date | dt.time | dt.timedelta) and value == value


def to_ticks(value: Any, dtype: pl.DataType) -> float | None:
    """A value in a column's ticks, or None if the column cannot hold such a value.

    A date stands for its midnight. With no time zone of its own, it is read in the column's.
    """
    if isinstance(value, dt.date) and dtype in (pl.Date, pl.Datetime):
        moment = value if isinstance(value, dt.datetime) else dt.datetime.combine(value, dt.time())
        zone = getattr(dtype, "time_zone", None)
        if (moment.tzinfo and not zone) or (dtype == pl.Date and moment.time() != dt.time()):
            return None
        column = pl.Series([moment])
        if zone and not moment.tzinfo:
            column = column.dt.replace_time_zone(zone, ambiguous="null", non_existent="null")
    elif isinstance(value, dt.time if dtype == pl.Time else dt.timedelta) and dtype in (
        pl.Time,
        pl.Duration,
    ):
        column = pl.Series([value])
    else:
        return None
    if (ticks := column.to_physical().item()) is None:
        return None
    return float(ticks * ticks_per_day(dtype) // ticks_per_day(column.dtype))


def kind(dtype: pl.DataType) -> str:
    """Name a value of this type, for a message."""
    return "a duration" if dtype == pl.Duration else "a time" if dtype == pl.Time else "a date"


def in_units(ticks: float, dtype: pl.DataType) -> tuple[float, str]:
    """A length of time in days, or in a shorter unit if it is brief. Dates always count days."""
    seconds = ticks / ticks_per_day(dtype) * SECONDS_PER_DAY
    fitting = (unit for unit, size in _UNITS.items() if seconds >= 2 * size or dtype == pl.Date)
    unit = next(fitting, "milliseconds")
    return seconds / _UNITS[unit], unit


def written(ticks: float, dtype: pl.DataType) -> str:
    """A value as text. A cutoff that lies between two days names them both."""
    if dtype == pl.Duration:
        length, unit = in_units(abs(ticks), dtype)
        return f"{math.copysign(length, ticks):,.7g} {unit}" if ticks else "0 days"
    if dtype == pl.Date and ticks % 1:
        return f"{written(math.floor(ticks), dtype)}/{written(math.ceil(ticks), dtype)}"
    column = from_ticks("", np.array([float(ticks)]), dtype)
    if dtype == pl.Date:
        return str(column.dt.to_string().item())
    day = "" if dtype == pl.Time else "%Y-%m-%d "
    zone = " %Z" if getattr(dtype, "time_zone", None) else ""
    return str(column.dt.to_string(f"{day}%H:%M:%S%.f{zone}").item())
