"""Checks of a fit's design, and what to do about each that fails."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import polars as pl

from polarsqps.methods.qps.iv.description import Sample
from polarsqps.methods.qps.replay import Audit, Roles

MOST_MISMATCH = 0.001
LEAST_P_VALUE = 0.001
WEAK = 10.0
FEW_ROWS = 20

_POPULATION = pl.Schema(
    {"input": pl.String(), "weighted_mean": pl.Float64(), "table_mean": pl.Float64()}
)


@dataclass(frozen=True)
class Diagnostics:
    recommendation: str | None = None  # the column that was taken for z
    mismatch: float | None = None
    calibration: float | None = None
    sides: tuple[int | None, int | None] = (None, None)  # rows used with z = 0, and z = 1
    enough_draws: bool | None = None
    population: pl.DataFrame = field(default_factory=_POPULATION.to_frame)
    doubts: tuple[str, ...] = ()
    shown: pl.DataFrame | None = None  # outcome, score, z and perhaps treatment, of rows used
    inputs: pl.DataFrame | None = None  # z and "x <input>", of kept rows


def replay_doubts(audit: Audit) -> list[str]:
    if (name := audit.best()) is None:
        return []
    replay, doubts = audit.replays[name], []
    advice = "Check that it is the version that made the decisions, and the columns' units."
    if replay.mismatches > MOST_MISMATCH * replay.certain:
        doubts.append(
            f"The model disagrees with {name!r} on {replay.mismatches:,} of the {replay.certain:,} "
            f"rows that it decides ({replay.mismatches / replay.certain:.1%}). {advice}"
        )
    if (p_value := replay.calibration) is not None and p_value < LEAST_P_VALUE:
        doubts.append(
            f"{name!r} is not 1 as often as the model's probabilities say (p = {p_value:.1g}). "
            + advice
        )
    return doubts


def diagnose(
    sample: Sample,
    strength: float | None,
    roles: Roles,
    sides: Mapping[tuple[str, int], int],
    shown: Sequence[pl.DataFrame],
    audit: Audit | None,
    place: int,
    means: Mapping[str, float],
) -> Diagnostics:
    counts, simulation = sample.counts, sample.simulation
    binary = [n for n in roles.recommendations if sides[n, 0] + sides[n, 1] == counts.used]
    name = audit.best() if audit else next(iter(binary), None)
    where = f"At delta={simulation.delta:g}, " if simulation else "In this fit, "
    doubts = replay_doubts(audit) if audit else []
    if strength is not None and strength < WEAK:
        doubts.append(
            f"{where}the first-stage F is {strength:.1f}, so the instrument is weak and the "
            "interval unreliable. Report anderson_rubin(), or raise delta."
        )
    enough = None
    if simulation is not None:
        enough = simulation.draws is None or simulation.draws**2 >= counts.total
        if not enough:
            doubts.append(
                f"{simulation.draws:,} draws are too few for {counts.total:,} rows, and simulation "
                f"error may bias the estimate. Use well over {math.isqrt(counts.total):,}."
            )
    if name is None:
        return Diagnostics(enough_draws=enough, doubts=tuple(doubts))
    without, within = int(sides[name, 0]), int(sides[name, 1])
    if min(without, within) < FEW_ROWS:
        doubts.append(
            f"{where}only {min(without, within)} rows used have {name!r} = "
            f"{int(within < without)}, too few for a normal approximation. Raise delta."
        )
    z = pl.col(f"z {name}").alias("z")
    rows = pl.concat(shown).select(z, pl.col("^(outcome|score|treatment)$")) if shown else None
    if audit is None:
        return Diagnostics(name, sides=(without, within), doubts=tuple(doubts), shown=rows)
    replay, inputs = audit.replays[name], audit.sample
    if inputs is not None:
        inputs = inputs.filter(pl.col(f"score {place}").is_between(0, 1, "none")).select(
            z, pl.col("^x (?s:.*)$")
        )
    population = pl.DataFrame(
        [list(means), replay.means(place, means), list(means.values())], _POPULATION, orient="col"
    )
    mismatch = replay.mismatches / replay.certain if replay.certain else None
    return Diagnostics(
        name,
        mismatch,
        replay.calibration,
        (without, within),
        enough,
        population,
        tuple(doubts),
        rows,
        inputs,
    )
