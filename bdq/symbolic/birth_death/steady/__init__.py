"""The steady state of a birth-death queue as formulas, with its waits in the order of arrival."""
