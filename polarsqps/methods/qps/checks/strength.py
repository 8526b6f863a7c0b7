"""Warnings of a fit whose instruments are weak, or whose rows or draws are too few."""

from __future__ import annotations

import math

import numpy as np

from polarsqps._utils.arrays import Floats
from polarsqps.methods.qps.advice import for_more_rows
from polarsqps.methods.qps.checks.clusters import why_singular
from polarsqps.methods.qps.fit.record import FitRecord
from polarsqps.methods.qps.fit.regression import Regression
from polarsqps.methods.qps.fit.study import InstrumentedRows
from polarsqps.methods.qps.recommendation import Recommendation

WEAK_F = 10.0
FEW_ROWS = 20
# In a weighted fit, each side needs about so many rows, and all must be worth so many equal ones.
FEW_WEIGHTED_ROWS, FEW_EFFECTIVE_ROWS = 30, 12
LEAST_P_VALUE = 0.01


def few_sides_warnings(record: FitRecord, sides: tuple[int, int], z: Recommendation) -> list[str]:
    """Warn if few rows are not recommended, or few are. `sides` has the two counts."""
    if min(sides) >= FEW_ROWS:
        return []
    return [
        f"{_where(record)}only {min(sides)} rows used have {z.name!r} = "
        f"{z.written(sides[1] < sides[0])}, too few for a normal approximation. "
        f"{for_more_rows(record.given_delta).capitalize()}."
    ]


def few_rows_warnings(fit: Regression) -> list[str]:
    """Warn if few rows decide a weighted fit.

    The effective rows are as many as would, with equal weights, give so normal an estimate.
    """
    squares, fourths = fit.passes.total(_instrument_powers)
    effective = squares**2 / fourths if fourths else 0.0
    if min(fit.sides) >= FEW_WEIGHTED_ROWS and effective >= FEW_EFFECTIVE_ROWS:
        return []
    return [
        f"Too few rows decide the estimate for its interval to be trusted: {fit.sides[1]:,} are "
        f"recommended and {fit.sides[0]:,} are not, and their weights make them worth about "
        f"{effective:.0f}. Use more data."
    ]


def _instrument_powers(found: InstrumentedRows) -> Floats:
    assert found.design.weights is not None
    squares = np.square(found.design.instruments.values[:, 0] * found.design.weights)
    return np.array([squares.sum(), squares @ squares])


def weak_instrument_warnings(record: FitRecord) -> list[str]:
    """Warn of instruments that are weak or disagree, or that could not be checked for either."""
    return _no_f_warnings(record) + _strength_warnings(record) + _hansen_warnings(record)


def _no_f_warnings(record: FitRecord) -> list[str]:
    statistics = record.estimates.first_stage_f, record.estimates.conditional_f
    if not any(f is not None and math.isnan(f) for f in statistics):
        return []
    return [
        f"{_where(record)}there is no first-stage F, so the instruments may be weak: "
        + _why_no_test(record)
    ]


def _strength_warnings(record: FitRecord) -> list[str]:
    f, stages = record.estimates.conditional_f, record.estimates.first_stages
    if f is None or not f < WEAK_F:
        return []
    more_rows = for_more_rows(record.given_delta)
    if len(stages) == 1:
        return [
            f"{_where(record)}the first-stage F is {f:.1f}, so the instrument is weak and the "
            f"interval unreliable. Report anderson_rubin(), or {more_rows}."
        ]
    weakest = record.design.endogenous.names[[one.conditional_f for one in stages].index(f)]
    return [
        f"{_where(record)}the conditional first-stage F of {weakest!r} is {f:.1f}, so the "
        "instruments are too weak to tell the treatments apart, and the intervals are unreliable. "
        f"Give each treatment an instrument of its own, fit fewer treatments, or {more_rows}."
    ]


def _hansen_warnings(record: FitRecord) -> list[str]:
    test = record.estimates.hansen
    if test is None or test.p_value >= LEAST_P_VALUE:
        return []
    if math.isnan(test.statistic):
        return [f"{_where(record)}there is no Hansen's J: {_why_no_test(record)}"]
    return [
        f"{_where(record)}the instruments disagree on the effect on {record.outcome!r} "
        f"(Hansen's J, p = {test.p_value:.1g}). One of them may be invalid, or the effect may vary "
        "with whom they move. Fit each on its own."
    ]


def _why_no_test(record: FitRecord) -> str:
    instruments = len(record.design.instruments.names)
    return why_singular(record.estimates.clusters, instruments, "instruments")


def few_draws_warnings(record: FitRecord) -> list[str]:
    assert record.simulation is not None
    rows = record.counts.total
    return [
        f"{record.simulation.draws:,} draws are too few for {rows:,} rows, and simulation "
        f"error may bias the estimate. Use well over {math.isqrt(rows):,}."
    ]


def _where(record: FitRecord) -> str:
    return "In this fit, " if record.given_delta is None else f"At delta={record.delta:g}, "
