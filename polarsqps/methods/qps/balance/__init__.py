"""`balance`: whether covariates differ by the recommendation, given the QPS."""
