"""Types of number, precision, underflow, the evaluation of formulas, and series with bounds."""

from bdq.arithmetic.numbers import ground_types  # noqa: F401 (it extends sympify)
from bdq.arithmetic.series import sums  # noqa: F401 (it extends the evaluator)
