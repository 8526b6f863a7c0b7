"""Regression discontinuity with many thresholds (Bertanha, 2020)."""
