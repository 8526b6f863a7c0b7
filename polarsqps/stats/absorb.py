"""Fixed effects, taken out of every column (Frisch, Waugh and Lovell)."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import lsmr

from polarsqps._utils.arrays import Floats, Indices
from polarsqps._utils.errors import EstimationError

MAX_ITERATIONS = 100_000
OUT_OF_ITERATIONS = 7  # lsmr's code for that reason to stop
# A column with less than this share of its spread left lay wholly in the span of the effects.
VANISHED = 1e-9


def absorb(values: Floats, groups: Indices, weights: Floats | None) -> Floats:
    """The residuals of weighted least squares on dummies for the groups.

    A column that the dummies span comes back as exactly zero.

    Args:
        values: (rows, columns)
        groups: (rows, factors), codes from 0 with none unused.
    """
    root_weights = np.ones(len(values)) if weights is None else np.sqrt(weights)
    factors = [_unit_dummies(codes, root_weights) for codes in groups.T]
    dummies = sparse.hstack(factors, format="csr")
    residuals = np.empty_like(values)
    for position, column in enumerate(values.T):
        centred = (column - np.median(column)) * root_weights
        rest = centred - factors[0] @ (factors[0].T @ centred)
        if len(factors) > 1:
            rest -= dummies @ _effects(dummies, rest)
        vanished = np.linalg.norm(rest) <= VANISHED * np.linalg.norm(centred)
        residuals[:, position] = 0.0 if vanished else rest / root_weights
    return residuals


def _unit_dummies(codes: Indices, root_weights: Floats) -> Any:
    """One factor's dummies, weighted and scaled to unit length, which makes them orthonormal."""
    lengths = np.sqrt(np.bincount(codes, root_weights**2))
    return sparse.csr_array((root_weights / lengths[codes], (np.arange(len(codes)), codes)))


def _effects(dummies: Any, column: Floats) -> Floats:
    effects, stop, *_ = lsmr(
        dummies, column, atol=1e-15, btol=1e-15, conlim=0, maxiter=MAX_ITERATIONS
    )
    if stop == OUT_OF_ITERATIONS:
        raise EstimationError(
            "The fixed effects did not converge: few rows link their levels. Absorb "
            "fewer factors, or write the smallest as C(...) in the formula."
        )
    return np.asarray(effects)
