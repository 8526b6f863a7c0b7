"""`iv` from end to end."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from polarsqps._utils import checks
from polarsqps._utils.errors import (
    DiagnosticWarning,
    EstimationError,
    FormulaError,
    warn,
)
from polarsqps.formula.design import Designer
from polarsqps.methods.qps.iv.one_fit import Variant, fit_one
from polarsqps.methods.qps.iv.result import IVResult, IVResults
from polarsqps.methods.qps.iv.streaming import require_streamable
from polarsqps.methods.qps.settings import Settings
from polarsqps.methods.qps.specify import columns_of, roles_in, specify
from polarsqps.sources.overlap import ALL, OWN, Sieve
from polarsqps.sources.table import Table


def run_iv(
    table: Table, formula: str, settings: Settings, scope: dict[str, Any], compare: bool
) -> IVResult | IVResults:
    spec, plan = specify(table, formula, scope, settings)
    designers = [Designer(spec, outcome, table.schema) for outcome in spec.outcomes]
    for designer in designers if settings.engine == "streaming" else ():
        require_streamable(designer, settings)
    columns = tuple(n for n in columns_of(spec, settings, *spec.outcomes) if n != spec.score.name)
    if compare and any(spec.score.name in d.columns for d in designers):
        raise FormulaError("compare=True fits without the score, so no term may use it. Drop one.")
    roles = replace(roles_in(spec, table.schema), sampled=table.local)
    sieve = Sieve(columns, spec.score.name, settings.weights, roles, everything=compare)
    deltas = plan.options.deltas if plan else (None,)
    variants: list[Variant] = [(place, True, None) for place in range(len(deltas))]
    if compare:
        variants = [
            (ALL, False, "OLS, no control"),
            *[(ALL, True, "2SLS, no control")] * bool(spec.endogenous),
            *[(OWN, True, "own probability")] * bool(plan),
            *variants,
        ]
    several = len(variants) * len(designers) > 1 or bool(plan and plan.options.several)
    with table.sift(sieve, plan) as sifted:
        checks.require_rows(int(sifted.tallies.total[0]))
        fits = [
            fit_one(designer, sieve, sifted, variant, settings)
            for designer in designers
            for variant in variants
        ]
    main = [fit for fit in fits if fit._sample.comparison is None]
    if all(fit._problem for fit in main):
        raise EstimationError(str(main[0]._problem))
    for note in dict.fromkeys(note for fit in main for note in fit._notes):
        warn(note)
    for doubt in dict.fromkeys(doubt for fit in main for doubt in fit._diagnostics.doubts):
        warn(doubt, DiagnosticWarning)
    return IVResults(fits) if several else fits[0]
