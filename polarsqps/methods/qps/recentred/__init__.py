"""The recentred estimator, which needs no delta.

`setup` looks at the table and the model, and chooses how rows are scored. With several moving
inputs that is `ladder`, and `ball_windows` turns its scores into an instrument. With one it is
`cutoffs` and `cutoff_windows`. `estimate` then runs `regression` for one outcome.
"""
