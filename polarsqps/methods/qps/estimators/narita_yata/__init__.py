"""The estimator of Narita and Yata (2021), which controls for the quasi propensity score."""
