"""Rules that the user writes out, as polars expressions or in SQL."""
