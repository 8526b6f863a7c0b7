"""Rules that are written as polars expressions."""
