"""From a design as written to one that can be fitted, or the reason that there is none."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from polarsqps._utils import checks
from polarsqps._utils.arrays import Flags, Indices
from polarsqps._utils.errors import EstimationError
from polarsqps.stats.absorb import absorb
from polarsqps.stats.design import Block, Design

# Scores that differ by less than this differ by rounding alone.
SAME_QPS = 1e-12
# The share of the rows that fixed effects may use up before standard errors are called too small.
MANY_EFFECTS = 0.1


def prepare(design: Design, groups: list[Indices], saturate: bool) -> tuple[Design, list[str]]:
    """The design with `groups` absorbed, and what its user should be warned of."""
    notes: list[str] = []
    _require_variation(design)
    if saturate:
        groups = [*groups, _qps_groups(design)]
        design = replace(design, qps=design.qps.take([]))
    if groups:
        design = _absorbed(design, np.column_stack(groups), notes)
    elif design.intercept and _has_constant_qps(design):
        design = _without_intercept(design)
        notes.append(
            "The score is the same for all kept rows, as in a randomised trial, so it is collinear "
            "with the intercept. The intercept was dropped; the effect is unchanged."
        )
    used = design.first_stage_width
    used += max((int(group.max()) + 1 for group in groups), default=0)
    if design.rows <= used:
        raise EstimationError(
            f"Too few rows: {design.rows:,} are kept for {used:,} coefficients. Raise delta, or "
            "use fewer terms and fixed effects."
        )
    return design, notes + _effects_notes(design, groups)


def _has_constant_qps(design: Design) -> bool:
    return bool(design.qps.names) and bool(np.ptp(design.qps.values) <= SAME_QPS)


def _constant(block: Block) -> Flags:
    return np.ptp(block.values, axis=0) == 0


def _require_variation(design: Design) -> None:
    roles = {"instrument": design.instruments, "treatment": design.endogenous}
    roles["term"] = _without_intercept(design).exogenous
    for role, block in roles.items():
        for name, constant in zip(block.names, _constant(block), strict=True):
            if constant and (role != "term" or design.intercept):
                raise EstimationError(
                    f"The {role} {name!r} has no variation among the {design.rows:,} kept rows, so "
                    "it is collinear with the intercept. Check the column and that the model is "
                    "the one that made these decisions, raise delta, or drop the term."
                )
    treatments, instruments = design.endogenous.names, design.instruments.names
    if not treatments and not roles["term"].names:
        raise EstimationError(
            f"The treatment has no variation among the {design.rows:,} kept rows: it takes one "
            "level. Check the column, or raise delta."
        )
    if len(instruments) < len(treatments) or (instruments and not treatments):
        raise EstimationError(
            f"The treatments ({checks.listed(treatments)}) and instruments "
            f"({checks.listed(instruments)}) do not match: one has no variation among the kept "
            "rows, or there are fewer instruments than treatments. Give each treatment its own."
        )


def _qps_groups(design: Design) -> Indices:
    """A code for each distinct value of the QPS."""
    values, positions = np.unique(design.qps.values[:, 0], return_inverse=True)
    return np.concatenate([[0], np.cumsum(np.diff(values) > SAME_QPS)])[positions]


def _without_intercept(design: Design) -> Design:
    first = 1 if design.intercept else 0
    rest = design.exogenous.take(range(first, len(design.exogenous.names)))
    return replace(design, exogenous=rest, intercept=False)


def _absorbed(design: Design, groups: Indices, notes: list[str]) -> Design:
    """The design with the fixed effects taken out. It adds any warning to `notes`."""
    design = _without_intercept(design)
    blocks = {
        role: Block(block.names, absorb(block.values, groups, design.weights))
        for role, block in design.blocks.items()
    }
    if _has_constant_qps(design) or (design.qps.names and not blocks["qps"].values.any()):
        blocks["qps"] = design.qps.take([])
        notes.append("The fixed effects already hold the score constant, so its term was dropped.")
    for role in ("instruments", "endogenous", "exogenous"):
        block = blocks[role]
        if gone := [n for n, v in zip(block.names, block.values.T, strict=True) if not v.any()]:
            raise EstimationError(
                f"{checks.listed(gone)} has no variation within the absorbed groups, so it is "
                "collinear with the fixed effects. Drop the term, or absorb less (saturate=True "
                "absorbs each value of the score)."
            )
    return design.with_blocks(blocks)


def _effects_notes(design: Design, groups: list[Indices]) -> list[str]:
    """A warning if the fixed effects use up so many rows that the errors are too small."""
    notes = []
    clusters = [] if design.clusters is None else list(design.clusters.T)
    # A level with one row affects no other row, and clustered errors allow for a nested level.
    sizes = [np.bincount(g) for g in groups if not any(nested(g, codes) for codes in clusters)]
    share = sum(np.count_nonzero(size > 1) / max(1, size[size > 1].sum()) for size in sizes)
    if share > MANY_EFFECTS:
        notes.append(
            f"The fixed effects use up {min(share, 1):.0%} of the informative rows. The "
            "standard errors have no correction for that, so they are too small. Cluster by the "
            "absorbed column or absorb less; saturate=True needs many rows for each draw."
        )
    return notes


def nested(groups: Indices, clusters: Indices) -> bool:
    """Whether each group lies inside one cluster."""
    cluster_of = np.empty(groups.max() + 1, np.int64)
    cluster_of[groups] = clusters
    return bool((cluster_of[groups] == clusters).all())
