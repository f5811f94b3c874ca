"""Measures over a grid of parameters, and side by side."""
