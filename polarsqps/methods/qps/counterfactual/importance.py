"""Whether a trial's rows are enough to value a new algorithm, judged by their importance weights.

A row's weight is the new algorithm's chance of the arm that the row got, over the old one's.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from polarsqps._utils.arrays import Floats
from polarsqps.methods.qps.counterfactual.gain import Proposed
from polarsqps.sources.passes import Passes

# A few weights dominate if they are worth fewer equal rows than this, or if one has this share of
# their squares.
FEW_EFFECTIVE_ROWS, MOST_SHARE = 100, 0.2
# The weights must have a mean of one, to within so many standard errors.
MOST_ERRORS = 4.0


class Importance(NamedTuple):
    effective_rows: float | None  # None if there is no trial
    warnings: list[str]


def importance(passes: Passes[Proposed], chosen_column: str | None) -> Importance:
    """Weigh the trial's rows. `chosen_column` is the column in `chosen(...)`, if there is one."""
    sums = np.array(list(passes.map(_sums)))
    rows, total, squares, excess, excess_squares = sums[:, :5].sum(axis=0)
    greatest = sums[:, 5].max()
    if not rows:
        return Importance(None, [])
    effective, warnings = total**2 / squares if squares else 0.0, []
    if effective < min(FEW_EFFECTIVE_ROWS, rows / 4) or greatest**2 > MOST_SHARE * squares > 0:
        warnings.append(
            "A few rows dominate the estimate: the new algorithm favours arms that were seldom "
            f"tried, so the trial's {rows:,.0f} rows are worth about {effective:,.0f}. The "
            "interval may be too short. Try an algorithm nearer the current one, or explore more."
        )
    if chosen_column is not None and abs(excess) > MOST_ERRORS * math.sqrt(excess_squares):
        warnings.append(
            f"The rows' importance weights have a mean of {1 + excess / rows:.2f}, and not 1. "
            "Either the new algorithm picks arms that had no chance for some rows, or "
            f"{chosen_column!r} is not the probability of the arm that was chosen. The estimate is "
            "then biased."
        )
    return Importance(effective, warnings)


def _sums(proposed: Proposed) -> Floats:
    rows, at = proposed.rows, proposed.rows.in_trial
    ratios = proposed.new[at, rows.decisions.arm[at]] / rows.decisions.chance[at]
    weights, excess = ratios * rows.weights[at], ratios - 1
    sums = len(ratios), weights.sum(), weights @ weights, excess.sum(), excess @ excess
    return np.array([*sums, weights.max(initial=0)])
