"""The outcome at each level of a treatment that has more levels than its instrument has values.

The method is from Feng, "Matching Points: Supplementing Instruments with Covariates in Triangular
Models". The numbers of equations and sections in this package refer to that paper.

A propensity score here is P(d = level | x, z). A matching point of x₀ is a value x of the
covariates at which the propensity scores under one value of the instrument equal those at x₀ under
another. Each matching point adds equations for the outcome function at x₀.

A call starts in `run` and goes through these stages:

1. `inputs` reads the table, and checks the arguments against it.
2. `matches` finds the matching points of each x₀, from the propensity scores in kernel `windows`.
3. `outcomes` sets up the equations at those points, and solves them.
4. `diagnostics` words the warnings, and `recording` lays the numbers out for the `record`.

`fit` runs stages 2 and 3, and the diagnostics, for one x₀.
"""
