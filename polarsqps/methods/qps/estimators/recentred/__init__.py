"""What the estimators that need no delta share: a trial, a boundary, and the two pooled."""
