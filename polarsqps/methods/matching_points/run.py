"""The course of one `matching_points` call, from the table and the arguments to the result."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from polarsqps._utils import checks
from polarsqps._utils.arrays import Floats
from polarsqps._utils.errors import ArgumentError, DiagnosticWarning, EstimationError, warn
from polarsqps.methods.matching_points import diagnostics
from polarsqps.methods.matching_points.fit import MatchingSettings, fit_at_point
from polarsqps.methods.matching_points.inputs import arguments, covariate_spread
from polarsqps.methods.matching_points.inputs.data import (
    MatchingData,
    read_data,
    require_continuous_outcome,
)
from polarsqps.methods.matching_points.matches.propensity_grid import PropensityGrid
from polarsqps.methods.matching_points.matches.search import MOST_STEPS, MatchSearch
from polarsqps.methods.matching_points.recording import matching_record
from polarsqps.methods.matching_points.result import MatchingPointsResult
from polarsqps.sources.table import Table

MOST_NOTES_IN_ERROR = 3


@dataclass(frozen=True)
class MatchingOptions:
    """The arguments of `matching_points` as the user gave them, before any check."""

    at: Any
    separable: Any
    bandwidth: Any
    outcome_bandwidth: Any
    quantiles: Any
    points: Any
    steps: Any
    cov: Any
    cluster: Any
    weights: Any
    level: Any


def run_matching_points(
    table: Table, formula: str, options: MatchingOptions, scope: dict[str, Any]
) -> MatchingPointsResult:
    """Fit at each point x₀. A point that fails gives a warning, unless they all fail."""
    settings = _read_settings(options)
    data = read_data(table, formula, scope, cluster=options.cluster, weights=options.weights)
    if settings.quantiles is not None:
        require_continuous_outcome(data)
    at = arguments.read_at(data, options.at)
    search = _prepare_search(data, at, options)
    fits = [fit_at_point(data, search, x, settings) for x in at]

    notes = [f"At {data.describe_point(fit.at)}: {note}" for fit in fits for note in fit.notes]
    if all(fit.problem is not None for fit in fits):
        raise EstimationError(" ".join(notes[:MOST_NOTES_IN_ERROR]))
    for note in notes:
        warn(note, DiagnosticWarning)
    record = matching_record(data, search, fits, settings, formula=formula, notes=notes)
    return MatchingPointsResult(record)


def _read_settings(options: MatchingOptions) -> MatchingSettings:
    """Check the options that can be checked before any data are read."""
    confidence_level = checks.level(options.level)
    quantiles = arguments.read_quantiles(options.quantiles, options.separable)
    cov = checks.choice(options.cov, "cov", ("robust", "asymptotic"))
    if cov == "asymptotic" and options.cluster is not None:
        raise ArgumentError(
            'cov="asymptotic" takes the rows as independent, so it does not go with cluster. '
            "Leave one of them out."
        )
    steps = None if options.steps is None else checks.whole(options.steps, "steps", 0, MOST_STEPS)
    return MatchingSettings(
        quantiles=quantiles, steps=steps, robust=cov == "robust", confidence_level=confidence_level
    )


def _prepare_search(data: MatchingData, at: Floats, options: MatchingOptions) -> MatchSearch:
    """Choose the bandwidths, check that each x₀ has rows of every level, and estimate the grid."""
    bandwidths, outcome_bandwidths = arguments.read_bandwidths(
        data, options.bandwidth, options.outcome_bandwidth, at=at, separable=options.separable
    )
    for x in at:
        diagnostics.require_levels(data, x, outcome_bandwidths)
    return MatchSearch(
        rows=data.rows,
        bandwidths=bandwidths,
        outcome_bandwidths=outcome_bandwidths,
        grid=PropensityGrid.estimate(data.rows, bandwidths),
        known=arguments.read_known_matches(data, options.points, at),
        evenly_spread=covariate_spread.evenly_spread(data.rows),
    )
