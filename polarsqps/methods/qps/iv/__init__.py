"""Two-stage least squares with the score as a control."""
