"""Types of number, precision, underflow, the evaluation of formulas, and series with bounds."""

from bdq.arithmetic import ground_types, sums  # noqa: F401  (they extend sympify and the evaluator)
