"""Translates a polars expression into the tree that `simulation.screening` bounds."""

from __future__ import annotations

from collections.abc import Collection
from typing import Any

import numpy as np
import polars as pl

from polarsqps._utils.arrays import Floats
from polarsqps._utils.columns import floats
from polarsqps.models.rules.polars import calendar as polars_calendar
from polarsqps.models.rules.polars.syntax import POLARS_ERRORS, Syntax, dtype_of, to_expr
from polarsqps.simulation.screening import calendar
from polarsqps.simulation.screening.nodes import UNKNOWN, Node

# The polars operations that have a direct counterpart in a screening tree.
_OPERATIONS = {
    "Lt": "<",
    "LtEq": "<=",
    "Gt": ">",
    "GtEq": ">=",
    "Eq": "==",
    "NotEq": "!=",
    "Plus": "+",
    "Minus": "-",
    "Multiply": "*",
    "TrueDivide": "/",
    "Ternary": "when",
    "SumHorizontal": "sum",
    "MeanHorizontal": "mean",
    "MinHorizontal": "min",
    "MaxHorizontal": "max",
    "Negate": "negate",
    "Abs": "abs",
    "Floor": "floor",
    "Ceil": "ceil",
    "Sign": "sign",
    "Exp": "exp",
    "Log1p": "log1p",
    "Pow.Generic": "**",
    "Pow.Sqrt": "sqrt",
    "Pow.Cbrt": "cbrt",
    "Trigonometry.Tanh": "tanh",
    "Trigonometry.Sinh": "sinh",
    "Trigonometry.ArcTan": "arctan",
    "Trigonometry.ArcSinh": "arcsinh",
    "Boolean.IsNull": "is_null",
}
# On integers these work bit by bit, so they are understood for Booleans alone.
LOGIC = {
    "And": "and",
    "Or": "or",
    "Xor": "!=",
    "Boolean.Not": "not",
    "Boolean.AllHorizontal": "and",
    "Boolean.AnyHorizontal": "or",
}
# The types of a model's arms, and of a probability for each.
_LABELS = (pl.String, pl.Categorical, pl.Enum, pl.Struct, pl.List, pl.Array)
_BETWEEN = {"Both": (">=", "<="), "Left": (">=", "<"), "Right": (">", "<="), "None": (">", "<")}
# polars reads JSON only so deep. To learn a node's type, deeper operands are swapped for columns.
_MAX_OPERAND_DEPTH = 20


