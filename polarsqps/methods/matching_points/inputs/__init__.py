"""The columns and arguments of `matching_points`, read and checked."""
