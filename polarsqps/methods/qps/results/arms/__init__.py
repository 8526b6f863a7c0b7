"""The result of `iv` for a model with several arms."""
