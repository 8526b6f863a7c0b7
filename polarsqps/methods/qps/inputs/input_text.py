"""An input's widths and values as text, in days and dates if it is temporal."""

from __future__ import annotations

from collections.abc import Sequence

import polars as pl

from polarsqps._utils import checks, temporal
from polarsqps.report.text import number


def width(size: float, dtype: pl.DataType, spec: str | None = None) -> str:
    """A scale, a window or a gap. `spec` is the format of a plain number."""
    if not dtype.is_temporal():
        return number(size) if spec is None else format(size, spec)
    length, unit = temporal.in_units(size, dtype)
    return f"{number(length)} {unit}"


def value(at: float, dtype: pl.DataType, spec: str = "g") -> str:
    """A cutoff or an atom. `spec` is the format of a plain number."""
    return temporal.written(at, dtype) if dtype.is_temporal() else format(at, spec)


def listed(values: Sequence[float], dtype: pl.DataType) -> str:
    return checks.listed([value(at, dtype) for at in values] if dtype.is_temporal() else values)


def as_scale(size: float, dtype: pl.DataType) -> str:
    """Python that gives this size in the argument `scale`."""
    if not dtype.is_temporal():
        return f"{size:.3g}"
    length, unit = temporal.in_units(size, dtype)
    return f"timedelta({unit}={length:.3g})"
