"""The table for publication of a fit of several arms."""

from __future__ import annotations

from dataclasses import replace

from polarsqps._utils.labels import label_text
from polarsqps.methods.qps.estimators.arms.record import ArmsRecord, PairRecord
from polarsqps.methods.qps.results.table_notes import in_words
from polarsqps.methods.qps.results.tables import by_outcome, table_of_panels
from polarsqps.report.labels import Labels
from polarsqps.report.tables import PublicationTable


def contrasts_table(record: ArmsRecord, labels: Labels) -> PublicationTable:
    """A panel for each pair of arms and outcome."""

    def name(pair: PairRecord) -> str:
        return f"{labels(label_text(pair.arm))} versus {labels(label_text(pair.versus))}"

    panels = [
        (f"{labels(outcome)}: {name(pair)}", fits)
        for pair in record.pairs
        for outcome, fits in by_outcome(pair.fits).items()
    ]
    table = table_of_panels(panels, labels)
    notes = [
        "Each panel shows the effect of one arm in place of another, among the observations that "
        "could have got either.",
        *table.notes,
    ]
    if absent := [name(pair) for pair in record.pairs if not pair.fits]:
        notes.append(f"Not identified: {in_words(absent)}.")
    return replace(table, notes=notes)
