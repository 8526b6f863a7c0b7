"""The second step of a fuzzy design: Theorem 4, weighted as in the last paragraph of section 4."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from polarsqps._utils import checks
from polarsqps._utils.arrays import Floats
from polarsqps._utils.errors import EstimationError
from polarsqps.methods.thresholds.jumps import Jumps, TridiagonalCovariance
from polarsqps.methods.thresholds.policy import PolicyEffect, PolicyPoints, TargetPolicy

MOST_ITERATIONS = 500


@dataclass(frozen=True)
class BasisCoefficients:
    """θ, as a linear function of the outcome's jumps."""

    values: Floats  # (terms,)
    covariance: Floats  # (terms, terms)
    weights: Floats  # (terms, cutoffs)
    iterations: int
    j_statistic: float  # of the overidentification test
    many_instruments_bias: (
        float  # the bias that noise in the basis's jumps leaves, in standard errors
    )


@dataclass(frozen=True)
class FuzzyFit:
    names: tuple[str, ...]
    fits: tuple[BasisCoefficients, BasisCoefficients]
    contrast: Callable[[PolicyPoints], Floats]  # W(c, d′) - W(c, d), (points, terms)
    uses_running: bool

    def evaluate(self, policy: TargetPolicy) -> list[PolicyEffect]:
        """Equation 33, conventional and bias-corrected."""
        points = policy.nodes()
        mean, along = points.mass @ self.contrast(points), self.contrast(policy.curve())
        return [
            PolicyEffect(
                float(mean @ fit.values),
                float(mean @ fit.covariance @ mean),
                mean @ fit.weights,
                np.array([along @ fit.values, np.vecdot(along @ fit.covariance, along)]),
            )
            for fit in self.fits
        ]


def fit_fuzzy(
    fits: tuple[Jumps, Jumps], names: tuple[str, ...]
) -> tuple[BasisCoefficients, BasisCoefficients]:
    """The error matrix of the conventional jumps includes their bias, which is estimated by their
    distance from the bias-corrected ones."""
    plain, corrected = fits
    bias = plain.values - corrected.values
    return _iterate(plain, bias, names), _iterate(corrected, 0 * bias, names)


def _iterate(jumps: Jumps, bias: Floats, names: tuple[str, ...]) -> BasisCoefficients:
    outcome, basis = jumps.values[:, 0], jumps.values[:, 2:]
    count, size = basis.shape
    lengths = np.linalg.norm(basis, axis=0)
    scaled = basis / np.where(lengths > 0, lengths, 1)
    if (rank := np.linalg.matrix_rank(scaled, 1e-9)) < size:
        raise EstimationError(
            f"The basis has {size} terms ({checks.listed(names)}), but the jumps in the dose at "
            f"the {count:,} usable cutoffs identify only {rank}. Use fewer terms, and check that "
            "the dose changes at the cutoffs."
        )
    frame, triangle = np.linalg.qr(scaled)  # an orthonormal basis keeps the solves accurate
    back = np.linalg.inv(triangle) / lengths[:, None]
    weights, previous = back @ frame.T, np.full(size, np.inf)
    for iteration in range(MOST_ITERATIONS):
        values = weights @ outcome
        mix = np.concatenate([[1, 0], -values])
        errors = jumps.covariance(mix)
        covariance = weights @ errors.times(weights.T)
        if count == size or (np.abs(values - previous) <= 1e-9 * np.diag(covariance) ** 0.5).all():
            residuals = (jumps.values @ mix)[:, None]
            statistic = np.vdot(residuals, _solve(errors, residuals)) if count > size else np.nan
            drift = _drift(jumps, mix, errors, covariance) if count > size else 0.0
            return BasisCoefficients(
                values, covariance, weights, iteration, float(statistic), drift
            )
        lean = bias @ mix
        solved = _solve(errors, np.column_stack([frame, lean]))
        weighted, tilt = solved[:, :-1], solved[:, -1]
        weighted -= np.outer(tilt, lean @ weighted) / (1 + lean @ tilt)  # Sherman–Morrison
        weights, previous = back @ np.linalg.solve(frame.T @ weighted, weighted.T), values
    raise EstimationError(
        f"The second step cannot be solved: its weights did not settle in {MOST_ITERATIONS} "
        "iterations. The dose changes too little at the cutoffs for this basis; use fewer terms."
    )


def _solve(errors: TridiagonalCovariance, matrix: Floats) -> Floats:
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


def _drift(jumps: Jumps, mix: Floats, errors: TridiagonalCovariance, covariance: Floats) -> float:
    """The many-instruments bias of 2SLS, to first order, along its worst direction."""
    pull = ((jumps.own[:, 2:] @ mix) / errors.own[:, None]).sum(axis=0)
    return float(np.sqrt(max(pull @ covariance @ pull, 0)))
