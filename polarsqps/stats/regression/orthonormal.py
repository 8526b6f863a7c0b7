"""Well-conditioned columns that span the same space as the user's."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from polarsqps._utils.arrays import Floats
from polarsqps.stats.regression.collinearity import MeasuredColumns
from polarsqps.stats.regression.design import Block


class Orthonormal(NamedTuple):
    """`columns` equals the block's values @ `transform`, which is upper triangular."""

    columns: Floats
    transform: Floats


def orthonormal(
    block: Block, *, weights: Floats | None, intercept: bool, sizes: Floats | None = None
) -> Orthonormal:
    """Uncorrelated columns with a mean square of one, or an error that names collinear terms.

    Regressions are run on these, since a timestamp among the controls would ruin cross-products.

    Args:
        intercept: Whether the first column is the intercept, so that the others can be centred.
        sizes: The columns' lengths before any shift, if they come shifted.
    """
    values = block.values
    rows, width = values.shape
    root_weights = np.sqrt(np.ones(rows) if weights is None else weights / weights.mean())[:, None]
    centring = np.eye(width)
    if intercept:
        centring[0, 1:] = -values[:, 1:].mean(axis=0)
        values = values + np.concatenate([[0], centring[0, 1:]])
    q, r = np.linalg.qr(values * root_weights)
    if sizes is None:
        sizes = np.linalg.norm(block.values * root_weights, axis=0)
    columns = MeasuredColumns(Block(block.names, r), sizes, np.linalg.norm(r, axis=0))
    for dependence in columns.dependent(range(width)).values():
        raise dependence.error()
    scale = np.sqrt(rows)
    transform = centring @ solve_triangular(r, np.eye(width) * scale)
    return Orthonormal(q * (scale / root_weights), transform)
