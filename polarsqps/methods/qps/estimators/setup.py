"""Before any row is scored: which inputs move, which values are atoms, and how to score."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import polars as pl

from polarsqps._utils import checks
from polarsqps._utils.errors import ArgumentError, ModelError, warn
from polarsqps.methods.qps.estimators.balls.jumps import has_slopes, typical_jump
from polarsqps.methods.qps.estimators.balls.ladder import LadderScorer, starting_radius
from polarsqps.methods.qps.estimators.cutoffs.search import CutoffScorer
from polarsqps.methods.qps.estimators.recentred.boundary import AnswerScorer, Setup
from polarsqps.methods.qps.inputs.controls import MOST_LEVELS, InputControls, NumericInput
from polarsqps.methods.qps.inputs.marginals import Marginal
from polarsqps.methods.qps.inputs.probes import (
    PROBED_ROWS,
    cutoff_columns,
    has_jumps,
    read_by_a_rule,
)
from polarsqps.methods.qps.inputs.sample import exact_maps, random_sample
from polarsqps.models.plan import Plan
from polarsqps.simulation.draws.quantiles import QuantileMap
from polarsqps.simulation.inputs.column_stats import FEW
from polarsqps.simulation.inputs.input_stats import InputStats
from polarsqps.simulation.inputs.layout import lay_out, spare_dates
from polarsqps.simulation.simulator import Simulator
from polarsqps.sources.table import Table

# Among other moving inputs, one can move only if a ball's radius spans so many of its values.
LEAST_STEPS = 3
# A ball of normal scores that is wider than this would hold every row.
MOST_RADIUS = 30.0


def set_up(table: Table, plan: Plan) -> Setup:
    stats = table.input_stats(plan)
    checks.require_rows(stats.rows)
    sample = random_sample(table, plan, stats.rows)
    options = plan.options
    moving = lay_out(stats.columns, replace(options, scale={}), plan.model.categorical).scales
    marginals = {name: Marginal.of(sample[name], options.atoms.get(name)) for name in moving}
    held = _too_few_values(marginals, plan)
    if len(held) == len(marginals):
        dates = _dates_to_move(plan, stats, sample, held)
        marginals |= {name: Marginal.of(sample[name], options.atoms.get(name)) for name in dates}
        held = _too_few_values(marginals, plan)
    # The model is tried out before coarse inputs are held, since a cutoff may be one of them.
    free = {name: one for name, one in marginals.items() if name not in held}
    simulator = _ready(plan, stats, free, held)
    cutoffs = cutoff_columns(simulator, sample, {n: free[n] for n in read_by_a_rule(plan, free)})
    cutoffs = {name: other for name, other in cutoffs.items() if name not in options.continuous}
    held |= {name: f"the cutoff for {other}" for name, other in cutoffs.items()}
    free = {name: one for name, one in free.items() if name not in held}
    coarse = _too_coarse(free, plan, stats.rows)
    held |= {name: "too few values" for name in coarse if name not in options.continuous}
    free = {name: one for name, one in free.items() if name not in held}
    if free.keys() != simulator.layout.scales.keys():
        simulator = _ready(plan, stats, free, held)
    plan = replace(plan, options=simulator.options)

    is_dose, jump = options.response.kind == "amount", 0.0
    if len(free) > 1 and is_dose:
        jump = typical_jump(simulator, sample)
    drawn = len(free) > 1 and (jump > 0 if is_dose else _has_boundary(simulator, sample))
    maps = exact_maps(table, free) if drawn and sample.height < stats.rows else {}
    controls = _controls(sample, plan, marginals, maps)
    if drawn:
        _require_radii(plan)
        scorer: AnswerScorer = LadderScorer(
            plan,
            stats,
            simulator,
            sample=sample,
            inputs={name: controls.numeric[name] for name in free},
            least_radius=LEAST_STEPS * max(one.step for one in free.values()),
            sloped_jump=jump if is_dose and has_slopes(simulator, sample) else None,
        )
    else:
        scorer = _scorer_without_draws(plan, stats, simulator, sample, free)
    if is_dose and not scorer.nearness_sets:
        raise _no_jump_error({**simulator.layout.fixed, **held})
    if options.scale and not (isinstance(scorer, CutoffScorer) and options.deltas):
        warn("scale has no effect here, since the recentred estimator works on ranks. Drop it.")
    return Setup(
        scorer=scorer,
        controls=controls,
        fixed={**simulator.layout.fixed, **held},
        warnings=tuple(_coarse_warning(name, name in held) for name in coarse),
    )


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


def _scorer_without_draws(
    plan: Plan,
    stats: InputStats,
    simulator: Simulator,
    sample: pl.DataFrame,
    free: Mapping[str, Marginal],
) -> AnswerScorer:
    if len(free) == 1:
        (marginal,) = free.values()
        scorer = CutoffScorer(plan, stats, simulator, sample=sample, marginal=marginal)
        if scorer.facts is not None:
            return scorer
    return AnswerScorer(plan, stats, simulator)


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
