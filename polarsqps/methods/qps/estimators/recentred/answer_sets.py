"""How the scores of arms and of amounts are put in the form that a yes/no model's have.

The estimator needs a row's own answer, and differences between that and the answers nearby: the
gaps of `ladder`, or the jump at a cutoff.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from polarsqps._utils.arrays import Floats
from polarsqps.methods.qps.arm_pair import ArmPair
from polarsqps.simulation.inputs.response import Response
from polarsqps.sources.scorers import OWN_ANSWER, ScoreSets, named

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


def pair_sets(
    names: Sequence[str], differences: Sequence[str], pair: ArmPair, scores: ScoreSets
) -> ScoreSets:
    """A pair's own answer and its sets `names`, which all arms share but for the `differences`."""
    sets = {n: pair.difference(scores, n) if n in differences else scores[n] for n in names}
    return {**sets, OWN_ANSWER: pair.share(scores, OWN_ANSWER)}
