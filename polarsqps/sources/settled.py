"""A scan that only counts the rows whose answer is certain, and scores the others."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from contextlib import closing

import numpy as np
import polars as pl

from polarsqps._utils import checks
from polarsqps._utils.arrays import Flags, Indices
from polarsqps._utils.columns import floats, take
from polarsqps._utils.progress import Progress
from polarsqps.simulation.split_rule import Verdicts
from polarsqps.sources.overlap import ScoreCounts
from polarsqps.sources.request import RowRequest, ScanTotals
from polarsqps.sources.scorers import ScoredBatches, Scorer, score_in_batches, timed_batches

# The rows in doubt are gathered until there are so many, since each call of a scorer has a cost.
GATHERED_ROWS = 1 << 15
# The most rows that are settled at once.
PIECE_ROWS = 1 << 20


def score_for_request(
    pieces: Iterable[pl.DataFrame],
    scorer: Scorer,
    request: RowRequest,
    totals: ScanTotals,
    *,
    start: int = 0,
    quiet: bool = False,
) -> ScoredBatches:
    """Score the pieces of a table, but for rows that no rule keeps and that are added to `totals`.

    Args:
        start: The position of the first row in the table.
        quiet: Show no progress bar.
    """
    if request.needs_settled_rows or not scorer.settles:
        yield from score_in_batches(pieces, scorer, start=start, quiet=quiet)
        return
    with closing(Progress(0, show=False) if quiet else scorer.progress()) as progress:
        in_doubt = _rows_in_doubt(pieces, scorer, request, totals, start, progress)
        yield from timed_batches(_gathered(in_doubt), scorer, progress)


def _rows_in_doubt(
    pieces: Iterable[pl.DataFrame],
    scorer: Scorer,
    request: RowRequest,
    totals: ScanTotals,
    start: int,
    progress: Progress,
) -> Iterator[tuple[pl.DataFrame, Indices]]:
    """Check every row, count the settled ones, and yield the others with their positions."""
    first = start
    for piece in pieces:
        scorer.check(piece)
        for rows in piece.iter_slices(PIECE_ROWS):
            others = count_settled(rows, scorer.settle(rows), request, totals, start == first)
            progress.advance((rows.height - len(others)) * scorer.progress_per_row())
            if len(others):
                yield take(rows, others), start + others
            start += rows.height


def count_settled(
    rows: pl.DataFrame, verdicts: Verdicts, request: RowRequest, totals: ScanTotals, are_first: bool
) -> Indices:
    """Check some rows and add the settled ones to the totals. Return where the others are.

    The table's very first row is left to be scored, so that there is a batch to give the types.
    """
    request.check(rows)
    if are_first:
        verdicts.yes[0] = verdicts.no[0] = False
    zeros, ones = _count(verdicts.no), _count(verdicts.yes)
    for rule in request.rules:
        totals.counts[rule] += ScoreCounts(total=zeros + ones, zeros=zeros, ones=ones)
    for name in () if totals.monitor is None else totals.monitor.recommendations:
        totals.monitor.add_settled(name, _counts_by_level(rows[name], verdicts))
    return verdicts.in_doubt()


def _gathered(
    pieces: Iterable[tuple[pl.DataFrame, Indices]],
) -> Iterator[tuple[pl.DataFrame, Indices]]:
    """Join rows and their positions into pieces of at least `GATHERED_ROWS`, and a remainder."""
    frames: list[pl.DataFrame] = []
    positions: list[Indices] = []
    for frame, at in pieces:
        frames.append(frame)
        positions.append(at)
        if sum(map(len, positions)) >= GATHERED_ROWS:
            yield pl.concat(frames, rechunk=True), np.concatenate(positions)
            frames, positions = [], []
    if frames:
        yield pl.concat(frames, rechunk=True), np.concatenate(positions)


def _counts_by_level(
    column: pl.Series, verdicts: Verdicts
) -> dict[float | str, tuple[int, int]] | None:
    """For each value of a column, its rows settled at 0 and at 1, or None for three values."""
    counts: dict[float | str, tuple[int, int]] = {}
    for level, rows in _levels(column):
        if len(counts) == 2:
            return None
        counts[level] = _count(rows & verdicts.no), _count(rows & verdicts.yes)
    return counts


def _levels(column: pl.Series) -> Iterator[tuple[float | str, Flags]]:
    """Each value of a column, as a number or as text, and the rows that have it."""
    if column.dtype == pl.Boolean and not column.has_nulls():
        true = column.to_numpy()
        yield from ((level, rows) for level, rows in ((0.0, ~true), (1.0, true)) if rows.any())
        return
    if checks.holds_numbers(column.dtype):
        narrow = column.dtype in (pl.Int8, pl.Int16, pl.Int32, pl.UInt8) and not column.has_nulls()
        values = column.to_numpy() if narrow else floats(column)
        unseen = values == values
        while unseen.any():
            level = values[unseen.argmax()]
            yield float(level), (rows := values == level)
            unseen &= ~rows
        return
    column = column.cast(pl.String)
    unseen = column.is_not_null().to_numpy()
    while unseen.any():
        label = column[int(unseen.argmax())]
        yield label, (rows := (column == label).fill_null(False).to_numpy())
        unseen = unseen & ~rows


def _count(rows: Flags) -> int:
    return int(np.count_nonzero(rows))
