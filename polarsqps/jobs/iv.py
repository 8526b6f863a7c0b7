"""`iv` from end to end."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace
from typing import Any

import polars as pl
from formulaic.parser.types import Term

from polarsqps import checks
from polarsqps.errors import DataError, EngineError, EstimationError, warn
from polarsqps.estimators.iv.prepare import cluster_notes
from polarsqps.estimators.iv.result import IVResult, IVResults
from polarsqps.estimators.iv.settings import Settings
from polarsqps.estimators.sample import RowCounts, Sample, Simulation
from polarsqps.formula.design import Designer
from polarsqps.formula.parse import Specification, parse
from polarsqps.formula.score import Score
from polarsqps.jobs.in_memory import fit_in_memory
from polarsqps.jobs.rows import Losses, Selection
from polarsqps.jobs.streaming import fit_streaming, require_streamable
from polarsqps.simulation.simulator import Plan
from polarsqps.sources.sieve import Sieve, Sifted
from polarsqps.sources.table import Table

# With more kept rows, "auto" streams. linearmodels takes about 600 bytes a row for three terms.
MOST_IN_MEMORY = 250_000


def run_iv(
    table: Table, formula: str, settings: Settings, scope: dict[str, Any]
) -> IVResult | IVResults:
    spec = parse(formula, table.schema, scope)
    _check_columns(spec, settings, table.schema)
    score, plan = spec.score, None
    if score.options is not None:
        plan = Plan.make(score.model, score.options, table.schema)
    spec = replace(spec, score=Score(score.name))  # designers may be sent to other machines
    designers = [Designer(spec, outcome, table.schema) for outcome in spec.outcomes]
    for designer in designers if settings.engine == "streaming" else ():
        require_streamable(designer, settings)
    columns = tuple(name for name in _columns(spec, settings, *spec.outcomes) if name != score.name)
    sieve = Sieve(columns, score.name, settings.weights)
    with table.sift(sieve, plan) as sifted:
        checks.require_rows(int(sifted.tallies.total[0]))
        fits = [
            _fit_one(designer, sieve, sifted, place, settings, table.local)
            for designer in designers
            for place in range(len(sifted.tallies.total))
        ]
    for note in dict.fromkeys(note for result in fits for note in result._notes):
        warn(note)
    several = len(fits) > 1 or (score.options is not None and score.options.several)
    return IVResults(fits) if several else fits[0]


def _columns(spec: Specification, settings: Settings, *outcomes: Term) -> tuple[str, ...]:
    others = [name for names in settings.columns.values() for name in names]
    return tuple(dict.fromkeys([*spec.columns(outcomes), *others]))


def _check_columns(spec: Specification, settings: Settings, schema: pl.Schema) -> None:
    score = spec.score
    for argument, names in settings.columns.items():
        checks.require_columns(names, schema, argument)
        if score.options is not None and score.name in names:
            raise DataError(
                f"{argument} names {score.name!r}, which is also the new score's name. Give "
                "the score another, with qps(..., name=...)."
            )
    for name in (*settings.cluster, *settings.absorb):
        if schema[name].is_nested() or schema[name] == pl.Object:
            raise DataError(
                f"Column {name!r} has type {schema[name]}, which cannot label groups. "
                "Use numbers or text."
            )
    if score.options is None:
        checks.require_numbers(score.name, schema[score.name], "the score")
    if settings.weights is not None:
        checks.require_numbers(settings.weights, schema[settings.weights], "the weights")
    for word in spec.vocabulary.words(spec.outcomes):
        reference = spec.vocabulary.references[word]
        if reference.use == "term" and reference.column in schema:
            checks.require_numbers(reference.column, schema[reference.column], "an outcome")


def _fit_one(
    designer: Designer, sieve: Sieve, sifted: Sifted, place: int, settings: Settings, local: bool
) -> IVResult:
    total, zeros, ones, kept = (int(counts[place]) for counts in vars(sifted.tallies).values())
    simulation = _record(sifted, place)
    if not kept:
        where = f" at delta={simulation.delta:g}" if simulation else ""
        raise EstimationError(
            f"No row has 0 < QPS < 1{where}: of {total:,} rows, {zeros:,} score 0, {ones:,} "
            f"score 1 and {total - zeros - ones:,} have no score. Raise delta, and check that "
            "the model's cutoffs are in the units of the columns."
        )
    selection = Selection(sieve, place, _columns(designer.spec, settings, designer.outcome))
    large = kept > MOST_IN_MEMORY or not local
    found, engine = None, "streaming"
    if settings.engine == "streaming" or (settings.engine == "auto" and large):
        with suppress(*[EngineError] * (settings.engine == "auto")):
            require_streamable(designer, settings)
            found = fit_streaming(designer, selection, sifted, settings, losses := Losses())
    if found is None:
        engine = "linearmodels"
        found = fit_in_memory(designer, selection, sifted, settings, losses := Losses())
    design, estimates, notes = found
    notes += cluster_notes(estimates.clusters, estimates.covariance)
    missing = total - zeros - ones - losses.zero_weight - design.rows
    counts = RowCounts(total, zeros, ones, missing, losses.zero_weight, design.rows)
    sample = Sample(designer.spec.formula, sieve.score, counts, simulation)
    return IVResult(design, estimates, replace(settings, engine=engine), sample, tuple(notes))


def _record(sifted: Sifted, place: int) -> Simulation | None:
    if (simulator := sifted.simulator) is None:
        return None
    options, layout = simulator.options, simulator.layout
    return Simulation(
        options.deltas[place],
        None if options.exact else options.draws,
        options.seed,
        layout.scales,
        layout.fixed,
        layout.atoms,
        simulator.evaluator.path,
    )
