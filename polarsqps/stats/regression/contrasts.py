"""Regressions of many columns on an intercept, z and the QPS, each over the rows that have it.

They are found from sums, which add up over the parts of a table. With no QPS they are plain
differences in means.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from polarsqps._utils.arrays import Floats


class ContrastRows(NamedTuple):
    """One part's rows. NaN stands for a missing value."""

    values: Floats  # (columns, rows)
    z: Floats  # (rows,)
    qps: Floats | None  # (rows,). Only the rows with 0 < QPS < 1 are used.
    weights: Floats | None = None

    def sums(self) -> Floats:
        """(columns, 3, 5): the regressors times themselves and the column, and the row count."""
        regressors, present, filled = self.arrays()
        products = (regressors[:, None] * regressors).reshape(9, -1)
        squares = (present @ products.T).reshape(-1, 3, 3)
        counts = np.count_nonzero(present, axis=1)[:, None, None].repeat(3, axis=1)
        return np.concatenate(
            [squares, ((present * filled) @ regressors.T)[:, :, None], counts], axis=2
        )

    def arrays(self) -> tuple[Floats, Floats, Floats]:
        """The regressors, each value's weight, and the values. Both are 0 where one is not used."""
        usable, centred = ~np.isnan(self.z), np.zeros(len(self.z))
        if self.qps is not None:
            usable &= (self.qps > 0) & (self.qps < 1)
            centred = self.qps - 0.5
        present = usable & ~np.isnan(self.values)
        regressors = np.where(usable, [np.ones(len(self.z)), self.z, centred], 0.0)
        return (
            regressors,
            np.where(present, 1.0 if self.weights is None else self.weights, 0.0),
            np.where(present, self.values, 0.0),
        )


@dataclass(frozen=True)
class Contrasts:
    """The fitted regressions. Their estimates are the coefficients of z."""

    rows: Floats  # (columns,)
    coefficients: Floats  # (columns, 3); NaN where z does not vary given the QPS
    bread: Floats  # (columns, 3): z's row of the inverse of the cross-products

    @classmethod
    def solve(cls, sums: Floats) -> Contrasts:
        cross_products, rows = sums[:, :, :3], sums[:, 0, 4]
        # A constant QPS is collinear with the intercept, which the pseudo-inverse allows.
        inverses: Any = np.linalg.pinv(cross_products, rcond=1e-11, hermitian=True)
        identified = (np.abs((inverses @ cross_products)[:, 1, 1] - 1) < 1e-6) & (rows > 3)
        coefficients = (inverses @ sums[:, :, 3:4])[:, :, 0]
        return cls(rows, np.where(identified[:, None], coefficients, np.nan), inverses[:, 1])

    @property
    def estimates(self) -> Floats:
        return self.coefficients[:, 1]

    def influence(self, part: ContrastRows) -> Floats:
        """(columns, rows): each row's share of each estimate's error."""
        regressors, present, filled = part.arrays()
        residuals = present * (filled - np.nan_to_num(self.coefficients) @ regressors)
        residuals[np.abs(residuals) <= 1e-12 * np.abs(filled)] = 0  # a constant has none
        return np.asarray((self.bread @ regressors) * residuals)
