"""`iv` for each group: the table is scored once, and each group's rows are fitted as a table."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
import polars as pl

from polarsqps._utils.errors import ArgumentError, DataError
from polarsqps.formula.design import Designer
from polarsqps.formula.parse import Specification
from polarsqps.methods.qps.estimators.recentred.partialling import LEAST_ROWS
from polarsqps.methods.qps.fit.record import FitRecord, Group
from polarsqps.methods.qps.fit.revisit import FittedRows
from polarsqps.methods.qps.groups import Groups
from polarsqps.methods.qps.pipeline import fit_sample, record_of_problem
from polarsqps.methods.qps.protocol import Estimator, Sample, ScoredTable
from polarsqps.methods.qps.recommendation import Recommendation
from polarsqps.methods.qps.settings import Settings
from polarsqps.methods.qps.specify import table_columns
from polarsqps.sources.overlap import KeepRule, ScoreCounts
from polarsqps.sources.request import KeptRows, Monitor, ScanTotals, ScoredRows
from polarsqps.sources.scorers import ScoreSets
from polarsqps.stats.covariance.sandwich import Summands, covariance_of_sums

# The kept rows are held in memory, by group, if they have no more values than this.
MOST_HELD = 1 << 26


def fit_groups(
    estimator: Estimator, spec: Specification, settings: Settings, groups: Groups
) -> list[FitRecord]:
    """Return the fits by outcome, then by delta and then by group."""
    table, monitor = estimator.table, GroupMonitor(estimator.monitor(spec), groups, estimator.rules)
    columns = [*table_columns(spec, settings, *spec.outcomes), groups.column]
    with estimator.select(estimator.request(columns, settings.weights, monitor)) as kept:
        seen: GroupMonitor = kept.totals.monitor
        replay, has_brackets = seen.whole.findings(), bool(spec.endogenous)
        whole = estimator.prepared(
            ScoredTable(table, spec, table.schema, settings, kept, replay, has_brackets)
        )
        require_fixed_before(groups.column, whole.spec, replay.recommendation)
        designers = [Designer(whole.spec, outcome, whole.schema) for outcome in spec.outcomes]
        by_group = []
        for position, rows in enumerate(_rows_by_group(whole, seen)):
            samples = estimator.samples(replace(whole, kept=rows, group=position))
            fits = (_fit(estimator, one, designer) for designer in designers for one in samples)
            by_group.append([replace(fit, group=Group(groups, position)) for fit in fits])
        return [fit for fits in zip(*by_group, strict=True) for fit in _with_covariances(fits)]


def require_fixed_before(column: str, spec: Specification, z: Recommendation | None = None) -> None:
    """Refuse to make groups of an outcome, a treatment or the recommendation."""
    terms = [term for term in spec.exogenous if term.degree]
    treatments = spec.endogenous or (terms if len(terms) == 1 else ())
    roles = {
        "an outcome": spec.vocabulary.columns(spec.outcomes),
        "the treatment": spec.vocabulary.columns([t for t in treatments if t.degree == 1]),
        "an instrument": spec.vocabulary.columns([t for t in spec.instruments if t.degree == 1]),
        "the recommendation": [] if z is None else [z.name],
    }
    for role, names in roles.items():
        if column in names:
            raise ArgumentError(
                f"by={column!r} is {role}, so its groups cannot be compared. Name a column that "
                "was settled before the algorithm decided."
            )


class GroupMonitor:
    """Counts what each rule does with each group's rows, beside the whole table's monitor."""

    recommendations = None  # it needs whole rows

    def __init__(self, whole: Monitor, groups: Groups, rules: Sequence[KeepRule]) -> None:
        self.whole: Any = whole
        self.groups = groups
        self.totals = [ScanTotals(dict.fromkeys(rules, ScoreCounts()), None) for _ in groups.sizes]

    def add(self, batch: pl.DataFrame, scores: ScoreSets) -> None:
        self.whole.add(batch, scores)
        for totals, rows in zip(self.totals, self.groups.split(batch), strict=True):
            own = {name: values[rows] for name, values in scores.items()}
            for rule in totals.counts:
                totals.counts[rule] += rule.count(own, rule.keeps(own, len(rows)))

    def add_settled(self, column: str, counts: object) -> None:
        raise AssertionError("No row is settled unseen when groups are counted.")

    def merge(self, later: GroupMonitor) -> None:
        self.whole.merge(later.whole)
        for totals, more in zip(self.totals, later.totals, strict=True):
            totals.merge(more)


def _rows_by_group(whole: ScoredTable, monitor: GroupMonitor) -> Iterator[KeptRows]:
    """Give each group's kept rows, counted as if the group were the whole table."""
    kept, groups = whole.kept, monitor.groups
    if whole.table.local and sum(kept.map(_size)) <= MOST_HELD:
        held = kept.collect()
        for totals, rows in zip(monitor.totals, groups.split(held.columns), strict=True):
            yield KeptRows.holding(held.take(rows), totals)
        return
    for position, totals in enumerate(monitor.totals):
        yield replace(kept.then(partial(_in_group, groups, position)), totals=totals)


