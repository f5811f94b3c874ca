"""Distributions and arrival processes, as exact descriptions."""
