"""Number types and precision control, series, uniformization and chain solvers."""

from bdq.numeric import sums  # noqa: F401  (it extends the evaluator)
