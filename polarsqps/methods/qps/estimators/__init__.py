"""The estimators. Each says how rows are scored, and gives instruments, weights and controls."""
