"""Which columns are linear combinations of earlier ones, at the precision of their storage."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import qr_delete, solve_triangular

from polarsqps._utils import checks
from polarsqps._utils.arrays import Floats
from polarsqps._utils.errors import EstimationError
from polarsqps.stats.regression.design import Block

# A column is collinear with earlier ones if they leave less than this share of its spread,
COLLINEAR = 1e-10
# or less than double precision's rounding does of the columns' sizes.
ROUNDING = 1e-15
# If they leave more than this share, their own rounding is not worth working out.
DISTINCT = 0.01
# A column with less than this share of the greatest part in a combination has no part in it.
INVOLVED = 1e-6


class CollinearityError(EstimationError):
    """A term that the fit cannot do without is a linear combination of others, or a constant."""


class Dependence(NamedTuple):
    """A column, and the earlier ones of which it is a linear combination."""

    name: str
    others: tuple[str, ...]

    def error(self) -> CollinearityError:
        return CollinearityError(
            f"Collinear terms: among the kept rows, {self.name!r} is a linear combination "
            f"of {checks.listed(self.others) or 'a constant'}. Drop one of them; if they are "
            "dummies for strata, pass the column in absorb=... instead."
        )


@dataclass(frozen=True)
class MeasuredColumns:
    """Columns, or a few rows with their cross-products, and the lengths that they are judged by."""

    block: Block
    sizes: Floats  # (columns,): their lengths as stored, before any shift
    spreads: Floats  # (columns,): their lengths about their means, if there is an intercept

    def dependent(self, order: Sequence[int]) -> dict[int, Dependence]:
        """The positions in `order` whose columns add nothing to the columns before them."""
        found = {k: Dependence(self.block.names[k], ()) for k in order if not self.sizes[k]}
        kept = [k for k in order if k not in found]
        factor, at = np.asarray(np.linalg.qr(self.block.values[:, kept], mode="r")), 0
        while at < len(kept):
            if (dependence := self._dependence(factor, kept[: at + 1])) is None:
                at += 1
            else:
                found[kept.pop(at)] = dependence
                _, factor = qr_delete(np.eye(len(factor)), factor, at, which="col")
        return {k: found[k] for k in order if k in found}

    def _dependence(self, factor: Floats, columns: list[int]) -> Dependence | None:
        """Test the last of `columns`, which are the first columns of the triangular `factor`."""
        at, last = len(columns) - 1, columns[-1]
        left = abs(factor[at, at])
        own_rounding = (ROUNDING + self.block.lineage_of(last).rounding) * self.sizes[last]
        if left > DISTINCT * self.spreads[last] + own_rounding:
            return None
        weights = np.ones(len(columns))
        if at:
            weights[:-1] = np.abs(solve_triangular(factor[:at, :at], factor[:at, at]))
        parts = weights * self.spreads[columns]
        involved = parts > INVOLVED * parts.max()
        involved[-1] = True
        positions = np.array(columns)[involved].tolist()
        rounding = self._rounding(positions) @ (weights * self.sizes[columns])[involved]
        if left > COLLINEAR * self.spreads[last] + rounding:
            return None
        names = self.block.names
        return Dependence(names[last], tuple(names[k] for k in positions[:-1]))

    def _rounding(self, positions: list[int]) -> Floats:
        """The share of each column's size that rounding may leave in a combination of them.

        The terms of a polynomial are computed from the same stored numbers. However those were
        rounded, what sets such terms apart is real.
        """
        lineages = [self.block.lineage_of(k) for k in positions]
        sources = [lineage.columns for lineage in lineages]
        stored = [one.rounding if sources.count(one.columns) == 1 else 0.0 for one in lineages]
        return ROUNDING + np.array(stored)
