"""Sums, series and integrals, each with a bound on what is left."""
