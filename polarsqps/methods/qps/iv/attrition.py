"""Whether the recommendation changes whose outcome is missing, among a fit's kept rows."""

from __future__ import annotations

from functools import partial

import numpy as np
import polars as pl

from polarsqps._utils.arrays import Floats
from polarsqps._utils.columns import floats
from polarsqps.formula.design import Designer
from polarsqps.methods.qps.contrasts import Contrasts, contrast_sums, joint_test
from polarsqps.methods.qps.iv.rows import Ledger, Selection
from polarsqps.sources.overlap import Sifted

LEAST_P_VALUE = 0.01


def attrition_doubts(
    designer: Designer, selection: Selection, sifted: Sifted, ledger: Ledger, z: str
) -> tuple[str, ...]:
    """It controls for the score, since a trend across the boundary biases nothing."""
    vocabulary = designer.spec.vocabulary
    columns = (vocabulary.references[word].column for word in vocabulary.words([designer.outcome]))
    if not (names := [name for name in columns if ledger.gaps[name]]):
        return ()
    fit = Contrasts.solve(
        np.sum(list(sifted.parts.map(partial(_sums, selection, names, z), True)), 0)
    )
    variance = sum(sifted.parts.map(partial(_variance, selection, names, z, fit), True))
    if (p := joint_test(fit.estimates, np.array([[variance]]))[2]) is None or p >= LEAST_P_VALUE:
        return ()
    gap = 100 * fit.estimates[0]
    return (
        f"{vocabulary.label(designer.outcome)!r} is missing {abs(gap):.1f} percentage points "
        f"{'more' if gap > 0 else 'less'} often where {z!r} is 1 (p = {p:.1g}), so leaving out "
        "those rows may bias the estimate. Bound the effect with lee_bounds(); see "
        "docs/lee-bounds.md.",
    )


def _read(
    selection: Selection, names: list[str], z: str, piece: pl.DataFrame
) -> tuple[Floats, Floats, Floats]:
    rows = selection.sieve.at(piece, selection.place)
    missing = np.any([rows[name].is_null().to_numpy() for name in names], axis=0)
    return (
        np.array([missing], dtype=np.float64),
        floats(rows[z]),
        floats(rows[selection.sieve.score]),
    )


def _sums(selection: Selection, names: list[str], z: str, piece: pl.DataFrame) -> Floats:
    return contrast_sums(*_read(selection, names, z, piece))


def _variance(
    selection: Selection, names: list[str], z: str, fit: Contrasts, piece: pl.DataFrame
) -> float:
    return float(np.square(fit.influence(*_read(selection, names, z, piece))).sum())
