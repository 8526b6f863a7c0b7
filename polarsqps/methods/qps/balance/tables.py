"""The table for publication of `balance`, laid out as Table 3 of Narita and Yata (2021)."""

from __future__ import annotations

from polarsqps.methods.qps.balance.record import BalanceRecord
from polarsqps.methods.qps.results import table_notes as tables
from polarsqps.report.labels import Labels
from polarsqps.report.tables import Cell, Column, EstimateCell, Panel, PublicationTable, Row
from polarsqps.report.text import p_value


def publication_table(record: BalanceRecord, labels: Labels) -> PublicationTable:
    """A row for each covariate, and a column for the fit with no control and for each delta."""
    columns = [
        Column("", tables.NO_CONTROL_GROUP),
        *(tables.fit_column(delta, record.estimator) for delta in record.tests["delta"]),
    ]
    fits = [record.unadjusted, *record.by_delta()]
    estimated = [fit.drop_nulls("estimate") for fit in fits]
    # Where covariates are missing on different rows, each cell has its own count.
    counts_differ = any(fit["nobs"].n_unique() > 1 for fit in estimated)

    rows, absent = [], []
    for position, name in enumerate(record.covariates):
        found = [fit.row(position, named=True) for fit in fits]
        cells: list[Cell] = [
            EstimateCell(row, row["nobs"] if counts_differ else None) for row in found
        ]
        rows.append(Row(labels(name), [*cells, found[-1]["untreated_mean"]]))
        if all(row["estimate"] is None for row in found):
            absent.append(labels(name))
    absent += [
        column.heading for column, fit in zip(columns, estimated, strict=True) if fit.is_empty()
    ]

    joint = [record.unadjusted_p_value, *record.tests["p_value"]]
    totals = [Row("Joint p-value", [*(None if p is None else p_value(p) for p in joint), None])]
    if not counts_differ:
        counts = [fit["nobs"][0] if fit.height else None for fit in estimated]
        totals.append(Row("Observations", [*counts, None]))

    notes = _notes(record, columns, labels)
    if counts_differ:
        notes.append("Numbers of observations are in square brackets.")
    if absent:
        notes.append(f"There is no estimate for {tables.in_words(absent)}.")
    panels = [Panel("", rows), Panel("", totals)]
    return PublicationTable([*columns, Column("", "Untreated mean")], panels, notes)


def _notes(record: BalanceRecord, columns: list[Column], labels: Labels) -> list[str]:
    return [
        f"Each estimate is a covariate's difference by {labels(record.recommendation)}: the "
        "recommended observations less the others.",
        "The untreated mean is that of all the observations that were not recommended.",
        "The joint test is of no difference in any covariate.",
        *tables.estimator_notes(columns),
        tables.standard_errors_note(record.settings, labels),
    ]
