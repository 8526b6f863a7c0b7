"""Evaluate a formula's terms on rows. Every method's matrices are made here, by formulaic."""

from __future__ import annotations

import copy
import math
import warnings
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import polars as pl
from formulaic import ModelSpec, SimpleFormula
from formulaic.errors import DataMismatchWarning, FormulaicError
from formulaic.parser.types import Factor, Term
from formulaic.utils import stateful_transforms

from polarsqps._utils.arrays import Floats
from polarsqps._utils.columns import floats
from polarsqps._utils.errors import DataError, FormulaError
from polarsqps.formula.data import formulaic_column, refuse_spelled_numbers, uncomputable
from polarsqps.formula.factors import Reference, Vocabulary

INTERCEPT = Term([Factor("1", eval_method="literal")])


class Undefined(Exception):
    """A transform, one of `suspects`, has no value for these rows."""

    def __init__(self, rows: list[int], suspects: list[str]) -> None:
        self.rows, self.suspects = rows, suspects


class Matrix(NamedTuple):
    """The columns of some terms, in the order of the terms."""

    values: Floats
    names: tuple[str, ...]
    widths: list[int]  # how many columns each term has
    spec: ModelSpec | None = None  # the levels and transforms that formulaic learned


@dataclass(frozen=True, eq=False)
class Terms:
    """Terms in the words of `vocabulary`."""

    terms: tuple[Term, ...]
    vocabulary: Vocabulary
    states: Mapping[str, Any] = field(default_factory=dict)  # of fixed transforms, by their code

    @classmethod
    def of(cls, terms: Iterable[Term], vocabulary: Vocabulary) -> Terms:
        """Rewrite parsed terms in the vocabulary's words, and drop the intercept."""
        return cls(tuple(vocabulary.term(term) for term in terms if term.degree), vocabulary)

    def __len__(self) -> int:
        return len(self.terms)

    @cached_property
    def references(self) -> dict[str, Reference]:
        return {w: self.vocabulary.references[w] for w in self.vocabulary.words(self.terms)}

    @cached_property
    def expressions(self) -> list[str]:
        """The factors that are Python code."""
        factors = (factor for term in self.terms for factor in term.factors)
        return list(dict.fromkeys(f.expr for f in factors if f.eval_method.value == "python"))

    @property
    def columns(self) -> list[str]:
        return self.vocabulary.columns(self.terms)

    @property
    def labels(self) -> list[str]:
        return [self.vocabulary.label(term) if term.degree else "Intercept" for term in self.terms]

    def each(self) -> list[Terms]:
        """Split into single terms."""
        return [replace(self, terms=(term,)) for term in self.terms]

    def data(self, rows: pl.DataFrame) -> pd.DataFrame:
        """Convert rows to the frame that formulaic takes, with a column for each word."""
        columns = {w: formulaic_column(rows[r.column], r) for w, r in self.references.items()}
        return pd.DataFrame(columns, copy=False)

    def evaluate(self, code: str, data: pd.DataFrame) -> Any:
        """Return the value of one factor, or of a part of one, before it is coded as columns."""
        names = {**self.vocabulary.objects, **dict(data.items())}
        try:
            with np.errstate(all="ignore"):
                if not self.states:
                    return eval(code, names)
                return stateful_transforms.stateful_eval(code, names, None, dict(self.states), None)
        except Exception as error:
            raise uncomputable(self.vocabulary.label(error)) from error

    def matrix(self, data: pd.DataFrame, spec: ModelSpec | None, na_action: str = "drop") -> Matrix:
        """Code the terms as columns, with the levels and transforms of `spec` or else of `data`.

        Raises:
            Undefined: If a term has no value in some rows, unless `na_action` is "ignore".
        """
        label, gaps = self.vocabulary.label, set[int]()
        spec = spec or ModelSpec(
            SimpleFormula(self.terms, _ordering="none"),
            output="numpy",
            transform_state=copy.deepcopy(dict(self.states)),
        )
        try:
            with (
                np.errstate(all="ignore"),
                warnings.catch_warnings(action="ignore", category=FutureWarning),
            ):
                matrix = spec.update(na_action=na_action).get_model_matrix(
                    data, context=self.vocabulary.objects, drop_rows=gaps
                )
            values = np.asarray(matrix, dtype=np.float64)
        except (FormulaicError, ValueError, TypeError, IndexError, Warning) as error:
            if not gaps or max(gaps) >= len(data):
                raise uncomputable(label(error)) from error
        if gaps:
            raise Undefined(sorted(gaps), list(map(label, self.expressions)))
        spec = matrix.model_spec
        names = tuple(map(label, spec.column_names))
        if (infinite := np.isinf(values).any(axis=0)).any():
            raise DataError(
                f"The term {names[int(infinite.argmax())]!r} has infinite values, as the log of "
                "zero does. Filter out those rows, make them missing or change the term."
            )
        return Matrix(values, names, [len(term.columns) for term in spec.structure], spec)

    def products(self, rows: pl.DataFrame) -> Matrix:
        """Return what `matrix` would, but sooner, for terms that multiply numeric columns."""
        values = np.empty((len(self), rows.height))
        for target, term in zip(values, self.terms, strict=True):
            words = [factor.expr for factor in term.factors if term.degree]
            columns: list[Any] = [floats(rows[self.references[word].column]) for word in words]
            target[:] = math.prod(columns[1:], start=columns[0]) if columns else 1.0
        return Matrix(values.T, tuple(self.labels), [1] * len(self))

    def series(self, rows: pl.DataFrame) -> pl.Series:
        """The value of a single term, null where it has none. `C(a)` is the column `a`."""
        (label,), (factor, *others) = self.labels, self.terms[0].factors
        uses = [reference.use for reference in self.references.values()]
        if not others and (factor.expr in self.references or uses == ["category"]):
            return rows[self.columns[0]]
        present = np.ones(rows.height, dtype=bool)
        for name in self.columns:
            present &= rows[name].is_not_null().to_numpy()
        values = np.full(rows.height, np.nan)
        if present.any():
            _, matrix = Coding.learn(self, rows.filter(present))
            if matrix.shape[1] != 1:
                raise FormulaError(f"The term {label!r} must be one column of numbers.")
            values[present] = matrix[:, 0]
        return pl.Series(label, values, nan_to_null=True)

    def as_stored(self, rows: pl.DataFrame, values: pl.Series) -> pl.Series:
        """Return a single term as polars would compute it, given the `values` of `series`.

        This is what to compare with a cutoff. It differs only for Float32, Float16 and Decimal.
        """
        is_column = values.name in self.columns
        found = None if is_column else self.vocabulary.compared(self.terms[0])
        if found is None:
            return values
        term, dtype = found
        return replace(self, terms=(term,)).series(rows).fill_null(values).cast(dtype)


