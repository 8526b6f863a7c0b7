"""One pass over a table that keeps the rows with 0 < score < 1 and counts the rest."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass

import numpy as np
import polars as pl

from polarsqps import checks
from polarsqps.arrays import Floats
from polarsqps.columns import floats, normalise
from polarsqps.errors import DataError, EstimationError
from polarsqps.estimators.sample import Simulation
from polarsqps.formula.score import Score
from polarsqps.simulation.simulator import Plan, Simulator
from polarsqps.sources import polars as source


@dataclass(frozen=True)
class Kept:
    """The rows kept at one delta."""

    rows: pl.DataFrame  # with the score, and null for every missing value
    total: int
    score_0: int
    score_1: int
    simulation: Simulation | None


def keep(
    frame: pl.DataFrame | pl.LazyFrame, columns: Sequence[str], score: Score, weights: str | None
) -> Iterator[Kept]:
    """The kept rows for each delta. Only `columns` and the model's inputs are read."""
    schema = frame.collect_schema()
    columns = [name for name in columns if name != score.name]
    simulator = None
    if score.options is None:
        checks.require_numbers(score.name, schema[score.name], "the score")
        scored = _with_column(frame, columns, score.name)
    else:
        plan = Plan.make(score.model, score.options, schema)
        simulator = source.measure(frame, plan)
        read = list(dict.fromkeys([*columns, *plan.columns]))
        scored = source.scored(source.batches(frame, read), simulator)

    pieces, inner, total = [], [], 0
    zeros, ones = np.zeros((2, len(score.options.deltas) if score.options else 1), np.int64)
    with closing(scored):
        for batch, scores in scored:
            _check(batch, columns, weights)
            total += batch.height
            zeros += (scores == 0).sum(axis=1)
            ones += (scores == 1).sum(axis=1)
            wanted = np.asarray(((scores > 0) & (scores < 1)).any(axis=0))
            pieces.append(pl.DataFrame([batch[name] for name in columns]).filter(wanted))
            inner.append(scores[:, wanted])
    checks.require_rows(total)

    rows = pl.DataFrame([normalise(column) for column in pl.concat(pieces)])
    for place, values in enumerate(np.hstack(inner)):
        between = (values > 0) & (values < 1)
        kept = Kept(
            rows.hstack([pl.Series(score.name, values)]).filter(between),
            total,
            int(zeros[place]),
            int(ones[place]),
            None if simulator is None else _record(simulator, place),
        )
        if kept.rows.is_empty():
            raise _none_kept(kept)
        yield kept


def _with_column(
    frame: pl.DataFrame | pl.LazyFrame, columns: Sequence[str], name: str
) -> source.Scored:
    for batch in source.batches(frame, [*columns, name]):
        scores: Floats = floats(batch[name])
        if len(outside := scores[(scores < 0) | (scores > 1)]):
            raise DataError(
                f"The score column {name!r} holds {float(outside[0])!r}, which is outside [0, 1]. "
                "Pass a column of probabilities, such as the one that simulate adds."
            )
        yield batch, scores[None]


def _check(batch: pl.DataFrame, columns: Sequence[str], weights: str | None) -> None:
    for name in columns:
        checks.require_finite(batch[name])
    if weights is not None and weights in columns and (floats(batch[weights]) < 0).any():
        raise DataError(
            f"The weights {weights!r} include negative values. Correct or drop those rows."
        )


def _record(simulator: Simulator, place: int) -> Simulation:
    options, layout = simulator.options, simulator.layout
    return Simulation(
        options.deltas[place],
        None if options.exact else options.draws,
        options.seed,
        layout.scales,
        layout.fixed,
        layout.atoms,
        simulator.evaluator.path,
    )


def _none_kept(kept: Kept) -> EstimationError:
    where = f" at delta={kept.simulation.delta:g}" if kept.simulation else ""
    return EstimationError(
        f"No row has 0 < QPS < 1{where}: of {kept.total:,} rows, {kept.score_0:,} score 0, "
        f"{kept.score_1:,} score 1 and {kept.total - kept.score_0 - kept.score_1:,} have no score. "
        "Raise delta, and check that the model's cutoffs are in the units of the columns."
    )
