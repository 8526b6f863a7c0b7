"""Bounds with covariates, by double machine learning."""
