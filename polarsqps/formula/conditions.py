"""Make the comparisons and logic in a term's Python code mean what they do in polars.

Terms are computed on columns of double precision. That is right for arithmetic, but it moves the
ties of a Float32 column, and floats have no `&`, `|` or `~`.
"""

from __future__ import annotations

import ast
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Any

import numpy as np
import polars as pl

from polarsqps._utils import checks
from polarsqps.formula.precision import InPolars, common_type, is_narrow, rounded_bounds

_LOGIC = ast.BitAnd | ast.BitOr | ast.BitXor
_ARITHMETIC = ast.Add | ast.Sub | ast.Mult | ast.Div | ast.FloorDiv | ast.Mod | ast.Pow
_ORDER = ast.Lt | ast.LtE | ast.Gt | ast.GtE | ast.Eq | ast.NotEq
_SCOPES = ast.Lambda | ast.ListComp | ast.SetComp | ast.DictComp | ast.GeneratorExp
# Methods of pandas and functions of NumPy that compare their first operand with the others.
_COMPARING = {
    *("lt", "le", "gt", "ge", "eq", "ne", "between", "isin", "cut", "digitize"),
    *("less", "less_equal", "greater", "greater_equal", "equal", "not_equal"),
}


def truth(values: Any) -> Any:
    """Read floats that are all 0 or 1 as False and True."""
    if _kind(values) != "f":
        return values
    if not np.isin(values, (0, 1)).all():
        raise ValueError(
            "&, | and ~ need Booleans, or 0 and 1. Put each comparison in parentheses, as in "
            "I((x > 0) & (w > 0))."
        )
    return values == 1


def count(values: Any) -> Any:
    """Read Booleans as 0 and 1. pandas would take their + as "or", and their - as "not"."""
    return values.astype(np.int64) if _kind(values) == "b" else values


def _kind(values: Any) -> str | None:
    return getattr(getattr(values, "dtype", None), "kind", None)