@dataclass(frozen=True, eq=False)
class Coding:
    """The learned levels and transforms of terms that stand beside an intercept.

    Its matrices have no column for the intercept, and hold NaN where a term has no value.
    """

    terms: Terms  # the intercept first
    spec: ModelSpec
    names: list[str]
    widths: list[int]

    @classmethod
    def learn(cls, terms: Terms, rows: pl.DataFrame) -> tuple[Coding, Floats]:
        """Learn the coding from rows with no nulls, and return it with their matrix."""
        refuse_spelled_numbers(rows, terms.references)
        ordered = sorted([INTERCEPT, *terms.terms], key=lambda term: term.degree)
        terms = replace(terms, terms=tuple(ordered))
        values, names, widths, spec = _with_gaps(terms, rows, None)
        return cls(terms, spec, list(names[1:]), widths), values[:, 1:]

    def apply(self, rows: pl.DataFrame) -> Floats:
        """Return the (rows, names) matrix for other rows."""
        return _with_gaps(self.terms, rows, self.spec).values[:, 1:]

    def using(self, column: str) -> list[int]:
        """Return the indices of the matrix's columns that depend on a column of the frame."""
        reads = np.repeat([column in term.columns for term in self.terms.each()], self.widths)
        return np.flatnonzero(reads[1:]).tolist()


def _with_gaps(terms: Terms, rows: pl.DataFrame, spec: ModelSpec | None) -> Matrix:
    """Code the terms with NaN where one has no value, and refuse a level that is not known."""
    data = terms.data(rows)
    with warnings.catch_warnings(action="error", category=DataMismatchWarning):
        try:
            return terms.matrix(data, spec)
        except Undefined as undefined:
            gaps, matrix = undefined.rows, terms.matrix(data, spec, na_action="ignore")
    # A missing category has been given the zeros of the base level, where a missing number is NaN.
    unmarked = np.isin(np.arange(rows.height), gaps) & ~np.isnan(matrix.values).any(axis=1)
    return matrix._replace(values=np.where(unmarked[:, None], np.nan, matrix.values))
