"""An algorithm as comparisons, each with a margin: its left side less its right."""
