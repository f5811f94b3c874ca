"""The steady state of a queue with one server, by matrix-analytic methods.

Between the ends of services or vacations, (number in the system, arrival phase) is a pure-birth
chain. The finite routes add and multiply non-negative numbers only, so small results keep their digits.
"""