class Conditions(ast.NodeTransformer):
    """Rewrites code that is in placeholder words.

    Args:
        dtypes: The stored type of each word that stands for a column.
        word_for: Returns the word for a function that the new code calls.
        compared: Whether the code as a whole is one side of a comparison.
    """

    def __init__(
        self, dtypes: Mapping[str, pl.DataType], word_for: Callable[[Any], str], compared: bool
    ) -> None:
        self._dtypes, self._word_for, self._compared = dtypes, word_for, compared

    def visit(self, node: ast.AST) -> Any:
        # Code with a scope of its own cannot see the words.
        return node if isinstance(node, _SCOPES) else super().visit(node)

    def precision(self, node: ast.AST) -> pl.DataType:
        """The type of float in which polars would compute a value, or make a comparison."""
        parts = _operands(node) if isinstance(node, ast.Compare) else [node]
        return common_type(dtype for part in parts for dtype in self._stored_types(part))

    def widens(self, node: ast.AST) -> bool:
        """Whether the code's value comes from a column that doubles do not mimic."""
        return any(is_narrow(dtype) or dtype.is_decimal() for dtype in self._stored_types(node))

    def visit_Compare(self, node: ast.Compare) -> ast.AST:
        if len(node.ops) > 1 or not isinstance(node.ops[0], _ORDER):
            return self.generic_visit(node)
        if not (self.widens(node.left) or self.widens(node.comparators[0])):
            return self.generic_visit(node)
        return self._as_compared()._in_polars(node)

    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        if isinstance(node.op, _LOGIC):
            node.left, node.right = self._call(truth, node.left), self._call(truth, node.right)
        elif self._compared and _is_arithmetic(node) and self.widens(node):
            return self._in_polars(node)
        elif isinstance(node.op, ast.Add | ast.Sub) and all(map(_may_be_boolean, _operands(node))):
            node.left, node.right = self._call(count, node.left), self.visit(node.right)
        else:
            self.generic_visit(node)
        return node

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.AST:
        if isinstance(node.op, ast.Invert):
            node.operand = self._call(truth, node.operand)
        elif isinstance(node.op, ast.USub) and _may_be_boolean(node.operand):
            node.operand = self._call(count, node.operand)
        else:
            self.generic_visit(node)
        return node

    def visit_Call(self, node: ast.Call) -> ast.AST:
        if not (isinstance(node.func, ast.Attribute) and node.func.attr in _COMPARING):
            return self.generic_visit(node)
        is_method = any(self._stored_types(node.func.value))
        dtype = self.precision(node.func.value if is_method or not node.args else node.args[0])
        if not is_narrow(dtype):
            return self.generic_visit(node)
        compared, rounding = self._as_compared(), partial(rounded_bounds, dtype)
        node.func = compared.visit(node.func)
        node.args = [compared._call(rounding, argument) for argument in node.args]
        for keyword in node.keywords:
            if keyword.arg in ("left", "right", "other", "values", "bins"):
                keyword.value = compared._call(rounding, keyword.value)
        return node

    def _as_compared(self) -> Conditions:
        return Conditions(self._dtypes, self._word_for, compared=True)

    def _call(self, function: Any, argument: ast.expr) -> ast.expr:
        if isinstance(argument, ast.Starred):
            return ast.Starred(self._call(function, argument.value))
        return ast.Call(ast.Name(self._word_for(function)), [self.visit(argument)], [])

    def _in_polars(self, root: ast.expr) -> ast.expr:
        """Replace a tree of operators by one call, whose arguments are the tree's leaves."""
        leaves: list[ast.expr] = []
        dtypes: list[pl.DataType | None] = []

        def template(node: ast.expr) -> ast.expr:
            if node is not root and not (_is_arithmetic(node) and self.widens(node)):
                # A column that meets a narrow one is cast back too, as it decides their type.
                dtype = self._dtypes.get(node.id) if isinstance(node, ast.Name) else None
                precision = self.precision(root if _chooses_constants(node) else node)
                dtypes.append(dtype or (precision if is_narrow(precision) else None))
                leaves.append(self.visit(node))
                return ast.Name(f"v{len(leaves) - 1}")
            parts = [template(part) for part in _operands(node)]
            if isinstance(node, ast.Compare):
                return ast.Compare(parts[0], node.ops, parts[1:])
            if isinstance(node, ast.BinOp):
                return ast.BinOp(parts[0], node.op, parts[1])
            return ast.UnaryOp(ast.USub(), parts[0])

        code = ast.unparse(template(root))
        return ast.Call(ast.Name(self._word_for(InPolars(code, tuple(dtypes)))), leaves, [])

    def _stored_types(self, node: ast.AST) -> Iterator[pl.DataType]:
        """The types of the numeric columns in the code, apart from those in its conditions."""
        if isinstance(node, ast.Name):
            if node.id in self._dtypes and checks.holds_numbers(self._dtypes[node.id]):
                yield self._dtypes[node.id]
        elif not isinstance(node, ast.Compare) and getattr(node, "attr", "") not in _COMPARING:
            for child in ast.iter_child_nodes(node):
                yield from self._stored_types(child)


def _is_arithmetic(node: ast.expr) -> bool:
    return isinstance(getattr(node, "op", None), _ARITHMETIC | ast.USub)


def _operands(node: ast.expr) -> list[ast.expr]:
    return [child for child in ast.iter_child_nodes(node) if isinstance(child, ast.expr)]


def _chooses_constants(node: ast.expr) -> bool:
    """Whether code is like np.where(a, 1.5, 1.6). In polars these take the other operand's type."""
    match node:
        case ast.Call(ast.Attribute(attr="where"), [_, first, second]):
            return _chooses_constants(first) and _chooses_constants(second)
        case ast.UnaryOp(ast.USub(), operand):
            return _chooses_constants(operand)
    return isinstance(node, ast.Constant)


def _may_be_boolean(node: ast.expr) -> bool:
    """Whether code may give an array of Booleans. A column never does, as it arrives as floats."""
    if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Mult):
        return _may_be_boolean(node.left) and _may_be_boolean(node.right)
    return not isinstance(node, ast.Name | ast.Constant) and not _is_arithmetic(node)
