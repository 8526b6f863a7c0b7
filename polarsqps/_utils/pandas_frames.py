"""Tell someone who has a pandas frame how to convert it."""

from __future__ import annotations

from typing import Any

import pandas as pd

REMEDY = "Convert a pandas frame first, as in pl.from_pandas(df).qps.iv(...)."


def advice_for(table: Any) -> str:
    """A sentence to add to the refusal of this table, if it is a frame in memory."""
    library = type(table).__module__.partition(".")[0]
    if library in ("pandas", "geopandas"):
        return f" {REMEDY}"
    return " A polars frame has the methods itself, as df.qps." if library == "polars" else ""


class _MissingNamespace:
    """Leaves `qps` missing from a pandas frame, but with an error that gives the remedy.

    pandas turns to its columns after an AttributeError, so a column named qps is still found.
    """

    def __get__(self, frame: Any, owner: Any = None) -> Any:
        raise AttributeError(f"'DataFrame' object has no attribute 'qps'. {REMEDY}")


def explain_missing_namespace() -> None:
    """Improve pandas' error for `df.qps`."""
    if not hasattr(pd.DataFrame, "qps"):
        pd.DataFrame.qps = _MissingNamespace()
