"""Kernel windows, their local estimates, and the sampling errors of those."""
