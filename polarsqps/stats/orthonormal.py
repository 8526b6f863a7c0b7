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
    q, r = qr(values * root_weights, mode="economic", check_finite=False)
    if sizes is None:
        sizes = np.linalg.norm(block.values * root_weights, axis=0)
    _require_full_rank(r, sizes, block.names)
    scale = np.sqrt(rows)
    transform = centring @ solve_triangular(r, np.eye(width) * scale)
    return Orthonormal(q * (scale / root_weights), transform)


def _require_full_rank(r: Floats, sizes: Floats, names: tuple[str, ...]) -> None:
    spreads = np.linalg.norm(r, axis=0)
    dependent = np.abs(np.diag(r)) <= COLLINEAR * spreads + ROUNDING * sizes
    if not dependent.any():
        return
    first = int(dependent.argmax())
    coefficients = solve_triangular(r[:first, :first], r[:first, first]) if first else np.empty(0)
    involved = np.abs(coefficients) * spreads[:first] > 1e-6 * spreads[first]
    others = [name for name, used in zip(names, involved, strict=False) if used]
    raise EstimationError(
        f"Collinear terms: among the kept rows, {names[first]!r} is a linear combination "
        f"of {checks.listed(others) or 'a constant'}. Drop one of them; if they are dummies "
        "for strata, pass the column in absorb=... instead."
    )
