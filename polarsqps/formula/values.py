"""The values of one term, computed for any batch of a table's rows."""

from __future__ import annotations

import polars as pl
from formulaic.parser.types import Term

from polarsqps._utils.columns import normalise
from polarsqps._utils.errors import EngineError, FormulaError
from polarsqps.formula import learn
from polarsqps.formula.parse import Specification
from polarsqps.formula.terms import Terms


def term_values(spec: Specification, term: Term, batch: pl.DataFrame) -> pl.Series:
    """The values of a term with one factor that treats each row alone, with null for missing."""
    label, names = spec.vocabulary.label(term), spec.vocabulary.columns([term])
    if len(term.factors) > 1 or any(name not in batch for name in names):
        raise FormulaError(f"{label!r} cannot stand on the left. Compute it as a column first.")
    rows = pl.DataFrame([normalise(batch[name]) for name in names])
    if str(term) in spec.vocabulary.references:
        return rows.to_series().alias(label)
    present = rows.select(pl.all_horizontal(pl.all().is_not_null())).to_series()
    if not present.any():
        return pl.Series(label, [None] * rows.height)
    alone = Terms((term,), spec.vocabulary)
    try:
        found = learn.values_of(alone, term.factors[0].expr, rows.filter(present)).iloc[:, 0]
    except EngineError:
        raise FormulaError(
            f"{label} depends on other rows. Compute it as a column first."
        ) from None
    plain = found.dtype in (bool, float, int)
    values = pl.Series(label, found.to_numpy() if plain else found.tolist(), strict=False)
    positions = pl.select(pl.when(present).then(present.cum_sum() - 1)).to_series()
    return normalise(values).gather(positions)
