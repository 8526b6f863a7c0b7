"""`lee_bounds` from end to end."""
