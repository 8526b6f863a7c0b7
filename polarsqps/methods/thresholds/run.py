"""From a table and a schedule to the effect at each cutoff."""

from __future__ import annotations

from typing import Any

import numpy as np
import polars as pl
from scipy.special import chdtrc

from polarsqps._utils import checks
from polarsqps._utils.arrays import Floats, Indices
from polarsqps._utils.errors import (
    ArgumentError,
    DataError,
    DiagnosticWarning,
    EstimationError,
    warn,
)
from polarsqps.formula.roles import parse_roles
from polarsqps.methods.thresholds.bandwidth import default_widths
from polarsqps.methods.thresholds.basis import Basis, parse_basis
from polarsqps.methods.thresholds.first_step import FirstStep, fewest_rows, first_step
from polarsqps.methods.thresholds.fuzzy import Fuzzy, fit_fuzzy
from polarsqps.methods.thresholds.result import TERMS, ThresholdsResult
from polarsqps.methods.thresholds.schedule import DOSES, Schedule, read_schedule
from polarsqps.methods.thresholds.sorting import sort_rows
from polarsqps.report.result import one_row
from polarsqps.sources.table import Table
from polarsqps.sources.whole_columns import complete, numbers, read_columns
from polarsqps.stats.inference import normal_inference
from polarsqps.stats.smoothing import EPANECHNIKOV, TRIANGULAR, UNIFORM

KERNELS = {kernel.name: kernel for kernel in (TRIANGULAR, UNIFORM, EPANECHNIKOV)}
MAX_ORDER = 4
WEAK = 10
MOST_DRIFT = 0.5


def run_thresholds(
    table: Table,
    formula: str,
    schedule: Any,
    by: Any,
    bandwidth: Any,
    order: Any,
    kernel: Any,
    basis: Any,
    level: Any,
    scope: dict[str, Any],
) -> ThresholdsResult:
    order, level = checks.whole(order, "order", 0, MAX_ORDER), checks.level(level)
    shape = KERNELS[checks.choice(kernel, "kernel", KERNELS)]
    roles = parse_roles(formula, '"y ~ x" or "y ~ [d ~ x]"', table.schema, scope)
    sizes = tuple(map(len, (roles.plain, roles.treatments, roles.instruments, roles.covariates)))
    roles.require(sizes in ((1, 0, 0, 0), (0, 1, 1, 0)), "one score, and one dose at most")
    if basis is not None and not roles.treatments:
        raise ArgumentError('basis is for a fuzzy design. Name the dose received: "y ~ [d ~ x]".')
    terms = parse_basis(basis, roles, table.schema, scope) if roles.treatments else None
    by = checks.names(by, "by")
    checks.require_columns(by, table.schema, "by")
    schedule = read_schedule(schedule, by)
    widths = None if bandwidth is None else schedule.widths(bandwidth)

    rows = read_columns(table, [*roles.columns, *by])
    total = rows.height
    outcome, score = roles.outcome.series(rows), (roles.plain or roles.instruments).series(rows)
    whole = complete([outcome, score, *rows])
    if not whole.all():
        rows, outcome, score = rows.filter(whole), outcome.filter(whole), score.filter(whole)
    responses, coded = [numbers(outcome, "the outcome")], None
    if terms is not None:
        coded, columns = Basis.learn(terms, roles, rows)
        responses += columns
    cutoffs = schedule.cutoffs
    if score.dtype == pl.Float32:  # as polars would compare them, so that ties stay ties
        cutoffs = cutoffs.astype(np.float32).astype(np.float64)
    groups = schedule.groups_of(rows) if by else None
    ordered = sort_rows(numbers(score, "the score"), responses, groups, cutoffs, schedule.groups)
    if widths is None:
        widths = default_widths(ordered, schedule.room(), order, shape)
    step = first_step(ordered, widths, order, shape)

    sides = np.diff(step.windows)
    sizes_table = pl.DataFrame(
        {"bandwidth": widths, "n_below": sides[:, 0], "n_above": sides[:, 1]}
    )
    notes = _ungrouped(schedule, set(table.schema) - {*roles.columns, *by})
    notes, kept = notes + _dropped(schedule, step, order), schedule.take(step.usable)
    used = _covered(step.windows[step.usable])
    facts = one_row(
        outcome=outcome.name,
        score=score.name,
        nobs=used,
        n_total=total,
        n_missing=total - rows.height,
        n_outside=rows.height - used,
        cutoffs=len(kept.cutoffs),
        cutoffs_dropped=len(schedule.cutoffs) - len(kept.cutoffs),
        order=order,
        kernel=shape.name,
    )
    estimates, fuzzy = _estimates(step, level), None
    if coded is not None:
        fuzzy = Fuzzy(coded.names, fit_fuzzy(step.fits, coded.names), coded, coded.uses_score)
        facts = facts.hstack(_fuzzy_facts(step, fuzzy, notes))
    if clash := set(by) & {"cutoff", *TERMS, *estimates.columns, *sizes_table.columns}:
        raise DataError(f"The result has its own column {clash.pop()!r}. Rename that column of by.")
    rule = "given" if bandwidth is not None else "Imbens–Kalyanaraman, inside the neighbours"
    details = [
        ("Formula", formula),
        ("Fit", f"order {order}, {shape.name} kernel, nearest-neighbour variances"),
        ("Bandwidths", rule),
        *(("Note", note) for note in notes),
    ]
    return ThresholdsResult(
        kept.keys.hstack(estimates).hstack(sizes_table.filter(step.usable)),
        facts,
        schedule.keys.hstack(sizes_table).filter(~step.usable),
        kept,
        step.fits,
        fuzzy,
        shape,
        level,
        (outcome.name, score.name),
        tuple(details),
    )


