"""The headings and notes that the tables of `iv` and `balance` share."""

from __future__ import annotations

from collections.abc import Iterable

from polarsqps.methods.qps.settings import Settings
from polarsqps.report.labels import Labels
from polarsqps.report.tables import Column

# A longer list in a note is cut short.
MOST_LISTED = 8

NO_CONTROL_GROUP, QPS_GROUP = "No control", "Controlling for the QPS"
# The heading for each estimator.
GROUPS = {"narita_yata": QPS_GROUP, "recentred": "Recentred", "margins": "On margins"}


def delta_heading(delta: float) -> str:
    """Write a heading that breaks after the equals sign in a narrow column."""
    return f"δ\N{NO-BREAK SPACE}= {delta:g}"


def fit_column(delta: float | None, estimator: str) -> Column:
    """The column of a fit at a given delta. With none, the QPS was a column or delta was chosen."""
    if delta is not None:
        return Column(GROUPS[estimator], delta_heading(delta))
    return Column("", GROUPS[estimator])


def estimator_notes(columns: Iterable[Column]) -> list[str]:
    """Explain the headings of these columns."""
    headings = {text for column in columns for text in column}
    notes = []
    if QPS_GROUP in headings:
        bandwidth = " at bandwidth δ" if any(text.startswith("δ") for text in headings) else ""
        notes.append(
            f"The QPS is the quasi propensity score{bandwidth} (Narita and Yata, 2021). A fit that "
            "controls for it uses the observations whose QPS is strictly between 0 and 1."
        )
    if GROUPS["margins"] in headings:
        notes.append(
            "Estimates on margins pool local quadratic regression discontinuities at the "
            "algorithm's cutoffs, and are corrected for bias."
        )
    if GROUPS["recentred"] in headings:
        notes.append("Recentred estimates are corrected for bias.")
    return notes


def standard_errors_note(settings: Settings, labels: Labels) -> str:
    errors = f"{settings.cov.capitalize()} standard errors"
    if settings.cluster:
        errors = f"Standard errors, clustered by {in_words(map(labels, settings.cluster))},"
    corrected = ", with a small-sample correction" if settings.small_sample else ""
    return f"{errors} are in parentheses{corrected}."


def in_words(items: Iterable[str]) -> str:
    """List items as in "a, b and c"."""
    listed = list(items)
    if len(listed) > MOST_LISTED:
        listed[MOST_LISTED - 1 :] = [f"{len(listed) - MOST_LISTED + 1:,} others"]
    return " and ".join(filter(None, [", ".join(listed[:-1]), *listed[-1:]]))
