"""More treatment levels than the instrument has values (Feng)."""
