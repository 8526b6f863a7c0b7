"""Doubly robust scores for the rows that were randomised (Dudík, Langford and Li, 2011).

A row's score for an arm is the outcome that a regression predicts there, plus, for the arm that it
got, its residual over its chance. The chances are known, so any regression leaves the scores
unbiased, provided that it has not seen the row itself.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from polarsqps._utils.arrays import Floats, Indices
from polarsqps.methods.qps.inputs.controls import ROWS_PER_CONTROL, InputControls
from polarsqps.methods.qps.valuation.log import Rows
from polarsqps.sources.passes import Passes

# A row with more leverage than this is all that its arm's regression knows of its inputs.
MOST_LEVERAGE = 0.9


@dataclass(frozen=True)
class OutcomeModel:
    """For each arm, a least squares regression of the outcome on polynomials in the inputs."""

    controls: InputControls
    counts: Indices  # (arms,): the trial's rows
    mean: float
    coefficients: Floats  # (arms, terms), for the outcome less its mean
    inverses: Floats  # (arms, terms, terms)

    @classmethod
    def fit(cls, passes: Passes[Rows], controls: InputControls, arms: int) -> OutcomeModel | None:
        """Return None if no row was randomised."""
        counts = passes.total(
            lambda rows: np.bincount(rows.decisions.arm[rows.in_trial], minlength=arms)
        )
        if not counts.any():
            return None
        mean = passes.total(lambda rows: rows.y[rows.in_trial].sum()) / counts.sum()

        def products(rows: Rows) -> Floats:
            columns = np.vstack([_terms(controls, counts, rows), rows.y[rows.in_trial] - mean])
            by_arm = (columns[:, rows.decisions.arm[rows.in_trial] == arm] for arm in range(arms))
            return np.array([own[:-1] @ own.T for own in by_arm])

        sums = passes.total(products)
        inverses = np.zeros_like(sums[:, :, :-1])
        for arm, count in enumerate(counts):  # a rare arm has only the first, most useful terms
            used = slice(1 + count // ROWS_PER_CONTROL)
            inverses[arm, used, used] = np.linalg.pinv(sums[arm, used, :-1][:, used], 1e-10, True)
        return cls(controls, counts, mean, (inverses @ sums[:, :, -1:])[:, :, 0], inverses)

    def scores(self, rows: Rows) -> Floats:
        """(the trial's rows, arms): an unbiased guess at each one's outcome under each arm."""
        terms, trial = _terms(self.controls, self.counts, rows), rows.in_trial
        got, chance, y = rows.decisions.arm[trial], rows.decisions.chance[trial], rows.y[trial]
        scores = self.mean + terms.T @ self.coefficients.T
        for arm in np.unique(got):
            own = np.flatnonzero(got == arm)
            leverage = np.einsum("ij,ij->j", terms[:, own], self.inverses[arm] @ terms[:, own])
            left_out = (y[own] - scores[own, arm]) / (1 - np.minimum(leverage, MOST_LEVERAGE))
            residuals = np.where(leverage < MOST_LEVERAGE, left_out, y[own] - self.mean)
            scores[own, arm] = y[own] - residuals + residuals / chance[own]
        return np.asarray(scores)


def _terms(controls: InputControls, counts: Indices, rows: Rows) -> Floats:
    columns = rows.part.columns.filter(rows.in_trial)
    built = controls.build(columns, fitted_rows=int(counts.max()), without=None)
    return np.array([np.ones(columns.height), *built], np.float64)
