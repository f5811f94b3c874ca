"""Errors, the formula parser, parameters and the list of measures."""
