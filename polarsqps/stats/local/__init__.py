"""Smoothing kernels, local polynomials and the choice of their bandwidths."""
