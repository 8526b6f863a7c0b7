"""A rule written in SQL."""

from __future__ import annotations

from dataclasses import dataclass

from polarsqps.models.rules.sql.syntax import parse


# Stored Parquet parts carry a hash of this class's module and name, so neither may change.
@dataclass(frozen=True)
class SQL:
    """The text of a rule that `sql` has checked."""

    text: str


def sql(rule: str) -> SQL:
    """Write the algorithm as an expression in DuckDB's SQL.

    It works on polars frames and on Dask as well as on DuckDB. The expression runs in an empty
    database of its own, so it cannot read files or use your macros.

    Args:
        rule: One expression that gives a condition or a probability from a row's own columns. A
            subquery, an aggregate, a window function or `random()` is refused. Put an unusual
            column name in double quotes.

    Returns:
        A model, which can be used wherever a polars expression can be the algorithm.

    Example:
        >>> rule = pq.sql("age >= 65 AND region = 'north'")
        >>> people = pl.DataFrame(
        ...     {"age": [50.5, 65, 80, 80], "region": ["north", "north", "north", "south"]}
        ... )
        >>> people.qps.simulate(rule, delta=0.1)["qps"].round(1).to_list()
        [0.0, 0.5, 1.0, 0.0]
    """
    parse(rule)
    return SQL(rule)
