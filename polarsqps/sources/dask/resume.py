"""The check that finished parts hold the scores that the model gives now.

A fingerprint cannot see all that a model depends on, such as a file that it loads or a setting in
another module. So some rows of each part are scored again.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from contextlib import closing
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import polars as pl

from polarsqps._utils.arrays import Floats, Indices
from polarsqps._utils.columns import floats
from polarsqps._utils.errors import StorageError
from polarsqps.models.plan import Plan
from polarsqps.simulation.inputs.options import SimulationOptions
from polarsqps.sources import files
from polarsqps.sources.dask import tasks
from polarsqps.sources.dask.table import run
from polarsqps.sources.dask.tasks import Span
from polarsqps.sources.scorers import output_sets

# Rows checked in each part: so many of all its rows, and as many of those with 0 < QPS < 1, which
# are the first to show that a boundary has moved.
CHECKED_ROWS = 128
# A model in single precision may round differently in a batch of another size. That moves a
# probability by up to ROUNDING, and now and then puts one draw on the other side of a boundary.
ROUNDING = 1e-6
MOST_FLIPPED_ROWS = 2


def has_partition(path: str, span: Span) -> bool:
    """Say whether a part holds its input's partition columns, which the fingerprint omits."""
    if not span.partition:
        return True
    names = [value.name for value in span.partition]
    if not set(names) <= set(files.schema_of(path)):
        return False
    first = pl.concat(Span(path, 0, 1, 0).batches(names)).head(1)
    return all(first[value.name].equals(value, check_dtypes=True) for value in span.partition)


def require_same_scores(client: Any, job: str, plan: Plan, parts: Mapping[str, Span]) -> None:
    """Refuse to resume unless the model reproduces some rows of each finished part."""
    work = partial(_is_reproduced, job=job, columns=plan.columns, options=plan.options)
    stored = [replace(span, path=path, offset=0, partition=()) for path, span in parts.items()]
    with closing(run(client, work, stored)) as verdicts:
        for path, reproduced in zip(parts, verdicts, strict=True):
            if not reproduced:
                raise StorageError(
                    f"{path!r} holds scores that the model does not give now. Something that "
                    "the model reads has changed, or its answers are random. Choose another "
                    "folder, or pass overwrite=True to replace the parts."
                )


def _is_reproduced(
    part: Span, job: str, columns: Sequence[str], options: SimulationOptions
) -> bool:
    """Score some rows of a part on a worker, and compare them with what the part holds."""
    pieces = list(part.batches([*columns, *options.outputs]))
    if sum(map(len, pieces)) != part.rows:
        return False
    rows = pl.concat(pieces)
    stored = np.column_stack([floats(rows[name]) for name in options.outputs])
    unsettled = np.flatnonzero(((stored > 0) & (stored < 1)).any(axis=1))
    chosen = np.union1d(_spread(np.arange(part.rows)), _spread(unsettled))
    sample = pl.DataFrame([rows[name].gather(chosen) for name in columns])
    scores = tasks.score_rows(sample, part.start + chosen, job)
    fresh = np.column_stack([scores[name] for name in output_sets(options)])
    return _agree(stored[chosen], fresh, one_draw=0.0 if options.exact else 1 / options.draws)


def _spread(rows: Indices) -> Indices:
    """Return up to `CHECKED_ROWS` of the rows, evenly spaced."""
    return rows[np.linspace(0, len(rows) - 1, min(len(rows), CHECKED_ROWS)).astype(np.int64)]


def _agree(stored: Floats, fresh: Floats, one_draw: float) -> bool:
    """Say whether two (rows, deltas) arrays of scores differ by no more than rounding explains."""
    if (np.isnan(stored) != np.isnan(fresh)).any():
        return False
    gaps = np.nan_to_num(np.abs(stored - fresh)).max(axis=1)
    return bool(gaps.max() <= one_draw + ROUNDING and (gaps > ROUNDING).sum() <= MOST_FLIPPED_ROWS)
