"""CSV files as one query. DuckDB parses them, and its columns of text get a second look."""

from __future__ import annotations

import csv
import glob
import math
import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import duckdb

from polarsqps._utils.errors import DataError, warn
from polarsqps._utils.quoting import literal, quote
from polarsqps.sources import files
from polarsqps.sources.duckdb.csv_text import CsvText, prepare

# Missing values, in a column of numbers only: "NA" is also Namibia.
_MISSING = "('', 'NA', 'N/A', '#N/A', '.', 'NULL')"
_POINT = r"[-+]?((\d+\.?\d*|\.\d+)(e[-+]?\d+)?|nan|inf|infinity)"
_COMMA = r"[-+]?(\d+,?\d*|,\d+)(e[-+]?\d+)?"
_GROUPED = r"[-+]?([1-9]\d{0,2}([.,]\d{3})?|0)"
# What a person would call a number, though its value may be in doubt.
_NUMBER_LIKE = r"[-+\x{2212}($€£]*\d+([.,\x{a0}\x{202f} ']\d{3})*([.,]\d+)?[-)%€]?"
_TOTAL = re.compile(r"\s*((grand |sub)?totals?|sum|summe|gesamt|totale|totaal)\s*:?\s*", re.I)


class _Counts(NamedTuple):
    """Counts of one column's cells, by the kind of value that they hold."""

    filled: int
    present: int  # neither empty nor a mark for a missing value
    whole: int
    point: int
    comma: int
    grouped: int  # those that a thousands separator could explain, as 1.234
    number_like: int
    codes: int  # with a leading zero, as 01234
    padded: int
    total: float | None
    size: float | None  # the mean absolute value


@dataclass
class _File:
    """One file's part of the query."""

    path: str
    source: str
    columns: dict[str, str] = field(default_factory=dict)  # SQL, by name
    numeric: set[str] = field(default_factory=set)
    empty: set[str] = field(default_factory=set)  # with missing values or their marks alone
    faults: dict[str, str] = field(default_factory=dict)  # why a column is not read as numbers


class CsvQueries(NamedTuple):
    columns: list[str]
    selects: list[str]  # one for each file
    faults: dict[str, str]


def read_csv(connection: Any, paths: Sequence[str], scratch: Path) -> CsvQueries:
    """Return a query for each file, with the same columns. Copies of files go to `scratch`."""
    read = []
    for place, path in enumerate(paths):
        try:
            read.append(_read(connection, path, prepare(path, scratch / f"{place}.csv")))
        except (OSError, csv.Error) as error:
            raise files.unreadable(path, error) from error
        except (duckdb.InvalidInputException, duckdb.ConversionException) as error:
            raise DataError(f"DuckDB could not read {path!r} as a table: {error}") from error
    first, faults = read[0], {}
    if all(file.empty == file.columns.keys() for file in read):
        raise DataError(
            f"{first.path!r} has a header but no values below it. Check the export that wrote it."
        )
    for file in read:
        if odd := first.columns.keys() ^ file.columns.keys():
            raise DataError(
                f"Only one of {first.path!r} and {file.path!r} has the column {min(odd)!r}. Give "
                "them the same header, or leave one out."
            )
        faults.update(file.faults)
    for name in first.columns:
        if any(name in file.numeric for file in read):
            for file in read:
                if name in file.empty:
                    file.columns[name] = "NULL"
                elif name not in file.numeric and name not in faults:
                    faults[name] = _not_a_number(connection, file, name, _POINT)
    for fault in faults.values():
        warn(f"{fault} The column is read as text.")
    selects = []
    for file in read:
        listed = ", ".join(f"{file.columns[name]} AS {quote(name)}" for name in first.columns)
        selects.append(f"SELECT {listed} FROM {file.source}")
    return CsvQueries(list(first.columns), selects, faults)


def _read(connection: Any, path: str, text: CsvText) -> _File:
    types, dialect = _sniff(connection, path, text)

    def source(kinds: dict[str, str]) -> str:
        listed = ", ".join(f"{literal(name)}: {literal(kind)}" for name, kind in kinds.items())
        return f"read_csv({literal(glob.escape(text.readable))}, {dialect}, columns={{{listed}}})"

    file = _File(path, source(dict.fromkeys(types, "VARCHAR")))
    (found,) = connection.sql(
        f"SELECT {', '.join(map(_counts_sql, types))} FROM {file.source}"
    ).fetchall()
    counts = {name: _Counts(*row) for name, row in zip(types, found, strict=True)}
    # 1,234 alone shows a decimal comma only between semicolons.
    commas = {name for name, c in counts.items() if c.point < c.comma == c.present}
    if text.separator != ";" and all(counts[n].grouped == counts[n].present for n in commas):
        commas = set()
    if text.separator == ",":
        commas = {name for name in commas if counts[name].grouped < counts[name].present}
    points = any(max(c.comma, c.grouped) < c.point == c.present for c in counts.values())
    for (name, c), title in zip(counts.items(), text.header, strict=True):
        if not title.strip() and not c.filled:
            continue  # left by a separator at the end of each line
        value = f"CASE WHEN upper({_cell(name)}) NOT IN {_MISSING} THEN {_cell(name)} END"
        sql = quote(name)
        in_thousands = c.whole < c.point == c.grouped == c.present
        if in_thousands and text.separator == ";" and not commas and not points:
            warn(f"Column {name!r} of {path!r} is read with decimal points, so 1.234 is not 1234.")
        if in_thousands and commas:
            types[name] = "VARCHAR"
            file.faults[name] = _not_a_number(connection, file, name, _COMMA)
        elif not c.present:
            file.empty.add(name)
        elif types[name] != "VARCHAR":
            file.numeric |= {name} if c.point == c.present else set()
        elif name in commas or (c.point == c.present and not c.codes):
            kind = "BIGINT" if c.whole == c.present else "DOUBLE"
            sql = f"replace({value}, ',', '.')::{kind}"
            file.numeric.add(name)
        elif c.point < c.present <= 2 * c.number_like and not c.codes:
            form = _COMMA if c.comma > c.point and c.comma > c.grouped else _POINT
            file.faults[name] = _not_a_number(connection, file, name, form)
        elif text.is_padded:
            sql = f"nullif({_cell(name)}, '')"
        elif c.padded:
            _warn_of_spaces(connection, file, name)
        file.columns[name] = sql
    _warn_of_total(path, text.last_row, list(counts.values()))
    file.source = source(types)
    return file


