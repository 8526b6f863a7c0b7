"""The printed summary of `iv`."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any

from polarsqps.methods.qps.fit.record import FitRecord, Recentring, RowCounts, SimulationFacts
from polarsqps.methods.qps.inputs import input_text
from polarsqps.report.page import Page, SummaryTable
from polarsqps.report.text import (
    delta,
    headline,
    interval,
    interval_name,
    number,
    p_phrase,
    p_value,
)

# Longer lists of effects and inputs are cut; tidy() and glance() have them all.
MOST_EFFECTS = 6
MOST_INPUTS = 30
MOST_MEANS = 10

Line = tuple[str, str]  # a label, and what is said under it
# An infinite first-stage F means that the first stage has no residual.
SHARP = "the design is sharp: the treatment is an exact function of the instrument"


def summary(record: FitRecord) -> Page:
    level = record.settings.level
    whom = "" if record.group is None else f" for {record.group.name}"
    lead = [
        f"Effect of {row['term']} on {row['outcome']}{whom}: {headline(row, level)}"
        for row in record.effects()[:MOST_EFFECTS]
    ]
    checks = [_rows(record), *_sides(record), *_replay(record), *_first_stage(record)]
    checks += _hansen(record) + _sorting([record])
    if record.is_first_stage and record.estimates.conditional_f == math.inf:
        # Its test statistics would be ratios of rounding errors.
        note = "This first stage fits exactly, so its standard error is only rounding error."
        return Page(lead, [], [*_details([record], checks), ("Note", note)])
    tables = [_terms(record), *_parts(record), *_conditions(record), _population(record)]
    return Page(lead, tables, _details([record], checks))


def summary_of_several(records: Sequence[FitRecord]) -> Page:
    if not records:
        return Page(["No fits."], [], [])
    level = interval_name(records[0].settings.level)
    effects = [["outcome", "delta", "effect of", "estimate", "s.e.", "p", level, "F"]]
    rows = [["outcome", "delta", *labelled_counts(records[0].counts, records)]]
    left_out = []
    for record in records:
        if record.comparison and record.problem:
            left_out.append(f'The comparison "{record.comparison}" is not shown. {record.problem}')
            continue
        labels = [record.outcome, record.comparison or delta_label(record)]
        if record.recentring is not None:
            labels[1] = f"{record.recentring.estimator} {labels[1]}"
        effects += [[*labels, *cells] for cells in effect_cells(record)]
        rows.append(
            [*labels, *(f"{n:,}" for n in labelled_counts(record.counts, records).values())]
        )
    checks = shared_checks(records)
    title = "Rows in each fit. A row whose score (QPS) is 0 or 1 is left out."
    if any(record.recentring is not None for record in records):
        title += " In a fit with a window, those are the rows outside it on either side."
    return Page(
        [],
        [SummaryTable(effects, labels=3), SummaryTable(rows, labels=2, title=title)],
        _details(records, checks) + [("Note", note) for note in dict.fromkeys(left_out)],
    )


def effect_cells(record: FitRecord) -> list[list[str]]:
    """Format each effect's term, estimate, standard error, p-value, interval and first-stage F."""
    strength, cells = _f_statistic(record.estimates.conditional_f), []
    for row in record.effects():
        numbers = [number(row["estimate"]), number(row["std_error"]), p_value(row["p_value"])]
        cells.append([row["term"], *numbers, interval(row), strength])
    return cells


def shared_checks(records: Sequence[FitRecord]) -> list[Line]:
    """Report the checks of several fits together."""
    return [*_replay(_representative(records)), *_first_stages(records), *_sorting(records)]


def _terms(record: FitRecord) -> SummaryTable:
    statistic = "z" if record.estimates.correction.df is None else "t"
    rows = [["term", "estimate", "s.e.", statistic, "p", interval_name(record.settings.level)]]
    for row in record.tidy().iter_rows(named=True):
        numbers = (number(row[key]) for key in ("estimate", "std_error", "statistic"))
        rows.append([row["term"], *numbers, p_value(row["p_value"]), interval(row)])
    return SummaryTable(rows, labels=1)


