"""A chapter in LaTeX, and LaTeX for any result."""
