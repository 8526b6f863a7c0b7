"""Whom an estimate describes: the mean of each input under the estimator's weights.

By Theorem 1 of Narita and Yata (2021) a row's weight is p (1 - p) (D(1) - D(0)), for its QPS p.
That is the mean of z̃ (d - p), where z̃ is z less its regression on the QPS. So an input's mean is
the 2SLS coefficient of (d - p) x on d - p, with the instrument z and the QPS as a control.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import polars as pl

from polarsqps._utils.arrays import Floats
from polarsqps._utils.columns import floats, normalise
from polarsqps.methods.qps.fit.population import POPULATION_SCHEMA, population_table
from polarsqps.methods.qps.recommendation import Recommendation
from polarsqps.simulation.inputs.column_stats import as_stored
from polarsqps.simulation.inputs.layout import Layout
from polarsqps.sources.request import KeptRows, ScoredRows
from polarsqps.stats.covariance.sandwich import Summands, variances_of_sums


@dataclass(frozen=True)
class Population:
    """Reads the kept rows for the paper's estimator at one delta. It can be pickled.

    Attributes:
        treatment: The treatment's column, or None if the recommendation is itself the treatment.
    """

    score_set: str
    z: Recommendation
    treatment: str | None
    layout: Layout
    cluster: Sequence[str]

    def table(self, kept: KeptRows) -> pl.DataFrame:
        if not self.layout.means:
            return POPULATION_SCHEMA.to_frame()
        each = partial(kept.map, thread_safe=self.z.candidate.computed is None)
        sums = np.sum(list(each(self._sums)), axis=0)
        fits = np.array([_solve(one) for one in sums])
        variances = variances_of_sums(
            each,
            partial(self._influence, fits),
            sums=len(fits),
            ways=len(self.cluster),
            spill_rows=kept.totals.rows,
        )
        return population_table(fits[:, 0], variances, self.layout)

    def _read(self, part: ScoredRows) -> tuple[Floats, Iterable[Floats], ScoredRows]:
        """Read the usable rows: 1, p, z and d - p; each centred input; and the rows themselves."""
        p, z = part.scores[self.score_set], self.z.indicator(part.columns)
        d = z if self.treatment is None else floats(part.columns[self.treatment])
        usable = (p > 0) & (p < 1) & ~np.isnan(z + d)
        columns = np.stack([np.ones(len(p)), p, z, d - p])
        if not usable.all():
            columns, part = columns[:, usable], part.where(usable)
        return columns, (self._centred(part.columns[name]) for name in self.layout.means), part

    def _centred(self, column: pl.Series) -> Floats:
        values = floats(column)
        if atoms := self.layout.atoms.get(column.name):
            values = np.where(np.isin(values, as_stored(atoms, column.dtype)), np.nan, values)
        return values - self.layout.means[column.name]

    def _sums(self, part: ScoredRows) -> Floats:
        """(inputs, 3, 5): (1, p, z) times (1, p, z, d - p, (d - p) x), over rows that have x."""
        columns, inputs, _ = self._read(part)
        over_all_rows = np.einsum("in,jn->ij", columns[:3], columns)
        sums = np.empty((len(self.layout.means), 3, 5))
        for target, x in zip(sums, inputs, strict=True):
            missing = np.isnan(x)
            lost = columns[:, missing]
            filled = np.where(missing, 0.0, x) if lost.size else x
            target[:, :4] = over_all_rows - lost[:3] @ lost.T
            target[:, 4] = np.einsum("in,n->i", columns[:3], columns[3] * filled)
        return sums

    def _influence(self, fits: Floats, part: ScoredRows) -> Summands:
        """Each row's share of each mean's error: z̃ times the residual, over the first stage."""
        (_, p, z, take_up), inputs, part = self._read(part)
        shares = np.empty((len(fits), len(p)))
        for target, x, (mean, weight, z_0, z_1, e_0, e_1) in zip(shares, inputs, fits, strict=True):
            target[:] = (z - z_0 - z_1 * p) * (take_up * (x - mean) - e_0 - e_1 * p) / weight
        shares[np.isnan(shares)] = 0
        return Summands(shares, [normalise(part.columns[name]) for name in self.cluster])


def _solve(sums: Floats) -> list[float]:
    """One input's mean and the total weight, and then the regressions on 1 and p of z and of the
    residual. They are NaN if z does not move d."""
    on_qps = np.linalg.lstsq(sums[:2, :2], sums[:2, 2:], rcond=1e-10)[0]
    total_weight, weighted_sum = sums[2, 3:] - on_qps[:, 0] @ sums[:2, 3:]
    if abs(total_weight) <= 1e-9 * sums[0, 0]:
        return [np.nan] * 6
    mean = weighted_sum / total_weight
    return [mean, total_weight, *on_qps[:, 0], *(on_qps[:, 2] - mean * on_qps[:, 1])]
