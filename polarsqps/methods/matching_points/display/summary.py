"""The printed summary of `matching_points`."""

from __future__ import annotations

from polarsqps.methods.matching_points.record import MatchingRecord
from polarsqps.report.page import Page, estimate_table, frame_table

# The columns of `glance()` and of `points()` that are shown, with their headings.
GLANCE_HEADINGS = {
    "nobs": "rows nearby",
    "equations": "equations",
    "j_p_value": "J-test p",
    "points_j_p_value": "points' J-test p",
    "rank_p_value": "rank test p",
}
POINT_HEADINGS = {"estimate": "matching point", "std_error": "s.e.", "j_p_value": "J-test p"}


def summary_page(record: MatchingRecord) -> Page:
    """Lay out the effects, the outcomes, the tests and the matching points."""
    keys, treatment, level = record.keys.columns, record.levels.name, record.confidence_level
    at_columns = [name for name in keys if name != "quantile"]
    outcome = f"The {'quantiles' if 'quantile' in keys else 'mean'} of {record.outcome}"
    titles = {
        "effects": f"The effect of each level of {treatment} in place of the first",
        "outcomes": f"{outcome} at each level",
        "tests": "Tests. A small J-test p rejects the model, and a large rank test p means weak "
        "identification.",
        "points": "Matching points: where people with the instrument at z_to choose as they do at "
        "the starting point with z_from",
    }
    effects = record.effects(reference=record.levels[0])
    point_columns = [*at_columns, "step", "z_from", "z_to", "covariate"]
    tables = [
        estimate_table(effects, level, [*keys, "level", "versus"], title=titles["effects"]),
        estimate_table(record.tidy(), level, [*keys, "level"], title=titles["outcomes"]),
        frame_table(record.keys.hstack(record.statistics), keys, GLANCE_HEADINGS, titles["tests"]),
        frame_table(record.points, point_columns, POINT_HEADINGS, titles["points"]),
    ]
    lead = f"Effects of {treatment} on {record.outcome}, and the outcome at each level"
    covariates = record.covariates[0] if len(at_columns) == 1 else "each covariate"
    at = ("At", f"the value of {covariates} at which the effects are estimated")
    return Page([lead], tables, [at, *record.details])
