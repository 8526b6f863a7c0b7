"""Tree ensembles, evaluated on a whole ball of draws at a time."""
