"""The numerics of the laws of time, and averages of a Markov chain over a random time.

`families.numerics_of(law)` gives all that a solver needs of a law, and `mixing.mix` averages over it.
"""
