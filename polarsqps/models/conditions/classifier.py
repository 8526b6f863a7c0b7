"""A classifier as one condition: that its score for the treated class passes a threshold.

The threshold is found from the classifier's own decisions, so one that was tuned needs no code.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import polars as pl
from scipy.special import expit

from polarsqps._utils.arrays import Flags, Floats, Indices
from polarsqps._utils.errors import ModelError
from polarsqps.models.conditions.base import Condition, NoMargins, Split, unused_name
from polarsqps.models.conditions.segments import Move, shifted
from polarsqps.models.fitted import FittedPrediction
from polarsqps.models.policy import Policy
from polarsqps.models.rules.polars.expression import SOLE_PREDICTION
from polarsqps.models.rules.polars.rule import PolarsRule
from polarsqps.simulation.draws.balls import Draws
from polarsqps.simulation.loop import as_answers
from polarsqps.simulation.protocol import Evaluator
from polarsqps.stats.local.smoothing import even_step

# The decision is asked for at so many rows nearest the usual threshold, and so many others.
CHECKED_ROWS = 256
# Probabilities stay as they are if this share is exactly 0 or 1, or if they count votes.
CERTAIN_SHARE, MOST_VOTES = 0.01, 5_000
# If as many more are within this of 0 or 1, the certainty is only rounding.
NEARLY_CERTAIN = 1e-5
LEAST_PROBABILITY = 1e-15


@dataclass(frozen=True)
class ClassifierCondition:
    """The threshold lies between `low`, a score that is refused, and `high`, one that passes."""

    unit: str  # of the score: "log odds", "probability" or "decision function"
    low: float = -np.inf
    high: float = np.inf
    items: Sequence[Condition] = ()
    follows_probability: bool = False  # whether the score is a function of one class's alone

    @classmethod
    def find(cls, rule: PolarsRule, points: Draws) -> tuple[ClassifierCondition, Split]:
        """Learn the score's unit and threshold from a sample of rows, and split those rows."""
        source = decision_of(rule)
        assert source is not None
        title = source.predictor.title
        why = f"the {title} gives no score"
        for outputs, unit in _outputs(source, points):
            scores = _scores(outputs, unit, source)
            low, high = _bracket(source, points, scores)
            if low < high:
                break
            why = f"the {title}'s decisions do not follow from its score"
        else:
            raise NoMargins(why)
        found = cls(unit, low, high)
        cutoff = found.threshold + (0.5 if unit == "probability" else 0)
        label, shown = f"{title}: {unit} > {cutoff:.4g}", unit if unit == "log odds" else ""
        condition = Condition(label, source.inputs, shown, is_predicted=True, cutoff=cutoff)
        is_binary = source.predictor.class_count == 2 and unit != "decision function"
        found = replace(found, items=[condition], follows_probability=is_binary)
        return found, found._split(rule, points, scores)

    @property
    def threshold(self) -> float:
        """Even odds, if the decisions allow that."""
        if self.low <= 0 <= self.high:
            return 0.0
        return float(np.mean([end for end in (self.low, self.high) if np.isfinite(end)]))

    def split(self, evaluator: Evaluator, points: Draws) -> Split:
        assert isinstance(evaluator, PolarsRule)
        source = decision_of(evaluator)
        assert source is not None
        is_raw = self.unit == "decision function"
        outputs = source.decision_values(points) if is_raw else source.probabilities(points)
        return self._split(evaluator, points, _scores(outputs, self.unit, source))

    def _split(self, rule: PolarsRule, points: Draws, scores: Floats) -> Split:
        source, holds = decision_of(rule), scores >= self.high
        assert source is not None
        if len(in_doubt := np.flatnonzero(~(holds | (scores <= self.low)))):
            holds[in_doubt] = _decisions(source, points, in_doubt)

        def answers(decisions: Flags) -> Floats:
            decided = pl.DataFrame({SOLE_PREDICTION: decisions})
            return as_answers(decided.select(rule.expr).to_series(), points)

        margins = scores - self.threshold
        return Split(answers(holds), margins[None], holds[None], lambda _: answers(~holds))

    def moved(self, model: Any, moves: Mapping[int, Move], schema: pl.Schema) -> Policy:
        if not self.follows_probability:
            raise ModelError(
                "The classifier does not decide by one probability, so its cutoff cannot be "
                'rewritten. Give its score yourself: pq.Policy(pl.col("score") > 0, '
                'scores={"score": pq.Function(model.decision_function, inputs)}).'
            )
        score, cutoff = unused_name("probability", schema), self.items[0].cutoff or 0.0

        def compared(shift: float) -> pl.Expr:
            least = float(expit(cutoff + shift)) if self.unit == "log odds" else cutoff + shift
            least = shifted(least, 0)
            return pl.col(score) >= least if self.high <= self.threshold else pl.col(score) > least

        return Policy(moves[0].shifts.expr(compared), {score: model})


