"""`average`: a weighted mean of the cutoffs' own effects (Bertanha, 2020, section 3.1).

The record of an average is also assembled here, for both `average` and `ate`.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import polars as pl

from polarsqps._utils import checks
from polarsqps._utils.arrays import Floats
from polarsqps._utils.errors import ArgumentError, EstimationError, warn
from polarsqps.methods.thresholds.inputs.policy import PolicyEffect
from polarsqps.methods.thresholds.inputs.schedule import Schedule, finite_column
from polarsqps.methods.thresholds.inputs.target_population import normalise_weights
from polarsqps.methods.thresholds.record import TERMS, AverageRecord, ThresholdsRecord
from polarsqps.stats.covariance.inference import normal_inference
from polarsqps.stats.local.discontinuities.jump_estimates import Jumps

BANDWIDTH_COLUMNS = ("bandwidth", "bandwidth_dose_below", "bandwidth_dose_above")


def run_average(fit: ThresholdsRecord, weights: Any) -> AverageRecord:
    """Average the cutoffs' effects with the user's weights, or with equal ones."""
    values, notes = _read_weights(fit, weights)
    mass = normalise_weights(values, "weights")
    return average_record(
        fit,
        [_weighted_mean(jumps, mass, fit.schedule) for jumps in fit.step.fits],
        curve_keys=fit.schedule.keys,
        form="average",
        title=f"Average effect at {np.count_nonzero(mass):,} cutoffs",
        details=[("Weights", "equal" if weights is None else "given")],
        notes=notes,
        jump_scale=1.0,
    )


def _weighted_mean(jumps: Jumps, mass: Floats, schedule: Schedule) -> PolicyEffect:
    effects, covariance = jumps.effects()
    if len(undefined := np.flatnonzero(np.isnan(effects) & (mass > 0))):
        raise EstimationError(
            f"The dose does not change at {schedule.name(undefined)}, so there is no "
            "effect to average. Give those cutoffs no weight, or use ate()."
        )
    return PolicyEffect(
        estimate=float(mass @ np.nan_to_num(effects)),
        variance=jumps.variance_of_average(mass),
        weights=mass,
        curve=np.array([effects, covariance.own]),
    )


def _read_weights(fit: ThresholdsRecord, weights: Any) -> tuple[Floats, list[str]]:
    """Return a weight for each usable cutoff, and the text of any warning that was issued."""
    schedule, count = fit.schedule, len(fit.schedule.cutoffs)
    if weights is None:
        return np.ones(count), []
    if isinstance(weights, str):
        frame = schedule.frame if weights in schedule.frame else fit.tidy
        frame = frame.with_columns(schedule.frame)
        return finite_column(frame, weights, "The schedule or tidy()"), []
    values = checks.number_list(weights, "weights")
    if len(values) != count:
        raise ArgumentError(
            f"weights has {len(values):,} values for the {count:,} usable cutoffs. Give one for "
            "each row of tidy(), or name a column of the schedule."
        )
    if np.array_equal(values, values[np.argsort(schedule.places)]):
        return values, []
    note = (
        "weights were read in the order of tidy(), which is not the schedule's own. To be "
        "sure, put them in a column of the schedule and pass its name."
    )
    warn(note)
    return values, [note]


def average_record(
    fit: ThresholdsRecord,
    effects: Sequence[PolicyEffect],
    *,
    curve_keys: pl.DataFrame,
    form: str,
    title: str,
    details: Sequence[tuple[str, str]],
    notes: Sequence[str],
    jump_scale: Floats | float | None,
    smooth: bool = False,
    bandwidths: Floats | None = None,
    order: int | None = None,
) -> AverageRecord:
    """Tabulate the conventional and the bias-corrected effect.

    Args:
        curve_keys: The columns that name each point of the curve.
        jump_scale: The factor that puts the cutoffs' own effects on the scale of the curve, or
            None if there is no such factor.
        smooth: Whether the curve is a function of the running variable alone.
        bandwidths: The second step's bandwidths, if there was one. `order` is its order.
    """
    by_term = dict(zip(TERMS, effects, strict=True))
    estimates, variances = np.array([(effect.estimate, effect.variance) for effect in effects]).T
    tidy = normal_inference(estimates, variances, fit.level)
    curves = []
    for term, effect in by_term.items():
        inference = normal_inference(effect.curve[0], effect.curve[1], fit.level)
        curves.append(curve_keys.hstack(inference).insert_column(0, pl.lit(term).alias("term")))
    widths = {} if bandwidths is None else dict(zip(BANDWIDTH_COLUMNS, bandwidths, strict=False))
    glance = fit.glance.select("outcome", "nobs", "cutoffs").with_columns(
        form=pl.lit(form),
        order=pl.lit(order, pl.Int64),
        **{name: pl.lit(widths.get(name), pl.Float64) for name in BANDWIDTH_COLUMNS},
    )
    weights = {term: effect.weights for term, effect in by_term.items()}
    labelled_notes = [("Note", note) for note in (*notes, *fit.notes)]
    return AverageRecord(
        tidy=tidy.insert_column(0, pl.Series("term", TERMS)),
        glance=glance,
        weights=fit.schedule.keys.with_columns(**weights),
        curve=pl.concat(curves),
        jumps=None if jump_scale is None else _scaled_jumps(fit, jump_scale),
        smooth=smooth,
        level=fit.level,
        outcome=fit.outcome,
        running=fit.running,
        title=title,
        details=(("Formula", fit.formula), *fit.sampling_details, *details, *labelled_notes),
    )


def _scaled_jumps(fit: ThresholdsRecord, scale: Floats | float) -> pl.DataFrame:
    effects, covariance = fit.step.fits[0].effects()
    inference = normal_inference(effects * scale, covariance.own * scale**2, fit.level)
    return inference.with_columns(fit.schedule.keys["cutoff"])
