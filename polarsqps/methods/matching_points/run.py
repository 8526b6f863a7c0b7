"""From a study to the outcome functions at each point."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl

from polarsqps._utils import checks
from polarsqps._utils.arrays import Flags, Floats
from polarsqps._utils.errors import (
    ArgumentError,
    DataError,
    DiagnosticWarning,
    EstimationError,
    warn,
)
from polarsqps.methods.matching_points import diagnostics as doubts
from polarsqps.methods.matching_points.curves import Distributions, Means
from polarsqps.methods.matching_points.grid import Grid
from polarsqps.methods.matching_points.influence import NO_TEST, Test
from polarsqps.methods.matching_points.inputs import Study, read_study
from polarsqps.methods.matching_points.points import MOST_STEPS, Matcher, Point, joint_test
from polarsqps.methods.matching_points.result import MatchingPointsResult
from polarsqps.methods.matching_points.sieve import nonseparable
from polarsqps.methods.matching_points.summary import Gaps
from polarsqps.methods.matching_points.system import Estimate, System, separable
from polarsqps.report.result import one_row
from polarsqps.sources.table import Table
from polarsqps.stats.inference import normal_inference
from polarsqps.stats.smoothing import spread

# 1.6 times Silverman's rule, as the biweight's half-width; and the share of it for outcomes.
RULE, OUTCOME_SHARE = 3.7, 0.8
QUANTILES = (0.1, 0.25, 0.5, 0.75, 0.9)
FEWEST_OUTCOMES = 20


@dataclass(frozen=True)
class MatchingOptions:
    """As the user gave them."""

    at: Any
    separable: Any
    bandwidth: Any
    outcome_bandwidth: Any
    quantiles: Any
    points: Any
    steps: Any
    cov: Any
    level: Any


@dataclass(frozen=True)
class _Fit:
    estimates: list[Estimate]
    facts: pl.DataFrame
    points: pl.DataFrame
    gaps: list[Gaps]
    notes: list[str]
    used: Flags


def run_matching_points(
    table: Table, formula: str, options: MatchingOptions, scope: dict[str, Any]
) -> MatchingPointsResult:
    level, quantiles = checks.level(options.level), _quantiles(options)
    robust = checks.choice(options.cov, "cov", ("robust", "asymptotic")) == "robust"
    steps = None if options.steps is None else checks.whole(options.steps, "steps", 0, MOST_STEPS)
    study = read_study(table, formula, scope)
    if quantiles is not None and len(np.unique(study.rows.y)) < FEWEST_OUTCOMES:
        raise DataError(
            f"The outcome {study.outcome!r} has under {FEWEST_OUTCOMES} values, but the "
            "nonseparable model needs a continuous one. Use separable=True."
        )
    at, (widths, outcome_widths) = study.read_at(options.at), _widths(study, options)
    for x in at:
        doubts.require_levels(study, x, outcome_widths)
    grid, known = Grid.of(study.rows, widths), study.read_known(options.points, at)
    matcher = Matcher(study.rows, widths, outcome_widths, grid, known)
    fits = [_fit(study, matcher, x, steps, quantiles, robust, level) for x in at]
    notes = [
        f"At {study.name(x)}: {note}" for x, fit in zip(at, fits, strict=True) for note in fit.notes
    ]
    if all(fit.facts["problem"][0] for fit in fits):
        raise EstimationError(" ".join(notes[:3]))
    for note in notes:
        warn(note, DiagnosticWarning)

    def named(prefix: str, values: Floats) -> dict[str, Any]:
        names = [f"{prefix}_{name}" for name in study.covariates] if len(widths) > 1 else [prefix]
        return dict(zip(names, values, strict=True))

    places = keys = pl.DataFrame(named("at", at.T))
    if quantiles is not None:
        keys = places.join(
            pl.DataFrame({"quantile": quantiles}), how="cross", maintain_order="left_right"
        )
    facts = pl.concat(fit.facts for fit in fits).with_columns(
        n_total=pl.lit(study.total, pl.Int64),
        n_missing=pl.lit(study.total - len(study.rows.y), pl.Int64),
        **named("bandwidth", widths),
        **named("outcome_bandwidth", outcome_widths),
    )
    owners = np.repeat(np.arange(len(at)), [fit.points.height for fit in fits])
    shown = (", ".join(f"{width:.4g}" for width in some) for some in (widths, outcome_widths))
    whole, used = len(study.rows.y), int(np.any([fit.used for fit in fits], axis=0).sum())
    counts = f"{used:,} used, {whole - used:,} outside the windows, {study.total - whole:,} missing"
    details = [
        ("Rows", f"{study.total:,} total: {counts}"),
        ("Formula", formula),
        ("Model", f"{'non' * (quantiles is not None)}separable, {options.cov} covariance"),
        ("Bandwidths", "{} for propensity scores, {} for outcomes (biweight)".format(*shown)),
        *(("Note", note) for note in notes),
    ]
    estimates = [estimate for fit in fits for estimate in fit.estimates]
    return MatchingPointsResult(
        keys,
        study.levels,
        np.array([estimate.values for estimate in estimates]),
        np.array([estimate.covariance for estimate in estimates]),
        facts.with_columns(pl.col("problem").replace("", None)),
        places[owners].hstack(pl.concat(fit.points for fit in fits)),
        [fit.gaps for fit in fits],
        used,
        level,
        (study.outcome, study.levels.name, study.covariates[0]),
        tuple(details),
    )


def _quantiles(options: MatchingOptions) -> Floats | None:
    if checks.flag(options.separable, "separable"):
        if options.quantiles is not None:
            raise ArgumentError("quantiles is for the nonseparable model. Pass separable=False.")
        return None
    given = QUANTILES if options.quantiles is None else options.quantiles
    quantiles = np.unique(checks.number_list(given, "quantiles"))
    if not 0 < quantiles[0] <= quantiles[-1] < 1 or len(quantiles) > 99:
        raise ArgumentError("quantiles must be at most 99 numbers between 0 and 1.")
    return quantiles


def _widths(study: Study, options: MatchingOptions) -> tuple[Floats, Floats]:
    size, count = study.rows.x.shape
    if options.bandwidth is None:
        widths = RULE * np.array([spread(x) for x in study.rows.x]) * count ** (-1 / (4 + size))
        outcome_widths = OUTCOME_SHARE * widths
    else:
        widths = outcome_widths = study.widths(options.bandwidth, "bandwidth")
    if options.outcome_bandwidth is not None:
        outcome_widths = study.widths(options.outcome_bandwidth, "outcome_bandwidth")
    return widths, outcome_widths


def _fit(
    study: Study,
    matcher: Matcher,
    at: Floats,
    steps: int | None,
    quantiles: Floats | None,
    robust: bool,
    level: float,
) -> _Fit:
    points, misses = matcher.chain(at, steps)
    system = System.of(matcher, points, Means if quantiles is None else Distributions)
    joint, rank = joint_test(points, robust), NO_TEST
    if problem := doubts.unidentified(study, system, misses):
        blank = np.full(study.rows.levels, np.nan)
        estimates = [Estimate(blank, np.outer(blank, blank), NO_TEST)]
        estimates, notes = estimates * (1 if quantiles is None else len(quantiles)), [problem]
    else:
        if quantiles is None:
            estimates = [separable(system, robust)]
        else:
            estimates = nonseparable(system, quantiles, robust)
        rank, notes = system.rank_test(), doubts.doubts(system, points, joint, estimates)
        notes += doubts.at_edge(study, at, matcher.outcome_widths)
        notes += [f"{doubts.missed(study, misses)} The other equations were used."] * bool(misses)
    used = np.zeros(len(study.rows.y), dtype=bool)
    for site in system.sites.values():
        used[site.places] = True
    facts = pl.concat(
        one_row(
            nobs=int(used.sum()),
            points=len(points) - 1,
            equations=len(system.equations),
            **_columns("j", estimate.test),
            **_columns("points_j", joint),
            rank_p_value=rank.p_value,
            problem=problem or "",
        )
        for estimate in estimates
    )
    return _Fit(
        estimates, facts, _points(study, points, level), _gaps(study, matcher, points), notes, used
    )


def _columns(prefix: str, test: Test) -> dict[str, float]:
    return {
        f"{prefix}_statistic": test.statistic,
        f"{prefix}_df": test.df,
        f"{prefix}_p_value": test.p_value,
    }


def _points(study: Study, points: list[Point], level: float) -> pl.DataFrame:
    tables = []
    for point in points:
        errors = np.nan * point.x if point.std_errors is None else point.std_errors
        table = normal_inference(point.x, errors**2, level).select(
            pl.lit(point.step, pl.Int64).alias("step"),
            pl.lit(study.arms[max(point.z_from, 0)], study.arms.dtype).alias("z_from"),
            pl.lit(study.arms[max(point.z_to, 0)], study.arms.dtype).alias("z_to"),
            pl.Series("covariate", study.covariates),
            pl.Series("origin", points[point.parent].x),
            pl.exclude("statistic", "p_value"),
        )
        tables.append(table.join(one_row(**_columns("j", point.test)), how="cross"))
    return pl.concat(tables).filter(pl.col("step") > 0)


def _gaps(study: Study, matcher: Matcher, points: list[Point]) -> list[Gaps]:
    """The first step's propensity differences, for the plot."""
    found, at = [], points[0].x
    for z_from in study.rows.arms:
        target = study.rows.near(at, z_from, matcher.widths).shares
        for z_to in set(study.rows.arms) - {z_from}:
            own = [p.x for p in points if (p.parent, p.z_from, p.z_to) == (0, z_from, z_to)]
            gaps = matcher.grid.along([*own, at][0], z_to) - target
            label = f"{study.arms.name} from {study.arms[z_from]} to {study.arms[z_to]}"
            found.append(Gaps(label, matcher.grid.axes[0], gaps, [float(x[0]) for x in own]))
    return found
