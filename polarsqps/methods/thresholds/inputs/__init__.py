"""The arguments and columns of `thresholds` and of `ate`, read and checked."""
