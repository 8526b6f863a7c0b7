"""Weighted linear and logistic Lasso with iterated penalty loadings (appendix B.2).

A fit minimises Σ w loss + level × Σ_j loading_j |β_j|, where loading_j² = Σ (w residual x_j)² and
the intercept is free. This is the paper's penalty with its constants gathered in `level`.

A study needs tens of thousands of small fits, so the solver is compiled here: a library's overhead
for each call would exceed the fit itself.
"""

from __future__ import annotations

import math

import numpy as np

from polarsqps._utils.arrays import Floats, Indices
from polarsqps._utils.compiled import kernel, routine

UPDATES = 5  # of the loadings: the paper's M
SETTLED = 1e-3  # they stop sooner once none moves by this share
TOLERANCE = 1e-4  # in standard errors of the gradient
CERTAIN = 30.0  # the log odds of a response that never varies


@kernel
def fit_lasso(
    x: Floats, w: Floats, targets: Floats, logistic: bool, level: float, relax: float, warm: Floats
) -> Floats:
    """(targets, 1 + covariates): each target's intercept and slopes.

    x: (rows, covariates). targets: (targets, rows). warm: like the result; the solver starts from
    it, and leaves there the solution for the first loadings. relax: the share of their penalty
    with which the chosen covariates are fitted again.
    """
    n, p = x.shape
    if not n:
        raise ValueError("A Lasso fit needs at least one row.")
    found, residuals = np.zeros((len(targets), p + 1)), np.empty(n)
    gradients, loadings = np.empty(p), np.empty(p)
    for t in range(len(targets)):
        y, beta, mean = targets[t], found[t], 0.0
        for i in range(n):
            mean += w[i] * y[i]
        mean /= w.sum()
        if _is_constant(y):
            beta[0] = CERTAIN * (2 * y[0] - 1) if logistic else y[0]
            continue
        beta[0] = math.log(mean / (1 - mean)) if logistic else mean
        for i in range(n):
            residuals[i] = w[i] * (y[i] - mean)
        _gradients_and_loadings(x, residuals, gradients, loadings)
        penalties = level * loadings
        if (np.abs(gradients) <= penalties).all():  # no covariate enters, so nothing would change
            continue
        if warm[t, 1:].any():
            _copy(warm[t], beta)
        for update in range(UPDATES + 1):
            penalties = level * loadings
            active = (beta[1:] != 0) | (np.abs(gradients) > penalties)
            while True:
                _newton(x, w, y, logistic, np.flatnonzero(active), penalties, beta, residuals)
                _gradients_and_loadings(x, residuals, gradients, loadings)
                entering = ~active & (np.abs(gradients) > penalties)
                if not entering.any():
                    break
                active |= entering
            if update == 0:
                _copy(beta, warm[t])
            if (np.abs(level * loadings - penalties) <= SETTLED * penalties).all():
                break
        if relax < 1:
            chosen = np.flatnonzero(beta[1:] != 0)
            _newton(x, w, y, logistic, chosen, relax * penalties, beta, residuals)
    return found


@routine
def _is_constant(y: Floats) -> bool:
    same = True
    for i in range(len(y)):
        same &= y[i] == y[0]
    return same


@routine
def _copy(source: Floats, target: Floats) -> None:
    """Copy in a loop, because numba takes seconds to compile the assignment of an array."""
    for j in range(len(source)):
        target[j] = source[j]


@routine
def _gradients_and_loadings(
    x: Floats, residuals: Floats, gradients: Floats, loadings: Floats
) -> None:
    """Fill in each covariate's Σ residual x and its loading, √Σ (residual x)².

    It goes row by row, so that the sums use vector instructions and keep their order.
    """
    gradients[:], loadings[:] = 0.0, 0.0
    for i in range(len(x)):
        row, residual = x[i], residuals[i]
        for j in range(len(row)):
            term = residual * row[j]
            gradients[j] += term
            loadings[j] += term * term
    for j in range(len(loadings)):
        loadings[j] = math.sqrt(loadings[j])