def _covered(windows: Indices) -> int:
    overlaps = np.maximum(windows[:-1, 2] - windows[1:, 0], 0)
    return int((windows[:, 2] - windows[:, 0]).sum() - overlaps.sum())


def _ungrouped(schedule: Schedule, unused: set[str]) -> list[str]:
    """A column that both frames have, and that splits a group's cutoffs, is likely a key."""
    same, notes = np.diff(schedule.groups) == 0, []
    for column in schedule.frame:
        shared = column.name in unused - set(DOSES)
        if shared and (same & column.ne_missing(column.shift()).to_numpy()[1:]).any():
            notes.append(
                f"The frame and the schedule both have a column {column.name!r}, but every cutoff "
                "was applied to the rows of all its values. If the cutoffs differ by group, name "
                "the groups with by=. If not, rename one of the columns."
            )
            warn(notes[-1], DiagnosticWarning)
    return notes


def _dropped(schedule: Schedule, step: FirstStep, order: int) -> list[str]:
    need = "A side needs {} rows and {} distinct scores inside the bandwidth.".format(
        *fewest_rows(order)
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


def _estimates(step: FirstStep, level: float) -> pl.DataFrame:
    (plain, plain_errors), (corrected, errors) = (fit.effects() for fit in step.fits)
    columns: dict[str, Floats] = {
        "bias_corrected": corrected,
        "bias_corrected_std_error": np.sqrt(errors.own),
    }
    if (jumps := step.fits[0]).values.shape[1] > 1:
        for place, name in enumerate(("reduced_form", "first_stage")):
            columns[name] = jumps.values[:, place]
            columns[f"{name}_std_error"] = np.sqrt(jumps.own[:, place, place])
    inference = normal_inference(plain, plain_errors.own, level)
    return inference.hstack(pl.DataFrame(columns, nan_to_null=True))


def _fuzzy_facts(step: FirstStep, fuzzy: Fuzzy, notes: list[str]) -> pl.DataFrame:
    jumps, corrected = step.fits[0], fuzzy.fits[1]
    with np.errstate(all="ignore"):
        ratios = jumps.values[:, 1] ** 2 / jumps.own[:, 1, 1]
    df = len(ratios) - len(fuzzy.names)
    strength = float(np.mean(np.nan_to_num(ratios, posinf=np.inf)))
    p_value = chdtrc(df, corrected.statistic) if df else np.nan
    doubts = []
    if strength < WEAK or corrected.drift > MOST_DRIFT:
        doubts.append(
            f"The dose's jumps are noisy (mean F {strength:.3g} over {len(ratios):,} cutoffs), "
            "which pulls the estimates toward OLS and shortens their intervals. Raise bandwidth, "
            "or leave out the groups where the dose hardly changes."
        )
    if p_value < 0.01:
        doubts.append(
            f"The basis does not fit the jumps (J-test p = {p_value:.2g}). Add terms to it."
        )
    for doubt in doubts:
        warn(doubt, DiagnosticWarning)
    notes += doubts
    return one_row(
        first_stage_f=strength,
        j_statistic=corrected.statistic,
        j_df=df,
        j_p_value=p_value,
        iterations=corrected.iterations,
    )
