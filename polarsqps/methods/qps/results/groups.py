"""The test, summary, table and plot of fits by group."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import polars as pl
from scipy.linalg import block_diag
from scipy.special import fdtrc

from polarsqps._utils.errors import EstimationError
from polarsqps.methods.qps.fit.record import FitRecord, Group
from polarsqps.methods.qps.results import summary, tables
from polarsqps.methods.qps.results.effect_lines import plot_effect_lines
from polarsqps.methods.qps.results.table_notes import delta_heading, in_words
from polarsqps.report import text
from polarsqps.report.labels import Labels
from polarsqps.report.page import Page, SummaryTable
from polarsqps.report.tables import Column, Panel, PublicationTable, lettered
from polarsqps.stats.covariance.wald import NO_TEST, ChiSquaredTest, wald_test

TEST_SCHEMA = pl.Schema(
    {
        "outcome": pl.String(),
        "delta": pl.Float64(),
        "statistic": pl.Float64(),
        "df": pl.Int64(),
        "p_value": pl.Float64(),
    }
)


def equality_tests(records: Sequence[FitRecord]) -> pl.DataFrame:
    """Test that the groups have the same effects, for each outcome and given delta."""
    if not records or records[0].group is None:
        raise EstimationError(
            'test_equal() compares groups, and these fits have none. Pass by="column" to iv.'
        )
    rows = []
    for (outcome, delta), fits in _compared(records).items():
        fits = [fit for fit in fits if not fit.problem]
        test = _equality_test(fits) if len(fits) > 1 else NO_TEST
        p_value = test.p_value
        if test.df and fits[0].settings.small_sample:
            least = min(fit.estimates.correction.df or math.inf for fit in fits)
            p_value = float(fdtrc(test.df, least, test.statistic / test.df))
        rows.append((outcome, delta, test.statistic, test.df, p_value))
    return pl.DataFrame(rows, TEST_SCHEMA, orient="row").fill_nan(None)


def _compared(records: Sequence[FitRecord]) -> dict[tuple[str, float | None], list[FitRecord]]:
    found: dict[tuple[str, float | None], list[FitRecord]] = {}
    for record in records:
        found.setdefault((record.outcome, record.given_delta), []).append(record)
    return found


def _equality_test(fits: Sequence[FitRecord]) -> ChiSquaredTest:
    """Compare each treatment's effect in every group with that in the group that knows it best."""
    places = [fit.effect_positions for fit in fits]
    pairs = list(zip(fits, places, strict=True))
    terms = np.array([fit.estimates.terms[k] for fit, at in pairs for k in at])
    values = np.concatenate([fit.estimates.values[at] for fit, at in pairs])
    covariance = block_diag(*(fit.estimates.covariance[np.ix_(at, at)] for fit, at in pairs))
    groups = list(map(_group, fits))
    if groups[0].covariances:
        covariance += np.block(
            [[a.covariances[b.position] * (a is not b) for b in groups] for a in groups]
        )
    variances, identity, contrasts = np.diag(covariance), np.eye(len(values)), []
    for term in dict.fromkeys(terms):
        same = sorted(np.flatnonzero((terms == term) & (variances > 0)), key=variances.__getitem__)
        contrasts += [identity[other] - identity[same[0]] for other in same[1:]]
    clusters = max(min(fit.estimates.clusters, default=math.inf) for fit in fits)
    is_spanned = any(np.any(groups[0].covariances.get(b.position, 0)) for b in groups[1:])
    if not contrasts or (is_spanned and len(contrasts) >= clusters):
        return NO_TEST
    matrix = np.array(contrasts)
    return wald_test(matrix @ values, matrix @ np.nan_to_num(covariance) @ matrix.T)


def _group(record: FitRecord) -> Group:
    assert record.group is not None
    return record.group


def by_whom(
    records: Sequence[FitRecord], messages: Callable[[FitRecord], Iterable[str]]
) -> list[str]:
    """Give each message once, after the names of its groups unless it holds for all of them."""
    whose: dict[str, dict[str, None]] = {}
    for record in records:
        for message in messages(record):
            whose.setdefault(message, {})[_group(record).name] = None
    estimated = {_group(record).name for record in records if not record.problem}
    return [
        message if len(estimated) > 1 and names.keys() >= estimated else _about(names, message)
        for message, names in whose.items()
    ]


