"""The boundary between gmpy2's exact numbers, in which bdq computes, and sympy's.

sympy builds on gmpy2 unless python-flint is installed. In that case it no longer knows ``mpz`` and ``mpq``, and would
read them as floats of 15 digits. Importing this module keeps them exact, as they are without python-flint.

In the other direction, the elements of ``sympy.ZZ`` and ``sympy.QQ``, such as the coefficients of a ``PolyElement``,
are then flint's numbers. They do not mix with gmpy2's or mpmath's, so code that takes one converts it through ``int``.
"""

import sympy as sp
from gmpy2 import mpq, mpz
from sympy.core.sympify import converter
from sympy.external.gmpy import GROUND_TYPES


def _as_rational(value: mpz | mpq) -> sp.Rational:
    return sp.Rational(int(value.numerator), int(value.denominator))


if GROUND_TYPES != "gmpy":
    converter.setdefault(mpz, _as_rational)
    converter.setdefault(mpq, _as_rational)
