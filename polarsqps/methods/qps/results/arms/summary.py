"""The printed summary of a fit of several arms."""

from __future__ import annotations

from polarsqps._utils.labels import label_text
from polarsqps.methods.qps.estimators.arms.record import ArmsRecord
from polarsqps.methods.qps.results.summary import delta_label, method_lines
from polarsqps.report.page import Page, SummaryTable
from polarsqps.report.text import interval, interval_name, number, p_value

# Longer lists are cut; contrasts() has every row.
MOST_ROWS, MOST_LISTED = 40, 8


def summary(record: ArmsRecord) -> Page:
    level = interval_name(record.fits[0].settings.level)
    table = [["arm", "versus", "outcome", "delta", "term", "estimate", "s.e.", "p", level, "rows"]]
    for pair in record.pairs:
        for fit in (one for one in pair.fits if one.problem is None):
            labels = [label_text(pair.arm), label_text(pair.versus), fit.outcome, delta_label(fit)]
            for row in fit.effects():
                numbers = number(row["estimate"]), number(row["std_error"]), p_value(row["p_value"])
                table.append(
                    [*labels, row["term"], *numbers, interval(row), f"{fit.counts.used:,}"]
                )
    cut = max(len(table) - 1 - MOST_ROWS, 0)
    lead = ["Effects of each arm in place of another, among the rows that could have got either"]
    details = [("More", f"{cut:,} more estimates are in contrasts()")] if cut else []
    absent = [f"{pair.name}. {pair.problem}" for pair in record.pairs if not pair.fits]
    details += [("Not identified", text) for text in _some(absent)]
    counts = [f"{rows:,} got {label_text(arm)}" for arm, rows in record.arm_rows.items()]
    missing = record.table_rows - sum(record.arm_rows.values())
    rows = f"{record.table_rows:,} total: {', '.join(_some(counts))}, {missing:,} missing"
    replay = (
        f"{record.replay_mismatch:.2%} of rows have a value of {record.logged} that the model "
        "could not have chosen"
    )
    first = next(pair for pair in record.pairs if pair.fits)
    chosen = () if first.fits[0].recentring is None else ("Score", "Window", "Controls")
    details += [
        (label, f"for {first.name}, {text}" if label in chosen else text)
        for label, text in method_lines(record.fits, [("Rows", rows), ("Replay", replay)])
    ]
    notes = [*record.warnings, *_some([*record.notes(), *record.pair_warnings()])]
    details += [("Note", note) for note in notes]
    return Page(lead, [SummaryTable(table[: 1 + MOST_ROWS], labels=5)], details)


def _some(items: list[str]) -> list[str]:
    more = len(items) - MOST_LISTED
    return items if more <= 0 else [*items[:MOST_LISTED], f"and {more:,} more"]
