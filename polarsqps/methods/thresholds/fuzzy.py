"""The second step of a fuzzy design: Theorem 4, weighted as in the last paragraph of section 4."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from polarsqps._utils import checks
from polarsqps._utils.arrays import Floats
from polarsqps._utils.errors import EstimationError
from polarsqps.methods.thresholds.jumps import BASIS, OUTCOME, Jumps, TridiagonalCovariance
from polarsqps.methods.thresholds.policy import PolicyEffect, PolicyPoints, TargetPolicy

MOST_ITERATIONS = 500


@dataclass(frozen=True)
class BasisCoefficients:
    """The basis's coefficients θ, as a linear function of the outcome's jumps."""

    values: Floats  # (terms,)
    covariance: Floats  # (terms, terms)
    weights: Floats  # (terms, cutoffs)
    iterations: int
    j_statistic: float  # of the overidentification test
    many_instruments_bias: float  # from noise in the basis's jumps, in standard errors


@dataclass(frozen=True)
class FuzzyFit:
    """The fitted effect of the dose, [W(c, d′) - W(c, d)] θ, conventional and bias-corrected."""

    names: tuple[str, ...]
    fits: tuple[BasisCoefficients, BasisCoefficients]
    contrast: Callable[[PolicyPoints], Floats]  # W(c, d′) - W(c, d), (points, terms)
    uses_running: bool

    def evaluate(self, policy: TargetPolicy) -> list[PolicyEffect]:
        """Average the effect over a policy (equation 33), conventional and bias-corrected."""
        points = policy.nodes()
        mean = points.mass @ self.contrast(points)
        along = self.contrast(policy.curve())
        return [
            PolicyEffect(
                estimate=float(mean @ fit.values),
                variance=float(mean @ fit.covariance @ mean),
                weights=mean @ fit.weights,
                curve=np.array([along @ fit.values, np.vecdot(along @ fit.covariance, along)]),
            )
            for fit in self.fits
        ]


def fit_fuzzy(
    fits: tuple[Jumps, Jumps], names: tuple[str, ...]
) -> tuple[BasisCoefficients, BasisCoefficients]:
    """Estimate θ from the conventional jumps, and again from the bias-corrected ones.

    The error matrix of the conventional jumps includes their bias, which is estimated by their
    distance from the bias-corrected ones.
    """
    conventional, corrected = fits
    bias = conventional.values - corrected.values
    return _iterated_gls(conventional, bias, names), _iterated_gls(corrected, 0 * bias, names)


def _iterated_gls(jumps: Jumps, bias: Floats, names: tuple[str, ...]) -> BasisCoefficients:
    """Regress the outcome's jumps on the basis's, weighted by the residuals' inverse MSE.

    That matrix depends on θ, so the fit starts from OLS and is repeated until θ settles.

    Args:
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
        errors = jumps.covariance(to_residual)
        covariance = weights @ errors.times(weights.T)
        if count == size or (np.abs(values - previous) <= 1e-9 * np.diag(covariance) ** 0.5).all():
            j_statistic, many_instruments_bias = np.nan, 0.0
            if count > size:
                residuals = (jumps.values @ to_residual)[:, None]
                j_statistic = float(np.vdot(residuals, _solve(errors, residuals)))
                many_instruments_bias = _many_instruments_bias(
                    jumps, to_residual, errors, covariance
                )
            return BasisCoefficients(
                values=values,
                covariance=covariance,
                weights=weights,
                iterations=iteration,
                j_statistic=j_statistic,
                many_instruments_bias=many_instruments_bias,
            )
        weights = to_basis @ _gls_weights(orthonormal, errors, bias @ to_residual)
        previous = values
    raise EstimationError(
        f"The second step cannot be solved: its weights did not settle in {MOST_ITERATIONS} "
        "iterations. The dose changes too little at the cutoffs for this basis; use fewer terms."
    )


def _gls_weights(design: Floats, errors: TridiagonalCovariance, bias: Floats) -> Floats:
    """Compute (X' Ω⁻¹ X)⁻¹ X' Ω⁻¹, (terms, cutoffs), where Ω = V + b b'.

    Args:
        design: X, (cutoffs, terms).
        errors: V. The Sherman–Morrison formula leaves only this tridiagonal matrix to solve.
        bias: b, (cutoffs,).
    """
    solved = _solve(errors, np.column_stack([design, bias]))
    weighted, weighted_bias = solved[:, :-1], solved[:, -1]
    weighted -= np.outer(weighted_bias, bias @ weighted) / (1 + bias @ weighted_bias)
    return np.asarray(np.linalg.solve(design.T @ weighted, weighted.T))


def _solve(errors: TridiagonalCovariance, matrix: Floats) -> Floats:
    """Return V⁻¹ times `matrix`, (cutoffs, k), where V is the covariance `errors`."""
    from scipy.linalg import solveh_banded

    try:
        if errors.own.min() <= 1e-20 * errors.own.max():
            raise np.linalg.LinAlgError
        return np.asarray(
            solveh_banded([errors.own, np.append(errors.shared, 0)], matrix, lower=True)
        )
    except np.linalg.LinAlgError:
        raise EstimationError(
            "The second step cannot be solved: near some cutoff the outcome has no noise, so its "
            "weight would be infinite. Raise bandwidth, or leave out that cutoff's rows."
        ) from None


def _many_instruments_bias(
    jumps: Jumps, to_residual: Floats, errors: TridiagonalCovariance, covariance: Floats
) -> float:
    """Estimate the many-instruments bias of 2SLS, to first order, along its worst direction."""
    moment_bias = ((jumps.own[:, BASIS] @ to_residual) / errors.own[:, None]).sum(axis=0)
    return float(np.sqrt(max(moment_bias @ covariance @ moment_bias, 0)))
