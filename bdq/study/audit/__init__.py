"""Checks of published tables and formulas."""
