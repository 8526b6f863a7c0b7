"""The summary and plots of `lee_bounds`."""
