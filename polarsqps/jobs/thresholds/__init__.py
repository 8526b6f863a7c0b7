"""`thresholds` from end to end."""
