"""Which arm suits each segment of a trial, by a tree on doubly robust scores.

The method is that of Athey and Wager (2021), with a greedy tree in place of an exhaustive search.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from polarsqps._utils.arrays import Flags, Floats
from polarsqps.methods.qps.improve.budget import Menu
from polarsqps.methods.qps.improve.learning import Learning, sums_by
from polarsqps.methods.qps.improve.trees import grow
from polarsqps.methods.qps.valuation.log import Rows
from polarsqps.methods.qps.valuation.trial import OutcomeModel
from polarsqps.models.conditions.segments import Segments
from polarsqps.sources.request import ScoredRows

# An arm can be chosen for a segment only if so many of its rows got that arm.
LEAST_TRIED = 10


@dataclass(frozen=True)
class TrialOptions:
    """The segments of a trial, each with a menu of arms."""

    segments: Segments[int]
    menus: Sequence[Menu]
    is_complete: bool  # whether every row of the table could have got every arm

    @classmethod
    def find(cls, learning: Learning, depth: int) -> TrialOptions | None:
        """Return None if no row was randomised."""
        log, arms = learning.log, len(learning.log.arms)
        model = OutcomeModel.fit(learning.passes, log.controls, arms)
        if model is None:
            return None

        def contrasts(rows: Rows, _: Flags) -> Floats:
            gains = _gains(learning, model, rows)
            centred = gains - gains.mean(axis=1, keepdims=True)
            return np.asarray(centred[:, 1:] if arms == 2 else centred)

        features, targets, weights = learning.sample(lambda rows: rows.in_trial, contrasts)
        inflation = _design_effect(learning, contrasts, np.average(targets, 0, weights))
        effective_rows = max(weights.sum() ** 2 / (weights @ weights) / inflation, math.e)
        # A split must earn its place by the Bayesian information criterion.
        least_share = math.log(effective_rows) / effective_rows
        segments = grow(features, targets, weights, depth, least_share)
        count = len(list(segments.described()))
        sums = learning.passes.total(lambda rows: _sums(learning, model, segments, count, rows))
        learned, everyone, _ = learning.totals
        menus = []
        for gains, squares, tried, shares, _ in sums.transpose(1, 0, 2):
            is_known = tried >= min(LEAST_TRIED, tried.max())
            gains = np.where(is_known, gains / learned, -np.inf)
            errors = np.sqrt(inflation * squares) / learned
            menus.append(Menu(gains, errors, shares / everyone, can_mix=True))
        return cls(segments, menus, is_complete=not sums[-1].any())


def _design_effect(
    learning: Learning, targets: Callable[[Rows, Flags], Floats], means: Floats
) -> float:
    """Find the factor by which clustering raises the variance of the targets' means."""
    table = learning.log.rows
    if not table.settings.cluster:
        return 1.0

    def errors(part: ScoredRows) -> Floats:
        rows, found = learning.read(part), np.zeros((len(means), len(part)))
        found[:, rows.in_trial] = (targets(rows, rows.in_trial) - means).T
        return found * rows.weights

    together, apart = (
        np.trace(table.covariances(errors, 1, len(means), clustered=clustered)[0][0])
        for clustered in (True, False)
    )
    return float(together / apart) if together > apart else 1.0


def _possible(rows: Rows, old: Floats) -> Flags:
    """Mark the arms that each row could have got. If that was not logged, all are taken to be."""
    return np.ones_like(old, bool) if rows.decisions.old is None else old > 0


def _gains(learning: Learning, model: OutcomeModel, rows: Rows) -> Floats:
    """(the trial's rows, arms): each arm's score less the old algorithm's, if it was possible."""
    old, net = learning.old(rows)[rows.in_trial], model.scores(rows) - learning.costs
    return np.asarray((net - (old * net).sum(axis=1, keepdims=True)) * _possible(rows, old))


def _sums(
    learning: Learning, model: OutcomeModel, segments: Segments[int], count: int, rows: Rows
) -> Floats:
    """(5, segments, arms): what it would do to give an arm to each row that could have got it."""
    old, at, numbers = learning.old(rows), rows.in_trial, segments.numbers(rows.part.columns)
    possible, gains = _possible(rows, old), _gains(learning, model, rows) * rows.weights[at, None]
    tried = np.eye(old.shape[1])[rows.decisions.arm[at]]
    shares = (learning.counted - old @ learning.counted[:, None]) * possible
    shares *= learning.weights(rows.part)[:, None]
    in_trial = (sums_by(numbers[at], one.T, count) for one in (gains, gains**2, tried))
    return np.array([*in_trial, *(sums_by(numbers, one.T, count) for one in (shares, ~possible))])
