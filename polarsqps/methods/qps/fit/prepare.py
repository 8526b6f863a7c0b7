"""From a design as written to one that can be fitted, or the reason that there is none."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from polarsqps._utils import checks
from polarsqps._utils.arrays import Flags, Floats, Indices
from polarsqps._utils.errors import EstimationError
from polarsqps.methods.qps.advice import for_more_rows
from polarsqps.stats.covariance.small_sample import nested
from polarsqps.stats.regression.absorb import absorb
from polarsqps.stats.regression.collinearity import CollinearityError
from polarsqps.stats.regression.design import Block, Design

# Scores that differ by less than this differ by rounding alone.
SAME_QPS = 1e-12
# The share of the rows that fixed effects may use up before standard errors are called too small.
MANY_EFFECTS = 0.1


def prepare(
    design: Design,
    groups: Sequence[Indices] = (),
    *,
    treatments: frozenset[str] = frozenset(),
    delta: float | None = None,
) -> Design:
    """The design with `groups` absorbed. A control or instrument that they span is left as zeros.

    Args:
        treatments: In OLS, the table's columns whose terms are treatments.
        delta: The one that the user gave, if any, for the errors' advice.
    """
    _require_variation(design, treatments, delta)
    if groups:
        design = _absorbed(design, np.column_stack(groups))
        for _, names in _lost(design, treatments):
            raise CollinearityError(
                f"{checks.listed(names)} has no variation within the absorbed groups, so it is "
                "collinear with the fixed effects. Drop the term, or absorb less (saturate=True "
                "absorbs each value of the score)."
            )
    blocks = design.exogenous, design.qps, design.instruments
    used = sum(int(np.count_nonzero(~_constant(block))) for block in blocks)
    used += max((int(group.max()) + 1 for group in groups), default=int(design.intercept))
    if design.rows <= used:
        raise EstimationError(
            f"Too few rows: {design.rows:,} are kept for {used:,} coefficients. Use fewer terms "
            f"and fixed effects, or {for_more_rows(delta)}."
        )
    return design


def has_constant_qps(design: Design) -> bool:
    return bool(design.qps.names) and bool(np.ptp(design.qps.values) <= SAME_QPS)


def qps_groups(qps: Floats) -> Indices:
    """A code for each distinct value of the QPS."""
    values, positions = np.unique(qps, return_inverse=True)
    return np.concatenate([[0], np.cumsum(np.diff(values) > SAME_QPS)])[positions]


def treatment_positions(design: Design, treatments: frozenset[str]) -> list[int]:
    """The terms outside the brackets that read any of these columns or computed factors."""
    lineage = enumerate(design.exogenous.lineage)
    return [k for k, one in lineage if (one.columns | one.computed) & treatments]


def treatment_terms(design: Design, treatments: frozenset[str]) -> tuple[str, ...]:
    """Name the terms in brackets or, in OLS, those that read the treatments' columns."""
    if design.endogenous.names:
        return design.endogenous.names
    return design.exogenous.take(treatment_positions(design, treatments)).names


def _constant(block: Block) -> Flags:
    return np.ptp(block.values, axis=0) == 0


def _lost(design: Design, treatments: frozenset[str]) -> list[tuple[str, list[str]]]:
    """The constant columns that the fit cannot do without, by their role."""
    roles = {"treatment": design.endogenous}
    if np.count_nonzero(~_constant(design.instruments)) < len(design.endogenous.names):
        roles = {"instrument": design.instruments, **roles}
    roles["term"] = design.exogenous.take(treatment_positions(design, treatments))
    constants = {
        role: [block.names[k] for k in np.flatnonzero(_constant(block))]
        for role, block in roles.items()
    }
    return [(role, names) for role, names in constants.items() if names]


def _require_variation(design: Design, treatments: frozenset[str], delta: float | None) -> None:
    for role, names in _lost(design, treatments):
        raise CollinearityError(
            f"The {role} {names[0]!r} has no variation among the {design.rows:,} kept rows, so it "
            "is collinear with the intercept. Check the column and that the model is the one that "
            f"made these decisions, or {for_more_rows(delta)}."
        )
    endogenous, instruments = design.endogenous.names, design.instruments.names
    if not endogenous and len(design.exogenous.names) == design.intercept:
        raise EstimationError(
            f"The treatment has no variation among the {design.rows:,} kept rows: it takes one "
            f"level. Check the column, or {for_more_rows(delta)}."
        )
    if len(instruments) < len(endogenous) or (instruments and not endogenous):
        raise EstimationError(
            f"The treatments ({checks.listed(endogenous)}) and instruments "
            f"({checks.listed(instruments)}) do not match: one has no variation among the kept "
            "rows, or there are fewer instruments than treatments. Give each treatment its own."
        )


def _absorbed(design: Design, groups: Indices) -> Design:
    if design.intercept:
        design = design.select({"exogenous": range(1, len(design.exogenous.names))})
    if has_constant_qps(design):
        design = replace(design, qps=replace(design.qps, values=0 * design.qps.values))
    blocks = design.blocks.items()
    return design.with_blocks({role: _within(one, groups, design.weights) for role, one in blocks})


def _within(block: Block, groups: Indices, weights: Floats | None) -> Block:
    """The block less the fixed effects. Its rounding stays, and is a greater share of the rest."""
    values, lineage = absorb(block.values, groups, weights), list(block.lineage)
    for k, one in enumerate(block.lineage):
        if one.rounding and values[:, k].any():
            before, after = (
                np.average(v[:, k] ** 2, weights=weights) for v in (block.values, values)
            )
            lineage[k] = one._replace(rounding=one.rounding * np.sqrt(before / after))
    return Block(block.names, values, tuple(lineage))


def many_effects_notes(groups: Sequence[Indices], clusters: Sequence[Indices]) -> list[str]:
    """A warning if the fixed effects use up so many rows that uncorrected errors are too small."""
    # Clustered errors allow for a factor that is nested in the clusters.
    crossing = [codes for codes in groups if not any(nested(codes, one) for one in clusters)]
    share = sum((codes.max() + 1) / len(codes) for codes in crossing)
    if share <= MANY_EFFECTS:
        return []
    return [
        f"The fixed effects use up {min(share, 1):.0%} of the informative rows, so the standard "
        "errors are too small. Pass small_sample=True, cluster by the absorbed column or absorb "
        "less; saturate=True needs many rows for each draw."
    ]
