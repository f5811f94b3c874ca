"""The values of formulas: at one point, in many states at once, and over time."""
