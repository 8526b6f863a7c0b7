"""An adapter for each library whose fitted models can stand as the algorithm."""