def _sniff(connection: Any, path: str, text: CsvText) -> tuple[dict[str, str], str]:
    """Return the types that DuckDB gives the columns from all rows, and its options as SQL."""
    # Left to itself, DuckDB may skip rows above a ragged one, or take "#N/A" for a comment.
    fixed = f"delim={literal(text.separator)}, skip=0, comment=''"
    header = ", header=true" if text.surely_has_header else ""
    target = literal(glob.escape(text.readable))
    try:
        ((columns, has_header, *forms),) = connection.sql(
            "SELECT Columns, HasHeader, Quote, Escape, DateFormat, TimestampFormat "
            f"FROM sniff_csv({target}, {fixed}{header}, sample_size=-1)"
        ).fetchall()
    except duckdb.InvalidInputException:
        columns = []
    if len(columns) != len(text.header):
        # The reader's error names the line, which the sniffer's does not.
        listed = ", ".join(f"'{place}': 'VARCHAR'" for place in range(len(text.header)))
        connection.sql(
            f"SELECT count(COLUMNS(*)) FROM read_csv({target}, {fixed}, auto_detect=false, "
            f"quote='\"', escape='\"', columns={{{listed}}})"
        ).fetchall()
        raise DataError(f"The rows of {path!r} differ in their number of cells. Mend them.")
    options = [fixed, f"header={has_header}", "auto_detect=false", "hive_partitioning=false"]
    for name, form in zip(("quote", "escape", "dateformat", "timestampformat"), forms, strict=True):
        if form:
            options.append(f"{name}={literal('' if form == '(empty)' else form)}")
    return {column["name"]: column["type"] for column in columns}, ", ".join(options)


def _cell(name: str) -> str:
    return f"trim({quote(name)})"


def _matches(name: str, form: str) -> str:
    return f"regexp_full_match({_cell(name)}, {literal(form)}, 'i')"


def _counts_sql(name: str) -> str:
    """SQL for a column's `_Counts`."""
    forms = (_POINT, _COMMA, _GROUPED, _NUMBER_LIKE, r"0\d+")
    tests = [
        f"{_cell(name)} <> ''",
        f"upper({_cell(name)}) NOT IN {_MISSING}",
        _matches(name, r"[-+]?\d+") + f" AND TRY_CAST({quote(name)} AS BIGINT) IS NOT NULL",
        *(_matches(name, form) for form in forms),
        f"{_cell(name)} <> {quote(name)}",
    ]
    number = f"TRY_CAST(replace({quote(name)}, ',', '.') AS DOUBLE)"
    counts = ", ".join(f"count(CASE WHEN {test} THEN 1 END)" for test in tests)
    return f"row({counts}, sum({number}), avg(abs({number})))"


def _not_a_number(connection: Any, file: _File, name: str, form: str) -> str:
    """Describe the column's first cell that is not a number of this form."""
    cell = f"trim({quote(name)}::VARCHAR)"
    found = connection.sql(
        f"SELECT {cell} FROM {file.source} WHERE upper({cell}) NOT IN {_MISSING} "
        f"ORDER BY regexp_full_match({cell}, {literal(form)}, 'i') LIMIT 1"
    ).fetchall()
    return (
        f"Column {name!r} of {file.path!r} holds {found[0][0]!r}, which is not a plain number. "
        "Write numbers with no units or thousands separators, and a missing one as NA."
    )


def _warn_of_spaces(connection: Any, file: _File, name: str) -> None:
    column = quote(name)
    for one, other in connection.sql(
        f"SELECT min({column}), max({column}) FROM {file.source} GROUP BY {_cell(name)} "
        f"HAVING min({column}) <> max({column}) ORDER BY 1 LIMIT 1"
    ).fetchall():
        warn(
            f"Column {name!r} of {file.path!r} holds both {one!r} and {other!r}, which count as "
            "different levels. If they are one, remove the spaces."
        )


def _warn_of_total(path: str, last_row: list[str], counts: list[_Counts]) -> None:
    """Warn if the last row is labelled as a total, or most of its numbers are the others' sums."""
    sums = []
    for cell, c in zip(last_row, counts, strict=False):
        with suppress(ValueError):
            value = float(cell.replace(",", "."))
            if c.total is not None and c.size is not None:
                sums.append(
                    abs(value) > 2 * c.size and math.isclose(c.total, 2 * value, rel_tol=1e-4)
                )
    if any(map(_TOTAL.fullmatch, last_row)) or 2 * sum(sums) >= max(len(sums), 1):
        warn(f"The last row of {path!r} looks like a total, and is read as data. Delete it if so.")
