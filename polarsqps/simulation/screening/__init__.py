"""Bounds on a rule over a whole ball, which settle most rows without a draw."""
