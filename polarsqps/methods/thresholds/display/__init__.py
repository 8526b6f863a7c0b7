"""The summaries and plots of `thresholds`."""
