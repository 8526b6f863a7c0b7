"""The arguments of `matching_points`, checked and given their defaults."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import polars as pl

from polarsqps._utils import checks
from polarsqps._utils.arrays import Floats
from polarsqps._utils.errors import ArgumentError
from polarsqps.formula.precision import as_level, typed_values
from polarsqps.methods.matching_points.inputs import covariate_spread
from polarsqps.methods.matching_points.inputs.data import MatchingData
from polarsqps.methods.matching_points.matches.search import KnownMatches, MatchFunction
from polarsqps.methods.matching_points.windows.blur import sharp_share
from polarsqps.stats.local.smoothing import spread
from polarsqps.stats.sampling import effective_size

# The constant of the default bandwidth: 1.6 times Silverman's rule, as the biweight's half-width.
BANDWIDTH_CONSTANT = 3.7
# The default bandwidth for outcomes, as a share of that for the propensity scores.
OUTCOME_BANDWIDTH_SHARE = 0.8
# The least default bandwidth, in steps of a coarse covariate. Every window then holds two values or
# three, and has about the same variance whether its point is on a value or between two.
LEAST_STEPS = 1.35
DEFAULT_QUANTILES = (0.1, 0.25, 0.5, 0.75, 0.9)


def read_quantiles(quantiles: Any, separable: Any) -> Floats | None:
    """The sorted quantiles to report, or None for the separable model."""
    if checks.flag(separable, "separable"):
        if quantiles is not None:
            raise ArgumentError("quantiles is for the nonseparable model. Pass separable=False.")
        return None
    given = DEFAULT_QUANTILES if quantiles is None else quantiles
    values = np.unique(checks.number_list(given, "quantiles"))
    if not 0 < values[0] <= values[-1] < 1 or len(values) > 99:
        raise ArgumentError("quantiles must be at most 99 numbers between 0 and 1.")
    return values


def read_at(data: MatchingData, at: Any) -> Floats:
    """(points, covariates): the points x₀. By default there is one, at the covariates' medians."""
    if at is None:
        return covariate_spread.medians(data.rows)[None]
    if isinstance(at, Mapping | pl.DataFrame):
        at = _stack_columns(data, at)
    items = checks.several(at) or [at]
    if len(data.covariates) > 1 and all(map(checks.is_number, items)):
        items = [items]  # the numbers are the coordinates of one point
    points = np.array([_point_in_data(data, item, "at") for item in items])
    if len(np.unique(points, axis=0)) < len(points):
        raise ArgumentError("at lists a point twice. List each once.")
    return points


def read_bandwidths(
    data: MatchingData, bandwidth: Any, outcome_bandwidth: Any, *, at: Floats, separable: bool
) -> tuple[Floats, Floats]:
    """The bandwidths for the propensity scores and for the outcomes, each (covariates,)."""
    if bandwidth is None:
        rows = data.rows
        size = len(rows.y) if rows.weights is None else effective_size(rows.weights)
        spreads = np.array([spread(x, rows.weights) for x in rows.x])
        rule = BANDWIDTH_CONSTANT * spreads * size ** (-1 / (4 + len(rows.x)))
        least = LEAST_STEPS * covariate_spread.steps(rows)
        for_propensities = np.maximum(rule, least)
        for_outcomes = np.maximum(OUTCOME_BANDWIDTH_SHARE * rule, least)
        if not separable:
            for_outcomes = np.maximum(sharp_share(rows, at, for_outcomes) * for_outcomes, least)
    else:
        for_propensities = for_outcomes = _given_bandwidths(data, bandwidth, "bandwidth")
    if outcome_bandwidth is not None:
        for_outcomes = _given_bandwidths(data, outcome_bandwidth, "outcome_bandwidth")
    return for_propensities, for_outcomes


def read_known_matches(data: MatchingData, points: Any, at: Floats) -> KnownMatches | None:
    """The argument `points`, as a function for each pair of the instrument's codes."""
    if points is None:
        return None
    values, dtype = typed_values(data.instrument_values), data.instrument_values.dtype
    if isinstance(points, Mapping) and all(isinstance(pair, tuple) for pair in points):
        points = {tuple(as_level(z, dtype) for z in pair): given for pair, given in points.items()}
    codes_of_pair = {
        (value_from, value_to): (z_from, z_to)
        for z_from, value_from in enumerate(values)
        for z_to, value_to in enumerate(values)
        if z_from != z_to
    }
    if not isinstance(points, Mapping) or not all(pair in codes_of_pair for pair in points):
        raise ArgumentError(
            f"points must map pairs of the values {checks.listed(values)} of "
            f"{data.instrument_values.name!r} to points or functions, as in "
            "{(0, 1): lambda x: x - 2}."
        )
    if len(at) > 1 and not all(map(callable, points.values())):
        raise ArgumentError("With several values of at, each of points must be a function.")
    return {codes_of_pair[pair]: _match_function(data, given, at) for pair, given in points.items()}


def _match_function(data: MatchingData, given: Any, at: Floats) -> MatchFunction:
    """Wrap one value of `points`, which is either a function or the match of x₀ alone.

    A match outside the data is an error for x₀. For a later point it only ends the chain.
    """

    def match(x: Floats) -> Floats | None:
        is_x0 = bool((at == x).all(axis=1).any())
        if callable(given):
            found = given(x.item() if len(x) == 1 else tuple(x.tolist()))
        else:
            found = given if is_x0 else None
        if found is None:
            return None
        if is_x0:
            return _point_in_data(data, found, "points")
        point = _one_for_each_covariate(data, found, "points")
        return point if data.covers(point) else None

    return match


def _stack_columns(data: MatchingData, at: Mapping[str, Any] | pl.DataFrame) -> Floats:
    """(points, covariates), from a frame or a mapping with a column for each covariate."""
    names = at.columns if isinstance(at, pl.DataFrame) else at
    if set(names) != set(data.covariates):
        raise ArgumentError(f"at must have the columns {checks.listed(data.covariates)}.")
    columns = [checks.number_list(at[name], "at") for name in data.covariates]
    if len({len(column) for column in columns}) > 1:
        raise ArgumentError("at must give as many values of each covariate.")
    return np.column_stack(columns)


def _point_in_data(data: MatchingData, value: Any, argument: str) -> Floats:
    x = _one_for_each_covariate(data, value, argument)
    if not data.covers(x):
        ends = zip(data.rows.x.min(axis=1), data.rows.x.max(axis=1), strict=True)
        ranges = " and ".join(f"{low:g} to {high:g}" for low, high in ends)
        raise ArgumentError(
            f"{argument} has the point {data.describe_point(x)}, which is outside the data. "
            f"Choose one within {ranges}."
        )
    return x


def _given_bandwidths(data: MatchingData, value: Any, argument: str) -> Floats:
    bandwidths = _one_for_each_covariate(data, value, argument)
    checks.positive(float(bandwidths.min()), argument, "1.5")
    return bandwidths


def _one_for_each_covariate(data: MatchingData, value: Any, argument: str) -> Floats:
    """(covariates,), from a number, a sequence, or a mapping by the covariates' names."""
    if isinstance(value, Mapping) and set(value) == set(data.covariates):
        value = [value[name] for name in data.covariates]
    values = checks.number_list(value, argument)
    if len(values) != len(data.covariates):
        raise ArgumentError(
            f"{argument} needs one number for each of {checks.listed(data.covariates)}, not "
            f"{checks.brief(value)}."
        )
    return values
