"""Which terms a fit keeps, when some are collinear or empty among its rows.

A control or an instrument that adds nothing to those before it is dropped and named. A treatment is
never dropped, and no control is dropped to make room for one, since its coefficient would then be
that control's effect too.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import reduce
from operator import add

import numpy as np

from polarsqps._utils import checks
from polarsqps.methods.qps.fit.prepare import has_constant_qps, treatment_positions
from polarsqps.stats.regression.collinearity import MeasuredColumns
from polarsqps.stats.regression.design import Design, Selection
from polarsqps.stats.regression.moments import Moments
from polarsqps.stats.regression.partialling import Scatter


@dataclass(frozen=True)
class KeptTerms:
    selection: Selection  # empty if every term is kept
    dropped: tuple[str, ...]
    notes: list[str]


def kept_terms(
    moments: Moments, treatments: frozenset[str] = frozenset(), before: Scatter | None = None
) -> KeptTerms:
    """The terms to fit, or an error if a treatment is collinear or too few instruments are left.

    Args:
        treatments: In OLS, the table's columns whose terms are treatments.
        before: That of the same columns, first among others, before any were partialled out.
    """
    design, columns = moments.outline, _measured(moments, before)
    at, names = design.positions(), columns.block.names
    intercept = at["exogenous"][:1] if design.intercept else []
    treated = [at["exogenous"][k] for k in treatment_positions(design, treatments)]
    others = [k for k in at["exogenous"] if k not in intercept + treated]

    constant_qps = design.intercept and has_constant_qps(design)
    controls = intercept + ([] if constant_qps else at["qps"]) + others
    dependent = columns.dependent(controls + treated + at["endogenous"])
    for k in treated + at["endogenous"]:
        if k in dependent:
            raise dependent[k].error()
    idle_controls = [k for k in others if k in dependent]
    idle_instruments = _idle_instruments(columns, [k for k in controls if k not in dependent], at)

    gone, notes = [], []
    if constant_qps or any(k in dependent for k in at["qps"]):
        gone += intercept or at["qps"]
        notes.append(_constant_qps_note(design))
    for role, idle in (("control", idle_controls), ("instrument", idle_instruments)):
        if idle:
            gone += idle
            notes.append(_dropped_note(role, [names[k] for k in idle]))
    selection = {
        role: [k for k, position in enumerate(positions) if position not in gone]
        for role, positions in at.items()
        if not set(positions).isdisjoint(gone)
    }
    if "written" in at and "instruments" in selection:
        selection["written"] = selection["instruments"]
    return KeptTerms(selection, tuple(names[k] for k in gone), notes)


def _measured(moments: Moments, before: Scatter | None) -> MeasuredColumns:
    centre = moments.centre()
    block = reduce(add, moments.outline.blocks.values())
    block = replace(block, values=moments.about(centre)[:, 1:])
    sizes, spreads = moments.lengths(np.zeros_like(centre)), moments.lengths(centre)
    if before is not None:
        spreads = np.maximum(spreads, before.lengths[: len(centre)])
        sizes = np.hypot(before.lengths, np.sqrt(before.weight) * before.means)[: len(centre)]
    return MeasuredColumns(block, sizes, spreads)


def _idle_instruments(
    columns: MeasuredColumns, controls: list[int], at: dict[str, list[int]]
) -> list[int]:
    """Find the instruments that add nothing, either as written or as they were recentred."""
    kept = list(range(len(at["instruments"])))
    for role in ("written", "instruments"):
        if role not in at or not kept:
            continue
        dependent = columns.dependent(controls + [at[role][k] for k in kept])
        kept = [k for k in kept if at[role][k] not in dependent]
        if len(kept) < len(at["endogenous"]):
            raise next(iter(dependent.values())).error()
    return [position for k, position in enumerate(at["instruments"]) if k not in kept]


def _constant_qps_note(design: Design) -> str:
    if not design.intercept:
        return "The fixed effects already hold the score constant, so its term was dropped."
    return (
        "The score is the same for all kept rows, as in a randomised trial, so it is collinear "
        "with the intercept. The intercept was dropped; the effect is unchanged."
    )


def _dropped_note(role: str, names: list[str]) -> str:
    if len(names) == 1:
        which = f"The {role} {names[0]!r} was dropped: among the kept rows it is"
    else:
        which = f"The {role}s {checks.listed(names)} were dropped: among the kept rows each is"
    return f"{which} empty, or collinear with other terms or with the fixed effects."
