"""Rules that are written in DuckDB's SQL."""
