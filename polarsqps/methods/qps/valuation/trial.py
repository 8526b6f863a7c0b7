"""Doubly robust scores for the rows that were randomised (Dudík, Langford and Li, 2011).

A row's score for an arm is the outcome that a regression predicts there, plus, for the arm that it
got, its residual over its chance. The chances are known, so any regression leaves the scores
unbiased, provided that it has seen neither the row nor the rest of its cluster.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
import polars as pl

from polarsqps._utils.arrays import Floats, Indices
from polarsqps.methods.qps.inputs.controls import ROWS_PER_CONTROL, InputControls
from polarsqps.methods.qps.valuation.log import Rows
from polarsqps.simulation.draws.keys import keys_by_id
from polarsqps.sources.passes import Passes

# A row with more leverage than this is all that its arm's regression knows of its inputs.
MOST_LEVERAGE = 0.9
# Clusters are dealt into so many folds, and each fold is scored by regressions on the others.
FOLDS = 10


@dataclass(frozen=True)
class OutcomeModel:
    """For each arm, a least squares regression of the outcome on polynomials in the inputs."""

    controls: InputControls
    counts: Indices  # (arms,): the trial's rows, which limit the terms
    mean: float
    coefficients: Floats  # (folds, arms, terms), for the outcome less its mean
    inverses: Floats  # (folds, arms, terms, terms); there is one fold if there are no clusters

    @classmethod
    def fit(cls, passes: Passes[Rows], controls: InputControls, arms: int) -> OutcomeModel | None:
        """Return None if no row was randomised."""
        expected = passes.total(partial(_expected_rows, arms))
        if not expected.any():
            return None
        mean = passes.total(lambda rows: rows.y[rows.in_trial].sum()) / expected.sum()
        counts = np.round(expected).astype(np.int64)

        def products(rows: Rows) -> Floats:
            columns = np.vstack([_terms(controls, counts, rows), rows.y[rows.in_trial] - mean])
            folds, size = 1 if rows.cluster is None else FOLDS, len(columns)
            sums = np.zeros((folds, arms, size - 1, size))
            for fold, arm, own in _cells(_folds(rows), rows.decisions.arm[rows.in_trial]):
                some = columns[:, own]
                sums[fold, arm] = some[:-1] @ some.T
            return sums

        sums = passes.total(products)
        if len(sums) > 1:
            sums = np.array([np.delete(sums, fold, axis=0).sum(axis=0) for fold in range(FOLDS)])
        inverses = np.zeros_like(sums[..., :-1])
        for arm, count in enumerate(counts):  # a rare arm has only the first, most useful terms
            used = slice(min(1 + count // ROWS_PER_CONTROL, inverses.shape[-1]))
            inverses[:, arm, used, used] = np.linalg.pinv(sums[:, arm, used, used], 1e-10, True)
        return cls(controls, counts, mean, (inverses @ sums[..., -1:])[..., 0], inverses)

    def scores(self, rows: Rows) -> Floats:
        """(the trial's rows, arms): an unbiased guess at each one's outcome under each arm."""
        terms, trial = _terms(self.controls, self.counts, rows), rows.in_trial
        got, chance, y = rows.decisions.arm[trial], rows.decisions.chance[trial], rows.y[trial]
        scores = np.empty((len(y), len(self.counts)))
        for fold, arm, own in _cells(_folds(rows), got):
            some = terms[:, own]
            scores[own] = self.mean + some.T @ self.coefficients[fold].T
            residuals = y[own] - scores[own, arm]
            if rows.cluster is None:  # the regression has seen the row, which is now left out
                leverage = np.einsum("ij,ij->j", some, self.inverses[fold, arm] @ some)
                left_out = residuals / (1 - np.minimum(leverage, MOST_LEVERAGE))
                residuals = np.where(leverage < MOST_LEVERAGE, left_out, y[own] - self.mean)
            scores[own, arm] = y[own] - residuals + residuals / chance[own]
        return scores


def _expected_rows(arms: int, rows: Rows) -> Floats:
    """Count each arm's rows by their chances, if known, so that no row's draw chooses its terms."""
    if rows.decisions.old is None:
        return np.bincount(rows.decisions.arm[rows.in_trial], minlength=arms).astype(np.float64)
    return np.asarray(rows.in_trial @ rows.decisions.old)


def _folds(rows: Rows) -> Indices:
    """Find the fold of each of the trial's rows, from its cluster's label alone."""
    if rows.cluster is None or not rows.in_trial.any():
        return np.zeros(np.count_nonzero(rows.in_trial), np.int64)
    labels = rows.cluster.filter(rows.in_trial)
    keys = keys_by_id(0, labels.to_physical() if labels.dtype == pl.Duration else labels)
    return (keys % np.uint64(FOLDS)).astype(np.int64)


def _cells(folds: Indices, arms: Indices) -> Iterator[tuple[int, int, Indices]]:
    """Give each fold and arm that has rows, with their positions."""
    codes = arms * FOLDS + folds
    order = np.argsort(codes, kind="stable")
    for own in np.split(order, 1 + np.flatnonzero(np.diff(codes[order]))):
        if len(own):
            yield folds[own[0]], arms[own[0]], own


def _terms(controls: InputControls, counts: Indices, rows: Rows) -> Floats:
    columns = rows.part.columns.filter(rows.in_trial)
    built = controls.build(columns, fitted_rows=int(counts.max()), without=None)
    return np.array([np.ones(columns.height), *built], np.float64)
