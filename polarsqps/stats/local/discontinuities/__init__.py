"""Jumps at any number of cutoffs, by a local polynomial on each side (Bertanha, 2020).

Numbers of equations in this folder are that paper's. `first_step` takes `sorted_rows` and gives
`jump_estimates`, with variances from each row's nearest `neighbours` or from its cluster.
"""