def _about(names: Iterable[str], message: str) -> str:
    return f"For {in_words(names)}: {message}"


def summary_of_groups(records: Sequence[FitRecord]) -> Page:
    groups, level = _group(records[0]).groups, text.interval_name(records[0].settings.level)
    heads = ["outcome", groups.column, "delta"]
    effects = [[*heads, "effect of", "estimate", "s.e.", "p", level, "F"]]
    rows = [[*heads, *summary.labelled_counts(records[0].counts, records)]]
    for record in records:
        labels = [record.outcome, _group(record).label, summary.delta_label(record)]
        effects += [[*labels, *cells] for cells in summary.effect_cells(record)]
        counts = summary.labelled_counts(record.counts, records)
        rows.append([*labels, *(f"{count:,}" for count in counts.values())])
    title = "Rows in each group. Those outside its window, or with a score of 0 or 1, are left out."
    how = f"each {'value' if groups.cuts is None else 'range'} of {groups.column} has its own fit"
    how += "" if groups.cuts is None else "; the ranges end near its quartiles"
    how += f"; {groups.ungrouped:,} rows have no value of it" if groups.ungrouped else ""
    details = summary.method_lines(records, [("Groups", how), *summary.shared_checks(records)])
    notes = by_whom(records, lambda record: (*record.notes, *record.diagnostics.warnings))
    return Page(
        _test_sentences(records, Labels(None)),
        [SummaryTable(effects, labels=4), SummaryTable(rows, labels=3, title=title)],
        details + [("Note", note) for note in notes],
    )


def _test_sentences(records: Sequence[FitRecord], labels: Labels) -> list[str]:
    sentences = []
    for outcome, delta, statistic, df, p_value in equality_tests(records).rows():
        found = "too few groups or clusters"
        if p_value is not None:
            found = f"Wald statistic {text.number(statistic)} on {df} df, {text.p_phrase(p_value)}"
        where = "" if delta is None else f" at delta {delta:g}"
        sentences.append(f"Test of equal effects on {labels(outcome)}{where}: {found}.")
    return sentences


def table_of_groups(records: Sequence[FitRecord], labels: Labels) -> PublicationTable:
    """Make a column for each group, and a panel for each outcome and given delta."""
    groups = _group(records[0]).groups
    if not (estimated := [record for record in records if not record.problem]):
        return tables.publication_table(records, labels)
    shown = sorted({_group(record).position for record in estimated})
    columns = [Column(labels(groups.column), labels(groups.label(group))) for group in shown]
    panels = []
    for (outcome, delta), fits in _compared(estimated).items():
        title = f"Outcome: {labels(outcome)}" + (f", {delta_heading(delta)}" if delta else "")
        found = {_group(fit).position: fit for fit in fits}
        panels.append(Panel(title, tables.panel_rows([found.get(k) for k in shown], labels)))
    notes = ["Each column is a separate fit.", *_test_sentences(records, labels)]
    notes += tables.notes_on_fits(estimated, labels)
    if absent := dict.fromkeys(labels(_group(one).label) for one in records if one.problem):
        notes.append(f"Estimates are missing for {in_words(absent)}.")
    if groups.ungrouped:
        notes.append(f"{groups.ungrouped:,} observations have no {labels(groups.column)}.")
    return PublicationTable(columns, lettered(panels), notes)


def plot_groups(records: Sequence[FitRecord], labels: Labels, ax: Any) -> Any:
    """Draw a line for each estimate, labelled by its group and whatever else tells it apart."""
    rows = [
        {**row, "group": _group(record).label, "delta": record.given_delta}
        for record in records
        if not record.problem
        for row in record.effects()
    ]
    if not rows:
        raise EstimationError(str(records[0].problem))
    varying = [key for key in ("outcome", "term", "delta") if len({row[key] for row in rows}) > 1]

    def name_of(row: Mapping[str, Any]) -> str:
        others = (f"delta {row[k]:g}" if k == "delta" else labels(row[k]) for k in varying)
        return ", ".join([labels(row["group"]), *others])

    quantity = "effect" if "term" in varying else f"effect of {labels(rows[0]['term'])}"
    quantity += "" if "outcome" in varying else f" on {labels(rows[0]['outcome'])}"
    column = labels(_group(records[0]).groups.column)
    return plot_effect_lines(pl.DataFrame(rows), list(map(name_of, rows)), quantity, ax, column)
