"""The arguments `continuous`, `scale` and `atoms`, matched to their columns' types."""

from __future__ import annotations

import datetime as dt
from dataclasses import replace
from typing import Any

import polars as pl

from polarsqps._utils import checks, temporal
from polarsqps._utils.errors import ArgumentError, DataError
from polarsqps.simulation.inputs.options import SimulationOptions

UNPACK = (
    "Put each number that the model decides from, such as a point's two coordinates, in a column "
    "of its own, and write the model on those."
)


def is_compound(dtype: pl.DataType) -> bool:
    """Whether a value may have several numbers inside it, as a list or a geometry has."""
    return dtype.is_nested() or isinstance(dtype, pl.Binary | pl.Object | pl.BaseExtension)


def require_movable(name: str, dtype: pl.DataType, argument: str) -> None:
    """Refuse a column that `argument` names, if no draw could be made around its values."""
    if is_compound(dtype):
        raise DataError(
            f"Column {name!r} has type {dtype}, but as an input named in {argument} it must be "
            f"numeric, or a date, time or duration. {UNPACK}"
        )
    if dtype == pl.String:
        raise checks.stored_as_text(
            name,
            f"It is an input named in {argument}, which must be numeric or a date. For dates, use "
            f"pl.col({name!r}).str.to_date().",
        )
    if not dtype.is_temporal():
        checks.require_numbers(name, dtype, f"an input named in {argument}")


def in_column_units(options: SimulationOptions, schema: pl.Schema) -> SimulationOptions:
    """The options with every scale and atom as a number, which for a date counts its ticks."""
    if options.in_column_units:
        return options
    return replace(
        options,
        scale={name: _scale(name, one, schema[name]) for name, one in options.scale.items()},
        atoms={
            name: tuple(_atom(name, atom, schema[name]) for atom in atoms)
            for name, atoms in options.atoms.items()
        },
        in_column_units=True,
    )


def _scale(name: str, scale: Any, dtype: pl.DataType) -> float:
    is_length = isinstance(scale, dt.timedelta)
    if not dtype.is_temporal():
        if is_length:
            raise ArgumentError(
                f"scale[{name!r}] is a timedelta, but the column has type {dtype}. Give a number "
                "in the column's own units."
            )
        return float(scale)
    if dtype == pl.Time and not is_length:
        raise ArgumentError(
            f"scale[{name!r}] is a plain number, which would count days, and the column is a time "
            "of day. Give a timedelta, such as timedelta(minutes=30)."
        )
    days = scale / dt.timedelta(days=1) if is_length else scale
    return float(days * temporal.ticks_per_day(dtype))


def _atom(name: str, atom: Any, dtype: pl.DataType) -> float:
    if not dtype.is_temporal() and not temporal.is_value(atom):
        return float(atom)
    if (ticks := temporal.to_ticks(atom, dtype)) is None:
        raise ArgumentError(
            f"atoms[{name!r}] lists {atom!r}, which is not a value of the column's type, {dtype}. "
            "Give numbers for numbers, and otherwise a date, datetime, time or timedelta."
        )
    return ticks
