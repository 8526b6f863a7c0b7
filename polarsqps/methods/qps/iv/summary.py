"""The printed summary of `iv`."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from polarsqps.report.page import Page
from polarsqps.report.tables import Estimate, PublicationTable
from polarsqps.report.text import delta, headline, interval, interval_name, number, p_value

if TYPE_CHECKING:
    from polarsqps.methods.qps.iv.description import RowCounts
    from polarsqps.methods.qps.iv.result import IVResult

# Longer lists of effects and inputs are cut; tidy() and glance() have them all.
MOST_EFFECTS = 6
MOST_INPUTS = 30
MOST_MEANS = 10


def summary(fit: IVResult) -> Page:
    level = _level(fit)
    lead = [
        f"Effect of {row['term']} on {row['outcome']}: {headline(row, fit._settings.level)}"
        for row in effect_rows(fit)[:MOST_EFFECTS]
    ]
    terms = [["term", "estimate", "s.e.", "z", "p", level]]
    for row in fit.tidy().iter_rows(named=True):
        numbers = (number(row[key]) for key in ("estimate", "std_error", "statistic"))
        terms.append([row["term"], *numbers, p_value(row["p_value"]), interval(row)])
    counts = ", ".join(f"{count:,} {label}" for label, count in _counts(fit._sample.counts).items())
    people = [["input", "mean for the estimate", "mean in the table"]]
    people += [[name, *map(number, means)] for name, *means in fit.population().rows()[:MOST_MEANS]]
    tables = [(terms, 1), *[(people, 1)] * (len(people) > 1)]
    return Page(lead, tables, _details([fit], [("Rows", counts), *_checks(fit)]))


def summary_of_several(fits: Sequence[IVResult]) -> Page:
    if not fits:
        return Page(["No fits."], [], [])
    effects = [["outcome", "delta", "effect of", "estimate", "s.e.", "p", _level(fits[0]), "F"]]
    weighted = any(fit._sample.counts.zero_weight for fit in fits)
    rows = [["outcome", "delta", *_counts(fits[0]._sample.counts, weighted)]]
    for fit in fits:
        simulation = fit._sample.simulation
        labels = [
            fit._design.outcome.names[0],
            fit._sample.comparison or delta(simulation.delta if simulation else None),
        ]
        for row in effect_rows(fit):
            numbers = [number(row["estimate"]), number(row["std_error"]), p_value(row["p_value"])]
            effects.append([*labels, row["term"], *numbers, interval(row), _strength(fit)])
        rows.append([*labels, *(f"{n:,}" for n in _counts(fit._sample.counts, weighted).values())])
    main = next((fit for fit in fits if fit._diagnostics.population.height), fits[0])
    replay = [item for item in _checks(main) if item[0] == "Replay"]
    return Page([], [(effects, 3), (rows, 2)], _details(fits, replay))


def effect_rows(fit: IVResult) -> list[dict[str, Any]]:
    """The treatments' rows of `tidy()`. In OLS any term may be the treatment."""
    design, rows = fit._design, fit.tidy().to_dicts()
    if fit._treatments:
        return [row for row in rows if row["term"] in fit._treatments]
    return rows[design.intercept : len(design.exogenous.names)]


def _level(fit: IVResult) -> str:
    return interval_name(fit._settings.level)


def _counts(counts: RowCounts, weighted: bool = False) -> dict[str, int]:
    return {
        "total": counts.total,
        "score 0": counts.score_0,
        "score 1": counts.score_1,
        "missing": counts.missing,
        **({"zero weight": counts.zero_weight} if counts.zero_weight or weighted else {}),
        "used": counts.used,
    }


