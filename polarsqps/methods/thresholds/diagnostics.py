"""The warnings of `thresholds`. Each check issues its warnings and returns their text as notes."""

from __future__ import annotations

import numpy as np
import polars as pl

from polarsqps._utils.errors import DiagnosticWarning, EstimationError, warn
from polarsqps.methods.thresholds.fuzzy import BasisCoefficients
from polarsqps.methods.thresholds.inputs.schedule import DOSES, Schedule
from polarsqps.report.result import one_row
from polarsqps.stats.covariance.wald import ChiSquaredTest
from polarsqps.stats.local.discontinuities.first_step import (
    ROWS_PER_COVARIATE,
    FirstStep,
    side_minimum,
)
from polarsqps.stats.local.discontinuities.jump_estimates import DOSE, Jumps
from polarsqps.stats.local.discontinuities.sorted_rows import SortedRows

WEAK_FIRST_STAGE_F = 10
FEWEST_EFFECTIVE_CLUSTERS = 10
FEWEST_ROWS_PER_COVARIATE = 10
MOST_MANY_INSTRUMENTS_BIAS = 0.5  # in standard errors


def check_forgotten_groups(schedule: Schedule, unused: set[str]) -> list[str]:
    """Warn of a column that was probably meant for `by`.

    That is one which both frames have, which is among the table's `unused` columns, and which
    splits a group's cutoffs.
    """
    same_group = np.diff(schedule.groups) == 0
    notes = []
    for column in schedule.frame:
        shared = column.name in unused - set(DOSES)
        if shared and (same_group & column.ne_missing(column.shift()).to_numpy()[1:]).any():
            notes.append(
                f"The frame and the schedule both have a column {column.name!r}, but every cutoff "
                "was applied to the rows of all its values. If the cutoffs differ by group, name "
                "the groups with by=. If not, rename one of the columns."
            )
            warn(notes[-1], DiagnosticWarning)
    return notes


def check_dropped_cutoffs(
    schedule: Schedule, rows: SortedRows, step: FirstStep, order: int
) -> list[str]:
    """Warn of the cutoffs with too few rows on a side, and raise if no other is left."""
    minimum = side_minimum(order)
    need = (
        f"A side needs {minimum.rows} rows and {minimum.distinct} distinct scores inside the "
        "bandwidth."
    )
    if len(rows.covariates):
        need += f" A window needs {ROWS_PER_COVARIATE} more rows for each covariate."
    if rows.clusters is not None:
        need += (
            f" A side also needs {minimum.clusters} clusters, so these must be finer than the "
            "groups of by."
        )
    if not step.usable.any():
        raise EstimationError(
            f"Every cutoff has too few rows on a side. {need} Raise bandwidth, and check that the "
            "cutoffs are in the units of the score."
        )
    if not len(lost := np.flatnonzero(~step.usable)):
        return []
    note = (
        f"{len(lost):,} of {len(step.usable):,} cutoffs were dropped for too few rows on a side: "
        f"{schedule.name(lost)}. {need} dropped() lists them."
    )
    warn(note)
    return [note]


def check_covariates(schedule: Schedule, step: FirstStep) -> list[str]:
    """Warn of the windows that the covariates overfit. `schedule` has the usable cutoffs."""
    starts, _, stops = step.windows[step.usable].T
    if not len(thin := np.flatnonzero(stops - starts < FEWEST_ROWS_PER_COVARIATE * step.ranks)):
        return []
    note = (
        f"There are under {FEWEST_ROWS_PER_COVARIATE} rows for each covariate at "
        f"{schedule.name(thin)}, so the intervals there are too short. Use fewer covariates, or "
        "raise bandwidth."
    )
    warn(note, DiagnosticWarning)
    return [note]


def check_clusters(schedule: Schedule, jumps: Jumps) -> list[str]:
    """Warn of the jumps that rest on few clusters. `schedule` has the usable cutoffs."""
    if jumps.clustered is None:
        return []
    effective = jumps.clustered.effective_clusters
    if not len(thin := np.flatnonzero(effective < FEWEST_EFFECTIVE_CLUSTERS)):
        return []
    note = (
        f"Few clusters carry the jump at {schedule.name(thin)}: in effect, as few as "
        f"{effective.min():.1f}. Clustered intervals are then too short. Raise bandwidth, or use "
        "finer clusters."
    )
    warn(note, DiagnosticWarning)
    return [note]


def check_fuzzy_fit(jumps: Jumps, corrected: BasisCoefficients) -> tuple[pl.DataFrame, list[str]]:
    """Warn if the dose's conventional jumps are weak instruments, or the basis does not fit.

    Returns:
        The columns that a fuzzy design adds to `glance()`, and the notes.
    """
    with np.errstate(all="ignore"):
        ratios = jumps.values[:, DOSE] ** 2 / jumps.own[:, DOSE, DOSE]
    mean_f = float(np.mean(np.nan_to_num(ratios, posinf=np.inf)))
    j_test = ChiSquaredTest(corrected.j_statistic, df=len(ratios) - len(corrected.values))
    notes = []
    if mean_f < WEAK_FIRST_STAGE_F or corrected.many_instruments_bias > MOST_MANY_INSTRUMENTS_BIAS:
        noisy = np.nan_to_num(ratios[~np.isinf(ratios)])  # a sharp cutoff has no finite F
        notes.append(
            f"The dose's jumps are noisy (mean F {noisy.mean():.3g} over {len(noisy):,} cutoffs), "
            "which pulls the estimates toward OLS and shortens their intervals. Raise bandwidth, "
            "or leave out the groups where the dose hardly changes."
        )
    if j_test.p_value < 0.01:
        notes.append(
            f"The basis does not fit the jumps (J-test p = {j_test.p_value:.2g}). Add terms to it."
        )
    for note in notes:
        warn(note, DiagnosticWarning)
    tests = one_row(
        first_stage_f=mean_f,
        j_statistic=j_test.statistic,
        j_df=j_test.df,
        j_p_value=j_test.p_value,
        iterations=corrected.iterations,
    )
    return tests, notes
