"""Compiled algebra for systems with a handful of unknowns."""

from __future__ import annotations

import numpy as np

from polarsqps._utils.arrays import Floats
from polarsqps._utils.compiled import inline, routine

# A pivot below this share of its diagonal entry means that the matrix is singular.
SINGULAR = 1e-11


@inline
def polynomial(coefficients: Floats, at: float) -> float:
    value = 0.0
    for power in range(len(coefficients) - 1, -1, -1):
        value = value * at + coefficients[power]
    return value


@routine
def cholesky_solve(matrix: Floats, vector: Floats, size: int) -> bool:
    """Solve a symmetric system in place, from its lower triangle. False if it is singular."""
    for i in range(size):
        for j in range(i + 1):
            rest = matrix[i, j]
            for k in range(j):
                rest -= matrix[i, k] * matrix[j, k]
            if j < i:
                matrix[i, j] = rest / matrix[j, j]
            elif rest > SINGULAR * matrix[i, i]:
                matrix[i, i] = np.sqrt(rest)
            else:
                return False
        for k in range(i):
            vector[i] -= matrix[i, k] * vector[k]
        vector[i] /= matrix[i, i]
    for i in range(size - 1, -1, -1):
        for k in range(i + 1, size):
            vector[i] -= matrix[k, i] * vector[k]
        vector[i] /= matrix[i, i]
    return True