def _population(record: FitRecord) -> SummaryTable:
    rows = [["input", "mean for the estimate", "s.e.", "mean in the table"]]
    known = record.diagnostics.population.drop_nulls("weighted_mean")
    for name, mean, table_mean, error, too_noisy in known.rows()[:MOST_MEANS]:
        shown = "too noisy to read" if too_noisy else number(mean)
        rows.append([name, shown, number(error), number(table_mean)])
    omitted = max(known.height - MOST_MEANS, 0)
    title = "Whom the estimate describes"
    if record.diagnostics.modifiers:
        title = "Whom the estimates describe, taken together"
    return SummaryTable(rows, labels=1, title=title, omitted=omitted)


def _rows(record: FitRecord) -> Line:
    """What became of every row of the table."""
    counts = record.counts
    phrases = [f"{counts.used:,} used"]
    if record.recentring is not None and record.delta is not None:
        phrases.append(f"{counts.score_0 + counts.score_1:,} outside the window")
    else:
        phrases += [f"{counts.score_0:,} with a QPS of 0", f"{counts.score_1:,} with a QPS of 1"]
    phrases.append(f"{counts.missing:,} missing")
    if counts.zero_weight:
        phrases.append(f"{counts.zero_weight:,} with zero weight")
    if counts.singleton:
        phrases.append(f"{counts.singleton:,} singletons (alone in a group of the fixed effects)")
    return "Rows", f"{counts.total:,} total: {', '.join(phrases)}"


def labelled_counts(counts: RowCounts, records: Sequence[FitRecord]) -> dict[str, int]:
    """One fit's counts. The rarer kinds are shown only if one of `records` has such rows."""
    labelled = {
        "total": counts.total,
        "score 0": counts.score_0,
        "score 1": counts.score_1,
        "missing": counts.missing,
    }
    if any(record.counts.zero_weight for record in records):
        labelled["zero weight"] = counts.zero_weight
    if any(record.counts.singleton for record in records):
        labelled["singleton"] = counts.singleton
    return {**labelled, "used": counts.used}


def _representative(records: Sequence[FitRecord]) -> FitRecord:
    """The first fit with an estimate and a QPS, which stands for all."""
    return min(records, key=lambda record: (bool(record.comparison), bool(record.problem)))


def _details(records: Sequence[FitRecord], checks: list[Line]) -> list[Line]:
    """The lines under the tables."""
    main = [record for record in records if record.comparison is None or len(records) == 1]
    notes = (note for record in main for note in (*record.notes, *record.diagnostics.warnings))
    return [*method_lines(records, checks), *(("Note", note) for note in dict.fromkeys(notes))]


def method_lines(records: Sequence[FitRecord], checks: list[Line]) -> list[Line]:
    """How the fits were made, with `checks` after the formula and the method."""
    first = _representative(records)
    alone = len(records) == 1
    lines = [("Formula", first.formula), *_estimator(first), ("Method", _method(first, records))]
    engines = dict.fromkeys(_engine(record) for record in records if record.problem is None)
    lines += [("Fitted by", "; ".join(engines) or "nothing"), *checks]
    if first.simulation is None:
        lines += [] if first.comparison else [("Score", f"read from the column {first.qps_name}")]
    elif first.recentring is None:
        lines += _simulation(first.simulation, records)
        bias = "the interval ignores a bias that grows with delta; leave out delta to allow for it"
        lines.append(("Bias", bias))
    else:
        lines += _choices(first, first.simulation, first.recentring, alone)
    return lines


def _estimator(record: FitRecord) -> list[Line]:
    """Say which of the estimators that need no delta ran, and why."""
    if (found := record.recentring) is None or record.simulation is None:
        return []
    name = "regression discontinuity on the algorithm's margins"
    if found.estimator == "recentred":
        name = "recentred, in balls" if record.simulation.draws else "recentred, with no draws"
    return [("Estimator", f"{name}, because {found.reason}")]


