"""Read every formula with formulaic's parser, and refuse what it would misread."""

from __future__ import annotations

import ast
from collections.abc import Mapping
from typing import Any

import polars as pl
from formulaic.errors import FormulaicError
from formulaic.parser import DefaultFormulaParser
from formulaic.parser.algos.tokenize import tokenize
from formulaic.parser.types import Term, Token
from formulaic.utils.structured import Structured

from polarsqps._utils.errors import QPSError, warn
from polarsqps.formula.operators import rewrite_arithmetic
from polarsqps.formula.text import FormulaText


def read_parts(
    text: FormulaText, columns: Mapping[str, pl.DataType], has_intercept: bool = True
) -> tuple[list[Term], list[Term], list[Term], list[Term]]:
    """Return the four lists of terms in `outcomes ~ exogenous + [endogenous ~ instruments]`.

    Any intercept is among the exogenous terms.
    """
    parsed = _parse(text, columns, has_intercept)
    if "lhs" not in parsed:
        raise text.error(f"It needs an outcome and a ~, as in {text.example}.", 0)
    left, right = parsed.lhs, parsed.rhs
    if isinstance(left, Structured) or not left or any(term.degree == 0 for term in left):
        raise text.error("Only outcomes may stand before the first ~.", 0)
    brackets = [t.source_start for t in tokenize(text.safe) if t.token == "["]
    bracket = text.origin(brackets[0] if brackets else None)
    misuse = text.error("Brackets hold treatments, a ~ and instruments: [d ~ z].", bracket)
    if not isinstance(right, Structured):
        if brackets:  # formulaic would read [d + z] as (d + z), and the fit would be OLS
            raise misuse
        return list(left), list(right), [], []
    endogenous: dict[Term, None] = {}
    instruments: dict[Term, None] = {}
    for stage in right.deps:
        if isinstance(stage.rhs, Structured):
            raise text.error("Brackets cannot be nested. Write [d1 + d2 ~ z1 + z2].", bracket)
        endogenous.update(dict.fromkeys(stage.lhs))
        instruments.update(dict.fromkeys(term for term in stage.rhs if term.degree))
    # formulaic stands a term with an `origin`, and no token, in for each fitted treatment.
    fitted = {f"{term}_hat" for term in endogenous}
    exogenous = [term for term in right.root if term.origin is None]
    if any(factor.expr in fitted and not factor.token for t in exogenous for factor in t.factors):
        raise text.error("Put interactions inside the brackets: [d + d:x ~ z + z:x].", bracket)
    if not instruments or not endogenous or any(term.degree == 0 for term in endogenous):
        raise misuse
    return list(left), exogenous, list(endogenous), list(instruments)


def read_list(text: FormulaText, columns: Mapping[str, pl.DataType]) -> list[Term]:
    """Parse terms that are joined by +. There are none if the text has a ~."""
    parsed = _parse(text, columns, has_intercept=True)
    is_list = not (isinstance(parsed, Structured) and ("lhs" in parsed or "deps" in parsed))
    return list(parsed) if is_list else []


def _parse(text: FormulaText, columns: Mapping[str, pl.DataType], has_intercept: bool) -> Any:
    """Wrap the arithmetic in I(...) and give the text to formulaic, whose errors get a caret."""
    warnings = rewrite_arithmetic(text, columns, has_intercept)
    try:
        _hide_fitted_names(text)
        _check_tokens(text, list(tokenize(text.safe)))
        parsed = DefaultFormulaParser(feature_flags={"twosided", "multistage"}).get_terms(text.safe)
    except QPSError:
        raise
    except Exception as error:  # formulaic lets Python's own errors out of some malformed formulas
        # formulaic prints its message, a blank line, and the formula with ⧛ before the fault.
        message, _, marked = str(error).partition("\n\n")
        cause = text.restore(message) if isinstance(error, FormulaicError) else "It is misordered."
        at = text.origin(marked.index("⧛") if "⧛" in marked else None)
        raise text.error(f"{cause} The form is {text.example}.", at) from None
    for message in warnings:
        warn(message)
    return parsed


def _hide_fitted_names(text: FormulaText) -> None:
    """Hide a column such as `d_hat`, which formulaic would take for d's fitted value."""
    names = [t for t in tokenize(text.safe) if t.kind is Token.Kind.NAME]
    text.replace(
        {
            (name.source_start, name.source_start + len(name.token)): text.word_for_name(name.token)
            for name in names
            if name.token.endswith("_hat")
        }
    )


def _check_tokens(text: FormulaText, tokens: list[Token]) -> None:
    """Refuse the faults that formulaic lets pass, or reports without their place."""
    for token, following in zip(tokens, [*tokens[1:], None], strict=False):
        at = text.origin(token.source_start)
        if token.kind is Token.Kind.PYTHON:
            try:
                ast.parse(token.token.strip(), mode="eval")
            except (SyntaxError, RecursionError, MemoryError):
                raise text.error("This term is not valid Python.", at) from None
        elif token.token == ".":
            raise text.error("The . for all other columns is not offered. Name them.", at)
        elif token.token == "~" and (following is None or following.token == "]"):
            raise text.error(f"Nothing follows this ~. The form is {text.example}.", at)
