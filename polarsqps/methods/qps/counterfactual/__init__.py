"""`counterfactual`: the mean outcome under a new algorithm."""
