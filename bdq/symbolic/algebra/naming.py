"""The usual name of a hypergeometric function, where it has one that is real and has no false pole."""

from functools import lru_cache

import sympy as sp
from gmpy2 import mpq

from bdq.arithmetic.evaluation.evaluate import evaluate
from bdq.core.errors import Error
from bdq.symbolic.algebra.terms import WRITTEN_OUT

_X = sp.Dummy("x", positive=True)
_UNWANTED = (sp.exp_polar, sp.I, sp.hyper, sp.meijerg, sp.lerchphi, sp.Piecewise, sp.polar_lift, sp.nan, sp.zoo)


def named(above: list[sp.Expr], below: list[sp.Expr], x: sp.Expr) -> sp.Expr:
    """pFq(above; below; x) as a power, an exponential, a Bessel or an incomplete gamma function, where it is one."""
    function = sp.hyper(above, below, x)  # This cancels equal parameters.
    above, below = list(function.ap), list(function.bq)
    if not below and len(above) < 2:
        return (1 - x) ** -above[0] if above else sp.exp(x)
    if len(below) == 1:
        b = below[0]
        large = bool(b.is_number and b > WRITTEN_OUT)
        if not above and not large and not (b.is_Rational and b.q == 2):
            return sp.gamma(b) * x ** ((1 - b) / 2) * sp.besseli(b - 1, 2 * sp.sqrt(x))
        if above == [1] and not (b.is_number and b > 1000):  # Else sympy would write out a number to the power b.
            # The shorter form with γ(b - 1, x) has a pole at b = 1, where the function has none.
            if (b - 1).is_positive:
                b -= 1
                return b * x**-b * sp.exp(x) * sp.lowergamma(b, x, evaluate=not large)
            return 1 + x ** (1 - b) * sp.exp(x) * sp.lowergamma(b, x)
    if len(above) + len(below) <= 6 and all(p.is_Rational and abs(p) <= 12 for p in above + below):
        form = _expanded(tuple(above), tuple(below), x if x == 1 else _X)
        if form is not None:
            return form.xreplace({_X: x})
    return function


@lru_cache(maxsize=512)
def _expanded(above: tuple[sp.Expr, ...], below: tuple[sp.Expr, ...], x: sp.Expr) -> sp.Expr | None:
    """What sympy's ``hyperexpand`` finds, if it is real and agrees with the series."""
    function = sp.hyper(above, below, x)
    form = sp.unpolarify(sp.hyperexpand(function))
    if form.has(*_UNWANTED):
        return None
    try:
        of_form, of_series = (evaluate(f, {_X: mpq(3, 10)}, 64) for f in (form, function))
    except Error:
        return None
    return form if abs(of_form - of_series) <= 1e-15 * abs(of_series) else None
