"""Each method from end to end: source, simulation, estimator."""
