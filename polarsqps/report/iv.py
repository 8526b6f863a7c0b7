"""The printed summary of `iv`."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from polarsqps.report.text import facts, number, p_value, table

if TYPE_CHECKING:
    from polarsqps.estimators.iv.result import IVResult
    from polarsqps.estimators.sample import RowCounts

# Longer lists of effects and inputs are cut; tidy() and glance() have them all.
MOST_EFFECTS = 6
MOST_INPUTS = 30


def summary(fit: IVResult) -> str:
    level = _level(fit)
    lead = [
        f"Effect of {row['term']} on {row['outcome']}: {number(row['estimate'])} "
        f"(s.e. {number(row['std_error'])}, {level} {_interval(row)})"
        for row in _effects(fit)[:MOST_EFFECTS]
    ]
    terms = [["term", "estimate", "s.e.", "z", "p", level]]
    for row in fit.tidy().iter_rows(named=True):
        numbers = (number(row[key]) for key in ("estimate", "std_error", "statistic"))
        terms.append([row["term"], *numbers, p_value(row["p_value"]), _interval(row)])
    counts = ", ".join(f"{count:,} {label}" for label, count in _counts(fit._sample.counts).items())
    return "\n\n".join(["\n".join(lead), table(terms), _details([fit], [("Rows", counts)])])


def summary_of_several(fits: Sequence[IVResult]) -> str:
    if not fits:
        return "No fits."
    effects = [["outcome", "delta", "effect of", "estimate", "s.e.", "p", _level(fits[0])]]
    weighted = any(fit._sample.counts.zero_weight for fit in fits)
    rows = [["outcome", "delta", *_counts(fits[0]._sample.counts, weighted)]]
    for fit in fits:
        simulation = fit._sample.simulation
        labels = [fit._design.outcome.names[0], f"{simulation.delta:g}" if simulation else ""]
        for row in _effects(fit):
            numbers = [number(row["estimate"]), number(row["std_error"]), p_value(row["p_value"])]
            effects.append([*labels, row["term"], *numbers, _interval(row)])
        rows.append([*labels, *(f"{n:,}" for n in _counts(fit._sample.counts, weighted).values())])
    return "\n\n".join([table(effects, labels=3), table(rows, labels=2), _details(fits, [])])


def _effects(fit: IVResult) -> list[dict[str, Any]]:
    """The treatments' rows of `tidy()`. In OLS any term may be the treatment."""
    design, rows = fit._design, fit.tidy().to_dicts()
    if design.endogenous.names:
        return rows[-len(design.endogenous.names) :]
    return rows[design.intercept : len(design.exogenous.names)]


def _level(fit: IVResult) -> str:
    return f"{fit._settings.level * 100:g}% interval"


def _interval(row: dict[str, Any]) -> str:
    return f"[{number(row['conf_low'])}, {number(row['conf_high'])}]"


def _counts(counts: RowCounts, weighted: bool = False) -> dict[str, int]:
    return {
        "total": counts.total,
        "score 0": counts.score_0,
        "score 1": counts.score_1,
        "missing": counts.missing,
        **({"zero weight": counts.zero_weight} if counts.zero_weight or weighted else {}),
        "used": counts.used,
    }


def _details(fits: Sequence[IVResult], rows: list[tuple[str, str]]) -> str:
    first = fits[0]
    settings, sample, design = first._settings, first._sample, first._design
    instruments = list(design.instruments.names)
    errors = f"{settings.cov} standard errors"
    if settings.cluster:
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
        delta = f"delta {simulation.delta:g}, " * (len(fits) == 1)
        draws = f"{simulation.draws} draws, seed {simulation.seed}" if simulation.draws else "exact"
        moved = [
            f"{name} (scale {number(scale)}{_atoms(simulation.atoms.get(name))})"
            for name, scale in simulation.moved.items()
        ]
        items += [
            (
                "Score",
                f"{delta}{draws}; {simulation.path}",
            ),
            ("Moved", _some(moved)),
            ("Held fixed", _some([f"{name} ({why})" for name, why in simulation.fixed.items()])),
        ]
    notes = dict.fromkeys(note for fit in fits for note in fit._notes)
    return facts([*items, *(("Note", note) for note in notes)])


def _atoms(values: Sequence[float] | None) -> str:
    return f", not at {', '.join(f'{value:g}' for value in values)}" if values else ""


def _some(items: list[str]) -> str:
    more = f" and {len(items) - MOST_INPUTS:,} more" * (len(items) > MOST_INPUTS)
    return ", ".join(items[:MOST_INPUTS]) + more or "none"
