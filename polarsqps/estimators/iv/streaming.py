"""Two-stage least squares in two passes over rows that come in parts.

The first pass gives `Moments` and so the estimates. The second sums each row's influence on them.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import polars as pl

from polarsqps.arrays import Floats
from polarsqps.estimators.iv.basis import orthonormal
from polarsqps.estimators.iv.design import Block, Design
from polarsqps.estimators.iv.fit import Estimates, require_relevance
from polarsqps.estimators.iv.moments import Moments, stacked, with_values


@dataclass(frozen=True)
class Solution:
    """The main equation and then each first stage, over the columns of `stacked`, less `origin`."""

    origin: Floats  # (columns,)
    instruments: Floats  # (basis, columns): gives an orthonormal basis of the instruments
    residuals: Floats  # (equations, columns)
    terms: list[tuple[str, ...]]
    values: list[Floats]
    breads: list[
        Floats
    ]  # (terms, basis): from sums of basis times residual to the estimates' errors
    plain: Floats  # (equations, basis, basis): the covariance of those sums, if homoskedastic

    def _parts(self, design: Design) -> tuple[Floats, Floats]:
        columns = stacked(design)
        columns -= self.origin[:, None]
        residuals = self.residuals @ columns
        return (
            self.instruments @ columns,
            residuals if design.weights is None else residuals * design.weights,
        )

    def robust(self, design: Design) -> Floats:
        """One part's share of the sums' covariance: (equations, basis, basis)."""
        basis, residuals = self._parts(design)
        return np.stack([(basis * squares) @ basis.T for squares in np.square(residuals)])

    def scores(self, design: Design) -> pl.DataFrame:
        """Each row's term in the sums: a column for each equation and member of the basis."""
        basis, residuals = self._parts(design)
        products = (member * residual for residual in residuals for member in basis)
        return pl.DataFrame({f"sum {place}": values for place, values in enumerate(products)})

    def estimates(self, meats: Floats, clusters: tuple[int, ...]) -> Estimates:
        results = []
        for terms, values, bread, meat in zip(
            self.terms, self.values, self.breads, meats, strict=True
        ):
            covariance = bread @ meat @ bread.T
            results.append(Estimates(terms, values, (covariance + covariance.T) / 2, clusters))
        main = results[0]
        return Estimates(main.terms, main.values, main.covariance, clusters, tuple(results[1:]))


def solve(moments: Moments, outline: Design) -> Solution:
    """`outline` is that of the moments, perhaps less its intercept."""
    width = len(moments.origin)
    places = with_values(moments.outline, np.arange(width, dtype=float)[None], 1)
    skipped = len(moments.outline.exogenous.names) - len(outline.exogenous.names)
    exogenous = places.exogenous.take(range(skipped, len(places.exogenous.names)))
    origin = moments.origin * outline.intercept
    if outline.intercept:
        origin[_indices(exogenous)[0]] = 0
    # These few rows have the cross-products of all the weighted rows.
    rows = moments.about(origin)[:, 1:]
    sizes = np.linalg.norm(moments.about(0 * origin)[:, 1:], axis=0)

    def basis(block: Block) -> tuple[Floats, Floats, Floats]:
        """Orthonormal columns, as they come from all columns, and from the block's as written."""
        at = _indices(block)
        found = orthonormal(Block(block.names, rows[:, at]), None, False, sizes[at])
        back = found.back / np.sqrt(len(rows))
        from_all, written = np.zeros((width, len(at))), back.copy()
        from_all[at] = back
        written[0] -= origin[at] @ back
        return rows @ from_all, from_all, written

    regressors, instruments = (
        exogenous + places.score + places.endogenous,
        exogenous + places.instruments + places.score,
    )
    (x, x_from, x_back), (z, z_from, z_back) = basis(regressors), basis(instruments)
    stage = z.T @ x
    require_relevance(outline, stage)
    (y,), treatments = _indices(places.outcome), _indices(places.endogenous)
    equations = [(y, regressors.names, x_from, x_back, np.linalg.pinv(stage))]
    equations += [(d, instruments.names, z_from, z_back, np.eye(len(stage))) for d in treatments]

    residuals, values, breads = np.zeros((len(equations), width)), [], []
    for residual, (target, _, from_all, back, inverse) in zip(residuals, equations, strict=True):
        coefficients = inverse @ (z.T @ rows[:, target])
        residual -= from_all @ coefficients
        residual[target] += 1
        values.append(back @ coefficients)
        values[-1][0] += origin[target]
        breads.append(back @ inverse)
    variances = np.square(rows @ residuals.T).sum(axis=0) / outline.rows
    plain = variances[:, None, None] * np.eye(len(stage))
    terms = [names for _, names, *_ in equations]
    return Solution(origin, z_from.T, residuals, terms, values, breads, plain)


def _indices(block: Block) -> list[int]:
    return [int(place) for place in block.values[0]]
