"""Regression discontinuity with many thresholds (Bertanha, 2020).

Numbers of equations and sections in this folder are that paper's. As there, c is a cutoff, d the
dose before a change and d′ the dose after. Messages call the running variable "the score".

`run` reads the `inputs`, and leaves the bandwidths and the jump at each cutoff to `stats.local`. In
a `fuzzy` design it also fits the coefficients of a basis. `averages` and `display` work from the
`record` of that fit.
"""
