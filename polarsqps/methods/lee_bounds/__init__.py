"""Bounds on effects when treatment changes whose outcome is seen (Lee and Liu, 2025).

The always-takers are the rows whose outcome would be seen at every dose, and π is their share. At
a dose d, where a share s(d) is seen, they are a share p = π / s(d) of those seen. Their mean
outcome therefore lies between the means of the lowest and the highest share p of the outcomes.
A dose is sufficient if whoever is seen at it would be seen at any, so that π is its s(d).

Sections, equations and theorems that this package cites are those of Lee and Liu (2025).

`run` reads the `inputs`, and estimates the `bounds` by trimmed means or with `covariates`.
`diagnostics` words the warnings, and `recording` lays the numbers out for the `record`.
"""