def _method(first: FitRecord, records: Sequence[FitRecord]) -> str:
    settings, instruments = first.settings, list(first.design.instruments.names)
    errors = f"{settings.cov} standard errors"
    if first.estimates.clusters:
        ways = list(settings.cluster)
        if len(records) == 1:
            sizes = first.estimates.clusters
            ways = [f"{name} ({size:,} clusters)" for name, size in zip(ways, sizes, strict=True)]
        errors += " by " + " and ".join(ways)
    phrases = [f"2SLS, instrumented by {_some(instruments)}" if instruments else "OLS", errors]
    if first.recentring is not None:
        by_margins = first.recentring.estimator == "margins"
        phrases[0] = f"{'local' if by_margins else 'recentred'} {phrases[0]}, corrected for bias"
    if settings.small_sample:
        df = first.estimates.correction.df
        reference = f", t with {df:,} degrees of freedom" if df and len(records) == 1 else ""
        phrases.append(f"small-sample corrections{reference}")
    if settings.weights:
        phrases.append(f"weighted by {settings.weights}")
    absorbed = list(settings.absorb)
    if settings.saturate:
        absorbed.append(f"each value of {first.qps_name}")
    if absorbed:
        phrases.append("fixed effects for " + ", ".join(absorbed))
    return "; ".join(phrases)


def _engine(record: FitRecord) -> str:
    """Say what computed the coefficients and their covariance."""
    if record.settings.engine != "linearmodels":
        streamed = record.settings.engine == "streaming"
        return "polarsqps' streaming engine" if streamed else "polarsqps, in memory"
    if record.cov_engine == "linearmodels":
        return "linearmodels"
    kind = "repaired" if record.design.leverage is None else "HC3"
    return f"linearmodels, with the {kind} covariance by polarsqps"


def _simulation(simulation: SimulationFacts, records: Sequence[FitRecord]) -> list[Line]:
    how = f"{simulation.draws} draws, seed {simulation.seed}" if simulation.draws else "exact"
    if len(records) == 1:
        how = f"delta {simulation.delta:g}, {how}"
    deltas = [one.delta for one in records if one.delta and one.recentring is None]
    ends = dict.fromkeys([min(deltas), max(deltas)])
    moved = [
        f"{name} {' to '.join(f'±{_width(simulation, name, end * scale)}' for end in ends)} "
        f"(scale {_width(simulation, name, scale)}{_atoms(simulation, name)})"
        for name, scale in simulation.moved.items()
    ]
    return [
        ("Score", how),
        ("Computing", simulation.path),
        ("Moved", _some(moved)),
        *_held_fixed(simulation),
    ]


def _held_fixed(simulation: SimulationFacts) -> list[Line]:
    inputs = [f"{name} ({why})" for name, why in simulation.fixed.items()]
    return [("Held fixed", _some(inputs))] if inputs else []


def _choices(
    record: FitRecord, simulation: SimulationFacts, recentring: Recentring, alone: bool
) -> list[Line]:
    """What the recentred estimator chose."""
    added = f"the estimator added {recentring.controls} functions of the model's inputs"
    last = [("Controls", added), *_held_fixed(simulation)]
    if not simulation.moved:
        return [("Score", "the model's own probability, with no draws"), *last]
    how = f"delta {delta_label(record)}, "
    how += "chosen from the data" if recentring.automatic else "given"
    if not alone:
        how = f"these lines describe the fit of {_subject(record)} with {how}"
    if recentring.estimator == "margins":
        return [("Window", _margin_windows(record, recentring, alone)), *last]
    windows = [
        f"{name} ±{_width(simulation, name, width)}{_atoms(simulation, name)}"
        for name, width in simulation.moved.items()
    ]
    if recentring.running is None:
        return [
            ("Score", f"{how}; {simulation.draws} draws at each radius, seed {simulation.seed}"),
            ("Computing", simulation.path),
            ("Window", f"around a typical row: {'; '.join(windows[:MOST_INPUTS])}"),
            *last,
        ]
    dtype = simulation.types[recentring.running]
    cutoffs = [input_text.value(cutoff, dtype, ",.10g") for cutoff in recentring.cutoffs]
    around = "each cutoff"
    if cutoffs:
        around = f"the {'cutoff' if len(cutoffs) == 1 else 'cutoffs'} at {', '.join(cutoffs)}"
    return [
        ("Score", f"{how}; local quadratic regression, with no draws"),
        ("Window", f"around {around}: {windows[0]}"),
        *last,
    ]


