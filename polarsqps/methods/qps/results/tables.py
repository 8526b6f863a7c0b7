"""The table for publication, laid out as Table 4 of Narita and Yata (2021).

It has a column for each delta and comparison fit, and a panel for each outcome.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from polarsqps.methods.qps.fit.record import FitRecord
from polarsqps.methods.qps.results import table_notes as tables
from polarsqps.methods.qps.results.table_notes import in_words
from polarsqps.report.labels import Labels, without_levels
from polarsqps.report.tables import (
    Cell,
    Column,
    EstimateCell,
    Panel,
    PublicationTable,
    Row,
    lettered,
    rounded,
)

OWN_PROBABILITY = Column("", "Own probability")


class _RowName(NamedTuple):
    """Tells a row from the others in its panel, even if two terms are given the same label."""

    label: str
    terms: tuple[str, ...] = ()


def publication_table(records: Sequence[FitRecord], labels: Labels) -> PublicationTable:
    outcomes = by_outcome(records)
    prefix = "Outcome: " if len(outcomes) == 1 else ""
    suffix = f", for {records[0].group.name}" if len(records) == 1 and records[0].group else ""
    return table_of_panels(
        [(prefix + labels(name) + suffix, fits) for name, fits in outcomes.items()], labels
    )


def by_outcome(records: Sequence[FitRecord]) -> dict[str, list[FitRecord]]:
    outcomes: dict[str, list[FitRecord]] = {}
    for record in records:
        outcomes.setdefault(record.outcome, []).append(record)
    return outcomes


def table_of_panels(
    panels: Sequence[tuple[str, Sequence[FitRecord]]], labels: Labels
) -> PublicationTable:
    """Make the table from each panel's title and fits. A fit with no estimate is left out."""
    records = [record for _, fits in panels for record in fits]
    estimated = [record for record in records if not record.problem]
    if not estimated:
        return _table_of_problems(records)
    # The deltas are part of the key, since two that are close may have the same heading.
    keys = list(dict.fromkeys((_column(record), record.given_delta) for record in records))
    filled, absent = [], []
    for title, fits in panels:
        found = {(_column(fit), fit.given_delta): fit for fit in fits if not fit.problem}
        if found:
            filled.append(Panel(title, panel_rows([found.get(key) for key in keys], labels)))
        else:
            absent.append(title)
    columns = [column for column, _ in keys]
    shown = {_column(record) for record in estimated}
    absent += dict.fromkeys(
        _column(record).heading
        for record in records
        if not record.comparison and _column(record) not in shown
    )
    notes = notes_on_fits(estimated, labels)
    if absent:
        notes.append(f"There is no estimate for {in_words(absent)}.")
    return PublicationTable(columns, lettered(filled), notes)


def _table_of_problems(records: Sequence[FitRecord]) -> PublicationTable:
    """What is left to show if no fit has an estimate."""
    counts = Row("Observations", [int(record.counts.used) for record in records])
    problems = dict.fromkeys(str(record.problem) for record in records)
    notes = ["There is no estimate.", *problems]
    return PublicationTable(list(map(_column, records)), [Panel("", [counts])], notes)


def _column(record: FitRecord) -> Column:
    if record.comparison is None:
        return tables.fit_column(record.given_delta, record.estimator)
    if record.delta is not None:  # the paper's estimator, beside a recentred fit
        return tables.fit_column(record.delta, "narita_yata")
    method, _, control = record.comparison.partition(", ")
    return Column(tables.NO_CONTROL_GROUP, method) if control else OWN_PROBABILITY


def panel_rows(fits: Sequence[FitRecord | None], labels: Labels) -> list[Row]:
    """The rows of a panel, given the fit in each column."""
    rows = []
    for section in (_effect_cells, _first_stage_cells, _statistic_cells):
        columns = [{} if fit is None else section(fit, labels) for fit in fits]
        for name in dict.fromkeys(name for column in columns for name in column):
            rows.append(Row(name.label, [column.get(name) for column in columns]))
    return rows