@kernel
def _newton(
    x: Floats,
    w: Floats,
    y: Floats,
    logistic: bool,
    active: Indices,
    penalties: Floats,
    beta: Floats,
    residuals: Floats,
) -> None:
    """Solve for the active covariates by proximal Newton steps. Leave the weighted residuals."""
    n, k = len(y), len(active) + 1
    columns, b, costs = np.ones((k, n)), np.empty(k), np.zeros(k)
    b[0] = beta[0]
    for a in range(1, k):
        j = active[a - 1]
        b[a], costs[a] = beta[j + 1], penalties[j]
        for i in range(n):
            columns[a, i] = x[i, j]
    index, change, curvature, scaled = np.zeros(n), np.zeros(n), w.copy(), np.empty(n)
    gradient, hessian, moved = np.empty(k), np.empty((k, k)), np.inf
    _combine(columns, b, index)
    for iteration in range(100):
        for i in range(n):
            mean = index[i]
            if logistic:
                mean = 1 / (1 + math.exp(-mean))
                curvature[i] = w[i] * max(mean * (1 - mean), 1e-10)
            residuals[i] = w[i] * (y[i] - mean)
        # Newton's error after a step is about the square of that step.
        if moved < math.sqrt(TOLERANCE) or (iteration and not logistic):
            break
        for a in range(k):
            gradient[a] = _dot(columns[a], residuals)
            for i in range(n):
                scaled[i] = curvature[i] * columns[a, i]
            for c in range(a + 1):
                hessian[a, c] = hessian[c, a] = _dot(scaled, columns[c])
        noise = math.sqrt(_dot(residuals, residuals) / hessian[0, 0])
        step = _descend(hessian, gradient, costs, b, TOLERANCE * noise / 10) - b
        _combine(columns, step, change)
        moved = 0.0
        for i in range(n):
            size = abs(change[i])
            moved = size if size > moved or size != size else moved
        # This damping always lowers a logistic loss, so no line search is needed.
        share = math.log1p(moved) / moved if logistic and moved > 0.5 else 1.0
        for a in range(k):
            b[a] += share * step[a]
        for i in range(n):
            index[i] += share * change[i]
    beta[0] = b[0]
    for a in range(1, k):
        beta[active[a - 1] + 1] = b[a]


@kernel
def _descend(
    hessian: Floats, gradient: Floats, costs: Floats, start: Floats, small: float
) -> Floats:
    """Minimise a penalised quadratic by coordinate descent. It overwrites `gradient`."""
    b = start.copy()
    for _ in range(2000):
        largest = 0.0
        for a in range(len(b)):
            if hessian[a, a] <= 0:
                continue
            pull = gradient[a] + hessian[a, a] * b[a]
            new = math.copysign(max(abs(pull) - costs[a], 0.0), pull) / hessian[a, a]
            for c in range(len(b)):
                gradient[c] -= hessian[a, c] * (new - b[a])
            largest, b[a] = max(largest, abs(new - b[a]) * math.sqrt(hessian[a, a])), new
        if largest <= small:
            break
    return b


@routine
def _combine(columns: Floats, b: Floats, out: Floats) -> None:
    """Write b @ columns into `out`."""
    out[:] = 0.0
    for a in range(len(b)):
        for i in range(len(out)):
            out[i] += b[a] * columns[a, i]


@routine
def _dot(a: Floats, b: Floats) -> float:
    """The dot product, in four partial sums so that no addition waits for the last."""
    s0 = s1 = s2 = s3 = 0.0
    for block in range(len(a) // 4):
        i = 4 * block
        s0 += a[i] * b[i]
        s1 += a[i + 1] * b[i + 1]
        s2 += a[i + 2] * b[i + 2]
        s3 += a[i + 3] * b[i + 3]
    for i in range(len(a) // 4 * 4, len(a)):
        s0 += a[i] * b[i]
    return (s0 + s1) + (s2 + s3)


@kernel
def predict_lasso(x: Floats, rows: Indices, coefficients: Floats, logistic: bool) -> Floats:
    """(targets, rows): each target's predicted mean or probability at these rows of x."""
    out = np.empty((len(coefficients), len(rows)))
    for t in range(len(coefficients)):
        beta, line = coefficients[t], out[t]
        chosen = np.flatnonzero(beta[1:] != 0)
        if not len(chosen):
            line[:] = 1 / (1 + math.exp(-beta[0])) if logistic else beta[0]
            continue
        for r in range(len(rows)):
            value = beta[0]
            for j in chosen:
                value += beta[j + 1] * x[rows[r], j]
            line[r] = 1 / (1 + math.exp(-value)) if logistic else value
    return out
