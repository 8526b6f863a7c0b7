"""Checks of a recentred fit's design, whom it describes, and some of its rows for the plots."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import polars as pl

from polarsqps._utils.arrays import Floats
from polarsqps._utils.columns import floats, normalise
from polarsqps._utils.errors import EstimationError
from polarsqps.formula.design import Designer
from polarsqps.methods.qps.iv.attrition import missing_outcome_columns, uneven_attrition
from polarsqps.methods.qps.iv.diagnostics import population_table, weak_instrument_warnings
from polarsqps.methods.qps.iv.one_fit import MOST_PLOTTED
from polarsqps.methods.qps.iv.record import Diagnostics, FitRecord, PlotRows
from polarsqps.methods.qps.iv.rows import RowAccounting
from polarsqps.methods.qps.monitor import MOST_SAMPLED
from polarsqps.methods.qps.recentred.contrasts import PartValues, column_study
from polarsqps.methods.qps.recentred.estimate import LEAST_P_VALUE, Experiment, RecentredEstimate
from polarsqps.methods.qps.recentred.instrument import Instrument
from polarsqps.methods.qps.recentred.regression import (
    InstrumentFit,
    few_rows_warnings,
    fit_instrument,
)
from polarsqps.methods.qps.recentred.setup import Setup
from polarsqps.methods.qps.recentred.study import StudyRows
from polarsqps.methods.qps.replay import Replay
from polarsqps.sources.request import ScoredRows


def diagnose_recentred(
    record: FitRecord,
    found: RecentredEstimate,
    *,
    designer: Designer,
    experiment: Experiment,
    setup: Setup,
    replay: Replay,
    accounting: RowAccounting,
    plotted: bool,
) -> Diagnostics:
    fit, z = found.headline, replay.recommendation
    assert z is not None
    means = setup.scorer.simulator.layout.means
    sums = fit.rows.total(partial(_population_sums, fit.instrument, means))
    warnings = [
        *replay.warnings(),
        *setup.warnings,
        *found.warnings,
        *_manipulation_warnings(record),
        *weak_instrument_warnings(record),
        *few_rows_warnings(fit),
        *_attrition_warnings(fit, designer, experiment, setup, accounting, z),
    ]
    diagnostics = Diagnostics(
        recommendation=z,
        replay_mismatch=replay.columns[z].mismatch_share,
        replay_p_value=replay.columns[z].calibration_p_value,
        n_recommended=fit.sides[1],
        n_not_recommended=fit.sides[0],
        population=population_table(list(map(_weighted_mean, sums, means.values())), means),
        warnings=tuple(warnings),
    )
    if not plotted:
        return diagnostics
    shown = partial(_shown_rows, fit.instrument, bool(record.estimates.first_stages))
    return replace(
        diagnostics,
        used_rows=_plot_rows(fit, shown, MOST_PLOTTED),
        input_rows=_plot_rows(fit, partial(_input_rows, list(means)), MOST_SAMPLED),
    )


def _manipulation_warnings(record: FitRecord) -> list[str]:
    assert record.recentring is not None
    statistic, p_value = record.recentring.manipulation, record.recentring.manipulation_p_value
    if statistic is None or p_value is None or p_value >= LEAST_P_VALUE:
        return []
    return [
        f"The rows are {'denser' if statistic > 0 else 'sparser'} on the recommended side of the "
        f"boundary than on the other (manipulation test, p = {p_value:.1g}). If people can sort "
        "across it, the estimate is biased. Check balance(), and how the inputs were recorded."
    ]


def _population_sums(instrument: Instrument, means: Mapping[str, float], rows: StudyRows) -> Floats:
    """(inputs, 2, 4): the sums of γ and of the weight times 1, d, x and d x, where x is known."""
    scores, d = rows.source.scores, rows.design.endogenous.values[:, 0]
    factors = np.array([instrument.gamma(scores, rows.z), instrument.weights(scores)])
    if rows.design.weights is not None:
        factors *= rows.design.weights
    sums = np.zeros((len(means), 2, 4))
    for target, (name, mean) in zip(sums, means.items(), strict=True):
        x = floats(rows.source.columns[name]) - mean
        known = ~np.isnan(x)
        x[~known] = 0
        target[:] = factors @ np.array([known, d * known, x, d * x]).T
    return sums


def _weighted_mean(sums: Floats, origin: float) -> float | None:
    """The effect of d on d x, which is the mean of x among the rows that comply (Abadie, 2003).

    Both are centred first, which changes no estimand and takes out much noise.
    """
    (g, gd, gx, gdx), (w, wd, wx, _) = sums
    if not w:
        return None
    d, x = wd / w, wx / w
    first_stage = gd - d * g
    if abs(first_stage) <= 1e-12 * w:
        return None
    return float(origin + x + (gdx - d * gx - x * first_stage) / first_stage)


def _attrition_warnings(
    fit: InstrumentFit,
    designer: Designer,
    experiment: Experiment,
    setup: Setup,
    accounting: RowAccounting,
    z: str,
) -> list[str]:
    """Fit an indicator of a missing outcome with the same instrument."""
    if not (columns := missing_outcome_columns(designer, accounting)):
        return []
    settings = replace(fit.settings, cov="robust", cluster=())
    parts = experiment.near.then(partial(_missingness, columns, z))
    study = column_study(parts, 0, setup, settings)
    try:
        missing = fit_instrument(study, fit.instrument)
    except EstimationError:
        return []
    return uneven_attrition(designer, z, missing.effect, missing.estimates.covariance[-1, -1])


def _missingness(columns: Sequence[str], z: str, part: ScoredRows) -> list[PartValues]:
    gaps = [normalise(part.columns[name]).is_null().to_numpy() for name in columns]
    missing = np.array([np.any(gaps, axis=0)], np.float64)
    return [PartValues(part, missing, floats(part.columns[z]))]


def _plot_rows(
    fit: InstrumentFit, columns: Callable[[StudyRows], dict[str, Floats]], most: int
) -> PlotRows:
    stride = 1 + fit.outline.rows // most

    def thinned(rows: StudyRows) -> tuple[pl.DataFrame, pl.Series]:
        some = {name: values[::stride].copy() for name, values in columns(rows).items()}
        return pl.DataFrame(some), pl.Series(rows.z[::stride].copy())

    frames, sides = zip(*fit.rows.map(thinned), strict=True)
    return PlotRows(pl.concat(frames), pl.concat(sides))


def _shown_rows(instrument: Instrument, treatment: bool, rows: StudyRows) -> dict[str, Floats]:
    shown = {"outcome": rows.design.outcome.values[:, 0], "qps": instrument.qps(rows.source.scores)}
    if treatment:
        shown["treatment"] = rows.design.endogenous.values[:, 0]
    return shown


def _input_rows(inputs: Sequence[str], rows: StudyRows) -> dict[str, Floats]:
    return {name: floats(rows.source.columns[name]) for name in inputs}
