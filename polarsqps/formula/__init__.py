"""A formula string becomes a frozen specification, and then design matrices."""
