"""Fixed effects, taken out of every column (Frisch, Waugh and Lovell).

The factor with the most levels is removed exactly, by subtracting its groups' means. The effects of
the others solve normal equations that have a row for each level, by conjugate gradients for all
columns at once. Where few rows link the levels that is slow, and the equations are factorised.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import sparse

from polarsqps._utils.arrays import Floats, Indices
from polarsqps._utils.errors import EstimationError
from polarsqps.stats.regression.elimination import Solver, approximate_inverse

# Steps of conjugate gradients in the first attempt, which has no factorisation, and in the last.
FIRST_STEPS, MAX_STEPS = 100, 100_000
# A step takes as long as so many operations of a factorisation, for each entry and column.
WORK_PER_STEP = 20
MAX_WORK = 2e10  # which also bounds a factorisation's memory
MAX_PASSES = 30
# The normal equations are singular. This is added to their unit diagonal, and the next pass over
# the rows removes the bias.
RIDGE = 1e-13

# The rest are shares of a column's spread.
SOLVED = 1e-14  # the error left in the normal equations
SETTLED = 1e-11  # a pass that changes the column by less is the last
UNSETTLED = 1e-8  # a change that is too large after `MAX_PASSES`
VANISHED = 1e-9  # a column with less left lay wholly in the span of the effects


def absorb(values: Floats, groups: Indices, weights: Floats | None) -> Floats:
    """The residuals of weighted least squares on dummies for the groups.

    A column that the dummies span comes back as exactly zero.

    Args:
        values: (rows, columns)
        groups: (rows, factors), codes from 0 with none unused.
    """
    residuals = np.empty_like(values)
    if not residuals.size:
        return residuals
    root_weights = np.ones(len(values)) if weights is None else np.sqrt(weights)
    factors = [_unit_dummies(codes, root_weights) for codes in groups.T]
    largest, *others = sorted(factors, key=lambda dummies: -dummies.shape[1])
    columns, spreads = np.empty(values.shape[::-1]), np.empty(values.shape[1])
    for position, column in enumerate(values.T):
        centred = (column - np.median(column)) * root_weights
        columns[position], spreads[position] = _demeaned(centred, largest), _length(centred)
    if others:
        _remove_effects(columns, spreads, largest, sparse.hstack(others, format="csr"))
    for position, rest in enumerate(columns):
        vanished = _length(rest) <= VANISHED * spreads[position]
        residuals[:, position] = 0.0 if vanished else rest / root_weights
    return residuals


def _unit_dummies(codes: Indices, root_weights: Floats) -> Any:
    """One factor's dummies, weighted and scaled to unit length, which makes them orthonormal."""
    lengths = np.sqrt(np.bincount(codes, root_weights**2))
    return sparse.csr_array((root_weights / lengths[codes], codes, np.arange(len(codes) + 1)))


def _demeaned(column: Floats, dummies: Any) -> Floats:
    return np.asarray(column - dummies @ (dummies.T @ column))


def _remove_effects(columns: Floats, spreads: Floats, largest: Any, others: Any) -> None:
    """Take the other factors' effects out of `columns`, (columns, rows), in place.

    Normal equations lose digits, so each pass over the rows solves for what the last one left.
    """
    equations = _NormalEquations(largest, others)
    pending, changes = np.flatnonzero(spreads), np.zeros(len(columns))
    for _ in range(MAX_PASSES):
        if not len(pending):
            return
        sums = np.column_stack([others.T @ columns[j] / spreads[j] for j in pending])
        for j, effects in zip(pending, equations.solve(sums).T, strict=True):
            rest = _demeaned(columns[j] - others @ (effects * spreads[j]), largest)
            changes[j] = _length(rest - columns[j]) / spreads[j]
            columns[j] = rest
        pending = np.flatnonzero(changes > SETTLED)
    if changes.max() > UNSETTLED:
        raise _not_converged()


class _NormalEquations:
    """The equations for the effects of `others`, with those of `largest` substituted out."""

    def __init__(self, largest: Any, others: Any) -> None:
        transposed = others.T.tocsr()
        self._own, self._links = transposed @ others, transposed @ largest
        self._own += RIDGE * sparse.eye_array(others.shape[1], format="csr")
        self._inverse: Solver | None = None
        self._steps = FIRST_STEPS

    def solve(self, sums: Floats) -> Floats:
        """Return the effects from the columns' sums by level. Both are (levels, columns)."""
        while (effects := self._conjugate_gradients(sums, self._steps)) is None:
            if self._steps >= MAX_STEPS:
                raise _not_converged()
            # Spend about as long on a factorisation as the next attempt could take without one.
            self._steps *= 4
            identity = sparse.eye_array(self._links.shape[1])
            blocks = [[self._own, self._links], [self._links.T, identity]]
            matrix = sparse.block_array(blocks, format="csr")
            budget = WORK_PER_STEP * self._steps * matrix.nnz * sums.shape[1]
            self._inverse = approximate_inverse(matrix, min(budget, MAX_WORK), RIDGE)
        return effects

    def _preconditioned(self, errors: Floats) -> Floats:
        if self._inverse is None:
            return errors
        padded = np.vstack([errors, np.zeros((self._links.shape[1], errors.shape[1]))])
        return self._inverse(padded)[: len(errors)]

    def _conjugate_gradients(self, sums: Floats, steps: int) -> Floats | None:
        """Solve for each column, or return None if that takes more than `steps`."""
        effects, errors = np.zeros_like(sums), sums.copy()
        direction, last_size = np.zeros_like(sums), np.ones(sums.shape[1])
        active, links, transposed = sums.any(axis=0), self._links, self._links.T
        for _ in range(steps):
            descent = self._preconditioned(errors)
            size = _dots(errors, descent)
            direction *= np.divide(size, last_size, out=np.zeros_like(size), where=active)
            direction += descent
            image = self._own @ direction - links @ (transposed @ direction)
            curvature = _dots(direction, image)
            active &= (curvature > 0) & (size > 0)  # otherwise only rounding error is left
            length = np.divide(size, curvature, out=np.zeros_like(size), where=active)
            effects += length * direction
            errors -= length * image
            active &= _dots(errors, errors) > SOLVED**2
            if not active.any():
                return effects
            last_size = size
        return None


def _dots(first: Floats, second: Floats) -> Floats:
    """The inner product of each column with its counterpart."""
    return np.asarray(np.einsum("ij,ij->j", first, second))


def _length(column: Floats) -> float:
    """The Euclidean norm. Waking the threads of BLAS for it would take longer than the sum."""
    return float(np.sqrt(np.einsum("i,i", column, column)))


def _not_converged() -> EstimationError:
    return EstimationError(
        "The fixed effects did not converge: few rows link their levels. Absorb "
        "fewer factors, or write the smallest as C(...) in the formula."
    )
