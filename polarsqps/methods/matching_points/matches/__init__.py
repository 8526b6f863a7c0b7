"""The search for matching points, and the tests that they match."""
