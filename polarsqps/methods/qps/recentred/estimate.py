"""One outcome's estimate: the boundary's, the trial's, and the two pooled."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from polarsqps._utils.arrays import Floats
from polarsqps._utils.errors import EstimationError
from polarsqps.methods.qps import input_text
from polarsqps.methods.qps.recentred.answer_sets import ArmPair
from polarsqps.methods.qps.recentred.boundary import Boundary, Choice, Rung
from polarsqps.methods.qps.recentred.instrument import Instrument, Window, randomised
from polarsqps.methods.qps.recentred.regression import LEAST_ROWS, InstrumentFit, fit_instrument
from polarsqps.methods.qps.recentred.setup import Setup
from polarsqps.methods.qps.recentred.study import Study
from polarsqps.sources.overlap import ScoreCounts
from polarsqps.sources.passes import Passes
from polarsqps.sources.request import KeptRows, ScoredRows
from polarsqps.sources.scorers import OWN_ANSWER
from polarsqps.stats.covariance.wald import wald_test

# With no more kept rows than this, they and their controls are held in memory between passes.
MOST_HELD = 250_000
# The same, for a table that is itself in memory.
MOST_HELD_BESIDE_TABLE = 2_000_000
LEAST_P_VALUE = 0.01


@dataclass(frozen=True)
class RecentredEstimate:
    """`parts` has the fit of "trial" and of "boundary", where the algorithm has each."""

    headline: InstrumentFit
    parts: Mapping[str, InstrumentFit]
    ladder: Sequence[Rung] = ()
    warnings: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class Experiment:
    """The rows of a scored table that an algorithm's trial or boundary can speak for."""

    near: Passes[ScoredRows]
    counts: ScoreCounts  # of the whole table
    boundary: Boundary | None
    trial_rows: int
    delta: float | None  # as it was given

    def manipulation(self, cluster: Sequence[str]) -> float | None:
        """The statistic of the boundary's test for sorting, if it can be run."""
        try:
            return None if self.boundary is None else self.boundary.manipulation(cluster)
        except EstimationError:  # the rows lie in one cluster, which the fit itself reports
            return None

    def estimate(self, study: Study) -> RecentredEstimate:
        """If one of two parts has too few rows, the other stands alone, with a warning."""
        choice, trial, problems = None, None, {}
        if self.boundary is not None:
            try:
                choice = self.boundary.choose(study)
            except EstimationError as error:
                problems["boundary"] = error
        if self.trial_rows:
            try:
                trial = fit_instrument(study, Instrument(None, self.trial_rows))
            except EstimationError as error:
                problems["trial"] = error
        warnings = [f"The estimate leaves out the {part}. {why}" for part, why in problems.items()]
        if choice is None:
            if trial is None:
                raise next(
                    iter(problems.values()), EstimationError("Too few rows lie near a boundary.")
                )
            return RecentredEstimate(trial, {"trial": trial}, warnings=warnings)
        warnings += choice.warnings
        if trial is None:
            return RecentredEstimate(choice.fit, {"boundary": choice.fit}, choice.ladder, warnings)
        return RecentredEstimate(
            headline=self._pooled(study, choice, trial),
            parts={"trial": trial, "boundary": choice.fit},
            ladder=choice.ladder,
            warnings=warnings + _disagreement_warnings(trial, choice.fit),
        )

    def _pooled(self, study: Study, choice: Choice, trial: InstrumentFit) -> InstrumentFit:
        """Weigh each part by its precision, as it would be if every row's error had one variance.

        That makes λ the slope of A on γ_b, as the trial's slope of z on z - A is 1.
        """
        window = choice.fit.instrument.window
        assert window is not None
        (gg, ga, g), (ww, wa, w) = self.near.total(partial(_pooling_sums, window))
        slope = (ga - g * wa / w) / gg
        if slope <= 0:
            return trial
        pooled = Instrument(
            window, self.trial_rows, gamma_factor=slope, weight_factor=slope * math.sqrt(gg / ww)
        )
        return fit_instrument(study, pooled)


def experiments(
    kept: KeptRows, setup: Setup, *, in_memory: bool, local: bool, pair: ArmPair | None = None
) -> list[Experiment]:
    """One for each delta that was given, or one for none.

    Args:
        in_memory: Whether the whole table is in memory.
        local: Whether its rows pass through this process.
        pair: The two arms whose rows and scores these are, if the model has arms.
    """
    counts = kept.totals.counts[setup.rule]
    _require_a_change(counts, setup)
    near = Passes.over(kept, setup.rule)
    if local and counts.kept <= (MOST_HELD_BESIDE_TABLE if in_memory else MOST_HELD):
        near = near.joined() if counts.kept <= MOST_HELD else near.held()
    trial_rows = near.total(lambda part: int(np.count_nonzero(randomised(part.scores))))
    deltas: Sequence[float | None] = setup.scorer.simulator.options.deltas or [None]
    boundaries = setup.scorer.boundaries(near, pair)
    if pair is not None and not near.total(partial(_rows_at_boundary, setup.scorer.nearness_sets)):
        boundaries = [None] * len(deltas)  # these two arms meet only in a trial
    return [
        Experiment(near, counts, boundary, trial_rows, delta)
        for boundary, delta in zip(boundaries, deltas, strict=True)
    ]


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


def _pooling_sums(window: Window, part: ScoredRows) -> Floats:
    """(2, 3): Σ v², Σ v A and Σ v, for v as γ_b and then as its weights."""
    answers = part.scores[OWN_ANSWER]
    both = window.gamma(part.scores), window.weights(part.scores)
    return np.array([[one @ one, one @ answers, one.sum()] for one in both])


def _disagreement_warnings(trial: InstrumentFit, boundary: InstrumentFit) -> list[str]:
    """The two instruments are uncorrelated, so the variances of their estimates add."""
    terms = [t for t in trial.outline.endogenous.names if t in boundary.outline.endogenous.names]
    values, covariances = [], []
    for fit in (trial, boundary):
        at = [fit.estimates.terms.index(term) for term in terms]
        values.append(fit.estimates.values[at])
        covariances.append(fit.estimates.covariance[np.ix_(at, at)])
    test = wald_test(values[0] - values[1], covariances[0] + covariances[1])
    if not test.p_value < LEAST_P_VALUE:
        return []
    return [
        f"The trial and the boundary disagree on the effect on {trial.outline.outcome.names[0]!r} "
        f"(p = {test.p_value:.1g}). They describe different people, so the effect may vary. The "
        "headline is an average of the two; report parts() as well."
    ]
