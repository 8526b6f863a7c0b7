"""How the scores of arms and of amounts are put in the form that a yes/no model's have.

The estimator needs a row's own answer, and differences between that and the answers nearby: the
gaps of `ladder`, or the jump at a cutoff.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from polarsqps._utils.arrays import Floats
from polarsqps.simulation.inputs.response import Response
from polarsqps.sources.scorers import OWN_ANSWER, ScoreSets, named, of_arm

# The name of the set that holds a dose's own amount.
AMOUNT = "amount"


def answer_sets(answers: Floats, response: Response, difference: Floats | None = None) -> ScoreSets:
    """The sets for the rows' own answers.

    A dose's `OWN_ANSWER` is 1 for a row on the higher side of a jump, where its `difference` from
    the amounts nearby is positive. It is 0 for any other row.
    """
    if response.kind != "amount":
        return named(OWN_ANSWER, answers)
    higher = np.zeros(len(answers)) if difference is None else difference > 0
    return {AMOUNT: answers, OWN_ANSWER: np.where(np.isnan(answers), np.nan, higher)}


def with_arm_sets(names: Sequence[str], response: Response) -> tuple[str, ...]:
    """These sets, and any arms' parts of each."""
    arms = range(len(response.arms))
    return (*names, *(of_arm(name, arm) for name in names for arm in arms))


@dataclass(frozen=True)
class ArmPair:
    """Two arms, by their positions. Among the rows that got either, `arm` counts as "yes"."""

    arm: int
    versus: int

    def share(self, scores: ScoreSets, name: str) -> Floats:
        """The probability of `arm` given one of the two, or NaN where neither is in reach."""
        first, second = self._both(scores, name)
        with np.errstate(invalid="ignore"):
            return first / (first + second)

    def difference(self, scores: ScoreSets, name: str) -> Floats:
        """(A_arm B_versus - A_versus B_arm) / (A_arm + A_versus), if the set holds A - B.

        A is a row's own answer and B the answer nearby. The numerator changes sign when the two
        points change places, and the denominator is the chance of getting either arm. So among the
        rows that did, it is balanced as a yes/no model's A - B is, and no third arm enters.
        """
        own, own_versus = self._both(scores, OWN_ANSWER)
        change, change_versus = self._both(scores, name)
        numerator, either = own_versus * change - own * change_versus, own + own_versus
        numerator[np.abs(numerator) < 1e-14] = 0  # two arms may change in proportion
        return np.asarray(np.divide(numerator, either, out=np.zeros(len(own)), where=either > 0))

    def _both(self, scores: ScoreSets, name: str) -> tuple[Floats, Floats]:
        return scores[of_arm(name, self.arm)], scores[of_arm(name, self.versus)]


def pair_sets(
    names: Sequence[str], differences: Sequence[str], pair: ArmPair, scores: ScoreSets
) -> ScoreSets:
    """A pair's own answer and its sets `names`, which all arms share but for the `differences`."""
    sets = {n: pair.difference(scores, n) if n in differences else scores[n] for n in names}
    return {**sets, OWN_ANSWER: pair.share(scores, OWN_ANSWER)}
