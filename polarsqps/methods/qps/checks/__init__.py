"""Checks of a design, each of which gives the text of its warnings."""
