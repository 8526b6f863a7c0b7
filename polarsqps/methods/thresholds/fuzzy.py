"""The second step of a fuzzy design: Theorem 4.

The paper weights each jump by its estimated precision. With a binary or skewed outcome, that
estimate moves with the jump itself and biases θ. The weights here come from the scores, and from a
level of noise that is uncorrelated with the jump. The covariance of θ does not assume them right.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import chdtrc, chdtri

from polarsqps._utils import checks
from polarsqps._utils.arrays import Floats
from polarsqps._utils.errors import EstimationError
from polarsqps.stats.local.discontinuities.first_step import FirstStep
from polarsqps.stats.local.discontinuities.jump_estimates import (
    BASIS,
    OUTCOME,
    JumpCovariance,
    Jumps,
)
from polarsqps.stats.local.discontinuities.sorted_rows import SortedRows

MOST_ITERATIONS = 500
PRIOR_ROWS = 50  # each cutoff's noise is averaged with this many rows' worth of all cutoffs'


@dataclass(frozen=True)
class BasisCoefficients:
    """The basis's coefficients θ, as a linear function of the outcome's jumps."""

    values: Floats  # (terms,)
    covariance: Floats  # (terms, terms)
    weights: Floats  # (terms, cutoffs)
    iterations: int
    j_statistic: float  # of the overidentification test
    many_instruments_bias: float  # from noise in the basis's jumps, in standard errors


def fit_fuzzy(rows: SortedRows, step: FirstStep, names: tuple[str, ...]) -> list[BasisCoefficients]:
    """Estimate θ from the conventional jumps, and again from the bias-corrected ones.

    The error matrix of the conventional jumps includes their bias, which is estimated by their
    distance from the bias-corrected ones.
    """
    (conventional, corrected), noise = step.fits, _noise_levels(rows, step)
    bias = conventional.values - corrected.values
    return [
        _iterated_gls(conventional, noise, bias, names),
        _iterated_gls(corrected, noise, 0 * bias, names),
    ]


def _noise_levels(rows: SortedRows, step: FirstStep) -> Floats:
    """Estimate the covariance of a row's responses at each cutoff, (cutoffs, responses, responses).

    Rows count in proportion to their distance from the cutoff. A local polynomial's weights are
    orthogonal to that distance, so this estimate is uncorrelated with the jump even under skewness.
    """
    starts, _, stops = step.windows[step.usable].T
    parts, covariances = map(slice, starts, stops), []
    for part, cutoff, slopes in zip(parts, rows.cutoffs[step.usable], step.slopes, strict=True):
        distances, errors = np.abs(rows.running[part] - cutoff), rows.net_residuals(part, slopes)
        covariances.append(errors * (distances / distances.sum()) @ errors.T)
    counts = (stops - starts)[:, None, None]
    totals = counts * np.array(covariances)
    pooled = totals.sum(axis=0) / counts.sum()
    return np.asarray((totals + PRIOR_ROWS * pooled) / (counts + PRIOR_ROWS))


def _iterated_gls(
    jumps: Jumps, noise: Floats, bias: Floats, names: tuple[str, ...]
) -> BasisCoefficients:
    """Regress the outcome's jumps on the basis's, weighted by the residuals' inverse MSE.

    That matrix depends on θ, so the fit starts from OLS and is repeated until θ settles.

    Args:
        noise: From `_noise_levels`.
        bias: (cutoffs, responses), the estimated bias of the jumps.
    """
    outcome, basis = jumps.values[:, OUTCOME], jumps.values[:, BASIS]
    count, size = basis.shape
    lengths = np.linalg.norm(basis, axis=0)
    scaled = basis / np.where(lengths > 0, lengths, 1)
    if (rank := np.linalg.matrix_rank(scaled, 1e-9)) < size:
        raise EstimationError(
            f"The basis has {size} terms ({checks.listed(names)}), but the jumps in the dose at "
            f"the {count:,} usable cutoffs identify only {rank}. Use fewer terms, and check that "
            "the dose changes at the cutoffs."
        )
    orthonormal, triangle = np.linalg.qr(scaled)  # which keeps the solves accurate
    to_basis = np.linalg.inv(triangle) / lengths[:, None]
    weights = to_basis @ orthonormal.T
    previous = np.full(size, np.inf)
    for iteration in range(MOST_ITERATIONS):
        values = weights @ outcome
        to_residual = np.concatenate([[1, 0], -values])  # the outcome, less the basis times θ
        variances = jumps.unit_variances * (noise @ to_residual @ to_residual)
        if count > size and not variances.min() > 0:
            raise EstimationError(
                "The second step cannot be solved: near the cutoffs the outcome has no noise, so "
                "their weights would be infinite. Check the outcome, or raise bandwidth."
            )
        if (
            count == size
            or (np.abs(values - previous) <= 1e-9 * (weights**2 @ variances) ** 0.5).all()
        ):
            errors = jumps.covariance(to_residual)
            covariance = errors.of_sums(weights)
            j_statistic, many_instruments_bias = np.nan, 0.0
            if count > size:
                j_statistic = _j_statistic(outcome, orthonormal, variances, errors)
                moments = (jumps.own[:, BASIS] @ to_residual).T @ (1 / variances)
                # This is the bias of 2SLS with many instruments, to first order.
                shift = weights * variances @ weights.T @ moments
                many_instruments_bias = _in_standard_errors(shift, covariance)
            return BasisCoefficients(
                values=values,
                covariance=covariance,
                weights=weights,
                iterations=iteration,
                j_statistic=j_statistic,
                many_instruments_bias=many_instruments_bias,
            )
        weights = to_basis @ _gls_weights(orthonormal, variances, bias @ to_residual)
        previous = values
    raise EstimationError(
        f"The second step cannot be solved: its weights did not settle in {MOST_ITERATIONS} "
        "iterations. The dose changes too little at the cutoffs for this basis; use fewer terms."
    )


def _gls_weights(design: Floats, variances: Floats, bias: Floats) -> Floats:
    """Compute (X' Ω⁻¹ X)⁻¹ X' Ω⁻¹, (terms, cutoffs), where Ω = V + b b'.

    Args:
        design: X, (cutoffs, terms).
        variances: (cutoffs,), the diagonal of V. The Sherman–Morrison formula does the rest.
        bias: b, (cutoffs,).
    """
    solved = np.column_stack([design, bias]) / variances[:, None]
    weighted, weighted_bias = solved[:, :-1], solved[:, -1]
    weighted -= np.outer(weighted_bias, bias @ weighted) / (1 + bias @ weighted_bias)
    return np.asarray(np.linalg.solve(design.T @ weighted, weighted.T))


def _j_statistic(
    outcome: Floats, design: Floats, variances: Floats, errors: JumpCovariance
) -> float:
    """Test that the outcome's jumps lie in the span of `design`, (cutoffs, terms).

    The residuals' sum of squares, weighted by 1 / `variances`, is referred to the scaled χ² with
    its mean and variance under `errors` (Satterthwaite). This needs no inverse of `errors`, which
    few clusters make singular. The result is the χ² on cutoffs - terms degrees with that p-value.
    """
    scales = variances**-0.5
    span, _ = np.linalg.qr(design * scales[:, None])
    residuals = outcome * scales - span @ (span.T @ (outcome * scales))
    scaled = errors.matrix.multiply(scales).multiply(scales[:, None]).tocsr()
    product = scaled @ span
    inner = span.T @ product
    mean = scaled.diagonal().sum() - np.trace(inner)
    half_variance = (scaled.data**2).sum() - 2 * (product**2).sum() + (inner**2).sum()
    if min(mean, half_variance) <= 0:
        return np.nan
    statistic = residuals @ residuals * mean / half_variance
    p_value = max(chdtrc(mean**2 / half_variance, statistic), 1e-300)
    return float(chdtri(len(design) - design.shape[1], p_value))


def _in_standard_errors(shift: Floats, covariance: Floats) -> float:
    """Measure a shift of θ, (terms,), along the direction in which it matters most."""
    errors = np.sqrt(np.maximum(np.diag(covariance), 1e-300))
    inverse = np.linalg.pinv(covariance / errors / errors[:, None], hermitian=True)
    return float(np.sqrt(np.abs(shift / errors @ inverse @ (shift / errors))))
