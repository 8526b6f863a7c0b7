"""The adapter for LightGBM, and the matching of its categories to columns."""