def decision_of(rule: PolarsRule) -> FittedPrediction | None:
    """Return the classifier whose yes or no is the whole algorithm, if there is one."""
    source = rule.predictions.sources.get(SOLE_PREDICTION)
    if not isinstance(source, FittedPrediction) or source.output != "decision":
        return None
    return source if source.predictor.task == "classifier" else None


def _outputs(source: FittedPrediction, points: Draws) -> Iterator[tuple[Floats, str]]:
    """Ask for each class's probability and then for its decision function, each with its unit.

    An SVC may have both, and decides by the second. The second also comes first if the model is so
    sure of many rows that their probabilities round to 0 or 1.
    """
    rounded = None
    with suppress(ModelError):
        probabilities = np.asarray(source.probabilities(points), np.float64)
        treated = probabilities[:, source.predictor.treated_index(source.treat)]
        doubt = np.minimum(treated, 1 - treated)
        is_certain = np.mean(doubt == 0) > CERTAIN_SHARE
        if is_certain and np.mean((doubt > 0) & (doubt < NEARLY_CERTAIN)) > CERTAIN_SHARE:
            rounded = probabilities
        else:
            counts_votes = even_step(treated) > 1 / MOST_VOTES
            yield probabilities, "probability" if counts_votes or is_certain else "log odds"
    with suppress(ModelError):
        yield source.decision_values(points), "decision function"
    if rounded is not None:
        yield rounded, "log odds"


def _scores(outputs: Floats, unit: str, source: FittedPrediction) -> Floats:
    """Compare the treated class with the likeliest other. At zero the two are level."""
    outputs = np.asarray(outputs, np.float64)
    if unit == "log odds":
        outputs = np.log(outputs.clip(min=LEAST_PROBABILITY))
    treated = source.predictor.treated_index(source.treat)
    lead = outputs[:, treated] - np.delete(outputs, treated, axis=1).max(axis=1)
    return np.asarray(lead / 2 if unit == "probability" else lead)


def _bracket(source: FittedPrediction, points: Draws, scores: Floats) -> tuple[float, float]:
    """Find the greatest score that is refused, and the least that passes."""
    by_score = np.argsort(scores)[: np.count_nonzero(~np.isnan(scores))]
    nearest = np.argsort(np.abs(scores))[: min(CHECKED_ROWS, len(by_score))]
    asked = np.union1d(nearest, by_score[:: 1 + len(by_score) // CHECKED_ROWS])
    low, high = -np.inf, np.inf
    for _ in range(2):  # the second time, at every row that the first left in doubt
        if len(asked):
            passes = _decisions(source, points, asked)
            low = max(low, scores[asked][~passes].max(initial=-np.inf))
            high = min(high, scores[asked][passes].min(initial=np.inf))
        asked = np.flatnonzero((scores > low) & (scores < high))
    return float(low), float(high)


def _decisions(source: FittedPrediction, points: Draws, chosen: Indices) -> Flags:
    return np.ravel(source.answer(points.balls.draw(source.inputs, points.rows[chosen], 0, 1)))