def _subject(record: FitRecord) -> str:
    return record.outcome if record.group is None else f"{record.outcome} ({record.group.name})"


def _margin_windows(record: FitRecord, recentring: Recentring, alone: bool) -> str:
    how = "local quadratic regression, with no draws, in "
    how += "windows chosen from the data" if recentring.automatic else "the windows that were given"
    if recentring.conditions is None:
        return how
    rows = recentring.conditions.unique("condition", keep="first", maintain_order=True).to_dicts()
    whose = "" if alone else f" for {_subject(record)}"
    windows = [f"{_bandwidth(row)} for {row['condition']}" for row in rows]
    return f"{how}{whose}: {_some(windows)}"


def _bandwidth(row: Mapping[str, Any]) -> str:
    return f"±{number(row['bandwidth'])} {row['unit']}".rstrip()


def _conditions(record: FitRecord) -> list[SummaryTable]:
    """Tabulate each condition's effects, if there are several conditions."""
    found = None if record.recentring is None else record.recentring.conditions
    if found is None or found["condition"].n_unique() < 2:
        return []
    level = interval_name(record.settings.level)
    rows = [["condition", "effect of", "weight", "estimate", "s.e.", level, "rows"]]
    for row in found.iter_rows(named=True):
        numbers = number(row["estimate"]), number(row["std_error"]), interval(row)
        labels = row["condition"], row["term"], f"{row['weight']:.0%}"
        rows.append([*labels, *numbers, f"{row['nobs']:,}"])
    return [SummaryTable(rows, labels=2, title="The effect at each cutoff")]


def delta_label(record: FitRecord) -> str:
    chosen = record.recentring is not None and record.recentring.automatic
    return f"{record.delta:.3g}" if chosen and record.delta else delta(record.delta)


def _parts(record: FitRecord) -> list[SummaryTable]:
    """The table of the trial's effects and the boundary's, if there are both."""
    parts = None if record.recentring is None else record.recentring.parts
    if parts is None or parts["part"].n_unique() < 2:
        return []
    rows = [["part", "effect of", "estimate", "s.e.", interval_name(record.settings.level), "rows"]]
    for row in parts.iter_rows(named=True):
        numbers = number(row["estimate"]), number(row["std_error"]), interval(row)
        rows.append([row["part"], row["term"], *numbers, f"{row['nobs']:,}"])
    title = "The estimate pools the rows that were randomised (the trial) and those at the boundary"
    return [SummaryTable(rows, labels=2, title=title)]


def _sorting(records: Sequence[FitRecord]) -> list[Line]:
    """The test of sorting in each window that a recentred fit used."""
    tests = {
        _where(record): record.recentring.manipulation_p_value
        for record in records
        if record.recentring and record.simulation and record.simulation.moved
    }
    if not tests:
        return []
    found = [
        p_phrase(p) + (f" {where}" if len(tests) > 1 else "")
        for where, p in tests.items()
        if p is not None
    ]
    if not found:
        return [("Sorting", "not tested, since too few rows or values lie beside the boundary")]
    return [("Sorting", f"test for a jump in the density of rows at the boundary: {_some(found)}")]


def _where(record: FitRecord) -> str:
    if record.group is None:
        return f"at delta {delta_label(record)}"
    given = "" if record.given_delta is None else f" at delta {delta_label(record)}"
    return f"for {record.group.name}{given}"


