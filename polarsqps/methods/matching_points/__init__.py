"""The outcome at each level of a treatment that has more levels than its instrument has values.

The method is from Feng, "Matching Points: Supplementing Instruments with Covariates in Triangular
Models". The numbers of equations and sections in this package refer to that paper.

A propensity score here is P(d = level | x, z). A matching point of x₀ is a value x of the
covariates at which the propensity scores under one value of the instrument equal those at x₀ under
another. Each matching point adds equations for the outcome function at x₀.

A call starts in `run` and goes through these stages:

1. `inputs` reads the table, and `arguments` checks the arguments against it.
2. `search` finds the matching points of each x₀, starting from `grid` and refining by `point_gmm`.
3. `system` sets up the equations, from the rows in `windows` and their outcomes' `curves`.
4. `estimates` solves the separable model and `sieve` the nonseparable one.
5. `diagnostics` words the warnings, and `tables` lays the numbers out for `result`.

`fit` runs stages 2 to 4, and the diagnostics, for one x₀.
"""