def _details(fits: Sequence[IVResult], rows: list[tuple[str, str]]) -> list[tuple[str, str]]:
    first = min(fits, key=lambda fit: (bool(fit._sample.comparison), bool(fit._problem)))
    settings, sample, design = first._settings, first._sample, first._design
    instruments = list(design.instruments.names)
    errors = f"{settings.cov} standard errors"
    if first._estimates.clusters:
        sizes = [f" ({size:,} clusters)" * (len(fits) == 1) for size in first._estimates.clusters]
        errors += " by " + " and ".join(map("".join, zip(settings.cluster, sizes, strict=True)))
    method = [f"2SLS, instrumented by {_some(instruments)}" if instruments else "OLS", errors]
    if settings.weights:
        method.append(f"weighted by {settings.weights}")
    if absorbed := [*settings.absorb, *[f"each value of {sample.score}"] * settings.saturate]:
        method.append("fixed effects for " + ", ".join(absorbed))
    if any(fit._settings.engine == "streaming" for fit in fits):
        method.append("streaming engine")
    items = [("Formula", sample.formula), ("Method", "; ".join(method)), *rows]
    if (simulation := sample.simulation) is None:
        items.append(("Score", f"the column {sample.score}"))
    else:
        radius = f"delta {simulation.delta:g}, " * (len(fits) == 1)
        draws = f"{simulation.draws} draws, seed {simulation.seed}" if simulation.draws else "exact"
        moved = [
            f"{name} (scale {number(scale)}{_atoms(simulation.atoms.get(name))})"
            for name, scale in simulation.moved.items()
        ]
        items += [
            (
                "Score",
                f"{radius}{draws}; {simulation.path}",
            ),
            ("Moved", _some(moved)),
            ("Held fixed", _some([f"{name} ({why})" for name, why in simulation.fixed.items()])),
        ]
    main = [fit for fit in fits if fit._sample.comparison is None or len(fits) == 1]
    notes = dict.fromkeys(note for fit in main for note in (*fit._notes, *fit._diagnostics.doubts))
    return [*items, *(("Note", note) for note in notes)]


def _strength(fit: IVResult) -> str:
    return "" if fit._estimates.strength is None else number(fit._estimates.strength)


def _checks(fit: IVResult) -> list[tuple[str, str]]:
    checked, items = fit._diagnostics, []
    if (name := checked.recommendation) is not None:
        items.append(
            ("Sides", f"{checked.sides[1]:,} used with {name} = 1, {checked.sides[0]:,} with 0")
        )
    replay = []
    if checked.mismatch is not None:
        replay.append(f"{name} differs from the model's decision on {checked.mismatch:.2%} of rows")
    if checked.calibration is not None:
        replay.append(f"calibration of its probabilities, p {p_value(checked.calibration)}")
    items += [("Replay", "; ".join(replay))] * bool(replay)
    return items + [("Strength", f"first-stage F {_strength(fit)}")] * bool(_strength(fit))


def grid(fits: Sequence[IVResult]) -> PublicationTable:
    """As Table 4 of Narita and Yata (2021): a column for each delta, a panel for each outcome."""

    def head(fit: IVResult) -> tuple[str, str]:
        simulation = fit._sample.simulation
        if fit._sample.comparison:
            return "", fit._sample.comparison[0].upper() + fit._sample.comparison[1:]
        return "With the score", f"δ = {simulation.delta:g}" if simulation else fit._sample.score

    shown = [fit for fit in fits if not (fit._sample.comparison and fit._problem)]
    columns = list(dict.fromkeys(map(head, shown)))
    cells: dict[str, dict[tuple[int, str], dict[Any, Any]]] = {}
    for fit in shown:
        panel, stages = cells.setdefault(fit._design.outcome.names[0], {}), fit.first_stage
        for stage in [] if stages is None else stages if isinstance(stages, Sequence) else [stages]:
            for row in effect_rows(stage):
                label = f"First stage: {row['term']} on {row['outcome']}"
                single = len(fit._design.instruments.names) == 1
                panel.setdefault((0, "First stage" if single else label), {})[head(fit)] = Estimate(
                    row
                )
        for row in effect_rows(fit):
            panel.setdefault((1, row["term"]), {})[head(fit)] = Estimate(row)
        panel.setdefault((2, "Observations"), {})[head(fit)] = f"{fit.nobs:,}"
    rows = [
        (outcome, key[1], [panel[key].get(column) for column in columns])
        for outcome, panel in cells.items()
        for key in sorted(panel, key=lambda key: key[0])
    ]
    return PublicationTable(
        columns, rows, f"{shown[0]._settings.cov.capitalize()} standard errors in parentheses."
    )


def _atoms(values: Sequence[float] | None) -> str:
    return f", not at {', '.join(f'{value:g}' for value in values)}" if values else ""


def _some(items: list[str]) -> str:
    more = f" and {len(items) - MOST_INPUTS:,} more" * (len(items) > MOST_INPUTS)
    return ", ".join(items[:MOST_INPUTS]) + more or "none"
