"""`matching_points` from end to end."""
