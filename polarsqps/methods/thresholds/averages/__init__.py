"""Effects across cutoffs: a weighted mean of their own, and a new policy's effect."""
