"""The summary and plots of `matching_points`."""
