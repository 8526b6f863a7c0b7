"""The outcome function's equations, and their solution in each model."""
