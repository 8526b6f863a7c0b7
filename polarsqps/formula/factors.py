"""Tie each name in a formula's terms to a column or a Python object."""

from __future__ import annotations

import ast
import builtins
import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, Literal

import polars as pl
from formulaic.parser.types import Factor, Term
from formulaic.transforms import TRANSFORMS

from polarsqps._utils import checks
from polarsqps._utils.errors import FormulaError
from polarsqps.formula.conditions import Conditions
from polarsqps.formula.precision import is_narrow, narrow_categories
from polarsqps.formula.qps_term import unknown_name
from polarsqps.formula.text import FormulaText

Use = Literal["term", "argument", "category"]


@dataclass(frozen=True)
class Reference:
    """A column of the frame, and the way in which a formula uses it."""

    column: str
    use: Use  # as a term of its own, inside a call, or as what C(...) encodes


class Vocabulary(ast.NodeTransformer):
    """Replaces each name in a formula's terms by a placeholder word, such as `_qps_word0_`.

    formulaic sees only these words, so a column may have any name, even that of a function. A
    column gets a separate word for each `Use`. `label` turns the words back into what the user
    wrote.

    Attributes:
        references: The column that each word stands for.
        objects: The function, string or other Python object that each other word stands for.
    """

    def __init__(
        self, text: FormulaText, columns: Mapping[str, pl.DataType], scope: Mapping[str, Any]
    ) -> None:
        self.references: dict[str, Reference] = {}
        self.objects: dict[str, Any] = {}
        self._labels: dict[str, str] = {}
        self._written: dict[str, str] = {}  # each factor's code before `Conditions` changed it
        self._words: dict[tuple[str, str], str] = {}
        self._text, self._columns, self._scope = text, columns, scope
        self._bound: set[str] = set()  # names that a lambda or comprehension in the term defines

    def __getstate__(self) -> dict[str, Any]:
        """Leave the caller's scope out of a pickle, since rewritten terms no longer need it."""
        return {**vars(self), "_scope": {}}

    def term(self, term: Term) -> Term:
        """Rewrite a term in placeholder words."""
        return Term([self._factor(factor) for factor in term.factors])

    def column_term(self, name: str) -> Term:
        """Return the term that consists of one column."""
        return Term([Factor(self._column(name, "term"), eval_method="lookup")])

    def label(self, text: Any) -> str:
        """A term or a design matrix's column, as the user wrote it."""
        text = str(text)
        for code in sorted(self._written, key=len, reverse=True):
            text = text.replace(code, self._written[code])
        return re.sub(r"_qps_word\d+_", lambda word: self._labels.get(word[0], word[0]), text)

    def compared(self, term: Term) -> tuple[Term, pl.DataType] | None:
        """Return a term as polars would compute it for a comparison, and the type of its floats.

        Return None if double precision gives the same.
        """
        codes = [self._written.get(factor.expr, factor.expr) for factor in term.factors]
        tree = ast.parse(" * ".join(f"({code})" for code in codes), mode="eval")
        conditions = self._conditions(compared=True)
        if not conditions.widens(tree):
            return None
        dtype = conditions.precision(tree)
        return Term([Factor(ast.unparse(conditions.visit(tree)), eval_method="python")]), dtype

    def words(self, terms: Collection[Term]) -> list[str]:
        """The words for columns that these terms use."""
        found = re.findall(r"_qps_word\d+_", " ".join(map(str, terms)))
        return [word for word in dict.fromkeys(found) if word in self.references]

    def columns(self, terms: Collection[Term]) -> list[str]:
        """The table's columns that these terms read."""
        return list(dict.fromkeys(self.references[word].column for word in self.words(terms)))

    def substituted(self, term: Term, column: str, other: str) -> Term:
        """Return the term that reads the column `other` wherever this one reads `column`."""

        def replacement(word: re.Match[str]) -> str:
            reference = self.references.get(word[0])
            same = reference is None or reference.column != column
            return word[0] if same else self._column(other, self.references[word[0]].use)

        return Term(
            Factor(re.sub(r"_qps_word\d+_", replacement, one.expr), eval_method=one.eval_method)
            for one in term.factors
        )

    def _factor(self, factor: Factor) -> Factor:
        if factor.eval_method.value == "literal":
            return Factor(factor.expr, eval_method="literal")
        if factor.eval_method.value == "lookup":
            if factor.expr in self._text.strings:
                at = self._text.origin(factor.token.source_start)
                raise self._text.error("Write a column's name between backticks, not quotes.", at)
            name = self._text.names.get(factor.expr, factor.expr)
            checks.require_columns([name], self._columns, "the formula")
            return Factor(self._column(name, "term"), eval_method="lookup")
        tree = ast.parse(factor.expr, mode="eval")
        self._bound = {
            node.arg if isinstance(node, ast.arg) else node.id
            for node in ast.walk(tree)
            if isinstance(node, ast.arg)
            or (isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store))
        }
        written = ast.unparse(self.visit(tree))
        code = ast.unparse(self._conditions(compared=False).visit(tree))
        if code != written:
            self._written[code] = written
        return Factor(code, eval_method="python")

    def _conditions(self, compared: bool) -> Conditions:
        dtypes = {word: self._columns[found.column] for word, found in self.references.items()}
        return Conditions(dtypes, self._inserted, compared)

    def _inserted(self, function: Any) -> str:
        """The word for a function that the user did not write. Its label is empty."""
        word = self._word(repr(function), "inserted", "")
        self.objects[word] = function
        return word

    def visit_Call(self, node: ast.Call) -> ast.AST:
        """Rewrite a call. The function's name is never looked up among the columns."""
        if not isinstance(node.func, ast.Name) or node.func.id in self._bound:
            return self.generic_visit(node)
        name = self._text.names.get(node.func.id, node.func.id)
        function = self._function(name)
        first = node.args[0] if node.args else None
        node.func = ast.Name(self._object(name, "function", function))
        node.keywords = [self.visit(keyword) for keyword in node.keywords]
        node.args = [
            self.visit_Name(arg, "category")
            if arg is first and isinstance(arg, ast.Name) and function is TRANSFORMS["C"]
            else self.visit(arg)
            for arg in node.args
        ]
        if function is TRANSFORMS["C"] and isinstance(first, ast.Name):
            dtype = self._columns.get(self._text.names.get(first.id, first.id))
            if dtype is not None and is_narrow(dtype):
                narrow = partial(narrow_categories, dtype)
                node.func = ast.Name(self._object(name, str(dtype), narrow))
        return node

    def visit_Name(self, node: ast.Name, use: Use = "argument") -> ast.expr:
        """Rewrite a name. A column takes precedence over a Python object of the same name."""
        if node.id in self._bound:
            return node
        if node.id in self._text.strings:
            value = self._text.strings[node.id]
            return ast.Name(self._object(repr(value), "string", value))
        name = self._text.names.get(node.id, node.id)
        if name in self._columns:
            return ast.Name(self._column(name, use))
        for names in (self._scope, TRANSFORMS, {"float": float, "int": int, "str": str}):
            if name in names:
                return ast.Name(self._object(name, "object", names[name]))
        checks.require_columns([name], self._columns, "the formula")
        return node

    def _function(self, name: str) -> Any:
        # Variables named like a transform, such as `scale` or `C`, are common; they are skipped.
        for names in (self._scope, TRANSFORMS, vars(builtins)):
            if callable(names.get(name)):
                if names[name] is TRANSFORMS["lag"]:
                    raise FormulaError(
                        "lag() would run over the kept rows alone. Make the lagged column first, "
                        "with pl.col(...).shift()."
                    )
                return names[name]
        raise unknown_name(name, [*TRANSFORMS, *self._scope])

    def _column(self, name: str, use: Use) -> str:
        plain = use == "term" or name.isidentifier()
        word = self._word(name, use, name if plain else f"`{name}`")
        self.references[word] = Reference(name, use)
        return word

    def _object(self, name: str, kind: str, value: Any) -> str:
        word = self._word(name, kind, name)
        self.objects[word] = value
        return word

    def _word(self, name: str, kind: str, label: str) -> str:
        word = self._words.setdefault((name, kind), f"_qps_word{len(self._words)}_")
        self._labels[word] = label
        return word
