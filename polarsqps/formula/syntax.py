"""A formula's operators as a tree that keeps parentheses, numbers and places.

formulaic's own tree has lost these, and they decide whether an operator is arithmetic.
"""

from __future__ import annotations

import re
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import accumulate
from typing import Any, Literal

Kind = Literal["number", "name", "code", "group", "sum", "sign", "binary", "mark"]

_TOKEN = re.compile(
    r"\s*(?:(?P<number>(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?(?![\w.]))|(?P<name>[\w.]+)"
    r"|(?P<mark>\*\*|//|%in%|[<>=!]=|\S))"
)
# How tightly each operator binds.
_SUM, _POWER = 3, 6
_BINDING = {
    "~": 1,
    **dict.fromkeys(["<", "<=", ">", ">=", "==", "!=", "&", "|"], 2),
    **dict.fromkeys(["+", "-"], _SUM),
    **dict.fromkeys(["*", "/", "//", "%", "%in%"], 4),
    ":": 5,
    **dict.fromkeys(["**", "^"], _POWER),
}


@dataclass(frozen=True)
class Node:
    """A part of a formula, which spans `start` to `stop` of its text.

    A sum's parts are all signs, each with `text` "+" or "-" and one part of its own.
    """

    kind: Kind
    start: int
    stop: int
    text: str = ""  # the number, name, Python code, operator or opening bracket
    parts: tuple[Node, ...] = ()

    @property
    def bare(self) -> Node:
        """The node without the parentheses around it."""
        return self.parts[0].bare if self.text == "(" else self

    def walk(self) -> Iterator[Node]:
        yield self
        for part in self.parts:
            yield from part.walk()


def sum_of(signs: list[Node]) -> Node:
    return Node("sum", signs[0].start, signs[-1].stop, parts=tuple(signs))


def read_tree(source: str) -> Node:
    """Parse text whose brackets are paired, or raise SyntaxError if it is malformed."""
    tokens = deque([*_tokens(source), Node("mark", len(source), len(source))])
    if tokens[0].text == "~":  # which formulaic ignores
        tokens.popleft()
    tree = _expression(tokens, 0)
    if len(tokens) > 1:
        raise SyntaxError
    return tree


def _tokens(source: str) -> Iterator[Node]:
    """Yield numbers, names, marks, and whole pieces of Python code: calls, and text in braces."""
    at = 0
    while found := _TOKEN.match(source, at):
        kind: Any = found.lastgroup
        start, at, text = found.start(kind), found.end(), found[kind]
        if text == "{":
            at = _after_brackets(source, start)
            kind, text = "code", source[start + 1 : at - 1]
        elif kind == "name":
            while source.startswith(("(", "["), at):
                kind, at = "code", _after_brackets(source, at)
            text = source[start:at]
        yield Node(kind, start, at, text)


def _after_brackets(source: str, opening: int) -> int:
    depths = accumulate((mark in "([{") - (mark in ")]}") for mark in source[opening:])
    return next(at for at, depth in enumerate(depths, opening + 1) if not depth)


def _expression(tokens: deque[Node], looser: int) -> Node:
    """Take operands that are joined by operators which bind more tightly than `looser`."""
    left = _sum(tokens) if looser < _SUM else _operand(tokens)
    while (binding := _BINDING.get(tokens[0].text, 0)) > looser:
        operator = tokens.popleft().text.replace("^", "**")
        right = _expression(tokens, binding - (binding == _POWER))  # powers group from the right
        left = Node("binary", left.start, right.stop, operator, (left, right))
    return left


def _sum(tokens: deque[Node]) -> Node:
    signs: list[Node] = []
    while not signs or tokens[0].text in ("+", "-"):
        start, minuses = tokens[0].start, 0
        while tokens[0].text in ("+", "-"):
            minuses += tokens.popleft().text == "-"
        part = _expression(tokens, _SUM)
        signs.append(Node("sign", start, part.stop, "-" if minuses % 2 else "+", (part,)))
    return signs[0].parts[0] if len(signs) == 1 and signs[0].text == "+" else sum_of(signs)


def _operand(tokens: deque[Node]) -> Node:
    token = tokens.popleft()
    if token.kind != "mark":
        return token
    if token.text in ("+", "-"):
        part = _expression(tokens, _POWER - 1)
        return Node("sign", token.start, part.stop, token.text, (part,))
    if token.text in ("(", "["):
        inner = _expression(tokens, 0)
        if tokens[0].text in (")", "]"):
            return Node("group", token.start, tokens.popleft().stop, token.text, (inner,))
    raise SyntaxError
