"""The columns, grid of doses and folds of `lee_bounds`, read and checked."""
