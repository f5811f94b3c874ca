"""The solvers of a `Queue`. `methods` picks the one for each question."""
