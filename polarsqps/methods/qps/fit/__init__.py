"""The one path from a table's kept rows to a solved regression and its record."""
