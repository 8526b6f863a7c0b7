"""Scales, draws from the ball, screening and the batch loop."""
