"""Which of an algorithm's conditions can be fitted, judged from a sample with no outcome."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import polars as pl

from polarsqps._utils.arrays import Flags, Floats
from polarsqps._utils.columns import floats
from polarsqps.methods.qps.estimators.cutoffs.bandwidth import CutoffFacts
from polarsqps.methods.qps.estimators.cutoffs.windows import AT_ATOM, CUTOFF, DISTANCE, JUMP, REACH
from polarsqps.methods.qps.estimators.margins.margin import Margin
from polarsqps.methods.qps.estimators.recentred.group_sample import GroupSample
from polarsqps.methods.qps.estimators.recentred.partialling import LEAST_ROWS
from polarsqps.methods.qps.inputs.marginals import Marginal
from polarsqps.methods.qps.inputs.probes import LEAST_JUMP
from polarsqps.methods.qps.inputs.sample import RowSample
from polarsqps.methods.qps.inputs.sharing import Sharing
from polarsqps.models.conditions.base import Condition, NoMargins, Split
from polarsqps.simulation.inputs.column_stats import FEW
from polarsqps.simulation.simulator import Simulator
from polarsqps.stats.local.smoothing import even_step
from polarsqps.stats.local.valley import find_valley

# Rows that tie on a margin of several inputs come from one region of them, and so err together.
# That matters if a typical row near the cutoff is one of more than so many with its value.
MOST_TIED = 1.5
# Errors are then clustered by the margin's value, if its values count for so many of equal size.
LEAST_TIED_VALUES = 40
# With fewer than this in its window, the clustered errors may be too small.
FEW_TIED_VALUES = 100
# A margin in even steps, such as a count of votes, needs so many values on each side of its cutoff.
LEAST_STEPS = 3
# A jump that is less than this share of its usual size beside the cutoff is only a kink.
KINK = 0.3
# A score is suspect if rows are so many times as dense on both sides of its cutoff as at it.
DEEP_VALLEY = 3.5


@dataclass
class Survey:
    """The margins that are to be fitted, each with its facts, and those that are left out."""

    margins: dict[Margin, CutoffFacts] = field(default_factory=dict)
    tied: Margin | None = None  # the margin by whose values the errors are to be clustered
    warnings: list[str] = field(default_factory=list)


def survey(
    conditions: Sequence[Condition],
    split: Split,
    sample: RowSample,
    moving: Mapping[str, Marginal],
    simulator: Simulator,
) -> Survey:
    """Look at each condition in a sample, and raise `NoMargins` if one is too coarse to fit."""
    found, worst_ties = Survey(), MOST_TIED
    margins = [
        _with_atoms(one, split, sample.inputs, moving) for one in _distinct(conditions, split)
    ]
    pivotal = {one: _size(one.jumps(split), simulator) != 0 for one in margins}
    for margin in margins:
        why_idle = _why_idle(split.holds[margin.members[0], pivotal[margin]], sample)
        margin = replace(margin, limits=_limits(margin, split, pivotal), why_idle=why_idle)
        values, jumps = margin.values(split), _size(margin.jumps(split), simulator)
        _require_slopes(margin, split, jumps != 0, sample.inputs)
        facts = _facts(margin, split, jumps != 0, sample, simulator)
        if facts is None:
            problem = "It decides the answer for too few rows on one side of its cutoff."
            found.warnings.append(margin.left_out_warning(problem))
            continue
        inside = (jumps != 0) & (np.abs(values) < facts.top) & ~margin.at_atom(split, sample.inputs)
        if _is_kink(values[inside], jumps[inside]):
            continue
        _require_one_direction(margin, split.holds[margin.members[0], inside], jumps[inside])
        ties = _ties(margin, values[jumps != 0], values[inside], sample, facts)
        if ties > worst_ties:
            found.tied, worst_ties = margin, ties
        valley = find_valley(values[inside], facts.top, facts.step)
        if valley is not None and not simulator.options.deltas:
            facts = facts.no_wider_than(valley.half_width)
        in_window = (
            np.count_nonzero(inside & (np.abs(values) < facts.top)) * sample.rows_per_sampled
        )
        if ties > 1 and in_window / ties < FEW_TIED_VALUES:
            found.warnings.append(_ties_warning(margin, in_window / ties))
        if valley is not None and valley.depth > DEEP_VALLEY and margin.condition.is_predicted:
            found.warnings.append(_valley_warning(margin))
        found.margins[margin] = facts
    if not conditions:
        raise NoMargins("the algorithm compares no input that moves with a cutoff")
    if not found.margins:
        raise NoMargins("none of its conditions changes the answer for rows on both sides")
    return found


def margins_of_group(
    margins: Mapping[Margin, CutoffFacts], sample: GroupSample, deltas: Sequence[float]
) -> dict[Margin, CutoffFacts]:
    """Choose each margin's widest window for one group. One that decides for no row is left out."""
    found = {}
    for margin, whole in margins.items():
        scores, values = margin.view(sample.rows.scores), sample.rows.scores[margin.value_set]
        if not (pivotal := scores[JUMP] != 0).any():
            continue
        facts = CutoffFacts.of(
            {**scores, JUMP: np.where(values != 0, np.sign(values), 1.0)},
            running=whole.running,
            dtype=whole.dtype,
            scale=whole.scale,
            deltas=deltas,
            rows_per_sampled=sample.rows_per_sampled,
            sharing=sample.sharing([pl.Series(values)], pivotal),
            adapts=True,
        )
        if facts is None:
            continue
        inside = (scores[DISTANCE] < facts.top) & (scores[AT_ATOM] == 0)
        if not deltas and (valley := find_valley(values[inside], facts.top, facts.step)):
            facts = facts.no_wider_than(valley.half_width)
        found[margin] = replace(facts, subject=whole.subject, place=whole.place, view=whole.view)
    return found