def _effect_cells(record: FitRecord, labels: Labels) -> Mapping[_RowName, Cell]:
    return {
        _RowName(labels(row["term"]), (row["term"],)): EstimateCell(row) for row in record.effects()
    }


def _first_stage_cells(record: FitRecord, labels: Labels) -> Mapping[_RowName, Cell]:
    """A first stage that fits exactly has no sampling error, so only its coefficient is shown."""
    found = [(row, _is_exact(stage)) for stage in record.first_stages for row in stage.effects()]
    cells: dict[_RowName, Cell] = {}
    for row, exact in found:
        instrument, treatment = row["term"], row["outcome"]
        label = "First stage"
        if len(record.design.endogenous.names) > 1:
            label += f" of {labels(treatment)}"
        if len(found) > 1:
            label += f": {labels(instrument)}"
        shown = {**row, "std_error": None, "p_value": None} if exact else row
        cells[_RowName(label, (treatment, instrument))] = EstimateCell(shown)
    return cells


def _statistic_cells(record: FitRecord, labels: Labels) -> Mapping[_RowName, Cell]:
    estimates = record.estimates
    chosen = record.delta if record.given_delta is None else None
    cells: dict[str, Cell] = {
        "First-stage F": _f_statistic(estimates.conditional_f) if estimates.first_stages else None,
        "Chosen δ": None if chosen is None else f"{chosen:#.3g}",
        "Clusters": min(estimates.clusters, default=None),
        "Observations": int(record.counts.used),
    }
    return {_RowName(label): cell for label, cell in cells.items()}


def _f_statistic(value: float | None) -> str | None:
    if value is None or not math.isfinite(value):
        return None
    return rounded(value, digits=1 if value < 1000 else 0)


def _is_exact(stage: FitRecord) -> bool:
    return stage.estimates.conditional_f == math.inf


def notes_on_fits(records: Sequence[FitRecord], labels: Labels) -> list[str]:
    """Explain how some fits were made."""
    columns = list(map(_column, records))
    notes = [*_instrument_notes(records, labels), *tables.estimator_notes(columns)]
    if any(column.group == tables.NO_CONTROL_GROUP for column in columns):
        notes.append("Fits with no control leave out the QPS, and use all observations.")
    if OWN_PROBABILITY in columns:
        notes.append("“Own probability” controls for the algorithm's own probability instead.")
    settings = records[-1].settings
    if controls := _controls(records):
        notes.append(f"Covariates: {in_words(map(labels, controls))}.")
    absorbed = [labels(name) for name in settings.absorb]
    if settings.saturate:
        absorbed.append("each value of the QPS")
    if absorbed:
        notes.append(f"Fixed effects: {in_words(absorbed)}.")
    if settings.weights:
        notes.append(f"Observations are weighted by {labels(settings.weights)}.")
    return [*notes, tables.standard_errors_note(settings, labels)]


def _instrument_notes(records: Sequence[FitRecord], labels: Labels) -> list[str]:
    instrumented = [record for record in records if record.estimates.first_stages]
    if not instrumented:
        return []
    design = instrumented[-1].design
    treatments, instruments = design.endogenous.names, design.instruments.names
    verb = "is the instrument" if len(instruments) == 1 else "are the instruments"
    notes = [
        f"In 2SLS, {in_words(map(labels, instruments))} {verb} for "
        f"{in_words(map(labels, treatments))}."
    ]
    if len(treatments) > 1:
        notes.append(
            "The first-stage F is the least of the treatments' conditional F statistics "
            "(Sanderson and Windmeijer, 2016)."
        )
    if any(_is_exact(stage) for record in instrumented for stage in record.first_stages):
        notes.append(
            "A first stage that fits exactly, as in a sharp design, has no standard error or F "
            "statistic."
        )
    return notes


def _controls(records: Sequence[FitRecord]) -> list[str]:
    """The terms that are not shown as effects, with a category named once for all its dummies."""
    terms = (
        term
        for record in records
        for term in record.design.exogenous.names[record.design.intercept :]
        if term not in record.treatments
    )
    return list(dict.fromkeys(without_levels(term) for term in terms))
