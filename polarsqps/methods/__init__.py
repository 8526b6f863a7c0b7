"""A folder for each method, with its inputs, numerics, result and summary."""
