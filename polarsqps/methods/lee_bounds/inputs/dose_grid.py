"""The grid of doses at which the bounds are estimated."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl

from polarsqps._utils import checks
from polarsqps._utils.arrays import Flags, Floats, Indices
from polarsqps._utils.columns import floats
from polarsqps._utils.errors import ArgumentError, EstimationError
from polarsqps.formula.precision import as_level, typed_values
from polarsqps.methods.lee_bounds.bounds.dose_sample import REACH, DoseSample, pilot_bandwidth
from polarsqps.sources.whole_columns import numbers

MOST_LEVELS = 10  # a numeric treatment with more is taken as continuous
MOST_DOSES = 1_000
FEWEST_OUTCOMES = 5  # near each dose
# A gap in the doses is this many times as wide as the mean spacing of so many doses beside it.
GAP_SPACINGS, NEIGHBOURS = 20, 5


@dataclass(frozen=True)
class DoseGrid:
    """The doses in order. A discrete treatment's levels are numbered from zero."""

    labels: pl.Series  # (doses,), as the user knows them
    points: Floats  # (doses,), as numbers
    row_doses: Floats  # (rows,), each row's dose on the same scale
    in_gaps: tuple[float, ...] = ()  # doses that the user asked for, though nobody had one near


def is_discrete(dose: pl.Series, discrete: Any, bandwidth: Any) -> bool:
    """Whether to use no kernel: as asked, or else for labels or a few values with no bandwidth."""
    if discrete is None:
        few = dose.head(1000).n_unique() <= MOST_LEVELS and dose.n_unique() <= MOST_LEVELS
        discrete = not checks.holds_numbers(dose.dtype) or (few and bandwidth is None)
    if checks.flag(discrete, "discrete") and bandwidth is not None:
        raise ArgumentError("A discrete treatment needs no bandwidth. Leave it out.")
    return bool(discrete)


def read_grid(dose: pl.Series, grid: Any, discrete: bool) -> DoseGrid:
    """Check the argument `grid`, which is some doses, their number or None."""
    return _discrete_grid(dose, grid) if discrete else _continuous_grid(dose, grid)


def _discrete_grid(dose: pl.Series, grid: Any) -> DoseGrid:
    levels = dose.unique().sort()
    if (
        dose.dtype == pl.String
        and len(levels) > MOST_LEVELS
        and checks.spelled_numbers(levels) is not None
    ):
        raise checks.stored_as_text(dose.name, "It is the treatment.")
    values = typed_values(levels)
    wanted = values if grid is None else checks.several(grid)
    wanted = wanted and [as_level(item, dose.dtype) for item in wanted]
    if wanted is None or (unknown := [item for item in wanted if item not in values]):
        problem = f"has no rows at {checks.listed(unknown)}" if wanted else "is discrete"
        raise ArgumentError(
            f"The treatment {dose.name!r} {problem}. grid must list some of "
            f"{checks.listed(values)}."
        )
    indices = sorted({values.index(item) for item in wanted})
    checks.whole(len(indices), "The number of doses in grid, without repeats,", 2, MOST_DOSES)
    return DoseGrid(
        labels=levels[indices],
        points=np.array(indices, dtype=np.float64),
        row_doses=floats(dose.rank("dense") - 1),
    )


def _continuous_grid(dose: pl.Series, grid: Any) -> DoseGrid:
    rows = numbers(dose, "a continuous treatment")
    low, high = np.quantile(rows, [0.05, 0.95])
    low, high = (low, high) if high > low else (rows.min(), rows.max())
    if grid is None:
        points = _round_numbers(low, high)
        if (rows == rows.round()).all() and np.count_nonzero(points == points.round()) > 2:
            points = points[points == points.round()]
    elif checks.several(grid) is None:
        points = np.linspace(low, high, checks.whole(grid, "grid", 2, MOST_DOSES))
    else:
        points = np.unique(checks.number_list(grid, "grid"))
        checks.whole(len(points), "The number of doses in grid, without repeats,", 2, MOST_DOSES)
    values = np.unique(rows)
    empty = _in_gaps(points, values, pilot_bandwidth(rows))
    if empty.any() and checks.several(grid) is None:
        points = _moved_out_of_gaps(points, empty, values)
        if dose.dtype == pl.Float32:  # so that `effect` finds a dose as it is printed
            points = np.array(typed_values(pl.Series(points).cast(pl.Float32)))
        return DoseGrid(labels=pl.Series(points), points=points, row_doses=rows)
    return DoseGrid(pl.Series(points), points, rows, in_gaps=tuple(points[empty].tolist()))


