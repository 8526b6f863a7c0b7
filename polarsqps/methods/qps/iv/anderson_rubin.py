"""Anderson and Rubin's (1949) confidence set, with any covariance."""

from __future__ import annotations

import math
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import polars as pl

from polarsqps._utils.arrays import Floats
from polarsqps.report.text import number


@dataclass(frozen=True, repr=False)
class ConfidenceSet:
    """The effects that the test does not reject. `effect in confidence_set` asks about one.

    Attributes:
        intervals: Its pieces in order. An end may be infinite, and there may be no piece at all.
    """

    term: str
    level: float
    intervals: tuple[tuple[float, float], ...]

    @property
    def bounded(self) -> bool:
        return all(math.isfinite(end) for piece in self.intervals for end in piece)

    def __contains__(self, effect: float) -> bool:
        return any(low <= effect <= high for low, high in self.intervals)

    def tidy(self) -> pl.DataFrame:
        """One row for each piece."""
        schema = {"term": pl.String, "conf_low": pl.Float64, "conf_high": pl.Float64}
        return pl.DataFrame([(self.term, *piece) for piece in self.intervals], schema, orient="row")

    def __repr__(self) -> str:
        pieces = " and ".join(f"[{number(low)}, {number(high)}]" for low, high in self.intervals)
        return f"{self.level * 100:g}% Anderson-Rubin set for {self.term}: {pieces or 'empty'}"


def wald(values: Floats, covariance: Floats) -> float:
    """Infinite where an estimate has no error at all, as in a sharp design's first stage."""
    variances = np.diag(covariance)
    if (variances <= 1e-24 * np.abs(values).max() ** 2).any():
        return math.inf if values.any() else 0.0
    errors = np.sqrt(variances)
    return float(
        (values / errors)
        @ np.linalg.pinv(covariance / np.outer(errors, errors))
        @ (values / errors)
    )


@dataclass(frozen=True)
class ReducedForm:
    """The instruments' coefficients for the residual y - estimate × d, and for d.

    For the effect `estimate + t`, those of y - effect × d are `residual - t * stage`.
    """

    estimate: float
    residual: Floats
    residual_covariance: Floats
    stage: Floats
    stage_covariance: Floats
    mixed: Floats  # the two's covariance, plus its transpose

    def invert(self, term: str, level: float, inflation: float) -> ConfidenceSet:
        """The statistic meets its critical value c where c V(t) - g(t) g(t)' is singular. That is
        a quadratic eigenvalue problem, so every end is found and no grid is needed."""
        from scipy.linalg import eigvals
        from scipy.special import chdtri

        k = len(self.stage)
        critical = chdtri(k, 1 - level) * inflation
        # Units in which every coefficient is near 1.
        errors = np.sqrt(np.abs(np.diag(self.residual_covariance))) + 1e-300
        size = np.sqrt(self.stage**2 + np.abs(np.diag(self.stage_covariance)))
        unit, square = 1 / np.linalg.norm(size / errors), np.outer(errors, errors)
        g, h = self.residual / errors, unit * self.stage / errors
        v0, v1 = self.residual_covariance / square, -unit * self.mixed / square
        v2 = unit**2 * self.stage_covariance / square
        a0, a2 = critical * v0 - np.outer(g, g), critical * v2 - np.outer(h, h)
        a1 = critical * v1 + np.outer(g, h) + np.outer(h, g)
        zero, one = np.zeros((k, k)), np.eye(k)
        roots = eigvals(np.block([[zero, one], [-a0, -a1]]), np.block([[one, zero], [zero, a2]]))
        real = np.sort(roots[np.isfinite(roots) & (np.abs(roots.imag) < 1e-9)].real).tolist()

        pieces: list[tuple[float, float]] = []
        reach = 1 + 2 * max(map(abs, real), default=0.0)
        for low, high in pairwise([-math.inf, *real, math.inf]):
            t = (max(low, -reach) + min(high, reach)) / 2
            if wald(g - t * h, v0 + t * v1 + t * t * v2) <= critical:
                joins = bool(pieces) and pieces[-1][1] == low
                pieces.append((pieces.pop()[0] if joins else low, high))
        ends = ((self.estimate + unit * low, self.estimate + unit * high) for low, high in pieces)
        return ConfidenceSet(term, level, tuple((float(a), float(b)) for a, b in ends))