def _size(part: ScoredRows) -> int:
    return len(part) * (part.columns.width + len(part.scores))


def _in_group(groups: Groups, position: int, part: ScoredRows) -> ScoredRows:
    return part.where(groups.codes(part.columns) == position)


def _fit(estimator: Estimator, sample: Sample, designer: Designer) -> FitRecord:
    """Fit one group. One with too few rows has no estimate, since its error would mislead."""
    try:
        record = fit_sample(estimator, sample, designer)
    except DataError as error:  # such as weights that are all zero in this group
        return record_of_problem(sample, designer, str(error))
    used, found = record.counts.used, record.diagnostics
    sides = [n for n in (found.n_recommended, found.n_not_recommended) if n is not None]
    if record.problem or min(sides, default=used // 2) >= LEAST_ROWS:
        return record
    problem = (
        f"Too few rows: {used:,} can be used, and a group needs {LEAST_ROWS} that are recommended "
        f"and {LEAST_ROWS} that are not. Join it with another group."
    )
    return record_of_problem(sample, designer, problem)


def _with_covariances(fits: Sequence[FitRecord]) -> list[FitRecord]:
    """Add the covariances between the groups' effects, which clusters that span groups cause.

    Args:
        fits: Each group's fit of one outcome at one delta, in the order of the groups.
    """
    estimated = {position: fit for position, fit in enumerate(fits) if not fit.problem}
    ways = max((len(fit.settings.cluster) for fit in estimated.values()), default=0)
    if not ways or len(estimated) < 2:
        return list(fits)
    ends = np.cumsum([0, *(len(fit.effect_positions) for fit in estimated.values())]).tolist()
    places = dict(zip(estimated, (slice(*pair) for pair in pairwise(ends)), strict=True))

    def each(work: Callable[[Summands], Any]) -> Iterator[Any]:
        for position, fit in estimated.items():
            factor = fit.estimates.correction.factor**0.5
            shares = partial(_shares, fit.effect_positions, factor, places[position], ends[-1])
            yield from fit.revisit.still_held().then(shares).map(work)

    rows = sum(fit.counts.used for fit in estimated.values())
    (covariance,), _ = covariance_of_sums(
        each, lambda some: some, sums=ends[-1], ways=ways, spill_rows=rows
    )
    found = list(fits)
    for position, fit in estimated.items():
        assert fit.group is not None
        blocks = {other: covariance[places[position], at] for other, at in places.items()}
        found[position] = replace(fit, group=replace(fit.group, covariances=blocks))
    return found


def _shares(
    terms: list[int], factor: float, place: slice, count: int, found: FittedRows
) -> list[Summands]:
    """Give some rows' shares of the errors of all the groups' effects."""
    shares = np.zeros((count, len(found.rows.z)))
    shares[place] = factor * found.influence[terms]
    return [Summands(shares, found.rows.clusters)]
