"""Formulas for the methods that need no quasi propensity score: which terms play which role."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import polars as pl

from polarsqps._utils import checks
from polarsqps._utils.errors import FormulaError
from polarsqps.formula.factors import Vocabulary
from polarsqps.formula.grammar import read_list, read_parts
from polarsqps.formula.qps_term import QPSTerm, parse_score
from polarsqps.formula.terms import Terms
from polarsqps.formula.text import FormulaText


@dataclass(frozen=True)
class ParsedFormula:
    """The parts of `outcome ~ plain + [treatments ~ instruments] | covariates`."""

    outcome: Terms
    plain: Terms
    treatments: Terms
    instruments: Terms
    covariates: Terms
    text: FormulaText
    qps: QPSTerm | None = None  # a call of qps(...), if it stands in place of the covariates

    @property
    def columns(self) -> list[str]:
        parts = self.outcome, self.plain, self.treatments, self.instruments, self.covariates
        return list(dict.fromkeys(name for part in parts for name in part.columns))

    def require(self, fits: bool, needs: str) -> None:
        """Unless `fits` is true, raise an error that says what the formula `needs`."""
        if not fits:
            raise self.text.error(f"It needs {needs}, as in {self.text.example}.", 0)


def parse_roles(
    formula: str,
    example: str,
    columns: Mapping[str, pl.DataType],
    scope: dict[str, Any],
    *,
    takes_qps: bool = False,
) -> ParsedFormula:
    """Split a formula into its parts, and check that it has one outcome and no term twice.

    Args:
        formula: What the user wrote.
        example: A good formula for this method, which errors quote.
        columns: The table's schema.
        scope: The Python names that terms may use.
        takes_qps: Whether a call of qps(...) may follow the bar, in place of covariates.
    """
    text = FormulaText.scan(formula, example)
    vocabulary = Vocabulary(text, columns, scope)
    outcome, plain, treatments, instruments = (
        Terms.of(part, vocabulary) for part in read_parts(text, columns, has_intercept=False)
    )
    covariates, qps = Terms((), vocabulary), None
    if takes_qps and text.bar is not None and re.match(r"\s*qps\s*\(", formula[text.bar + 1 :]):
        qps = parse_score(text, columns, scope)
    elif text.bar is not None:
        covariates = parse_list(formula[text.bar + 1 :], example, columns, scope)
    parsed = ParsedFormula(
        outcome=outcome,
        plain=plain,
        treatments=treatments,
        instruments=instruments,
        covariates=covariates,
        text=text,
        qps=qps,
    )
    parsed.require(len(outcome) == 1, "one outcome")
    parts = outcome, plain, treatments, instruments, covariates
    labels = [label for part in parts for label in part.labels]
    if twice := [label for label in dict.fromkeys(labels) if labels.count(label) > 1]:
        raise FormulaError(f"{checks.listed(twice)} has two roles in the formula. Remove one.")
    return parsed


def parse_list(
    terms: str, example: str, columns: Mapping[str, pl.DataType], scope: dict[str, Any]
) -> Terms:
    """Parse a list of terms with no `~`, such as `"d + d:x"`."""
    text = FormulaText.scan(terms, example)
    found = Terms.of(read_list(text, columns), Vocabulary(text, columns, scope))
    if found and text.bar is None:
        return found
    raise text.error(f"Here stand one or more terms joined by +, as in {example}.", 0)
