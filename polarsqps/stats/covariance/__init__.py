"""Covariances of estimates, their corrections, and the tests and intervals built on them."""
