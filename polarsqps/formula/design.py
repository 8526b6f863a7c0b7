"""Design matrices from a specification and rows with no missing values."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import polars as pl
from formulaic import SimpleFormula
from formulaic.errors import FormulaicError
from formulaic.parser.types import Term

from polarsqps import checks
from polarsqps.columns import floats, to_pandas
from polarsqps.errors import DataError, FormulaError
from polarsqps.estimators.iv.design import Block, Design
from polarsqps.formula.factors import Reference
from polarsqps.formula.parse import Specification

MAX_LEVELS = 2_000


class Undefined(Exception):
    """A transform, one of `suspects`, has no value for these rows."""

    def __init__(self, rows: list[int], suspects: list[str]) -> None:
        self.rows, self.suspects = rows, suspects


def build_design(spec: Specification, outcome: Term, rows: pl.DataFrame) -> Design:
    """Levels, and what transforms such as `center` learn, come from these rows."""
    terms = [outcome, *spec.exogenous, *spec.endogenous, *spec.instruments]
    references = {word: spec.vocabulary.references[word] for word in spec.vocabulary.words(terms)}
    data = pd.DataFrame({word: _column(rows[r.column], r) for word, r in references.items()})
    # Treatments and instruments are each coded after the controls, so no category is spanned twice.
    regressors, split = _matrix(spec, spec.exogenous, spec.endogenous, data)
    instruments = regressors.take([])
    if spec.instruments:
        both, _ = _matrix(spec, spec.exogenous, spec.instruments, data)
        instruments = both.take(range(split, len(both.names)))
    y, _ = _matrix(spec, [outcome], [], data)
    if len(y.names) != 1 or y.names[0] != spec.vocabulary.label(outcome):
        raise DataError(
            f"The outcome {spec.vocabulary.label(outcome)!r} is not one column of numbers. "
            "Convert it, or compare it with one of its values."
        )
    return Design(
        outcome=y,
        exogenous=regressors.take(range(split)),
        score=Block((spec.score.name,), floats(rows[spec.score.name])[:, None]),
        endogenous=regressors.take(range(split, len(regressors.names))),
        instruments=instruments,
        intercept=any(term.degree == 0 for term in spec.exogenous),
    )


def _column(column: pl.Series, reference: Reference) -> Any:
    dtype, name = column.dtype, column.name
    numeric = checks.holds_numbers(dtype)
    if reference.use != "category" and numeric:
        return floats(column)
    if reference.use != "category" and dtype == pl.String:
        spelled = checks.spelled_numbers(column)
        if spelled is not None and len(spelled):
            raise checks.stored_as_text(name, f"If it holds categories, write C({name}).")
    if dtype.is_nested() or dtype == pl.Object or (dtype.is_temporal() and reference.use == "term"):
        raise DataError(
            f"Column {name!r} has type {dtype}, which a formula cannot use as it is. Convert it to "
            "numbers, or wrap a date in C(...) to get a dummy for each value."
        )
    if reference.use == "argument":
        return to_pandas(column)
    distinct = column.unique()
    if len(distinct) > MAX_LEVELS:
        raise DataError(
            f"Column {name!r} has {len(distinct):,} levels, past the limit of {MAX_LEVELS:,} "
            f"dummies. Pass absorb={name!r} instead."
        )
    if dtype.is_float() and (distinct == distinct.cast(pl.Int64, strict=False)).all(
        ignore_nulls=False
    ):
        return column.cast(pl.Int64).to_numpy()  # so that 2.0 is labelled like 2
    if numeric:
        return column.to_numpy()
    return to_pandas(column, distinct.sort().cast(pl.String).to_list())


def _matrix(
    spec: Specification, first: Sequence[Term], second: Sequence[Term], data: pd.DataFrame
) -> tuple[Block, int]:
    """The columns of both lists of terms, and how many belong to the first."""
    label = spec.vocabulary.label
    if repeated := [label(term) for term in second if term in first]:
        raise FormulaError(
            f"{checks.listed(repeated)} stands both inside and outside the brackets, so it is "
            "collinear with itself. Keep it in one place."
        )
    formula = SimpleFormula([*first, *second], _ordering="none")
    gaps: set[int] = set()
    try:
        with (
            np.errstate(all="ignore"),
            warnings.catch_warnings(action="ignore", category=FutureWarning),
        ):
            matrix = formula.get_model_matrix(
                data, context=spec.vocabulary.objects, drop_rows=gaps, output="numpy"
            )
        values = np.asarray(matrix, dtype=np.float64)
    except (FormulaicError, ValueError, TypeError, IndexError) as error:
        if not 0 < len(gaps) <= len(data) or max(gaps) >= len(data):
            raise FormulaError(
                f"A term of the formula could not be computed: {label(error)} Terms may use "
                "columns, functions and constants; put any other array in a column of the frame."
            ) from error
    if gaps:
        calls = [f for term in formula for f in term.factors if f.eval_method.value == "python"]
        raise Undefined(sorted(gaps), [label(factor.expr) for factor in calls])
    names = tuple(label(name) for name in matrix.model_spec.column_names)
    if np.isinf(values).any():
        culprit = names[int(np.isinf(values).any(axis=0).argmax())]
        raise DataError(
            f"The term {culprit!r} has infinite values, as the log of zero does. Filter out those "
            "rows or change the term."
        )
    return Block(names, values), sum(len(matrix.model_spec.term_indices[term]) for term in first)
