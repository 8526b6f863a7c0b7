"""A formula string as a frozen specification."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import polars as pl
from formulaic.parser.types import Term

from polarsqps._utils.errors import DataError, FormulaError
from polarsqps.formula.factors import Vocabulary
from polarsqps.formula.grammar import read_parts
from polarsqps.formula.qps_term import QPSTerm, parse_score
from polarsqps.formula.text import FormulaText


@dataclass(frozen=True)
class Specification:
    """A formula's terms by their roles. They are written in the words of `vocabulary`."""

    formula: str
    outcomes: tuple[Term, ...]
    exogenous: tuple[Term, ...]  # with the intercept, without the score
    endogenous: tuple[Term, ...]
    instruments: tuple[Term, ...]
    qps_term: Term
    qps: QPSTerm
    vocabulary: Vocabulary

    def columns(self, outcomes: Iterable[Term]) -> list[str]:
        """The columns that fits of these outcomes read, the score among them."""
        terms = [*outcomes, *self.exogenous, *self.endogenous, *self.instruments, self.qps_term]
        return self.vocabulary.columns(terms)


def parse(
    formula: str,
    columns: Mapping[str, pl.DataType],
    scope: dict[str, Any],
    allows_chosen: bool = False,
) -> Specification:
    """Read a formula that ends in a QPS, given the table's columns and the caller's names."""
    text = FormulaText.scan(formula)
    outcomes, exogenous, endogenous, instruments = read_parts(text, columns)
    qps = parse_score(text, columns, scope, allows_chosen)
    vocabulary = Vocabulary(text, {qps.name: pl.Float64(), **columns}, scope)
    outcomes, exogenous, endogenous, instruments = (
        [vocabulary.term(term) for term in terms]
        for terms in (outcomes, exogenous, endogenous, instruments)
    )
    used = {reference.column for reference in vocabulary.references.values()}
    if qps.options is not None and qps.name in used and qps.name in columns:
        raise DataError(
            f"{qps.name!r} in the formula could be the frame's column or the new score. "
            "Give the score another name, with qps(..., name=...)."
        )
    qps_term = vocabulary.column_term(qps.name)
    exogenous = sorted((t for t in exogenous if t != qps_term), key=lambda term: term.degree)
    if not endogenous and all(term.degree == 0 for term in exogenous):
        raise text.error(f"It has no treatment. Name one, as in {text.example}.", text.origin(None))
    for term in outcomes:
        if term in (*exogenous, *endogenous, *instruments):
            raise FormulaError(
                f"{vocabulary.label(term)!r} stands on both sides of the formula. Remove one."
            )
    return Specification(
        formula=formula,
        outcomes=tuple(outcomes),
        exogenous=tuple(exogenous),
        endogenous=tuple(sorted(endogenous, key=lambda term: term.degree)),
        instruments=tuple(sorted(instruments, key=lambda term: term.degree)),
        qps_term=qps_term,
        qps=qps,
        vocabulary=vocabulary,
    )
