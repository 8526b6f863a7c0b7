"""Rules that choose the bandwidth of the local polynomials at a cutoff.

`imbens_kalyanaraman` and `mse` estimate the bandwidth of least mean squared error, which `limits`
keeps between too few rows and the next cutoff. `pretests` takes the widest that shows no bias, and
needs only sums over the rows.
"""
