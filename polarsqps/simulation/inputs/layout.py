"""Which inputs move, and on what scale."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property

import polars as pl

from polarsqps._utils import checks, temporal
from polarsqps._utils.columns import normalise
from polarsqps._utils.errors import ArgumentError, DataError, ModelError, warn
from polarsqps.simulation.inputs.column_stats import FEW, ColumnStats
from polarsqps.simulation.inputs.options import SimulationOptions
from polarsqps.simulation.inputs.response import Response
from polarsqps.simulation.inputs.units import UNPACK, is_compound


@dataclass(frozen=True)
class Layout:
    """How the model's inputs are treated. It is fixed before any row is scored.

    The scales and atoms of dates, times and durations count their columns' ticks.
    """

    scales: Mapping[str, float]  # the inputs that move, in the order of the ball's axes
    fixed: Mapping[str, str]  # the other inputs, each with the reason
    atoms: Mapping[str, tuple[float, ...]]
    levels: Mapping[str, tuple[str, ...]]  # of Categorical and Enum inputs
    schema: pl.Schema  # of the draws
    stored: pl.Schema  # of the inputs in the table
    means: Mapping[str, float]  # of the numeric inputs, but for their atoms
    spreads: Mapping[str, float]  # their standard deviations, likewise
    response: Response
    on_ranks: bool = False  # whether balls may be drawn among the inputs' normal scores

    @cached_property
    def temporal(self) -> dict[str, pl.DataType]:
        """The dates, times and durations that move, each with its type."""
        return {name: self.stored[name] for name in self.scales if self.stored[name].is_temporal()}

    def single_precision(self, names: Iterable[str]) -> dict[str, pl.DataType]:
        """Return the named inputs that move and are stored as Float32, each with that type."""
        return {n: pl.Float32() for n in names if n in self.scales and self.stored[n] == pl.Float32}


def lay_out(
    columns: Mapping[str, ColumnStats], options: SimulationOptions, categorical: Collection[str]
) -> Layout:
    """Decide which inputs move. `categorical` names those that the model treats as labels."""
    fixed = held_inputs(columns, options, categorical)
    # The recentred estimator sees to this itself, since a trial needs no input to move.
    if len(fixed) == len(columns) and not (options.recentred or options.logged):
        for name in spare_dates(columns, options, categorical):
            del fixed[name]
    scales = {
        name: options.scale.get(name) or _standard_deviation(name, stats)
        for name, stats in columns.items()
        if name not in fixed
    }
    if not scales and not (options.at_rows_only or options.recentred or options.logged):
        reasons = "; ".join(f"{name!r}: {reason}" for name, reason in list(fixed.items())[:12])
        unpack = f" {UNPACK}" if any(is_compound(one.dtype) for one in columns.values()) else ""
        raise ModelError(
            f"No input moves, so there is no ball to draw from. All are held fixed ({reasons}). "
            "Name an input that is continuous in continuous=[...]. If the algorithm randomises "
            "on discrete inputs alone, its probability is the score: put that in a column p and "
            f'fit "y ~ [d ~ z] | p".{unpack}'
        )
    dates = [name for name in scales if columns[name].dtype.is_temporal()]
    for name in dates:
        _require_drawable(name, columns[name], options)
    if unused := [name for name in options.scale if name in fixed]:
        warn(
            f"scale has no effect on {checks.listed(unused)}, held fixed ({fixed[unused[0]]}). "
            "To move an input, name it in continuous=[...] too."
        )
    schema = {
        name: pl.Float64()
        if name in scales and name not in dates
        else normalise(pl.Series(dtype=stats.dtype)).dtype
        for name, stats in columns.items()
    }
    levels = {name: stats.levels for name, stats in columns.items() if stats.levels is not None}
    means = {
        name: stats.mean
        for name, stats in columns.items()
        if stats.count and not stats.dtype.is_temporal()
    }
    return Layout(
        scales=scales,
        fixed=fixed,
        atoms=options.atoms,
        levels=levels,
        schema=pl.Schema(schema),
        stored=pl.Schema({name: stats.dtype for name, stats in columns.items()}),
        means=means,
        spreads={name: columns[name].std for name in means},
        response=options.response,
        on_ranks=options.recentred,
    )


def held_inputs(
    columns: Mapping[str, ColumnStats], options: SimulationOptions, categorical: Collection[str]
) -> dict[str, str]:
    """The inputs that are held fixed so long as some other moves, each with the reason."""
    reasons = {n: _reason_to_hold(n, stats, options, categorical) for n, stats in columns.items()}
    return {name: reason for name, reason in reasons.items() if reason}


def spare_dates(
    columns: Mapping[str, ColumnStats], options: SimulationOptions, categorical: Collection[str]
) -> list[str]:
    """The dates, times and durations that move if no other input can."""
    return [
        name
        for name, stats in columns.items()
        if stats.dtype.is_temporal()
        and len(stats.distinct) > FEW
        and not (name in options.discrete or name in categorical or options.at_rows_only)
    ]


def _reason_to_hold(
    name: str, stats: ColumnStats, options: SimulationOptions, categorical: Collection[str]
) -> str | None:
    if name in options.continuous:
        return None
    if name in options.discrete or options.at_rows_only:
        return "named in discrete"
    if stats.dtype.is_temporal() and name not in categorical:
        few = f" with {len(stats.distinct)} values" if len(stats.distinct) <= FEW else ""
        return f"{temporal.kind(stats.dtype)}{few}, not named in continuous"
    if not checks.holds_numbers(stats.dtype):
        if stats.spells_numbers and name not in categorical and not _too_few(stats.distinct):
            raise checks.stored_as_text(
                name, f"As text it would not move. If it holds labels, pass discrete=[{name!r}]."
            )
        return "not numeric"
    return "categorical in the model" if name in categorical else _too_few(stats.distinct)


def _require_drawable(name: str, stats: ColumnStats, options: SimulationOptions) -> None:
    """Check a date, time or duration that is to move."""
    if options.exact:
        raise ArgumentError(
            f'draws="exact" cannot move {name!r}, since draws of {temporal.kind(stats.dtype)} are '
            "rounded to its unit. Give a number of draws."
        )
    if stats.has_infinite_dates:
        raise DataError(
            f"Column {name!r} holds infinite dates, so it has no scale. Make them missing, or "
            "replace them with a far date and list that in atoms={...}."
        )


def _too_few(distinct: Collection[float]) -> str | None:
    """Why an input with these values is held fixed, if it is."""
    if len(distinct) <= 2:
        return ("no values", "constant", "two values")[len(distinct)]
    if len(distinct) <= FEW and all(value.is_integer() for value in distinct):
        return f"{len(distinct)} whole-number values"
    return None


def _standard_deviation(name: str, stats: ColumnStats) -> float:
    if len(stats.distinct) < 2 or not 0 < stats.std < float("inf"):
        raise DataError(
            f"Input {name!r} should move, but its standard deviation is zero or out of range, so "
            f"delta has no unit. Give one with scale={{{name!r}: ...}}, or hold it fixed with "
            f"discrete=[{name!r}]."
        )
    return stats.std
