"""Reads the target population, which is the argument `over` of `ate`, as a policy."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import polars as pl

from polarsqps._utils import checks
from polarsqps._utils.arrays import Floats
from polarsqps._utils.errors import ArgumentError
from polarsqps.methods.thresholds.inputs.dates import is_time, times
from polarsqps.methods.thresholds.inputs.policy import PolicyDensity, PolicyPoints, TargetPolicy
from polarsqps.methods.thresholds.inputs.schedule import (
    Schedule,
    finite_column,
    read_cutoff_frame,
    read_doses,
)

# The probability that is left out of each unbounded tail.
TAIL = 1e-6
MOST_ATOMS = 1_000_000


def read_policy(over: Any, change: Any, dose: Any, schedule: Schedule) -> tuple[TargetPolicy, str]:
    """Return the policy, and a phrase for the population that it reaches."""
    cutoffs, scale = schedule.cutoffs, schedule.scale
    change = checks.finite(change, "dose_change")
    dose = None if dose is None else checks.finite(dose, "dose")
    if isinstance(over, pl.LazyFrame | Mapping) or type(over).__name__ == "DataFrame":
        points = _from_frame(read_cutoff_frame(over, "over", scale), change, dose)
        return points, f"{len(points.running):,} weighted points"
    if hasattr(over, "cdf"):
        return _from_distribution(over, change, dose), "a distribution of scores"
    ends = np.array([cutoffs.min(), cutoffs.max()])
    if over is not None:
        items = checks.several(over) or []
        if len(items) == 2 and all(map(is_time, items)):
            items = scale.numbers(times(items), "over").to_list()
        elif len(items) == 2 and all(map(checks.is_number, items)):
            scale.require_dates(False, "over")
        if len(items) != 2 or not all(map(checks.is_number, items)) or items[0] > items[1]:
            raise ArgumentError(
                "over must be an interval (low, high), a frozen scipy distribution or a frame of "
                f"points, not {checks.brief(over)}."
            )
        ends = np.array(items, dtype=np.float64)
    low, high = ends.tolist()
    if low == high:
        return _weighted_points(ends[:1], np.ones(1), change, dose), f"the score {scale.name(low)}"
    uniform = PolicyDensity(
        low=low,
        high=high,
        pdf=np.ones_like,
        cdf=lambda x: (x - low) / (high - low),
        change=change,
        dose=dose,
    )
    return uniform, f"scores from {scale.name(low)} to {scale.name(high)}"


def normalise_weights(weights: Floats, argument: str) -> Floats:
    """Check the weights, and scale them to sum to 1."""
    if weights.min() < 0 or weights.max() == 0:
        raise ArgumentError(f"{argument} must be zero or more, and not all zero.")
    return weights / weights.sum()


def _weighted_points(
    running: Floats, mass: Floats, change: Floats | float, dose: Floats | float | None
) -> PolicyPoints:
    """Make a policy of the points that have some mass."""
    positive, zeros = mass > 0, np.zeros(len(running))
    start = None if dose is None else (dose + zeros)[positive]
    return PolicyPoints(
        running[positive], mass[positive] / mass.sum(), (change + zeros)[positive], start
    )


def _from_frame(frame: pl.DataFrame, change: float, dose: float | None) -> PolicyPoints:
    """Read a frame of points. A column that looks like a misspelling is an error."""
    known = ("cutoff", "weight", "dose_change", "dose_below", "dose_above")
    running, doses = finite_column(frame, "cutoff", "over"), read_doses(frame, "over")
    for name in set(frame.columns) - set(known):
        if (hint := checks.nearest(name, set(known) - set(frame.columns))).startswith("Did"):
            raise ArgumentError(f"over has a column {name!r}, which would be ignored. {hint}")
    mass = finite_column(frame, "weight", "over") if "weight" in frame else np.ones(len(running))
    mass = normalise_weights(mass, "The weights of over")
    has_change, has_doses = "dose_change" in frame, doses is not None
    change_twice = sum([has_change, has_doses, change != 1]) > 1
    if change_twice or (has_doses and dose is not None):
        raise ArgumentError(
            "The policy's doses are given twice. Keep those of over, or the others."
        )
    if doses is not None:
        return _weighted_points(running, mass, doses[:, 1] - doses[:, 0], doses[:, 0])
    return _weighted_points(
        running, mass, finite_column(frame, "dose_change", "over") if has_change else change, dose
    )


def _from_distribution(distribution: Any, change: float, dose: float | None) -> TargetPolicy:
    """Read a scipy distribution: a discrete one as points, and a continuous one as a density."""
    try:
        tails = (getattr(distribution, "ppf", None) or distribution.icdf)(
            np.array([TAIL, 1 - TAIL])
        )
        support = np.array(distribution.support(), dtype=np.float64)
        low, high = np.where(np.isfinite(support), support, tails).tolist()
        checks.positive(high - low + 1e-300, "The range of over", "1")
    except (AttributeError, TypeError, ValueError) as error:
        raise ArgumentError(
            "over must be a frozen distribution of one variable, such as scipy.stats.beta(2, 2), "
            f"not {checks.brief(distribution)}."
        ) from error
    if hasattr(distribution, "pmf") and distribution.pmf(distribution.median()) > 0:
        atoms = getattr(getattr(distribution, "dist", distribution), "xk", None)
        if atoms is None:
            running = np.arange(low, min(high, low + MOST_ATOMS) + 1)
        else:
            running = atoms - atoms[0] + low
        if (mass := distribution.pmf(running)).sum() < 1 - 4 * TAIL:
            raise ArgumentError("over has too many values. Pass a frame of weighted points.")
        return _weighted_points(running.astype(np.float64), mass, change, dose)
    return PolicyDensity(
        low=low, high=high, pdf=distribution.pdf, cdf=distribution.cdf, change=change, dose=dose
    )
