"""A covariate that holds the probability of whichever arm was chosen, and so confounds."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np
import polars as pl

from polarsqps._utils import checks
from polarsqps._utils.arrays import Flags, Floats, Indices
from polarsqps._utils.columns import floats
from polarsqps.stats.agreement import MOST_ERRORS, Agreement, LevelSums

MOST_ARMS = 100
# Any covariate could pass for a probability whose count of one arm has a greater standard error.
# The second limit is for one that does not go with the treatment, as none does in a plain trial.
MOST_ERROR, MOST_UNRELATED_ERROR = 0.15, 0.04


def chosen_arm_warnings(treatment: pl.Series, covariates: Iterable[pl.Series]) -> list[str]:
    """Warn of each such covariate. No value may be missing."""
    numeric = (column for column in covariates if checks.holds_numbers(column.dtype))
    chances = [column for column in numeric if _may_be_chances(floats(column))]
    if not chances or treatment.n_unique() > MOST_ARMS:
        return []
    arms = treatment.rank("dense").to_numpy().astype(np.int64) - 1
    return [
        f"{column.name!r} looks like the probability of whichever arm was chosen, as a bandit logs "
        f"it. If so, it depends on {treatment.name!r} and is no covariate, and the bounds are "
        "wrong. Give each arm's own probability for every row, or value a policy with "
        f'counterfactual("y ~ arm | chosen({column.name})", ...).'
        for column in chances
        if _is_of_chosen_arm(arms, floats(column))
    ]


def _may_be_chances(values: Floats) -> bool:
    return bool(0 < values.min() < values.max() <= 1)


def _is_of_chosen_arm(arms: Indices, chances: Floats) -> bool:
    """Say whether each value of the treatment counts as one arm. One value may stand for several.

    A covariate need not be a probability at all, so this asks for more than a score's check does.
    """
    readings = [_reading(arms == arm, chances) for arm in range(arms.max() + 1)]
    counts = [max(round(one.arms_counted(one.yes)[0]), 1) for one in readings]
    if counts == [1, 1]:  # two arms' probabilities add up to 1, which allows a sharper test
        mirrored = Agreement(readings[1].yes, readings[1].no.mirrored())
        return readings[1].is_one_of_two_chosen and not mirrored.is_miscalibrated
    pairs = list(zip(readings, counts, strict=True))
    singles = [one for one, count in pairs if count == 1]
    return (
        len(singles) >= len(readings) - 1
        and all(one.counts_arms(one.yes, count) for one, count in pairs)
        and any(one.is_of_chosen_arm and _is_precise(one) for one in singles)
    )


def _is_precise(found: Agreement) -> bool:
    slope, error = found.slope
    is_related = abs(slope) > MOST_ERRORS * error
    return found.arms_counted(found.yes)[1] < (MOST_ERROR if is_related else MOST_UNRELATED_ERROR)


def _reading(is_arm: Flags, chances: Floats) -> Agreement:
    found = Agreement(LevelSums(), LevelSums())
    found.yes.add(chances[is_arm])
    found.no.add(chances[~is_arm])
    return found
