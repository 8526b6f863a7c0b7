"""Find the parts of a formula that can be arithmetic, and write them as Python."""

from __future__ import annotations

import ast
import keyword
import re
from collections.abc import Mapping
from dataclasses import dataclass

import polars as pl

from polarsqps._utils import checks
from polarsqps.formula.syntax import Node
from polarsqps.formula.text import FormulaText

# Calls that give categories or several columns.
_NOT_ONE_NUMBER = re.compile(r"\s*(?:\w+\.)?(?:C|hashed|poly|bs|cc|cr|cs|cut|qcut)\(")


def is_constant(node: Node) -> bool:
    return all(part.kind not in ("name", "code") for part in node.walk())


@dataclass(frozen=True)
class Arithmetic:
    """Reads the nodes of a formula's tree, given the types of the table's columns."""

    text: FormulaText
    schema: Mapping[str, pl.DataType]

    def is_boolean(self, node: Node) -> bool:
        return node.bare.kind == "name" and self._dtype(node.bare.text) == pl.Boolean

    def is_numeric(self, node: Node) -> bool:
        """Whether each variable in the node is one column of numbers."""
        for part in node.walk():
            if part.kind == "name":
                dtype = self._dtype(part.text)
                numeric = dtype is None or checks.holds_numbers(dtype)
                if not numeric or part.text in self.text.strings:
                    return False
            elif part.text in ("~", "%in%") or _NOT_ONE_NUMBER.match(part.text):
                return False
        return True

    def is_one_variable(self, node: Node) -> bool:
        """Whether the node is numeric, and neither lists terms nor crosses them."""
        node = node.bare
        if node.kind == "sum":
            added = [sign for sign in node.parts if sign.text == "+" and not is_constant(sign)]
            return len(added) <= 1 and all(map(self.is_one_variable, node.parts))
        if node.kind == "binary" and node.text in ("*", "/"):
            operands = (part.text == "(" or self.is_one_variable(part) for part in node.parts)
            return any(map(is_constant, node.parts)) and all(operands) and self.is_numeric(node)
        return self.is_numeric(node) and all(map(self.is_one_variable, node.parts))

    def python(self, node: Node) -> str:
        """The node as Python code."""
        parts = [self.python(part) for part in node.parts]
        match node.kind:
            case "name" if not node.text.isidentifier() or keyword.iskeyword(node.text):
                return self.text.word_for_name(node.text)
            case "code":
                return f"({self.with_powers(node.text)})"
            case "group":
                return f"({parts[0]})"
            case "sum":
                return " ".join(parts).removeprefix("+")
            case "sign":
                return f"{node.text}{parts[0]}"
            case "binary":
                return f"({' * '.join(parts)})" if node.text == ":" else node.text.join(parts)
        return node.text

    def with_powers(self, code: str) -> str:
        """Turn each ^ of Python code into **, unless it is the exclusive or of two conditions."""
        if "^" not in code:
            return code
        code = re.sub(r"\s", " ", code).strip()
        if (tree := _parsed(code)) is None:
            return code
        carets = [
            code.index("^", node.left.end_col_offset)
            for node in ast.walk(tree)
            if isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitXor)
            if self._is_quantity(node)
        ]
        return "".join("**" if at in carets else mark for at, mark in enumerate(code))

    def _is_quantity(self, node: ast.expr) -> bool:
        """Whether Python code is plainly a number rather than a condition."""
        match node:
            case ast.Constant(value):
                return isinstance(value, float) or value not in (0, 1)
            case ast.Name(name):
                return self._dtype(name) != pl.Boolean
            case ast.BinOp(left, ast.BitXor(), right):
                is_condition = isinstance(left, ast.Compare) and isinstance(right, ast.Name)
                return not is_condition and (self._is_quantity(left) or self._is_quantity(right))
            case ast.BinOp(op=operator) | ast.UnaryOp(op=operator):
                return not isinstance(operator, ast.BitAnd | ast.BitOr | ast.Invert | ast.Not)
        return False

    def _dtype(self, word: str) -> pl.DataType | None:
        return self.schema.get(self.text.names.get(word, word))


def normalised(code: str) -> str:
    """Python code in its standard spelling, or as it is if it is not valid."""
    tree = _parsed(code.strip())
    return code if tree is None else ast.unparse(tree)


def _parsed(code: str) -> ast.Expression | None:
    try:
        return ast.parse(code, mode="eval")
    except (SyntaxError, RecursionError, MemoryError):
        return None
