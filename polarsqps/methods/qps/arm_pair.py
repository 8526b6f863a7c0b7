"""Two of a model's arms, and their scores in the form of a yes/no model's."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from polarsqps._utils.arrays import Floats
from polarsqps.sources.scorers import OWN_ANSWER, ScoreSets, of_arm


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
