"""The balls around a table's rows, and reproducible uniform draws from them."""
