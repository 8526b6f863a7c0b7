"""Tables, views, queries and files in DuckDB."""
