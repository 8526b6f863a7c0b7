"""The printed summary of `matching_points`."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import polars as pl

from polarsqps._utils.arrays import Floats
from polarsqps.report.page import Page
from polarsqps.report.text import cells, estimates

# The columns of `glance()` and of `points()` that are shown, with their headings.
GLANCE_HEADINGS = {
    "nobs": "rows nearby",
    "equations": "equations",
    "j_p_value": "J-test p",
    "points_j_p_value": "points' J-test p",
    "rank_p_value": "rank test p",
}
POINT_HEADINGS = {"estimate": "matching point", "std_error": "s.e.", "j_p_value": "J-test p"}


class MatchingNames(NamedTuple):
    """The names of the variables that the summary and the plots mention."""

    outcome: str
    treatment: str
    first_covariate: str


@dataclass(frozen=True)
class MatchingFacts:
    """What the summary lists under its tables."""

    n_total: int
    n_missing: int
    n_used: int
    formula: str
    separable: bool
    robust: bool
    bandwidths: Floats
    outcome_bandwidths: Floats
    notes: tuple[str, ...]


def summary_page(
    *,
    effects: pl.DataFrame,
    tidy: pl.DataFrame,
    glance: pl.DataFrame,
    points: pl.DataFrame,
    key_columns: list[str],
    confidence_level: float,
    names: MatchingNames,
    facts: MatchingFacts,
) -> Page:
    """Lay out the frames that the result's methods of the same names return.

    Args:
        key_columns: The columns that identify a row of `glance`: x₀, and any quantile.
    """
    tables = [
        estimates(effects, confidence_level, [*key_columns, "level", "versus"]),
        estimates(tidy, confidence_level, [*key_columns, "level"]),
        cells(glance, key_columns, GLANCE_HEADINGS),
    ]
    if points.height:
        at_columns = [name for name in key_columns if name != "quantile"]
        labels = [*at_columns, "step", "z_from", "z_to", "covariate"]
        tables.append(cells(points, labels, POINT_HEADINGS))
    lead = f"Effects of {names.treatment} on {names.outcome}, and the outcome at each level"
    return Page([lead], tables, _details(facts))


def _details(facts: MatchingFacts) -> list[tuple[str, str]]:
    n_outside = facts.n_total - facts.n_missing - facts.n_used
    rows = (
        f"{facts.n_total:,} total: {facts.n_used:,} used, {n_outside:,} outside the windows, "
        f"{facts.n_missing:,} missing"
    )
    model = "separable" if facts.separable else "nonseparable"
    covariance = "robust" if facts.robust else "asymptotic"
    bandwidths = (
        f"{_format_bandwidths(facts.bandwidths)} for propensity scores, "
        f"{_format_bandwidths(facts.outcome_bandwidths)} for outcomes (biweight)"
    )
    return [
        ("Rows", rows),
        ("Formula", facts.formula),
        ("Model", f"{model}, {covariance} covariance"),
        ("Bandwidths", bandwidths),
        *(("Note", note) for note in facts.notes),
    ]


def _format_bandwidths(bandwidths: Floats) -> str:
    return ", ".join(f"{bandwidth:.4g}" for bandwidth in bandwidths)
