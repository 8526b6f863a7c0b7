"""Fixed effects, taken out of every column (Frisch, Waugh and Lovell)."""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import lsmr

from polarsqps._utils.arrays import Floats, Indices
from polarsqps._utils.errors import EstimationError

MAX_ITERATIONS = 100_000
# A column with less than this share of its spread left lay wholly in the span of the effects.
VANISHED = 1e-9


def absorb(values: Floats, groups: Indices, weights: Floats | None) -> Floats:
    """Residuals of weighted least squares on dummies; exactly zero for a column that they span.

    values: (rows, columns). groups: (rows, factors), codes from 0 with none unused.
    """
    rows = len(values)
    root = np.ones(rows) if weights is None else np.sqrt(weights)
    # Each factor's dummies, weighted and of unit length, are orthonormal.
    bases = [
        sparse.csr_array((root / np.sqrt(np.bincount(g, root**2))[g], (np.arange(rows), g)))
        for g in groups.T
    ]
    dummies = sparse.hstack(bases, format="csr")
    residuals = np.empty_like(values)
    for place, column in enumerate(values.T):
        centred = (column - np.median(column)) * root
        rest = centred - bases[0] @ (bases[0].T @ centred)
        if len(bases) > 1:
            effects, stop, *_ = lsmr(
                dummies, rest, atol=1e-15, btol=1e-15, conlim=0, maxiter=MAX_ITERATIONS
            )
            if stop == 7:
                raise EstimationError(
                    "The fixed effects did not converge: few rows link their levels. Absorb "
                    "fewer factors, or write the smallest as C(...) in the formula."
                )
            rest -= dummies @ effects
        vanished = np.linalg.norm(rest) <= VANISHED * np.linalg.norm(centred)
        residuals[:, place] = 0.0 if vanished else rest / root
    return residuals
