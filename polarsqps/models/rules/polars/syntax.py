"""A polars expression's syntax tree, read from its JSON form.

polars does not promise to keep that form. So no tree is read unless some known expressions come out
as expected, and every reader treats what it does not recognise as opaque. Both cost speed and never
change an answer.
"""

from __future__ import annotations

import io
import json
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any

import polars as pl

POLARS_ERRORS = (pl.exceptions.PolarsError, pl.exceptions.PanicException)

# Where each kind of node keeps its operands, in the order in which users write them.
_SLOTS = {
    "BinaryExpr": ("left", "right"),
    "Ternary": ("predicate", "truthy", "falsy"),
    "Cast": ("expr",),
    "RenameAlias": ("expr",),
    "Alias": (0,),
}
# Deeper trees are opaque, since their readers recurse.
MAX_DEPTH = 250


@dataclass(frozen=True, eq=False)
class Syntax:
    """One node of an expression's syntax tree.

    `kind` is the node's JSON tag and `body` is the JSON under that tag. `args` are its operands,
    and `depth` is the height of the tree from this node down.
    """

    kind: str
    body: Any
    args: tuple[Syntax, ...] = ()
    depth: int = 0

    @classmethod
    def of(cls, expr: pl.Expr) -> Syntax | None:
        """Return an expression's tree, or None if it cannot be read."""
        # Serialising would pickle a Python function and all that it holds.
        if calls_python(expr) or not _form_is_known():
            return None
        try:
            return cls.read(to_data(expr))
        except (*POLARS_ERRORS, RecursionError, ValueError, LookupError, TypeError):
            return None

    @classmethod
    def read(cls, data: Any, level: int = 0) -> Syntax:
        """Build the tree from parsed JSON that lies `level` nodes below the root."""
        if level > MAX_DEPTH:
            raise RecursionError
        body: Any
        ((kind, body),) = data.items() if isinstance(data, dict) else ((data, None),)
        operands = body["input"] if kind == "Function" else [body[s] for s in _SLOTS.get(kind, ())]
        args = []
        for operand in operands:
            args.append(cls.read(operand, level + 1))
        return cls(kind, body, tuple(args), 1 + max((arg.depth for arg in args), default=0))

    @cached_property
    def _function(self) -> tuple[str, Any]:
        """The node's `op` and `settings`. polars nests a function's name: {"Pow": "Sqrt"}."""
        if self.kind != "Function":
            return (self.body["op"] if self.kind == "BinaryExpr" else self.kind), None
        path, rest = [], self.body["function"]
        while isinstance(rest, dict) and len(rest) == 1 and next(iter(rest))[0].isupper():
            ((name, rest),) = rest.items()
            path.append(name)
        return ".".join([*path, rest] if isinstance(rest, str) else path), rest

    @property
    def op(self) -> str:
        """The node's operator or function, such as "Plus" or "Pow.Sqrt", or else its kind."""
        return self._function[0]

    @property
    def settings(self) -> Any:
        """A function's keyword arguments."""
        return self._function[1]

    @property
    def data(self) -> Any:
        """The node's JSON."""
        return self.kind if self.body is None else {self.kind: self.body}

    def with_operands(self, operands: list[Any]) -> Any:
        """Return this node's JSON with its operands replaced."""
        if self.kind == "Function":
            return {self.kind: {**self.body, "input": operands}}
        if not operands:
            return self.data
        body = self.body.copy()
        for slot, operand in zip(_SLOTS[self.kind], operands, strict=True):
            body[slot] = operand
        return {self.kind: body}

    def walk(self) -> Iterator[Syntax]:
        """Yield this node and all below it, parents first and from left to right."""
        stack = [self]
        while stack:
            node = stack.pop()
            yield node
            stack.extend(reversed(node.args))

    @cached_property
    def references(self) -> tuple[Any, ...]:
        """The JSON of each column, selector and row count below this node.

        It searches the raw JSON, so it also finds those under kinds of node that are opaque.
        """
        found, stack = [], [self.data]
        while stack:
            item = stack.pop()
            if item == "Len" or (isinstance(item, dict) and item.keys() & {"Column", "Selector"}):
                found.append(item)
            elif isinstance(item, dict) and "Literal" not in item:
                stack.extend(reversed(item.values()))
            elif isinstance(item, list):
                stack.extend(reversed(item))
        return tuple(found)

    def columns(self, schema: pl.Schema) -> tuple[str, ...]:
        """Return the columns that the node reads, in the order in which they first appear."""
        names: list[str] = []
        for reference in self.references:
            if reference == "Len":
                continue
            if "Column" in reference:
                names.append(reference["Column"])
            elif isinstance(reference["Selector"], dict) and "ByName" in reference["Selector"]:
                by_name = reference["Selector"]["ByName"]
                names += [name for name in by_name["names"] if by_name["strict"] or name in schema]
            elif (selector := to_expr(reference)) is not None:
                names += pl.LazyFrame(schema=schema).select(selector).collect_schema()
        return tuple(dict.fromkeys(names))

    @property
    def has_selector(self) -> bool:
        return any(item != "Len" and "Selector" in item for item in self.references)


