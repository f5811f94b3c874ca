"""Bounds on formulas, and their signs, over ranges of states."""
