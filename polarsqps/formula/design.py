"""Design matrices from a specification and rows with no missing values."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import zip_longest
from typing import Any

import numpy as np
import polars as pl
from formulaic import ModelSpec
from formulaic.parser.types import Term

from polarsqps._utils import checks
from polarsqps._utils.arrays import Floats
from polarsqps._utils.errors import DataError, FormulaError
from polarsqps.formula.data import refuse_spelled_numbers
from polarsqps.formula.parse import Specification
from polarsqps.formula.terms import Matrix, Terms
from polarsqps.formula.terms import Undefined as Undefined
from polarsqps.stats.regression.design import Block, Design, Lineage

# The gap between 1 and the next number, in the types that are coarser than double precision.
EPSILONS = {"Float32": 2.0**-23, "Float16": 2.0**-10}


@dataclass(frozen=True, eq=False)
class Designer:
    """Builds one outcome's matrices.

    Levels and transforms are learned from the rows that it is given, but for those that are fixed
    in `states` and `learned`.
    """

    spec: Specification
    outcome: Term
    schema: pl.Schema
    states: Mapping[str, Any] = field(default_factory=dict)  # of transforms, by their code
    learned: tuple[ModelSpec, ...] = ()  # one for each of `_matrices`

    @cached_property
    def terms(self) -> Terms:
        """Every term but the score."""
        spec = self.spec
        return self._select(self.outcome, *spec.exogenous, *spec.endogenous, *spec.instruments)

    @cached_property
    def plain(self) -> bool:
        """Whether every term is a product of numeric columns, so that there is nothing to learn."""
        factors = {f.expr for term in self.terms.terms if term.degree for f in term.factors}
        return factors <= self.terms.references.keys() and all(
            checks.holds_numbers(self.schema[name])
            for name in set(self.terms.columns) - {self.spec.qps.name}
        )

    @property
    def width(self) -> int:
        """About how many columns its matrices have."""
        return sum(len(spec.column_names) for spec in self.learned) or len(self.terms)

    def names_only(self) -> Design:
        """A design with no rows, whose columns are the terms as written."""

        def block(*terms: Term) -> Block:
            written = self._select(*(term for term in terms if term.degree))
            values, widths = np.empty((0, len(written))), [1] * len(written)
            return self._block(Matrix(values, tuple(written.labels), widths), written.terms)

        return Design(
            outcome=block(self.outcome),
            exogenous=block(*self.spec.exogenous),
            qps=block(),
            endogenous=block(*self.spec.endogenous),
            instruments=block(*self.spec.instruments),
            intercept=False,
        )

    def with_levels_of(self, rows: pl.DataFrame) -> Designer:
        """A designer whose categories have the levels that these rows have."""
        return replace(self, learned=tuple(matrix.spec for matrix in self._matrices(rows)))

    def build(self, rows: pl.DataFrame) -> Design:
        """The design matrices of these rows. The QPS is a control if they have its column."""
        spec, label = self.spec, self.spec.vocabulary.label
        for inside in spec.endogenous, spec.instruments:
            if repeated := [label(term) for term in inside if term in spec.exogenous]:
                raise FormulaError(
                    f"{checks.listed(repeated)} stands both inside and outside the brackets, so it "
                    "is collinear with itself. Keep it in one place."
                )
        roles = (self.outcome,), spec.exogenous, spec.endogenous, spec.instruments
        if self.plain:
            outcome, exogenous, endogenous, instruments = (self._products(t, rows) for t in roles)
        else:
            # Without instruments there are only two matrices, and no columns follow the controls.
            left, regressors, *first_stage = self._matrices(rows)
            controls, last = len(spec.exogenous), [regressors, *first_stage][-1]
            outcome = self._block(left, (self.outcome,))
            exogenous = self._block(regressors, spec.exogenous)
            endogenous = self._block(regressors, spec.endogenous, after=controls)
            instruments = self._block(last, spec.instruments, after=controls)
        if outcome.names != (label(self.outcome),):
            raise DataError(
                f"The outcome {label(self.outcome)!r} is not one column of numbers. Convert it, "
                "or compare it with one of its values."
            )
        return Design(
            outcome=outcome,
            exogenous=exogenous,
            qps=self._products((spec.qps_term,) if spec.qps.name in rows else (), rows),
            endogenous=endogenous,
            instruments=instruments,
            intercept=any(term.degree == 0 for term in spec.exogenous),
        )

    def _select(self, *terms: Term) -> Terms:
        return Terms(terms, self.spec.vocabulary, self.states)

    def _products(self, terms: tuple[Term, ...], rows: pl.DataFrame) -> Block:
        return self._block(self._select(*terms).products(rows), terms)

    def _matrices(self, rows: pl.DataFrame) -> list[Matrix]:
        """Code the outcome, the regressors, and the first stage's regressors if there is one.

        Treatments and instruments each follow the controls, so that no category is spanned twice.
        """
        spec = self.spec
        parts = [self._select(self.outcome), self._select(*spec.exogenous, *spec.endogenous)]
        if spec.instruments:
            parts.append(self._select(*spec.exogenous, *spec.instruments))
        if not self.learned:
            refuse_spelled_numbers(rows, self.terms.references)
        data = self.terms.data(rows)
        try:
            return [part.matrix(data, known) for part, known in zip_longest(parts, self.learned)]
        except Undefined as undefined:
            suspects = list(map(spec.vocabulary.label, self.terms.expressions))
            raise Undefined(undefined.rows, suspects) from None

    def _block(self, matrix: Matrix, terms: tuple[Term, ...], after: int = 0) -> Block:
        """Take the columns of these terms, which stand `after` so many others in the matrix."""
        start, widths = sum(matrix.widths[:after]), matrix.widths[after:]
        stored = [self._lineage[t] for t, n in zip(terms, widths, strict=False) for _ in range(n)]
        span = slice(start, start + len(stored))
        values = matrix.values[:, span]
        return Block(matrix.names[span], values, tuple(map(_column_lineage, stored, values.T)))

    @cached_property
    def _lineage(self) -> dict[Term, Lineage]:
        """The table's columns that each term reads, and the precision in which they are stored."""
        lineage = {}
        for one in self._select(*self.terms.terms, self.spec.qps_term).each():
            epsilons = [EPSILONS.get(str(self.schema.get(name)), 0.0) for name in one.columns]
            computed = frozenset(map(one.vocabulary.label, one.expressions))
            lineage[one.terms[0]] = Lineage(frozenset(one.columns), max([0.0, *epsilons]), computed)
        return lineage


def _column_lineage(stored: Lineage, values: Floats) -> Lineage:
    """Narrow a term's lineage to one column. Whole numbers, such as years, are exact if small."""
    if not stored.rounding:
        return stored
    whole = bool((values == np.rint(values)).all())
    exact = whole and np.abs(values).max(initial=0) <= 2 / stored.rounding
    return stored._replace(rounding=0.0) if exact else stored
