"""The recentred estimator, with a sample for each delta that was given, or one for none."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import polars as pl

from polarsqps._utils.errors import EstimationError, FormulaError
from polarsqps.formula.parse import Specification
from polarsqps.methods.qps.arm_pair import ArmPair
from polarsqps.methods.qps.checks.replay import ReplayMonitor
from polarsqps.methods.qps.estimators.recentred.answer_sets import AMOUNT
from polarsqps.methods.qps.estimators.recentred.boundary import AnswerScorer, Boundary, Setup
from polarsqps.methods.qps.estimators.recentred.experiment import Experiment
from polarsqps.methods.qps.estimators.recentred.group_sample import GroupSample
from polarsqps.methods.qps.estimators.recentred.partialling import LEAST_ROWS
from polarsqps.methods.qps.estimators.recentred.window import randomised
from polarsqps.methods.qps.inputs import input_text
from polarsqps.methods.qps.protocol import Estimator, Sample, ScoredTable
from polarsqps.methods.qps.recommendation import candidates
from polarsqps.simulation.simulator import Simulator
from polarsqps.sources.overlap import ScoreCounts
from polarsqps.sources.passes import Passes
from polarsqps.sources.request import Monitor, ScoredRows
from polarsqps.sources.scorers import OWN_ANSWER, ScoreSets, with_arm_sets
from polarsqps.sources.table import Table

# With no more kept rows than this, they and their controls are held in memory between passes.
MOST_HELD = 250_000
# The limit for a table that is itself in memory.
MOST_HELD_BESIDE_TABLE = 2_000_000
# The column that is added to cluster by, as the summary names it.
TIED = "the value of the model's score"


class Recentred(Estimator):
    """Instruments with the recommendation less its mean nearby, in windows of its own choice."""

    def __init__(self, table: Table, setup: Setup) -> None:
        self.table, self._setup, scorer = table, setup, setup.scorer
        self.reason = setup.reason
        self.name, response = setup.estimator, self.simulator.options.response
        self.columns = [
            *setup.controls.columns,
            *self.simulator.layout.means,
            *scorer.checked_inputs,
        ]
        self.reach_sets, self.reaches_across = (
            (OWN_ANSWER, *scorer.nearness_sets),
            scorer.reaches_across,
        )
        amount = [AMOUNT] if response.kind == "amount" else []
        sets = [*with_arm_sets(self.reach_sets, response), *scorer.score_sets, *amount]
        self.score_sets, self.rules = tuple(dict.fromkeys(sets)), (setup.rule,)

    @property
    def scorer(self) -> AnswerScorer:
        return self._setup.scorer

    @property
    def simulator(self) -> Simulator:
        return self.scorer.simulator

    @property
    def warnings(self) -> Sequence[str]:
        return self._setup.warnings

    def monitor(self, spec: Specification) -> Monitor:
        return ReplayMonitor(candidates(spec, self.table.schema, in_any_term=True))

    def prepared(self, scored: ScoredTable) -> ScoredTable:
        """Make each control that reads the recommendation a treatment that instruments itself."""
        _require_a_change(scored.kept.totals.counts[self._setup.rule], self._setup)
        if (z := scored.replay.recommendation) is None:
            raise FormulaError(
                "The recentred estimator needs the model's recommendation as a column with two "
                'values: z in "y ~ z | qps(model)" or in "y ~ [d ~ z] | qps(model)". The formula '
                "has no such column there. Compute or recode it."
            )
        spec = scored.spec
        moved = tuple(term for term in spec.exogenous if z.name in spec.vocabulary.columns([term]))
        spec = replace(
            spec,
            exogenous=tuple(term for term in spec.exogenous if term not in moved),
            endogenous=(*spec.endogenous, *moved),
            instruments=(*spec.instruments, *moved),
        )
        return replace(scored, spec=spec)

    def _with_ties(self, scored: ScoredTable) -> ScoredTable:
        """Cluster by the value of a margin on which many rows tie."""
        if (name := self._setup.tied_set) is None:
            return scored
        settings = replace(
            scored.settings, cov="clustered", cluster=(*scored.settings.cluster, TIED)
        )
        return replace(
            scored, settings=settings, kept=scored.kept.then(partial(_with_column, name))
        )

    def pair_scores(self) -> Callable[[ArmPair, ScoreSets], ScoreSets]:
        return self.scorer.pair_scores()

    def samples(self, scored: ScoredTable, pair: ArmPair | None = None) -> list[Sample]:
        setup, options = self._setup, self.simulator.options
        scored, counts = self._with_ties(scored), scored.kept.totals.counts[setup.rule]
        if scored.group is None:
            _require_a_change(counts, setup)
        else:
            setup = replace(setup, controls=setup.group_controls[scored.group])
        near = Passes.over(scored.kept, setup.rule)
        if counts.kept <= MOST_HELD:
            near = near.joined()
        elif self.table.in_memory and counts.kept <= MOST_HELD_BESIDE_TABLE:
            near = near.held()
        trial_rows = near.total(lambda part: int(np.count_nonzero(randomised(part.scores))))
        deltas: Sequence[float | None] = options.deltas or [None]
        boundaries = self._boundaries(scored, near, pair) or [None] * len(deltas)
        # Where other arms are randomised too, a pair's own rows may thin out across a cutoff.
        thins_out = len(options.response.arms) > 2 and trial_rows and not self.reaches_across
        return [
            Experiment(scored, setup, near, boundary, trial_rows, delta, not thins_out)
            for boundary, delta in zip(boundaries, deltas, strict=True)
        ]

    def _boundaries(
        self, scored: ScoredTable, near: Passes[ScoredRows], pair: ArmPair | None
    ) -> Sequence[Boundary | None]:
        """Make the boundaries, or none for a pair of arms or a group that has no row at one."""
        is_part = pair is not None or scored.group is not None
        if is_part and not near.total(partial(_rows_at_boundary, self.scorer.nearness_sets)):
            return []
        if scored.group is None:
            return self.scorer.boundaries(near, pair)
        cluster = [name for name in scored.settings.cluster if name != TIED]
        return self.scorer.group_boundaries(near, GroupSample.of(scored.group, near, cluster))


def _with_column(name: str, part: ScoredRows) -> ScoredRows:
    """Add the column `TIED`. The rows that have no margin share one value of it."""
    labels = pl.Series(TIED, part.scores[name]).fill_nan(np.inf)
    return ScoredRows(part.columns.with_columns(labels), part.scores)


def _rows_at_boundary(names: Sequence[str], part: ScoredRows) -> int:
    return sum(int(np.count_nonzero(part.scores[name])) for name in names)


def _require_a_change(counts: ScoreCounts, setup: Setup) -> None:
    if counts.kept:
        return
    rows = f"of {counts.total:,} rows, it recommends {counts.ones:,} and refuses {counts.zeros:,}"
    if counts.unscored:
        rows += f", and has no answer for {counts.unscored:,}"
    if counts.total < 2 * LEAST_ROWS:
        raise EstimationError(f"Too few rows: {rows}, and each side needs {LEAST_ROWS}.")
    if not (counts.zeros and counts.ones):
        raise EstimationError(
            f"The model never changes its answer: {rows}. There is no experiment to learn from. "
            "Check that its cutoffs are in the units of the columns."
        )
    layout = setup.scorer.simulator.layout
    still = [f"{name!r} is held fixed ({why})" for name, why in setup.fixed.items()]
    still += [
        f"{name!r} has an atom at {input_text.listed(at, layout.stored[name])}"
        for name, at in layout.atoms.items()
        if at
    ]
    if not still:
        raise EstimationError(
            f"Too few rows lie near the boundary: {rows}, but none is close to a row on the other "
            "side. The design cannot compare them."
        )
    raise EstimationError(
        f"No row lies near a boundary that it could cross: {rows}. {'; '.join(still[:12])}. An "
        "input with so few values cannot tell a jump from a slope, and rows at an atom cannot be "
        "compared with those beside it. To move an input all the same, name it in "
        'continuous=[...], or give it no atom with atoms={"name": []}.'
    )
