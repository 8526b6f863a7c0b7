"""Bounds without covariates, and the bandwidths and intervals that every estimator shares."""
