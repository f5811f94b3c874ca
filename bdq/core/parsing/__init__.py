"""From the text of a formula, plain or in LaTeX, to sympy."""
