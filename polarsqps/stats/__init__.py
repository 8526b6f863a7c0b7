"""Least squares, covariances, Wald tests and smoothing kernels, on arrays."""
