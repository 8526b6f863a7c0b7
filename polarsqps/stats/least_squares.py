"""Two-stage least squares in two passes over rows that come in parts.

The first pass gives `Moments` and so the estimates. The second sums each row's influence on them.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from polarsqps._utils.arrays import Floats
from polarsqps.methods.qps.iv.anderson_rubin import ReducedForm, wald
from polarsqps.methods.qps.iv.fit import Estimates, require_relevance
from polarsqps.stats.cluster_sums import as_keys, clustered
from polarsqps.stats.design import Block, Design
from polarsqps.stats.moments import Moments, stacked, with_values
from polarsqps.stats.orthonormal import orthonormal

# With so few instruments and controls, one product for all equations beats one for each.
NARROW = 8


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
    pairs: list[tuple[int, int]]  # of equations whose sums' covariance is wanted
    plain: Floats  # (pairs, basis, basis): that covariance, if homoskedastic
    excluded: slice  # the instruments among a first stage's terms
    reduced: Floats | None  # with one treatment: the main residual's regression on the instruments

    def _parts(self, design: Design) -> tuple[Floats, Floats]:
        columns = stacked(design)
        columns -= self.origin[:, None]
        residuals = self.residuals @ columns
        return (
            self.instruments @ columns,
            residuals if design.weights is None else residuals * design.weights,
        )

    def robust(self, design: Design) -> Floats:
        """One part's share of the sums' covariance: (pairs, basis, basis)."""
        basis, residuals = self._parts(design)
        if len(basis) > NARROW:
            meats = {
                (i, j): basis * (residuals[i] * residuals[j]) @ basis.T for i, j in {*self.pairs}
            }
            return np.stack([meats[pair] for pair in self.pairs])
        products = (residuals[:, None] * basis).reshape(-1, basis.shape[1])
        whole = (products @ products.T).reshape(len(residuals), len(basis), len(residuals), -1)
        return np.stack([whole[i, :, j] for i, j in self.pairs])

    def scores(self, design: Design) -> pl.DataFrame:
        """Each row's term in the sums: a column for each equation and member of the basis."""
        basis, residuals = self._parts(design)
        products = (member * residual for residual in residuals for member in basis)
        return pl.DataFrame({f"sum {place}": values for place, values in enumerate(products)})

    def estimates(self, meats: Floats, clusters: tuple[int, ...]) -> Estimates:
        results = []
        for terms, values, bread, meat in zip(
            self.terms, self.values, self.breads, meats, strict=False
        ):
            covariance = bread @ meat @ bread.T
            results.append(Estimates(terms, values, (covariance + covariance.T) / 2, clusters))
        main, *stages = results
        own, weak = self.excluded, None
        if self.reduced is not None:
            bread = self.breads[1][own]
            errors, mixed = (bread @ meat @ bread.T for meat in meats[-2:])
            stage = stages[0].values[own], stages[0].covariance[own, own]
            weak = ReducedForm(main.values[-1], self.reduced[own], errors, *stage, mixed + mixed.T)
        strengths = [
            wald(stage.values[own], stage.covariance[own, own]) / (own.stop - own.start)
            for stage in stages
        ]
        return replace(
            main, stages=tuple(stages), strength=min(strengths, default=None), reduced=weak
        )


def at_once(design: Design, cov: str) -> Estimates:
    """Both passes, for rows that are all in memory."""
    moments = Moments.of(design)
    solution = solve(moments, moments.outline)
    if design.clusters is None:
        return solution.estimates(
            solution.plain if cov == "unadjusted" else solution.robust(design), ()
        )
    cells = solution.scores(design).hstack(as_keys(pl.DataFrame(design.clusters)))
    ways = design.clusters.shape[1]
    return solution.estimates(*clustered([cells], ways, 0, len(solution.residuals), solution.pairs))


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
    pairs, reduced = [(k, k) for k in range(len(equations))], None
    if len(treatments) == 1:
        left = z.T @ (rows @ residuals[0])
        reduced, main = z_back @ left, 0
        if len(places.instruments.names) > 1:  # with one, nothing is left for it to explain
            residuals, main = np.vstack([residuals, residuals[0] - z_from @ left]), 2
        pairs += [(main, main), (main, 1)]
    errors = rows @ residuals.T
    variances = np.array([errors[:, i] @ errors[:, j] for i, j in pairs]) / outline.rows
    plain = variances[:, None, None] * np.eye(len(stage))
    terms = [names for _, names, *_ in equations]
    excluded = slice(len(exogenous.names), len(exogenous.names + places.instruments.names))
    return Solution(
        origin, z_from.T, residuals, terms, values, breads, pairs, plain, excluded, reduced
    )


def _indices(block: Block) -> list[int]:
    return [int(place) for place in block.values[0]]
