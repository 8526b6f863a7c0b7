"""Design matrices from a specification and rows with no missing values."""

from __future__ import annotations

import copy
import math
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import polars as pl

from polarsqps._utils import checks
from polarsqps._utils.columns import floats
from polarsqps._utils.errors import DataError, FormulaError
from polarsqps.formula.data import formulaic_data, refuse_spelled_numbers, uncomputable
from polarsqps.formula.factors import Reference
from polarsqps.formula.lineage import column_lineage, term_lineage
from polarsqps.formula.parse import Specification
from polarsqps.formula.terms import Term, columns_of_terms
from polarsqps.stats.regression.design import Block, Design, Lineage

if TYPE_CHECKING:
    import pandas as pd


class Undefined(Exception):
    """A transform, one of `suspects`, has no value for these rows."""

    def __init__(self, rows: list[int], suspects: list[str]) -> None:
        self.rows, self.suspects = rows, suspects


@dataclass(frozen=True, eq=False)
class Designer:
    """Builds one outcome's matrices. Levels and transforms are learned from the rows that it is
    given, but for those that are fixed in `states` and `learned`."""

    spec: Specification
    outcome: Term
    schema: pl.Schema
    states: Mapping[str, Any] = field(default_factory=dict)  # of transforms, by their text
    learned: Mapping[str, Any] = field(default_factory=dict)  # formulaic's ModelSpec for each part

    @property
    def _parts(self) -> dict[str, tuple[Sequence[Term], Sequence[Term]]]:
        """The two lists of terms in each matrix that is built.

        Treatments and instruments are each coded after the controls, so that no category is
        spanned twice.
        """
        spec = self.spec
        parts: dict[str, tuple[Sequence[Term], Sequence[Term]]] = {
            "outcome": ([self.outcome], ()),
            "regressors": (spec.exogenous, spec.endogenous),
        }
        if spec.instruments:
            parts["instruments"] = (spec.exogenous, spec.instruments)
        return parts

    @cached_property
    def _terms(self) -> list[Term]:
        spec = self.spec
        return [self.outcome, *spec.exogenous, *spec.endogenous, *spec.instruments]

    @cached_property
    def expressions(self) -> list[str]:
        """The factors that are Python code."""
        factors = (factor for term in self._terms for factor in term.factors)
        return list(dict.fromkeys(f.expr for f in factors if f.kind == "python"))

    @cached_property
    def _references(self) -> dict[str, Reference]:
        vocabulary = self.spec.vocabulary
        return {word: vocabulary.references[word] for word in vocabulary.words(self._terms)}

    @cached_property
    def _lineage(self) -> dict[Term, Lineage]:
        terms = [*self._terms, self.spec.qps_term]
        return {term: term_lineage(term, self.spec.vocabulary, self.schema) for term in terms}

    @cached_property
    def plain(self) -> bool:
        """Whether every term is a product of numeric columns, which needs no formulaic."""
        factors = {factor.expr for term in self._terms if term.degree for factor in term.factors}
        return factors <= self._references.keys() and all(
            checks.holds_numbers(self.schema[name]) for name in self.columns - {self.spec.qps.name}
        )

    @property
    def width(self) -> int:
        """About how many columns its matrices have."""
        return sum(len(spec.column_names) for spec in self.learned.values()) or len(self._terms)

    @property
    def columns(self) -> set[str]:
        return {reference.column for reference in self._references.values()}

    def names_only(self) -> Design:
        """A design with no rows, whose columns are the terms as written."""
        spec = self.spec

        def block(terms: Sequence[Term]) -> Block:
            names = tuple(spec.vocabulary.label(term) for term in terms if term.degree)
            written = [term for term in terms if term.degree]
            return self._traced(Block(names, np.empty((0, len(names)))), written)

        return Design(
            outcome=block([self.outcome]),
            exogenous=block(spec.exogenous),
            qps=block(()),
            endogenous=block(spec.endogenous),
            instruments=block(spec.instruments),
            intercept=False,
        )

    def data(self, rows: pl.DataFrame) -> pd.DataFrame:
        """The rows as formulaic takes them."""
        return formulaic_data(rows, self._references)

    def frozen(self, rows: pl.DataFrame) -> Designer:
        """A designer whose categories have the levels that these rows have."""
        data = self._checked(rows)
        return replace(self, learned={part: self._matrix(part, data)[2] for part in self._parts})

    def build(self, rows: pl.DataFrame) -> Design:
        """The design matrices of these rows. The QPS is a control if they have its column."""
        label = self.spec.vocabulary.label
        for first, second in self._parts.values():
            if repeated := [label(term) for term in second if term in first]:
                raise FormulaError(
                    f"{checks.listed(repeated)} stands both inside and outside the brackets, so it "
                    "is collinear with itself. Keep it in one place."
                )
        if self.plain:
            blocks = {part: self._products(part, rows) for part in self._parts}
        else:
            data = self.data(rows) if self.learned else self._checked(rows)
            blocks = {part: self._matrix(part, data)[:2] for part in self._parts}
        outcome, exogenous, endogenous = blocks["outcome"][0], *blocks["regressors"]
        if outcome.names != (label(self.outcome),):
            raise DataError(
                f"The outcome {label(self.outcome)!r} is not one column of numbers. Convert it, "
                "or compare it with one of its values."
            )
        name, none = self.spec.qps.name, Block.empty(rows.height)
        qps = Block((name,), floats(rows[name])[:, None]) if name in rows else none
        return Design(
            outcome=outcome,
            exogenous=exogenous,
            qps=self._traced(qps, [self.spec.qps_term] * len(qps.names)),
            endogenous=endogenous,
            instruments=blocks["instruments"][1] if self.spec.instruments else none,
            intercept=any(term.degree == 0 for term in self.spec.exogenous),
        )

    def _products(self, part: str, rows: pl.DataFrame) -> tuple[Block, Block]:
        """The columns of the part's two lists of terms, where all are products of columns."""

        def block(terms: Sequence[Term]) -> Block:
            values = np.empty((len(terms), rows.height))
            for target, term in zip(values, terms, strict=True):
                words = [factor.expr for factor in term.factors if term.degree]
                columns: list[Any] = [floats(rows[self._references[word].column]) for word in words]
                target[:] = math.prod(columns[1:], start=columns[0]) if columns else 1.0
            labels = (self.spec.vocabulary.label(t) if t.degree else "Intercept" for t in terms)
            return self._traced(Block(tuple(labels), values.T), terms)

        first, second = self._parts[part]
        return block(() if part == "instruments" else first), block(second)

    def _matrix(self, part: str, data: pd.DataFrame) -> tuple[Block, Block, Any]:
        """The columns of the part's two lists of terms, and what formulaic learned."""
        from formulaic import ModelSpec, SimpleFormula
        from formulaic.errors import FormulaicError

        first, second = self._parts[part]
        vocabulary, gaps = self.spec.vocabulary, set[int]()
        spec = self.learned.get(part) or ModelSpec(
            SimpleFormula([term.to_formulaic() for term in (*first, *second)], _ordering="none"),
            output="numpy",
            transform_state=copy.deepcopy(dict(self.states)),
        )
        try:
            with (
                np.errstate(all="ignore"),
                warnings.catch_warnings(action="ignore", category=FutureWarning),
            ):
                matrix = spec.get_model_matrix(data, context=vocabulary.objects, drop_rows=gaps)
            values = np.asarray(matrix, dtype=np.float64)
        except (FormulaicError, ValueError, TypeError, IndexError) as error:
            if not gaps or max(gaps) >= len(data):
                raise uncomputable(vocabulary.label(error)) from error
        if gaps:
            raise Undefined(sorted(gaps), list(map(vocabulary.label, self.expressions)))
        names = tuple(map(vocabulary.label, matrix.model_spec.column_names))
        if np.isinf(values).any():
            culprit = names[int(np.isinf(values).any(axis=0).argmax())]
            raise DataError(
                f"The term {culprit!r} has infinite values, as the log of zero does. Filter out "
                "those rows or change the term."
            )
        places = columns_of_terms(matrix.model_spec)
        split = sum(len(places[term]) for term in first)
        terms = [term for term in (*first, *second) for _ in places[term]]
        return (
            self._traced(Block(names[:split], values[:, :split]), terms[:split]),
            self._traced(Block(names[split:], values[:, split:]), terms[split:]),
            matrix.model_spec,
        )

    def _traced(self, block: Block, terms: Sequence[Term]) -> Block:
        """The block with the lineage of its columns, each of which belongs to one of `terms`."""
        lineage = map(column_lineage, (self._lineage[term] for term in terms), block.values.T)
        return Block(block.names, block.values, tuple(lineage))

    def _checked(self, rows: pl.DataFrame) -> pd.DataFrame:
        """`data`, for rows that hold every level."""
        refuse_spelled_numbers(rows, self._references)
        return self.data(rows)
