"""Statistics of a model's inputs, gathered in one pass over the table."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import polars as pl

from polarsqps._utils.columns import evenly_spaced, may_overflow, normalise
from polarsqps.simulation.inputs.column_stats import ColumnStats

# The most rows of the first block that the model is tried on.
TRIAL_ROWS = 128
# The most rows of the first block at which a rule's answers are compared with its engine's.
COMPARED_ROWS = 2048
# Past this many rows no more groups are looked for, since the column is surely not one of groups.
MOST_GROUP_ROWS = 1 << 20


class InputStats:
    """The statistics of each input, and a few rows on which to try the model before the run.

    Args:
        grouping: The inputs whose values each have a model of their own.
    """

    def __init__(
        self, schema: pl.Schema, atoms: Mapping[str, Sequence[float]], grouping: Sequence[str] = ()
    ) -> None:
        self.grouping = grouping
        self.columns = {
            name: ColumnStats(dtype, atoms.get(name, ())) for name, dtype in schema.items()
        }
        self.rows = 0
        self._evenly_spaced: pl.DataFrame | None = None
        self._first_missing: dict[str, pl.DataFrame] = {}
        self._compared: pl.DataFrame | None = None
        self._extremes = pl.DataFrame(schema=schema)
        self.group_rows = pl.DataFrame(schema=schema)  # the first rows of each group

    def add(self, block: pl.DataFrame) -> None:
        """Add the next block of rows."""
        self.rows += block.height
        if self._evenly_spaced is None and block.height:
            self._evenly_spaced = evenly_spaced(block, TRIAL_ROWS)
            self._compared = evenly_spaced(block, COMPARED_ROWS)
        self._keep_extremes(block)
        self.add_groups(block)
        for name, column in self.columns.items():
            column.add(block[name])
            if column.has_gaps and name not in self._first_missing:
                self._first_missing[name] = block[
                    normalise(block[name]).is_null().arg_true().head(1)
                ]

    def merge(self, later: InputStats) -> None:
        """Add the statistics of rows that come later in the table."""
        self.rows += later.rows
        if self._evenly_spaced is None:
            self._evenly_spaced, self._compared = later._evenly_spaced, later._compared
        self._keep_extremes(later._extremes)
        self.add_groups(later.group_rows)
        self._first_missing = {**later._first_missing, **self._first_missing}
        for name, column in self.columns.items():
            column.merge(later.columns[name])

    def add_groups(self, block: pl.DataFrame) -> None:
        """Keep up to `TRIAL_ROWS` rows of each group that has not been seen yet."""
        if not self.grouping or self.group_rows.height > MOST_GROUP_ROWS:
            return
        keys, seen = (
            pl.DataFrame({str(k): normalise(rows[name]) for k, name in enumerate(self.grouping)})
            for rows in (block, self.group_rows)
        )
        numbered = keys.with_row_index("row")
        unseen = numbered.join(seen.unique(), keys.columns, how="anti", nulls_equal=True)
        first = unseen.sort("row").group_by(keys.columns).head(TRIAL_ROWS)["row"].sort()
        self.group_rows = pl.concat([self.group_rows, block[first]])

    def _keep_extremes(self, block: pl.DataFrame) -> None:
        """Keep the rows so far at which an integer input that may overflow is least or greatest."""
        narrow = [name for name, column in self.columns.items() if may_overflow(column.dtype)]

        def extremes(rows: pl.DataFrame) -> pl.DataFrame:
            found = {at for name in narrow for at in (rows[name].arg_min(), rows[name].arg_max())}
            return rows[sorted(at for at in found if at is not None)]

        if narrow and block.height:
            self._extremes = extremes(pl.concat([self._extremes, extremes(block)]))

    @property
    def compared_rows(self) -> pl.DataFrame:
        """More rows than `trial_rows`, with those at which integers are most likely to overflow."""
        assert self._compared is not None
        return pl.concat([self._compared, *self._first_missing.values(), self._extremes])

    @property
    def trial_rows(self) -> pl.DataFrame:
        """Rows from across the first block, the first row that lacks each input, and groups'."""
        assert self._evenly_spaced is not None
        return pl.concat([self._evenly_spaced, *self._first_missing.values(), self.group_rows])
