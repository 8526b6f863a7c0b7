"""Errors, checks, threads and progress, which every other part may use."""
