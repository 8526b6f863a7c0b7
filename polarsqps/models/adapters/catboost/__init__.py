"""The adapter for CatBoost, and the reader of its trees."""
