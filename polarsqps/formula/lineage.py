"""The table's columns that each column of a design matrix reads, and their stored precision."""

from __future__ import annotations

import numpy as np
import polars as pl

from polarsqps._utils.arrays import Floats
from polarsqps.formula.factors import Vocabulary
from polarsqps.formula.terms import Term
from polarsqps.stats.regression.design import Lineage

# The gap between 1 and the next number, in the types that are coarser than double precision.
EPSILONS = {"Float32": 2.0**-23, "Float16": 2.0**-10}


def term_lineage(term: Term, vocabulary: Vocabulary, schema: pl.Schema) -> Lineage:
    columns = vocabulary.columns([term])
    computed = [vocabulary.label(f.expr) for f in term.factors if f.kind == "python"]
    epsilons = (EPSILONS.get(str(schema.get(name)), 0.0) for name in columns)
    return Lineage(frozenset(columns), max(epsilons, default=0.0), frozenset(computed))


def column_lineage(stored: Lineage, values: Floats) -> Lineage:
    """That of one of a term's columns. Whole numbers, such as years, are exact unless large."""
    if not stored.rounding:
        return stored
    whole = bool((values == np.rint(values)).all())
    exact = whole and np.abs(values).max(initial=0) <= 2 / stored.rounding
    return stored._replace(rounding=0.0) if exact else stored