class PolarsTranslation:
    """An expression's screening tree, `root`, in which whatever is not understood is UNKNOWN.

    A leaf's key is the name of a moving column or prediction, or an index into `fixed`. That list
    holds the largest parts of the expression that no draw changes. polars evaluates them on the
    rows themselves, so they may use any function and any type.

    `nodes` and `dtypes` give the translation and the type of each part of the syntax tree.
    """

    def __init__(self, syntax: Syntax, schema: pl.Schema, moving: Collection[str]) -> None:
        self.fixed: list[pl.Expr] = []
        self.nodes: dict[Syntax, Node] = {}
        self.dtypes: dict[Syntax, pl.DataType | None] = {}
        self._schema, self._moving = schema, set(moving)
        self._find_dtypes(syntax)
        # One Float32 can pull its neighbours, and literals, down to its precision.
        self._single_precision = any(t in (pl.Float32, pl.Float16) for t in self.dtypes.values())
        self.root = UNKNOWN if pl.Float16 in self.dtypes.values() else self._node(syntax)

    def literals(self) -> list[int]:
        """Return the keys of the fixed parts that are literals."""
        return [key for key, expr in enumerate(self.fixed) if expr.meta.is_literal()]

    def evaluate(self, key: int, rows: pl.DataFrame) -> pl.Series | None:
        """Evaluate a fixed part on the rows, or return None if polars fails."""
        try:
            return rows.select(self.fixed[key]).to_series()
        except POLARS_ERRORS:
            return None

    def _moves(self, syntax: Syntax) -> bool:
        """Return whether draws can change this part. They never change whether an input is null."""
        tests_input = syntax.op in ("Boolean.IsNull", "Boolean.IsNotNull")
        if tests_input and syntax.args[0].kind == "Column":
            return False
        return not self._moving.isdisjoint(syntax.columns(self._schema))

    def _find_dtypes(self, syntax: Syntax) -> None:
        """Record the type of this node and, if draws can change it, of the nodes below."""
        if syntax.kind == "Column":
            self.dtypes[syntax] = self._schema[syntax.body]
            return
        stand_ins: dict[str, pl.DataType] = {}
        operands = []
        if self._moves(syntax):
            for index, arg in enumerate(syntax.args):
                self._find_dtypes(arg)
                dtype = self.dtypes[arg]
                if arg.depth > _MAX_OPERAND_DEPTH and dtype is not None:
                    name = f"\0{index}"  # no column has such a name
                    stand_ins[name] = dtype
                    operands.append({"Column": name})
                else:
                    operands.append(arg.data)
        data = syntax.with_operands(operands) if operands else syntax.data
        self.dtypes[syntax] = dtype_of(to_expr(data), pl.Schema({**self._schema, **stand_ins}))

    def _node(self, syntax: Syntax) -> Node:
        """Translate one part, with allowance for the range and precision of its type."""
        dtype = self.dtypes[syntax]
        if not self._moves(syntax):
            node = UNKNOWN if dtype is None else self._fixed(to_expr(syntax.data))
        elif dtype in _LABELS:
            node = self._label(syntax)
        elif dtype is None or not _has_bounds(dtype):
            node = UNKNOWN
        else:
            node = self._operation(syntax, dtype)
            if dtype.is_integer():
                node = Node("integers", (node,), _integer_limits(dtype))
        if dtype is not None and dtype.is_temporal():
            node = calendar.checked(node)
        if self._single_precision and dtype is not None and dtype.is_float():
            node = Node("single", (node,))
        self.nodes[syntax] = node
        return node

    def _label(self, syntax: Syntax) -> Node:
        """Translate a part that gives labels. All that can be shown is where it stays the same."""
        if syntax.kind not in ("Ternary", "Alias", "Cast", "Function") or not syntax.args:
            return UNKNOWN
        args = tuple(map(self._node, syntax.args))
        is_date = polars_calendar.family(self.dtypes[syntax.args[0]])
        if not is_date and (breaks := _breaks(syntax)) is not None:
            return Node("bins", args[:1], (breaks,))
        return Node("when" if syntax.kind == "Ternary" else "opaque", args)

    def _fixed(self, expr: pl.Expr | None) -> Node:
        """Add an expression to `fixed`, and return the leaf that refers to it."""
        if expr is None:
            return UNKNOWN
        self.fixed.append(expr)
        return Node("leaf", constants=(len(self.fixed) - 1,))

    def _operation(self, syntax: Syntax, dtype: pl.DataType) -> Node:
        """Translate the operation of a part that draws can change."""
        op = syntax.op
        if op == "Column" and dtype.is_temporal():
            return calendar.moving_input(syntax.body, dtype)
        if op == "Column":
            return Node("leaf", constants=(syntax.body,))
        if dtype.is_temporal() or any(polars_calendar.family(self.dtypes[a]) for a in syntax.args):
            return self._on_dates(syntax, dtype)
        if op == "Boolean.IsIn":
            return self._is_in(*syntax.args)
        operands: list[Node] = []
        for arg in syntax.args:
            expands = arg.kind == "Selector" and op.endswith("Horizontal")
            operands += self._selected(arg) if expands else [self._node(arg)]
        args = tuple(operands)
        if op in LOGIC:
            booleans = all(self.dtypes[arg] == pl.Boolean for arg in syntax.args)
            return Node(LOGIC[op], args) if booleans else UNKNOWN
        if op in ("SumHorizontal", "MeanHorizontal") and not syntax.settings["ignore_nulls"]:
            return Node("+", args) if op == "SumHorizontal" else UNKNOWN
        if op in _OPERATIONS:
            return Node(_OPERATIONS[op], args)
        if op in ("FillNull", "Coalesce", "FillNullWithStrategy.Zero"):
            return self._fill_null(syntax.args, args)
        return _compound(syntax, args, dtype)

    def _on_dates(self, syntax: Syntax, dtype: pl.DataType) -> Node:
        """Translate an operation that takes or gives a date, a time or a duration."""
        args, dtypes = tuple(map(self._node, syntax.args)), [self.dtypes[a] for a in syntax.args]
        if syntax.op not in polars_calendar.COMPARISONS:
            return polars_calendar.operation(syntax, args, dtypes, dtype, self._fixed)
        if not calendar.are_comparable([polars_calendar.family(one) for one in dtypes]):
            return UNKNOWN
        args = polars_calendar.aligned(args, dtypes)
        if syntax.op in _OPERATIONS:
            return Node(_OPERATIONS[syntax.op], args)
        return _compound(syntax, args, dtype)

    def _selected(self, selector: Syntax) -> list[Node]:
        """Return a leaf for each column that a selector picks."""
        names = selector.columns(self._schema)
        if any(self._schema[name] not in (pl.Float64, pl.Int64, pl.Boolean) for name in names):
            return [UNKNOWN]
        return [
            Node("leaf", constants=(name,)) if name in self._moving else self._fixed(pl.col(name))
            for name in names
        ]

    def _is_in(self, value: Syntax, collection: Syntax) -> Node:
        """Translate `is_in`, if its collection is a constant list of numbers."""
        expr = None if collection.references else to_expr(collection.data)
        if expr is None:
            return UNKNOWN
        try:
            items = pl.select(expr).to_series()
            items = items.explode() if items.dtype.is_nested() else items
        except POLARS_ERRORS:
            return UNKNOWN
        if not (items.dtype == pl.Float64 or items.dtype.is_integer()):
            return UNKNOWN
        return Node("in", (self._node(value),), (np.sort(floats(items.drop_nulls())),))

    def _fill_null(self, operands: tuple[Syntax, ...], args: tuple[Node, ...]) -> Node:
        """Translate `fill_null` or `coalesce`, which give the first operand that is not null."""
        candidates = list(zip(operands, args, strict=True))
        if len(candidates) > 1:
            _, result = candidates.pop()
        else:  # fill_null(strategy="zero")
            result = self._fixed(pl.lit(0.0))
        for operand, arg in reversed(candidates):
            if operand.kind == "Column":
                result = Node("when", (self._fixed(pl.col(operand.body).is_null()), result, arg))
            else:
                result = Node("fill_null", (arg, result))
        return result


