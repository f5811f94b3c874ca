"""A `Chain` in formulas: a law of a known shape is fitted to its balance equations, and then proven."""
