"""The methods that rest on the quasi propensity score, and what they share."""
