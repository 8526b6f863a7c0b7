"""The boundary among several moving inputs, from draws in balls of several radii."""
