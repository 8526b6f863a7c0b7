"""The boundary along one running variable, by local quadratic regression at each cutoff."""
