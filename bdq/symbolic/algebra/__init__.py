"""Rational functions, sums, inequalities and tidy forms. They know no queues."""
