"""One outcome at one delta, by the engine that suits it."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace

import numpy as np

from polarsqps._utils.errors import EngineError, EstimationError
from polarsqps.formula.design import Designer
from polarsqps.methods.qps.iv.attrition import attrition_doubts
from polarsqps.methods.qps.iv.description import RowCounts, Sample, Simulation
from polarsqps.methods.qps.iv.diagnostics import Diagnostics, diagnose
from polarsqps.methods.qps.iv.fit import Estimates
from polarsqps.methods.qps.iv.in_memory import fit_in_memory
from polarsqps.methods.qps.iv.prepare import cluster_notes
from polarsqps.methods.qps.iv.result import IVResult
from polarsqps.methods.qps.iv.rows import Ledger, Selection
from polarsqps.methods.qps.iv.streaming import fit_streaming, require_streamable
from polarsqps.methods.qps.settings import Settings
from polarsqps.methods.qps.specify import columns_of
from polarsqps.sources.overlap import ALL, OWN, Sieve, Sifted

# With more kept rows, "auto" streams. linearmodels takes about 600 bytes a row for three terms.
MOST_IN_MEMORY = 250_000
# Rows that a result keeps for its plots.
MOST_SHOWN = 50_000

# The sieve's place, whether the treatment is instrumented, and the name of a comparison fit.
Variant = tuple[int, bool, str | None]


def fit_one(
    designer: Designer, sieve: Sieve, sifted: Sifted, variant: Variant, settings: Settings
) -> IVResult:
    """A fit that the rows cannot identify comes back with its problem in place of estimates."""
    (place, instrumented, comparison), spec = variant, designer.spec
    total, zeros, ones, kept = sifted.tallies.at(place)
    simulation = None if comparison else record(sifted, place)
    stride = 1 + kept // MOST_SHOWN if sieve.roles.sampled else 0
    columns = columns_of(spec, settings, designer.outcome)
    selection = Selection(sieve, place, columns, stride, instrumented)
    settings = replace(settings, saturate=settings.saturate and place != ALL)
    large = kept > MOST_IN_MEMORY or not sieve.roles.sampled
    found, engine, problem, ledger = None, "streaming", None, Ledger()
    try:
        require_kept(sifted, place)
        if settings.engine == "streaming" or (settings.engine == "auto" and large):
            with suppress(*[EngineError] * (settings.engine == "auto")):
                require_streamable(designer, settings)
                found = fit_streaming(designer, selection, sifted, settings, ledger)
        if found is None:
            engine = "linearmodels"
            found = fit_in_memory(designer, selection, sifted, settings, ledger := Ledger())
        design, estimates, notes = found
        notes += cluster_notes(estimates.clusters, estimates.covariance)
    except EstimationError as error:
        engine, problem = settings.engine, str(error)
        design = selection.adapt(designer.names_only())
        terms = design.endogenous.names or design.exogenous.names
        estimates = Estimates(
            terms, np.full(len(terms), np.nan), np.full((len(terms),) * 2, np.nan), ()
        )
        notes = [f"No estimate for {design.outcome.names[0]!r}. {problem}"]
    missing = total - zeros - ones - ledger.zero_weight - design.rows
    counts = RowCounts(total, zeros, ones, missing, ledger.zero_weight, design.rows)
    sample = Sample(spec.formula, sieve.score, counts, simulation, comparison)
    diagnostics = Diagnostics()
    if problem is None:
        audit = None if comparison or sifted.simulator is None else sifted.tallies.audit
        means = sifted.simulator.layout.means if sifted.simulator else {}
        diagnostics = diagnose(
            sample, estimates.strength, sieve.roles, ledger.sides, ledger.shown, audit, place, means
        )
        if comparison is None and diagnostics.recommendation is not None:
            doubts = attrition_doubts(
                designer, selection, sifted, ledger, diagnostics.recommendation
            )
            diagnostics = replace(diagnostics, doubts=diagnostics.doubts + doubts)
    treatments = designer.names_only().endogenous.names
    lead = tuple(t for t in estimates.terms if t in treatments or t.split("[")[0] in treatments)
    settings = replace(settings, engine=engine)
    return IVResult(design, estimates, settings, sample, tuple(notes), diagnostics, problem, lead)


def require_kept(sifted: Sifted, place: int) -> None:
    total, zeros, ones, kept = sifted.tallies.at(place)
    if place == OWN and not kept:
        raise EstimationError("The model never randomises, so its own probability keeps no row.")
    if not kept:
        simulation = record(sifted, place)
        where = f" at delta={simulation.delta:g}" if simulation else ""
        raise EstimationError(
            f"No row has 0 < QPS < 1{where}: of {total:,} rows, {zeros:,} score 0, {ones:,} "
            f"score 1 and {total - zeros - ones:,} have no score. Raise delta, and check that "
            "the model's cutoffs are in the units of the columns."
        )


def record(sifted: Sifted, place: int) -> Simulation | None:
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
