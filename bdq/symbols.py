"""The symbols that formulas are written in.

``n`` is the number in the system and ``i`` the number at time 0. ``t`` is time, ``z`` the argument
of a generating function and ``s`` that of a Laplace transform. ``rho`` is ``lam/mu``.

Any other parameter ``x`` appears in formulas as ``sympy.Symbol("x", positive=True)``.
"""

import sympy as sp

__all__ = ["i", "lam", "mu", "n", "rho", "s", "t", "z"]

n, i = sp.symbols("n i", integer=True, nonnegative=True)
t, z, s, lam, mu, rho = sp.symbols("t z s lam mu rho", positive=True)
