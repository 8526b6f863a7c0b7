"""What `counterfactual` and `improve` share: a log of decisions, and how their effects vary."""