def _why_idle(holds: Flags, sample: RowSample) -> str | None:
    """Say how a condition never binds, given whether it holds at each of its pivotal rows."""
    if holds.any() and not holds.all():
        return None
    where = "" if sample.rows_per_sampled == 1 else f" in a sample of {sample.inputs.height:,} rows"
    if not len(holds):
        return f"It never binds{where}: no row's answer depends on it."
    return (
        f"It never binds{where}: it is {'true' if holds.all() else 'false'} for every row whose "
        "answer depends on it. If it should bind, check that its cutoff is in the columns' units."
    )


def _ties_warning(margin: Margin, values: float) -> str:
    return (
        f"Many rows tie on {margin.condition.label!r}, as a tree's leaves make them do, so those "
        f"near its cutoff count for only about {values:.0f} points. The interval may be too short. "
        'If the model never saw these rows, compare the fit with estimator="recentred".'
    )


def _valley_warning(margin: Margin) -> str:
    return (
        f"The rows thin out sharply at the cutoff of {margin.condition.label!r}. If the model was "
        "trained on these rows, it may have learned their earlier outcomes by heart, and then the "
        "two sides differ even at the cutoff. Check balance() on those outcomes."
    )


def _size(jumps: Floats, simulator: Simulator) -> Floats:
    """Give each row's jump as one number, which is not much less than 1 if the jump matters."""
    return np.abs(jumps).max(axis=1) if jumps.ndim == 2 else simulator.as_probe(jumps)


def _distinct(conditions: Sequence[Condition], split: Split) -> list[Margin]:
    """Join the conditions that part the rows alike, as x < 5 and x >= 5 do."""
    known, off_cutoff = np.isfinite(split.margins), split.margins != 0
    groups: list[list[int]] = []

    def are_alike(first: int, other: int) -> bool:
        rows = known[first] & off_cutoff[first] & off_cutoff[other]
        ours, theirs = split.holds[first, rows], split.holds[other, rows]
        if (known[first] != known[other]).any() or ours.all() or not ours.any():
            return False
        return bool((ours == theirs).all() or (ours != theirs).all())

    for position in range(len(conditions)):
        if group := next((one for one in groups if are_alike(one[0], position)), None):
            group.append(position)
        else:
            groups.append([position])
    return [Margin(conditions[group[0]], tuple(group)) for group in groups]


def _with_atoms(
    margin: Margin, split: Split, rows: pl.DataFrame, moving: Mapping[str, Marginal]
) -> Margin:
    """Find the heaps. With one input, they are its own and those made by clipping or filling it."""
    inputs = [name for name in margin.condition.inputs if name in moving]
    values = margin.values(split)
    known = np.isfinite(values)
    atoms = Marginal.of(pl.Series(values[known]), None).atoms
    if len(inputs) != 1:
        return replace(margin, atoms=atoms)
    running = floats(rows[inputs[0]])
    made = [atom for atom in atoms if len(np.unique(running[values == atom])) > 1]
    filled = np.unique(values[known & np.isnan(running)])
    own = tuple(moving[inputs[0]].stored_atoms)
    return replace(margin, atoms=(*made, *filled), running=inputs[0], running_atoms=own)


def _require_slopes(margin: Margin, split: Split, pivotal: Flags, rows: pl.DataFrame) -> None:
    """Refuse a margin such as max(x, 0), which does not show how near the rows on one side are."""
    holds, inputs = split.holds[margin.members[0]], margin.condition.inputs
    for side in (pivotal & holds, pivotal & ~holds):
        values = margin.values(split)[side]
        if len(values) < LEAST_ROWS or np.ptp(values):
            continue
        names = inputs if margin.running is None else [margin.running]
        if any(rows[name].filter(side).n_unique() > FEW for name in names):
            raise NoMargins(f"{margin.condition.label!r} is flat on one side of its cutoff")