def calls_python(expr: pl.Expr) -> bool:
    """Return whether the expression holds a Python function, as `map_batches` does."""
    return _python_mark() in str(expr)


@cache
def _python_mark() -> str:
    """Return the word by which polars prints a Python function, or "" to suspect every rule."""
    printed = str(pl.col("x").map_batches(abs, pl.Float64))
    return "python_udf" if "python_udf" in printed else ""


@cache
def _form_is_known() -> bool:
    """Return whether polars writes and reads expressions as this package expects."""
    a, b, c = pl.col("a"), pl.col("b"), pl.col("c")
    schema = pl.Schema(dict.fromkeys("abc", pl.Float64()))
    # Each expression has its operation, the column of each operand, and some of its settings.
    samples: list[tuple[pl.Expr, str, str, dict[str, Any]]] = [
        (a < b, "Lt", "ab", {}),
        (pl.when(a).then(b).otherwise(c), "Ternary", "abc", {}),
        (a.cast(pl.Int64), "Cast", "a", {}),
        (a.alias("b"), "Alias", "a", {}),
        (a.log(b), "Log", "ab", {}),
        (a.is_between(b, c, closed="left"), "Boolean.IsBetween", "abc", {"closed": "Left"}),
        (a.round(2), "Round", "a", {"decimals": 2}),
        (a.clip(b), "Clip", "ab", {"has_min": True}),
        (pl.sum_horizontal(a, b), "SumHorizontal", "ab", {"ignore_nulls": True}),
        (pl.mean_horizontal(a, b), "MeanHorizontal", "ab", {"ignore_nulls": True}),
    ]
    try:
        for expr, op, columns, settings in samples:
            node = Syntax.read(to_data(expr))
            operands = "".join(arg.body for arg in node.args if arg.kind == "Column")
            same_settings = all(node.settings[key] == value for key, value in settings.items())
            if (node.op, operands) != (op, columns) or not same_settings:
                return False
        leaves = Syntax.read(to_data(pl.col("b", "a") + pl.len() + pl.lit(1)))
        return (
            [node.kind for node in leaves.walk()][2:] == ["Selector", "Len", "Literal"]
            and leaves.columns(schema) == ("b", "a")
            and to_expr(leaves.data) is not None
        )
    except (Exception, pl.exceptions.PanicException):
        return False


def root_names(expr: pl.Expr) -> list[str]:
    """Return the columns that an expression with no tree reads.

    Their order sets the draws. If only a change in polars hides the tree, it is the tree's order.
    """
    names = expr.meta.root_names()
    if _form_is_known() or calls_python(expr):
        return names
    printed = str(expr)
    return sorted(names, key=lambda name: printed.find(f'col("{name}")'))


def to_expr(data: Any) -> pl.Expr | None:
    """Return the expression for some JSON, or None if it does not survive the round trip.

    JSON has no infinity, for example.
    """
    try:
        expr = pl.Expr.deserialize(io.StringIO(json.dumps(data)), format="json")
    except (*POLARS_ERRORS, RecursionError):
        return None
    return expr if json.loads(expr.meta.serialize(format="json")) == data else None


def to_data(expr: pl.Expr) -> Any:
    """Return an expression's parsed JSON."""
    return json.loads(expr.meta.serialize(format="json"))


def dtype_of(expr: pl.Expr | None, schema: pl.Schema) -> pl.DataType | None:
    """Return the type of an expression, or None unless it is valid and has one output."""
    if expr is None:
        return None
    try:
        dtypes = pl.LazyFrame(schema=schema).select(expr).collect_schema().dtypes()
    except POLARS_ERRORS:
        return None
    return dtypes[0] if len(dtypes) == 1 else None
