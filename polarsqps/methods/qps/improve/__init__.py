"""`improve`: learn a better algorithm on half the rows, and value it on the other half."""