def _sides(record: FitRecord) -> list[Line]:
    found, z = record.diagnostics, record.diagnostics.recommendation
    if z is None:
        return []
    ones, zeros = found.n_recommended, found.n_not_recommended
    yes, no = z.written(True), z.written(False)
    if z.is_amount:
        return [("Sides", f"{ones:,} of the rows used are on {yes}, and {zeros:,} on {no}")]
    return [("Sides", f"{ones:,} of the rows used have {z.name} = {yes}, and {zeros:,} have {no}")]


def _replay(record: FitRecord) -> list[Line]:
    found, z, phrases = record.diagnostics, record.diagnostics.recommendation, []
    if record.comparison or record.problem or record.is_first_stage:
        return []
    if z is None:
        role = "instrument" if record.design.instruments.names else "term"
        skipped = (
            f"no {role} is a column with two values, so none could be compared with the model's "
            "decisions. The checks of the rows on each side, of missing outcomes and of simulation "
            "noise did not run either"
        )
        return [("Not checked", skipped)]
    if record.simulation is None:
        compared = f"{z.name} was compared only with the scores"
        return [("Replay", f"not run, since the formula has no model; {compared}")]
    if z.is_amount and found.replay_mismatch is None:
        return [("Replay", "not run, since the amount received need not be the model's amount")]
    if found.replay_mismatch is not None:
        phrases.append(
            f"{z.name} differs from the model's decision on {found.replay_mismatch:.2%} of rows"
        )
    if found.replay_p_value is not None:
        test = f"test that {z.name} was drawn with the model's probabilities"
        phrases.append(f"{test}: {p_phrase(found.replay_p_value)}")
    return [("Replay", "; ".join(phrases) or "too few rows to test the model's probabilities")]


def _first_stage(record: FitRecord) -> list[Line]:
    stages, least = record.estimates.first_stages, record.estimates.conditional_f
    if least is None:
        return []
    if least == math.inf:
        return [("Strength", SHARP)]
    if len(stages) == 1:
        known = "could not be computed" if math.isnan(least) else number(least)
        return [("Strength", f"first-stage F {known}")]
    pairs = zip(record.design.endogenous.names, stages, strict=True)
    each = [f"{_f_statistic(stage.conditional_f)} for {name}" for name, stage in pairs]
    return [("Strength", f"conditional first-stage F: {_some(each)}")]


def _first_stages(records: Sequence[FitRecord]) -> list[Line]:
    """What the column F of several fits holds."""
    known = [one.estimates.conditional_f for one in records]
    known = [statistic for statistic in known if statistic is not None]
    if not known:
        return []
    if all(statistic == math.inf for statistic in known):
        return [("Strength", SHARP)]
    if any(len(record.estimates.first_stages) > 1 for record in records):
        return [("Strength", "F is the least of the treatments' conditional first-stage F")]
    return [("Strength", "F is the first-stage F statistic")]


def _hansen(record: FitRecord) -> list[Line]:
    if (test := record.estimates.hansen) is None:
        return []
    if math.isnan(test.statistic):
        return [("Hansen's J", "could not be computed")]
    found = f"J = {number(test.statistic)} on {test.df} df, {p_phrase(test.p_value)}"
    return [("Hansen's J", f"test that the instruments agree on the effect: {found}")]


def _f_statistic(statistic: float | None) -> str:
    if statistic is None:
        return ""
    return "sharp" if statistic == math.inf else number(statistic)


def _width(simulation: SimulationFacts, name: str, size: float) -> str:
    return input_text.width(size, simulation.types[name])


def _atoms(simulation: SimulationFacts, name: str) -> str:
    atoms = [input_text.value(at, simulation.types[name]) for at in simulation.atoms.get(name, ())]
    return f", except where it is {' or '.join(atoms)}" if atoms else ""


def _some(items: list[str]) -> str:
    """The items, cut off after `MOST_INPUTS`."""
    text = ", ".join(items[:MOST_INPUTS]) or "none"
    if len(items) > MOST_INPUTS:
        text += f" and {len(items) - MOST_INPUTS:,} more"
    return text
