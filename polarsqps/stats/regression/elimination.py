"""Sparse Gaussian elimination that stops before it gets costly, as a preconditioner.

Read the matrix as a graph. Iterative solvers are slow on its chains and narrow bands, which are
cheap to eliminate. A well-linked core would fill in, but iteration is quick there.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.sparse.linalg import splu

from polarsqps._utils.arrays import Flags, Floats, Indices

Solver = Callable[[Floats], Floats]  # from (unknowns, columns) to the same

FEW_ENTRIES = 8  # in the row of an unknown that is cheap to eliminate
LEAST_SHARE = 0.01  # of the unknowns, that a round must eliminate
SMALL_CORE = 200


@dataclass(frozen=True)
class _Round:
    """Some unknowns with no link between them, eliminated together."""

    gone: Indices
    kept: Indices
    pivots: Floats  # (gone, 1)
    multipliers: Any  # sparse (kept, gone)


def approximate_inverse(matrix: Any, budget: float, least_pivot: float) -> Solver:
    """Return a solver for a positive definite CSR matrix, exact unless it has a large core.

    Args:
        budget: The core is factorised if that takes at most so many operations.
        least_pivot: A lower bound on the eigenvalues, which rounding must not undercut.
    """
    rounds = []
    while matrix.shape[0] > SMALL_CORE:
        chosen = _cheap_and_unlinked(matrix)
        if chosen.mean() < LEAST_SHARE:
            break
        gone, kept = np.flatnonzero(chosen), np.flatnonzero(~chosen)
        pivots, rows = matrix.diagonal()[gone].clip(min=least_pivot), matrix[kept]
        links = rows[:, gone]
        multipliers = links @ sparse.diags_array(1 / pivots)
        rounds.append(_Round(gone, kept, pivots[:, None], multipliers))
        matrix = rows[:, kept] - multipliers @ links.T
    solve_core = _core_solver(matrix, budget, least_pivot)

    def solve(values: Floats) -> Floats:
        set_aside = []
        for step in rounds:
            set_aside.append(values[step.gone])
            values = values[step.kept] - step.multipliers @ set_aside[-1]
        values = solve_core(values)
        for step in reversed(rounds):
            whole = np.empty((len(step.gone) + len(step.kept), values.shape[1]))
            whole[step.kept] = values
            whole[step.gone] = set_aside.pop() / step.pivots - step.multipliers.T @ values
            values = whole
        return values

    return solve


def _cheap_and_unlinked(matrix: Any) -> Flags:
    """Choose the unknowns with few entries that have fewer than each of their neighbours."""
    entries = np.diff(matrix.indptr)
    ranks = entries + np.random.default_rng(0).random(len(entries))  # the fraction breaks ties
    beaten = ranks[matrix.indices] < np.repeat(ranks, entries)
    chosen = entries <= FEW_ENTRIES
    chosen[np.repeat(np.arange(len(entries)), entries)[beaten]] = False
    return np.asarray(chosen)


def _core_solver(matrix: Any, budget: float, least_pivot: float) -> Solver:
    """Factorise the matrix if that is within the budget, and otherwise use its diagonal."""
    diagonal = matrix.diagonal().clip(min=least_pivot)
    if matrix.nnz:
        matrix = matrix + least_pivot * sparse.eye_array(len(diagonal), format="csr")
        order = _banded_order(matrix)
        banded = matrix[order][:, order]
        widths = np.arange(len(order)) - np.minimum.reduceat(banded.indices, banded.indptr[:-1])
        # A column's work is the square of the number of later rows that reach back to it.
        reaching = np.cumsum(np.bincount(np.arange(len(order)) - widths, minlength=len(order)))
        if np.square(reaching - np.arange(len(order)), dtype=np.float64).sum() <= budget:
            factors = splu(banded.tocsc(), permc_spec="NATURAL", diag_pivot_thresh=0)
            back = np.argsort(order)
            return lambda values: factors.solve(values[order])[back]
    return lambda values: values / diagonal[:, None]


def _banded_order(matrix: Any) -> Indices:
    """An order that keeps entries near the diagonal. Hubs, such as years, come last."""
    entries = np.diff(matrix.indptr)
    is_hub = entries > 10 * entries.mean()
    rest = np.flatnonzero(~is_hub)
    order = reverse_cuthill_mckee(matrix[rest][:, rest], symmetric_mode=True)
    return np.concatenate([rest[order], np.flatnonzero(is_hub)])
