"""A schedule of cutoffs, checked and sorted."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import polars as pl

from polarsqps._utils import checks
from polarsqps._utils.arrays import Flags, Floats, Indices
from polarsqps._utils.columns import floats, normalise
from polarsqps._utils.errors import ArgumentError, DataError
from polarsqps.formula.precision import as_typed, is_narrow, rounded
from polarsqps.methods.thresholds.inputs.dates import ScoreScale, in_days, is_time, times

DOSES = ("dose_below", "dose_above")


@dataclass(frozen=True)
class Schedule:
    """The cutoffs and their doses, sorted by group and cutoff."""

    frame: pl.DataFrame  # with all of the user's columns
    by: tuple[str, ...]
    places: Indices  # each row's place in the schedule as it was given
    groups: Indices  # numbered from 0, without gaps
    cutoffs: Floats
    doses: Floats | None  # (cutoffs, 2), below and above
    scale: ScoreScale

    @property
    def keys(self) -> pl.DataFrame:
        """The columns that name a cutoff in a result."""
        columns = [*(self.frame[name] for name in self.by), self.scale.column(self.cutoffs)]
        doses = () if self.doses is None else zip(DOSES, self.doses.T, strict=True)
        return pl.DataFrame([*columns, *(pl.Series(*dose) for dose in doses)])

    @property
    def _typed_cutoffs(self) -> Floats:
        return as_typed(self.cutoffs, self.frame["cutoff"].dtype)

    def least_above(self, dtype: pl.DataType) -> Floats:
        """Return the least score of this type that is at or above each cutoff.

        A Float32 cutoff of 0.3 is stored as 0.30000001. A score that equals either is a tie.
        """
        return rounded(np.minimum(self.cutoffs, self._typed_cutoffs), dtype)

    def widest_bandwidths(self) -> Floats:
        """Return each cutoff's distance to its nearer neighbour, or infinity if it has none."""
        return self._room(self.cutoffs)

    def _room(self, cutoffs: Floats) -> Floats:
        gaps = np.where(np.diff(self.groups) == 0, np.diff(cutoffs), np.inf)
        return np.minimum(np.append(gaps, np.inf), np.append(np.inf, gaps))

    def take(self, kept: Flags) -> Schedule:
        """Keep the cutoffs where `kept` is true."""
        return replace(
            self,
            frame=self.frame.filter(kept),
            places=self.places[kept],
            groups=self.groups[kept],
            cutoffs=self.cutoffs[kept],
            doses=None if self.doses is None else self.doses[kept],
        )

    def name(self, places: Sequence[int] | Indices, most: int = 6) -> str:
        """Name the cutoffs at these places, for a message."""
        names = [
            self.scale.name(self.cutoffs[j])
            + "".join(f" ({n} {self.frame[n][int(j)]!r})" for n in self.by)
            for j in places[:most]
        ]
        if len(places) > most:
            return f"{', '.join(names)} and {len(places) - most:,} more"
        return ", ".join(names)

    def read_bandwidths(self, bandwidth: Any) -> Floats:
        """Check the user's first-step bandwidths, none of which may cross a neighbouring cutoff."""
        if isinstance(bandwidth, str):
            if bandwidth not in self.frame:
                raise DataError(
                    f"schedule has no column {bandwidth!r}. "
                    f'{checks.nearest(bandwidth, self.frame.columns)} bandwidth may also be "mse".'
                )
            widths = self.frame[bandwidth]
            if widths.dtype == pl.Duration and self.scale.in_days:
                widths = in_days(widths)
            bandwidths = finite_column(widths.to_frame(), bandwidth, "schedule")
        else:
            bandwidths = checks.number_list(self.scale.widths(bandwidth), "bandwidth")
            if checks.several(bandwidth) is None:
                bandwidths = np.full(len(self.cutoffs), bandwidths[0])
            elif len(bandwidths) == len(self.cutoffs):
                bandwidths = bandwidths[self.places]
            else:
                raise ArgumentError(
                    f"bandwidth has {len(bandwidths):,} values for {len(self.cutoffs):,} cutoffs. "
                    "Give one number, or one for each row of the schedule."
                )
        checks.positive(float(bandwidths.min()), "bandwidth", "0.5")
        widest = np.maximum(self.widest_bandwidths(), self._room(self._typed_cutoffs))
        dtype = self.frame[bandwidth].dtype if isinstance(bandwidth, str) else pl.Float64()
        least = np.minimum(bandwidths, as_typed(bandwidths, dtype))
        if len(crossing := np.flatnonzero(least > widest * (1 + 1e-9))):
            raise ArgumentError(
                f"bandwidth crosses a neighbouring cutoff at {self.name(crossing)}, so a window "
                f"would mix doses. The first has room for {widest[crossing[0]]:.6g}. Lower it, "
                "give one for each cutoff, or leave it to the default."
            )
        return np.array(bandwidths)

    def groups_of(self, rows: pl.DataFrame) -> Indices:
        """Return the group of each row. Keys match by value, whatever types store them."""
        schedule_keys, row_keys = {}, {}
        for place, name in enumerate(self.by):
            pair = self.frame[name], rows[name]
            if pair[0].dtype != pair[1].dtype or pair[0].dtype == pl.Categorical:
                numeric = all(checks.holds_numbers(column.dtype) for column in pair)
                kind = pl.Float64 if numeric else pl.String
                narrow = any(is_narrow(column.dtype) for column in pair)
                pair = pair[0].cast(kind), pair[1].cast(kind)
                if numeric and narrow and not pair[1].is_in(pair[0].implode()).all():
                    pair = _as_typed_keys(self.frame[name]), _as_typed_keys(rows[name])
            schedule_keys[str(place)], row_keys[str(place)] = pair
        known = pl.DataFrame({**schedule_keys, "group": self.groups}).unique()
        found = pl.DataFrame(row_keys).join(
            known, list(schedule_keys), "left", maintain_order="left"
        )["group"]
        if found.has_nulls():
            lost = pl.DataFrame([rows[name] for name in self.by]).filter(found.is_null())
            keys = [
                key if len(key) > 1 else key[0] for key in lost.unique(maintain_order=True).rows()
            ]
            raise DataError(
                f"Groups of {checks.listed(self.by)} are missing from the schedule: "
                f"{checks.listed(keys)}. Add their cutoffs, or filter out their "
                f"{lost.height:,} rows."
            )
        return found.to_numpy()


