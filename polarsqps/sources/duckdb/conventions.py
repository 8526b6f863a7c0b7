"""Reads from the user's connection what a SQL rule's meaning depends on."""

from __future__ import annotations

import json
import uuid
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import duckdb

from polarsqps._utils.quoting import literal, quote
from polarsqps.models.rules.sql import syntax

# The settings that can change the value of an expression.
_SETTINGS = (
    "TimeZone",
    "Calendar",
    "default_collation",
    "default_order",
    "default_null_order",
    "integer_division",
    "error_on_division_by_zero",
    "ieee_floating_point_ops",
    "old_implicit_casting",
    "regex_match_operator_semantics",
    "lambda_syntax",
)


def setting_statements(connection: Any) -> list[str]:
    """Return a SET for each such setting in which the connection differs from a new one."""
    defaults = {}
    for name in _SETTINGS:
        # Asked of the user's connection, a setting that this DuckDB lacks would end a transaction.
        with suppress(duckdb.Error):
            (defaults[name],) = _settings(syntax.connection(), [name])
    values = zip(defaults, _settings(connection, list(defaults)), strict=True)
    return [f"SET {name} = {literal(value)}" for name, value in values if value != defaults[name]]


def _settings(connection: Any, names: Sequence[str]) -> Sequence[str]:
    asked = ", ".join(f"current_setting({literal(name)})::VARCHAR" for name in names)
    values: Sequence[str] = connection.sql(f"SELECT {asked}").fetchall()[0]
    return values


def type_statements(connection: Any, names: Sequence[str]) -> list[str]:
    """Return a CREATE TYPE for each of these names that is a type of the user's own."""
    if not names:
        return []
    query = (
        "SELECT DISTINCT lower(type_name) FROM duckdb_types() "
        "WHERE NOT internal AND in_search_path(database_name, schema_name)"
    )
    own = {name for (name,) in connection.sql(query).fetchall()} & {name.lower() for name in names}
    return [
        f"CREATE TYPE {quote(name)} AS {connection.sql(f'SELECT NULL::{quote(name)}').types[0]}"
        for name in sorted(own)
    ]


def collations(connection: Any, relation: Any, names: Sequence[str]) -> dict[str, str]:
    """Return the collation, in SQL, of each of these text columns that has one.

    Only the plan of a query shows them. If its form has changed, none are found, and the comparison
    with DuckDB's own answers stops a rule that needed one.
    """
    if not names:
        return {}
    view = f"qps_{uuid.uuid4().hex}"
    query = f"SELECT {', '.join(map(quote, names))} FROM {view} LIMIT 0"
    connection.register(view, relation)
    try:
        ask = "SELECT json_serialize_plan(?::VARCHAR, optimize := true)"
        ((plan,),) = connection.execute(ask, [query]).fetchall()
    except (duckdb.CatalogException, duckdb.BinderException):
        return {}
    finally:
        with suppress(duckdb.Error):
            connection.unregister(view)
    try:
        types = json.loads(plan)["plans"][0]["return_types"]
        found = [(kind["type_info"] or {}).get("collation") for kind in types]
        pairs = list(zip(names, found, strict=True))
    except (LookupError, TypeError, ValueError):
        return {}
    return {name: ".".join(map(quote, found.split("."))) for name, found in pairs if found}