def _limits(
    margin: Margin, split: Split, pivotal: Mapping[Margin, Flags]
) -> tuple[tuple[int, bool], ...]:
    """Find the other cutoffs that lie along this margin, and that matter to its pivotal rows."""
    rows, limits = pivotal[margin], []
    values, ours = margin.values(split)[rows], split.holds[margin.members[0], rows]
    for other, matters in pivotal.items():
        holds = split.holds[other.members[0], rows]
        # A comparison that contains this one turns with it, and so has no cutoff of its own here.
        turns_with_it = (holds == ours).all() or (holds != ours).all()
        if turns_with_it or holds.all() or not (holds.any() and matters[rows].any()):
            continue
        yes, no = values[holds], values[~holds]
        if yes.min() > no.max() or yes.max() < no.min():
            limits.append((other.members[0], bool(holds[np.abs(values).argmin()])))
    return tuple(limits)


def _facts(
    margin: Margin, split: Split, pivotal: Flags, sample: RowSample, simulator: Simulator
) -> CutoffFacts | None:
    """Choose the margin's widest window. Return None if the table can have too few pivotal rows."""
    values, holds = margin.values(split)[pivotal], split.holds[margin.members[0], pivotal]
    fewer = min(np.count_nonzero(holds), np.count_nonzero(~holds))
    if not len(values) or (sample.rows_per_sampled == 1 and fewer < LEAST_ROWS):
        return None
    scores = {
        DISTANCE: np.abs(values),
        JUMP: np.where(holds, 1.0, -1.0),
        REACH: np.full(len(values), np.inf),
        CUTOFF: np.zeros(len(values)),
        AT_ATOM: margin.at_atom(split, sample.inputs)[pivotal].astype(np.float64),
    }
    options, clusters = simulator.options, sample.clusters
    sharing = None
    if clusters.width:
        sharing = Sharing.find(
            pl.DataFrame([values]), clusters.filter(pivotal), sample.rows_per_sampled
        )
    facts = CutoffFacts.of(
        scores,
        running=margin.running or margin.condition.label,
        dtype=pl.Float64(),
        scale=float(values.std()) or 1.0,
        deltas=options.deltas,
        rows_per_sampled=sample.rows_per_sampled,
        sharing=sharing,
        adapts=True,
    )
    subject, place = (f"the {part} of {margin.condition.label!r}" for part in ("margin", "cutoff"))
    return facts and replace(facts, subject=subject, place=place, view=margin.view)


def _is_kink(values: Floats, jumps: Floats) -> bool:
    """Say whether the answer, though it depends on the condition, is continuous at its cutoff."""
    if not len(values):
        return False
    sizes = np.abs(jumps)
    beside = np.median(sizes[np.abs(values) <= np.quantile(np.abs(values), 0.1)])
    return bool(beside < max(KINK * np.median(sizes), LEAST_JUMP))


def _require_one_direction(margin: Margin, holds: Flags, jumps: Floats) -> None:
    """Refuse a jump that varies smoothly through zero, since its sign tells a row's side."""
    signs = np.sign(jumps) * np.where(holds, 1, -1)
    if len(np.unique(np.abs(jumps))) > FEW and len(np.unique(signs)) > 1 and (jumps < 0).any():
        raise NoMargins(f"the jump at {margin.condition.label!r} changes its sign near the cutoff")


def _ties(
    margin: Margin, values: Floats, inside: Floats, sample: RowSample, facts: CutoffFacts
) -> float:
    """Count the rows that share a typical row's value, where such ties need an allowance.

    Args:
        values: The margins of all the pivotal rows.
        inside: The margins of those in the widest window.
    """
    label, distinct = margin.condition.label, np.unique(values)
    steps = min(np.count_nonzero(distinct <= 0), np.count_nonzero(distinct >= 0))
    is_one_input = margin.running is not None and not margin.condition.is_predicted
    is_in_steps = bool(even_step(distinct)) and steps >= LEAST_STEPS
    counts_votes = is_in_steps and margin.condition.is_predicted
    if len(distinct) <= FEW < len(values) / 2 and not (is_one_input or counts_votes):
        raise NoMargins(f"{label!r} takes only {len(distinct)} values")
    if is_one_input or facts.sharing is not None or not len(inside):
        return 1.0
    counts = np.unique(inside, return_counts=True)[1]
    others = float(counts @ (counts - 1) / len(inside)) * sample.rows_per_sampled
    if 1 + others <= MOST_TIED or is_in_steps:
        return 1.0
    if len(inside) * sample.rows_per_sampled / (1 + others) < LEAST_TIED_VALUES:
        raise NoMargins(f"{label!r} takes only {len(counts):,} values near its cutoff")
    return 1 + others
