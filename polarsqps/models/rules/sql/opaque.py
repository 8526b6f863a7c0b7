"""What can be told of a SQL rule from its words, when DuckDB's syntax tree cannot be read."""

from __future__ import annotations

import re
from typing import Any

import duckdb

from polarsqps._utils.errors import ModelError

OPAQUE = "OPAQUE"

_TOKEN = re.compile(
    r"""(?P<comment>--[^\n]*|/\*.*?\*/)|'(?:[^']|'')*'|"(?P<quoted>(?:[^"]|"")+)"|\d[\w.]*"""
    r"|(?P<word>\w+)(?P<call>\s*\()?",
    re.DOTALL,
)


def opaque_tree(rule: str) -> dict[str, Any]:
    """Return one node that holds the rule's text, and a node for each name that may be a column."""
    text = _TOKEN.sub(lambda token: " " if token["comment"] else token[0], rule).strip("; \n")
    try:
        statements = duckdb.extract_statements(f"SELECT {text}")
        duckdb.SQLExpression(text)
    except duckdb.Error as error:
        raise ModelError(f"The SQL rule does not parse as one expression: {error}") from None
    words = [_node(token) for token in _TOKEN.finditer(text) if token["word"] or token["quoted"]]
    if len(statements) > 1:
        words.append({"class": "SUBQUERY", "type": OPAQUE})
    return {"class": OPAQUE, "type": OPAQUE, "text": text, "words": words}


def _node(token: re.Match[str]) -> dict[str, Any]:
    word = token["word"]
    if word and word.lower() == "select":
        return {"class": "SUBQUERY", "type": OPAQUE}
    if token["call"]:
        return {"class": "FUNCTION", "type": OPAQUE, "function_name": word}
    name = word or token["quoted"].replace('""', '"')
    return {"class": "COLUMN_REF", "type": OPAQUE, "column_names": [name]}
