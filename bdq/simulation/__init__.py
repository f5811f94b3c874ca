"""The event simulator. It shares the description of a model with the solvers, and none of their mathematics."""
