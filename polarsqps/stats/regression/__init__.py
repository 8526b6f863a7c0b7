"""Two-stage least squares on rows that may come in parts, and sets for weak instruments."""
