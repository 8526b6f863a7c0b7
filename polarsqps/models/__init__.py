"""Whatever the user passed as the algorithm becomes one `Model`."""