def _has_bounds(dtype: pl.DataType) -> bool:
    return dtype == pl.Boolean or dtype.is_float() or dtype.is_integer() or dtype.is_temporal()


def _breaks(syntax: Syntax) -> Floats | None:
    """Return the sorted breaks of `cut` or `bin_intervals`, or None for any other node."""
    try:
        if syntax.op == "Cut":
            return np.sort(np.array(syntax.settings["breaks"], np.float64))
        if syntax.op == "Bin":
            stream = bytes(syntax.settings["method"]["Intervals"]["spec"]["Breaks"])
            return np.sort(floats(pl.read_ipc_stream(stream).to_series()))
    except (*POLARS_ERRORS, LookupError, TypeError, ValueError):
        pass
    return None


def _compound(syntax: Syntax, args: tuple[Node, ...], dtype: pl.DataType) -> Node:
    """Translate an operation that a screening tree expresses as a combination of others."""
    settings: Any = syntax.settings
    if syntax.op == "Clip" and dtype.is_integer():  # polars casts the bounds to the value's type
        limits = _integer_limits(dtype)
        args = (args[0], *(Node("integers", (Node("trunc", (end,)),), limits) for end in args[1:]))
    match syntax.op, args:
        case "Alias" | "RenameAlias", (value,):
            return value
        case "Cast", (value,):
            if dtype.is_float():
                return value
            return Node("truth" if dtype == pl.Boolean else "trunc", args)
        case "Boolean.IsBetween", (value, low, high):
            above, below = _BETWEEN[settings["closed"]]
            return Node("and", (Node(above, (value, low)), Node(below, (value, high))))
        case "Boolean.IsNotNull", _:
            return Node("not", (Node("is_null", args),))
        case "Log", (value, base):
            return Node("/", (Node("log", (value,)), Node("log", (base,))))
        case "FloorDivide", _:
            return Node("floor", (Node("/", args),))
        case "Round", _:
            return Node("blur", args, (10.0 ** -min(settings["decimals"], 300),))
        case "Clip", (_, _):
            return Node("max" if settings["has_min"] else "min", args)
        case "Clip", (value, low, high):
            clipped = Node("min", (Node("max", (value, low)), high))
            return Node("when", (Node("<=", (low, high)), clipped, UNKNOWN))
    return UNKNOWN


def _integer_limits(dtype: pl.DataType) -> tuple[float, float]:
    """Return the range in which this type's integers neither overflow nor lose digits as floats."""
    bits = min(40, int("".join(filter(str.isdigit, str(dtype)))))
    if dtype.is_unsigned_integer():
        return 0.0, 2.0**bits - 1
    return -(2.0 ** (bits - 1)) + 1, 2.0 ** (bits - 1) - 1
