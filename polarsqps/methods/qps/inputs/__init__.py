"""What a sample of the rows shows of a model's inputs, and of where its answer jumps."""