def _in_gaps(points: Floats, values: Floats, pilot: float) -> Flags:
    """Flag the points in a stretch of doses that nobody had. `values` has the distinct doses.

    A kernel mean there is that of the doses at the stretch's ends. A stretch counts if it is wider
    than the pilot bandwidth, or a quarter of that and far wider than the spacing beside it.
    """
    found = np.zeros(len(points), dtype=bool)
    for j, above in enumerate(np.searchsorted(values, points)):
        if not 0 < above < len(values):
            continue
        sides = values[:above][::-1][: NEIGHBOURS + 1], values[above:][: NEIGHBOURS + 1]
        width = values[above] - values[above - 1]
        spacings = [np.ptp(side) / (len(side) - 1) for side in sides if len(side) > 1]
        is_gap = width > min(pilot, max(pilot / 4, GAP_SPACINGS * min(spacings, default=np.inf)))
        # A point at the very edge is as near to the doses as they are to each other.
        at_edge = any(
            abs(side[0] - points[j]) <= max(min(np.ptp(side), width / 10), width / 1000)
            for side in sides
        )
        found[j] = is_gap and not at_edge
    return found


def _moved_out_of_gaps(points: Floats, in_gaps: Flags, values: Floats) -> Floats:
    """Replace each point in a gap by the nearest dose, unless the grid has a point near that."""
    kept, step = list(points[~in_gaps]), np.diff(points).min()
    for point in points[in_gaps]:
        nearest = values[np.abs(values - point).argmin()]
        if all(abs(nearest - other) > step / 2 for other in kept):
            kept.append(nearest)
    return np.sort(kept) if len(kept) > 1 else values[[0, -1]]


def _round_numbers(low: float, high: float) -> Floats:
    """About 15 to 40 round numbers, so that the doses that users ask `effect` for are included."""
    digits = -int(np.floor(np.log10((high - low) / 16)))
    step = max(m * 10.0**-digits for m in (1, 2, 5) if m * 10.0**-digits <= (high - low) / 15.99)
    multiples = np.arange(np.ceil(low / step), np.floor(high / step) + 1)
    return np.round(multiples * step, digits) + 0.0  # adding zero turns -0.0 into 0.0


def require_outcomes_nearby(sample: DoseSample, bandwidths: Floats, doses: pl.Series) -> None:
    """Refuse a dose that lies outside the data, or has too few outcomes in its window."""
    outcomes = count_nearby(sample.dose[sample.selected], sample.grid, bandwidths)
    below = sample.grid < sample.dose.min() - bandwidths
    above = sample.grid > sample.dose.max() + bandwidths
    if len(short := np.flatnonzero((outcomes < FEWEST_OUTCOMES) | below | above)):
        raise EstimationError(
            f"The dose {checks.listed(doses.gather(short), 5)} has no rows nearby, or under "
            f"{FEWEST_OUTCOMES} with an outcome. Leave it out of grid"
            f"{'' if sample.discrete else ', or raise bandwidth'}."
        )


def count_nearby(row_doses: Floats, points: Floats, bandwidths: Floats) -> Indices:
    """(doses,): the number of rows inside each point's window."""
    ordered, reach = np.sort(row_doses), REACH * bandwidths * (1 - 1e-9)
    first = np.searchsorted(ordered, points - reach)
    return np.searchsorted(ordered, points + reach, "right") - first