def _as_typed_keys(keys: pl.Series) -> pl.Series:
    return pl.Series(as_typed(floats(keys), keys.dtype))


def read_schedule(schedule: Any, by: tuple[str, ...], scale: ScoreScale) -> Schedule:
    """Check the user's schedule, and sort it by group and cutoff."""
    if checks.is_number(schedule) or is_time(schedule):
        schedule = [schedule]
    frame = read_cutoff_frame(schedule, "schedule", scale)
    cutoffs = finite_column(frame, "cutoff", "schedule")
    for name in by:
        if name not in frame.columns or frame[name].has_nulls():
            raise DataError(f"schedule needs a value of {name!r}, a column of by, in every row.")
    keys = pl.DataFrame([frame[name].alias(f"by {k}") for k, name in enumerate(by)])
    keys = pl.DataFrame([*keys, pl.Series("cutoff", cutoffs)]).with_row_index("place")
    keys = keys.with_columns(pl.col(pl.Categorical).cast(pl.String)).sort(keys.columns[1:])
    places = keys["place"].to_numpy().astype(np.int64)
    groups = np.zeros(len(places), dtype=np.int64)
    if by:
        groups += keys.select(pl.struct(keys.columns[1:-1]).rle_id()).to_series().to_numpy()
    doses = read_doses(frame, "schedule")
    result = Schedule(
        frame=frame[places],
        by=by,
        places=places,
        groups=groups,
        cutoffs=cutoffs[places],
        doses=None if doses is None else doses[places],
        scale=scale,
    )
    if len(duplicates := np.flatnonzero((np.diff(groups) == 0) & (np.diff(result.cutoffs) == 0))):
        raise DataError(
            f"schedule has duplicate cutoffs: {result.name(duplicates)}. Keep one row for each, "
            "or name the sub-populations that share them with by=."
        )
    return result


def read_cutoff_frame(value: Any, argument: str, scale: ScoreScale) -> pl.DataFrame:
    """Make a polars frame from a frame of any kind, a mapping of columns or a list of cutoffs.

    Cutoffs that are dates become numbers on the score's scale.
    """
    try:
        if isinstance(value, pl.LazyFrame):
            value = value.collect()
        elif isinstance(value, Mapping) or type(value).__name__ == "DataFrame":
            value = pl.DataFrame(value, strict=False)
        elif items := checks.several(value):
            dated = all(map(is_time, items))
            cutoffs = times(items) if dated else checks.number_list(items, argument)
            value = pl.DataFrame({"cutoff": cutoffs})
    except (TypeError, pl.exceptions.ShapeError):
        pass
    if not isinstance(value, pl.DataFrame) or not value.height:
        raise ArgumentError(
            f"{argument} must be a frame with a column 'cutoff' and at least one row, or a list of "
            f"cutoffs, not {checks.brief(value)}."
        )
    frame = pl.DataFrame([normalise(column) for column in value])
    if "cutoff" in frame:
        frame = frame.with_columns(scale.numbers(frame["cutoff"], argument))
    return frame


def finite_column(frame: pl.DataFrame, name: str, argument: str) -> Floats:
    """Read a column that must hold finite numbers. `argument` names the frame in errors."""
    if name not in frame.columns:
        raise DataError(f"{argument} has no column {name!r}. {checks.nearest(name, frame.columns)}")
    checks.require_numbers(name, frame[name].dtype, f"a column of {argument}")
    if not np.isfinite(values := floats(frame[name])).all():
        raise DataError(
            f"Column {name!r} of {argument} has missing or infinite values. Fill them in, or leave "
            "out those rows."
        )
    return values


def read_doses(frame: pl.DataFrame, argument: str) -> Floats | None:
    """Read the doses below and above, (rows, 2), or return None if the frame has neither."""
    if not set(DOSES) & set(frame.columns):
        return None
    return np.column_stack([finite_column(frame, name, argument) for name in DOSES])
