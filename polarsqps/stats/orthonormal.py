"""Well-conditioned columns that span the same space as the user's."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.linalg import qr, solve_triangular

from polarsqps._utils import checks
from polarsqps._utils.arrays import Floats
from polarsqps._utils.errors import EstimationError
from polarsqps.stats.design import Block

# A column is collinear with earlier ones if they leave less than this share of its spread,
COLLINEAR = 1e-10
# or less than rounding does of its size.
ROUNDING = 1e-15


class Basis(NamedTuple):
    """`columns` = the block's values @ `back`, and `back` is upper triangular."""

    columns: Floats
    back: Floats


def orthonormal(
    block: Block, weights: Floats | None, intercept: bool, sizes: Floats | None = None
) -> Basis:
    """linearmodels inverts cross-products, which a timestamp among the controls would ruin.

    `sizes` are the columns' lengths before any shift, if they come shifted.
    """
    values = block.values
    rows, width = values.shape
    root = np.sqrt(np.ones(rows) if weights is None else weights / weights.mean())[:, None]
    shift = np.eye(width)
    if intercept:
        shift[0, 1:] = -values[:, 1:].mean(axis=0)
        values = values + np.concatenate([[0], shift[0, 1:]])
    q, r = qr(values * root, mode="economic", check_finite=False)
    spread = np.linalg.norm(r, axis=0)
    sizes = np.linalg.norm(block.values * root, axis=0) if sizes is None else sizes
    floor = COLLINEAR * spread + ROUNDING * sizes
    if (dependent := np.abs(np.diag(r)) <= floor).any():
        last = int(dependent.argmax())
        shares = solve_triangular(r[:last, :last], r[:last, last]) if last else np.empty(0)
        involved = np.abs(shares) * spread[:last] > 1e-6 * spread[last]
        others = [name for name, used in zip(block.names, involved, strict=False) if used]
        raise EstimationError(
            f"Collinear terms: among the kept rows, {block.names[last]!r} is a linear combination "
            f"of {checks.listed(others) or 'a constant'}. Drop one of them; if they are dummies "
            "for strata, pass the column in absorb=... instead."
        )
    scale = np.sqrt(rows)
    return Basis(q * (scale / root), shift @ solve_triangular(r, np.eye(width) * scale))
