"""A `Chain` in numbers: its states, its behaviour at high levels, and the solvers for each kind."""
