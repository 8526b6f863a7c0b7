"""Which of a model's inputs move and on what scale, from the arguments and from the table."""
