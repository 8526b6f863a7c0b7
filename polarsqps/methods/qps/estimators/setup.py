"""Before any row is scored: which inputs move, which values are atoms, and how to score."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace

import polars as pl

from polarsqps._utils import checks
from polarsqps._utils.errors import ArgumentError, ModelError, warn, without_warnings
from polarsqps.formula.parse import Specification
from polarsqps.methods.qps.estimators.balls.jumps import has_slopes, typical_jump
from polarsqps.methods.qps.estimators.balls.ladder import LadderScorer, starting_radius
from polarsqps.methods.qps.estimators.cutoffs.search import CutoffScorer
from polarsqps.methods.qps.estimators.margins.scorer import MarginScorer
from polarsqps.methods.qps.estimators.recentred.boundary import AnswerScorer, Setup
from polarsqps.methods.qps.groups import Groups
from polarsqps.methods.qps.inputs.controls import MOST_LEVELS, InputControls, NumericInput
from polarsqps.methods.qps.inputs.group_inputs import controls_by_group
from polarsqps.methods.qps.inputs.marginals import Marginal
from polarsqps.methods.qps.inputs.probes import (
    MOST_PAIRED,
    PROBED_ROWS,
    cutoff_columns,
    has_jumps,
    read_by_a_rule,
)
from polarsqps.methods.qps.inputs.sample import RowSample, exact_maps, random_sample
from polarsqps.methods.qps.inputs.sharing import Sharing, rows_per_point
from polarsqps.methods.qps.settings import Settings
from polarsqps.models.conditions.base import NoMargins
from polarsqps.models.plan import Plan
from polarsqps.simulation.draws.quantiles import QuantileMap
from polarsqps.simulation.inputs.column_stats import FEW
from polarsqps.simulation.inputs.input_stats import InputStats
from polarsqps.simulation.inputs.layout import held_inputs, lay_out, spare_dates
from polarsqps.simulation.simulator import Simulator
from polarsqps.sources.table import Table

# Among other moving inputs, one can move only if a ball's radius spans so many of its values.
LEAST_STEPS = 3
# A ball of normal scores that is wider than this would hold every row.
MOST_RADIUS = 30.0


def set_up(table: Table, spec: Specification, plan: Plan, settings: Settings) -> Setup:
    """Choose between margins, cutoffs along one input, and balls. No outcome is read."""
    stats, options = table.input_stats(plan), plan.options
    checks.require_rows(stats.rows)
    sample = random_sample(table, plan, stats.rows, settings.cluster, settings.groups)
    inputs = _Inputs.of(plan, stats, sample.inputs)
    if settings.estimator == "margins":
        try:
            return _by_margins(plan, stats, sample, inputs, spec, settings)
        except NoMargins as why:
            raise ModelError(
                f'estimator="margins" cannot be used, because {why}. Leave it out, or give the '
                "algorithm's score and cutoff in a pq.Policy."
            ) from None
    given = {"delta": options.deltas, "draws": options.draws_given, "seed": options.seed_given}
    asked = [name for name, is_given in given.items() if is_given]
    if settings.estimator or asked:
        reason = "it was asked for" if settings.estimator else f"{asked[0]} was given"
        return _by_answers(
            table, plan, stats, sample, inputs, reason, settings.groups, adapts=False
        )
    reason = f"{'only one' if inputs.free else 'no'} input moves"
    if len(inputs.free) > (0 if settings.prefers_margins else 1):
        try:
            return _by_margins(plan, stats, sample, inputs, spec, settings)
        except NoMargins as why:
            reason = str(why)
    return _by_answers(table, plan, stats, sample, inputs, reason, settings.groups, adapts=True)


@dataclass(frozen=True)
class _Inputs:
    """The numeric inputs, and why some of them are held fixed all the same."""

    marginals: Mapping[str, Marginal]
    held: Mapping[str, str]

    @classmethod
    def of(cls, plan: Plan, stats: InputStats, sample: pl.DataFrame) -> _Inputs:
        options = plan.options
        moving = lay_out(stats.columns, replace(options, scale={}), plan.model.categorical).scales
        marginals = {name: Marginal.of(sample[name], options.atoms.get(name)) for name in moving}
        held = _too_few_values(marginals, plan)
        if len(held) == len(marginals):
            dates = _dates_to_move(plan, stats, sample, held)
            marginals |= {
                name: Marginal.of(sample[name], options.atoms.get(name)) for name in dates
            }
            held = _too_few_values(marginals, plan)
        free = cls(marginals, held).free
        suspects = {name: free[name] for name in read_by_a_rule(plan, free)}
        if 2 <= len(suspects) <= MOST_PAIRED:
            with without_warnings():  # they are given when the model is made ready for the fit
                cutoffs = cutoff_columns(_ready(plan, stats, free, held), sample, suspects)
            held |= {
                name: f"the cutoff for {other}"
                for name, other in cutoffs.items()
                if name not in options.continuous
            }
        return cls(marginals, held)

    @property
    def free(self) -> dict[str, Marginal]:
        return {name: one for name, one in self.marginals.items() if name not in self.held}


def _by_margins(
    plan: Plan,
    stats: InputStats,
    sample: RowSample,
    inputs: _Inputs,
    spec: Specification,
    settings: Settings,
) -> Setup:
    free, options = inputs.free, plan.options
    atoms = {name: marginal.atoms for name, marginal in free.items() if marginal.atoms}
    with_atoms = replace(plan, options=replace(options, atoms={**options.atoms, **atoms}))
    scorer = MarginScorer(with_atoms, stats, sample, free, by_group=settings.groups is not None)
    scorer.require_free_slopes(_interacted(spec))
    tied = scorer.survey.tied
    # A second way of clustering would take the bootstrap away, so it must be asked for.
    if tied is not None and len(settings.cluster) >= (2 if settings.estimator else 1):
        raise NoMargins(f"many rows tie on {tied.condition.label!r}, and the errors are clustered")
    if options.scale:
        warn("scale has no effect here, since each margin has a scale of its own. Drop it.")
    fixed = {**held_inputs(stats.columns, options, plan.model.categorical), **inputs.held}
    controls, by_group = _controls(sample.inputs, plan, inputs.marginals, {}), []
    if settings.groups is not None:
        by_group = controls_by_group(controls, free, sample, settings.groups)
    return Setup(
        scorer=scorer,
        controls=controls,
        group_controls=by_group,
        fixed={name: why for name, why in fixed.items() if name not in free},
        warnings=tuple(scorer.survey.warnings),
        reason="it was asked for" if settings.estimator else "each cutoff has a fine enough margin",
        estimator="margins",
        tied_set=None if tied is None else tied.value_set,
    )


def _interacted(spec: Specification) -> list[str]:
    """Name the columns that may multiply the recommendation."""
    terms = spec.instruments or [term for term in spec.exogenous if term.degree > 1]
    return list(spec.vocabulary.columns(terms))


def _by_answers(
    table: Table,
    plan: Plan,
    stats: InputStats,
    rows: RowSample,
    inputs: _Inputs,
    reason: str,
    groups: Groups | None,
    *,
    adapts: bool,
) -> Setup:
    """Find the boundary from the model's answers alone, along one input or in balls.

    Args:
        adapts: Whether a window may be changed to suit skewed, shared or dependent inputs.
    """
    options, sample, sharing = plan.options, rows.inputs, None
    if adapts and inputs.free:
        values = pl.DataFrame([sample[name] for name in inputs.free])
        sharing = Sharing.find(values, rows.clusters, rows.rows_per_sampled)
    coarse = _too_coarse(inputs.free, plan, int(stats.rows / rows_per_point(sharing)))
    too_few = {name: "too few values" for name in coarse if name not in options.continuous}
    inputs = replace(inputs, held={**inputs.held, **too_few})
    free, held = inputs.free, inputs.held
    simulator = _ready(plan, stats, free, held)
    plan, fixed = replace(plan, options=simulator.options), {**simulator.layout.fixed, **held}

    is_dose, jump = options.response.kind == "amount", 0.0
    if len(free) > 1 and is_dose:
        jump = typical_jump(simulator, sample)
    drawn = len(free) > 1 and (jump > 0 if is_dose else _has_boundary(simulator, sample))
    needs_counts = drawn and sample.height < stats.rows
    maps = exact_maps(table, [free])[0] if needs_counts else {}
    controls, by_group = _controls(sample, plan, inputs.marginals, maps), []
    if groups is not None and options.deltas:  # a given radius means the same in every group
        by_group = [controls] * len(groups)
    elif groups is not None:
        by_group = controls_by_group(controls, free, rows, groups, table if needs_counts else None)
    scorer = AnswerScorer(plan, stats, simulator)
    if drawn:
        _require_radii(plan)
        scorer = LadderScorer(
            plan,
            stats,
            simulator,
            sample=sample,
            controls=controls,
            least_radius=LEAST_STEPS * max(one.step for one in free.values()),
            sloped_jump=jump if is_dose and has_slopes(simulator, sample) else None,
            sharing=sharing,
            adapts=adapts,
            groups=groups,
            group_controls=by_group,
        )
    elif len(free) == 1:
        (marginal,) = free.values()
        along = CutoffScorer(
            plan,
            stats,
            simulator,
            sample=sample,
            marginal=marginal,
            sharing=sharing,
            adapts=adapts,
            by_group=groups is not None,
        )
        scorer = scorer if along.facts is None else along
    if is_dose and not scorer.nearness_sets:
        raise _no_jump_error(fixed)
    if options.scale and not (isinstance(scorer, CutoffScorer) and options.deltas):
        warn("scale has no effect here, since the recentred estimator works on ranks. Drop it.")
    warnings = tuple(_coarse_warning(name, name in held) for name in coarse)
    return Setup(scorer, controls, fixed, warnings, reason, group_controls=by_group)


def _dates_to_move(
    plan: Plan, stats: InputStats, sample: pl.DataFrame, held: Mapping[str, str]
) -> list[str]:
    """The dates that move because no other input can.

    None does if the model randomises. That is a trial already, and its odds may change from one
    day to the next for reasons that make no boundary.
    """
    dates = spare_dates(stats.columns, plan.options, plan.model.categorical)
    if not dates or plan.options.logged:
        return []
    if plan.options.response.kind == "amount":
        return dates
    answers = _ready(plan, stats, {}, held).own_answers(sample)
    return [] if ((answers > 0) & (answers < 1)).any() else dates


def _no_jump_error(fixed: Mapping[str, str]) -> ModelError:
    still = "".join(f" {name!r} is held fixed ({why})." for name, why in list(fixed.items())[:12])
    return ModelError(
        "The amount has no jump in any input that moves. Its slopes cannot be told from the "
        f"inputs' own effect on the outcome, so there is nothing to estimate.{still} Check that "
        "the rule's cutoffs are in the units of the columns."
    )


def _ready(
    plan: Plan, stats: InputStats, free: Mapping[str, Marginal], held: Mapping[str, str]
) -> Simulator:
    options = plan.options
    atoms = {name: marginal.atoms for name, marginal in free.items() if marginal.atoms}
    dates = [name for name in free if plan.schema[name].is_temporal()]
    options = replace(
        options,
        continuous=tuple(n for n in dict.fromkeys([*options.continuous, *dates]) if n not in held),
        discrete=(*options.discrete, *held),
        atoms={**options.atoms, **atoms},
        scale={name: scale for name, scale in options.scale.items() if name in free},
    )
    return replace(plan, options=options).ready(stats)


def _too_few_values(marginals: Mapping[str, Marginal], plan: Plan) -> dict[str, str]:
    """The inputs with so few values, whole numbers or not, that they are labels."""
    counts = {name: len(marginal.values) for name, marginal in marginals.items()}
    return {
        name: f"{count} values"
        for name, count in counts.items()
        if count < 2 or (count <= FEW and name not in plan.options.continuous)
    }


def _too_coarse(free: Mapping[str, Marginal], plan: Plan, rows: int) -> list[str]:
    """The inputs whose steps are too long for a ball. The finest is spared, if it is left alone."""
    if len(free) < 2:
        return []
    radius = min(plan.options.deltas, default=starting_radius(rows, len(free)))
    steps = {name: marginal.step for name, marginal in free.items()}
    coarse = [name for name, step in steps.items() if LEAST_STEPS * step > radius]
    if len(coarse) == len(free) and not set(coarse) & set(plan.options.continuous):
        coarse.remove(min(steps, key=steps.__getitem__))
    return coarse


def _coarse_warning(name: str, held: bool) -> str:
    cause = f"Input {name!r} has too few values to tell a jump from a slope in so narrow a window"
    if held:
        return (
            f"{cause}, so it is held fixed and the estimate leaves out any cutoff in it. To study "
            "such a cutoff, name the other inputs in discrete=[...]."
        )
    return f"{cause}, so the estimate may be biased. Leave it out of continuous=[...]."


def _has_boundary(simulator: Simulator, sample: pl.DataFrame) -> bool:
    """A model that only ever says yes or no is taken to have one. Any other is probed."""
    answers = simulator.own_answers(sample.head(PROBED_ROWS))
    return not ((answers > 0) & (answers < 1)).any() or has_jumps(simulator, sample)


def _require_radii(plan: Plan) -> None:
    if (widest := max(plan.options.deltas, default=0)) > MOST_RADIUS:
        raise ArgumentError(
            f"delta={widest:g} is far too wide. For the recentred estimator it is a radius among "
            "the inputs' normal scores, such as 0.4."
        )


def _controls(
    sample: pl.DataFrame,
    plan: Plan,
    marginals: Mapping[str, Marginal],
    maps: Mapping[str, QuantileMap],
) -> InputControls:
    """Every numeric input with many values gives smooth controls, whether it moves or not."""
    inputs = pl.DataFrame([sample[name] for name in plan.model.inputs])
    numeric = {}
    for column in inputs:
        name = column.name
        if name in marginals or (
            checks.holds_numbers(column.dtype) and name not in plan.model.categorical
        ):
            marginal = marginals.get(name) or Marginal.of(column, plan.options.atoms.get(name))
            moves = name not in plan.options.discrete and name in marginals
            if moves or len(marginal.values) > MOST_LEVELS:
                numeric[name] = NumericInput.of(marginal, maps.get(name))
    return InputControls.of(inputs, numeric)
