"""Matrix-analytic solvers for queues with one server."""
