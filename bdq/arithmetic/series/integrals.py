"""The evaluation of ``Integral``, by Taylor polynomials. Importing this module teaches it to `evaluate`.

An integral inside the integrand, from the same start up to its variable, is carried along as one more unknown.
"""

from functools import lru_cache

import gmpy2
import sympy as sp
from gmpy2 import mpfr, mpq

from bdq.arithmetic.evaluation.approximate import Approximate, Value
from bdq.arithmetic.evaluation.evaluate import EXTENSIONS, Node
from bdq.arithmetic.evaluation.exact import exact
from bdq.arithmetic.evaluation.schedules import in_root, smoothing_power, stretches
from bdq.arithmetic.evaluation.taylor import GUARD, Singular, expanded, size_of, steps_of
from bdq.arithmetic.numbers.arrays import Scalar, scalars
from bdq.arithmetic.numbers.precision import context, real
from bdq.arithmetic.series.sums import evalf_of, numbers_in
from bdq.core.errors import ModelError
from bdq.core.expressions import substitute
from bdq.symbols import t


class Integral(sp.Integral):
    """The integral in a formula that users get. sympy's own ``evalf`` loses digits at jumps and over many waves."""

    def _eval_evalf(self, prec: int) -> sp.Expr | None:
        return evalf_of(self, prec)


def _system(integrand: sp.Expr, variable: sp.Symbol, slopes: dict[sp.Symbol, sp.Expr]) -> sp.Symbol:
    """The unknown for an integral from 0. Its slope, and those of the integrals inside it, go into ``slopes``."""

    def unknowns(part: sp.Basic) -> sp.Basic:
        if variable not in part.free_symbols or not part.has(sp.Integral):
            return part
        if not isinstance(part, sp.Integral):
            return part.func(*map(unknowns, part.args))
        if part.limits[0][1:] != (0, variable) or part.limits[1:]:
            raise ModelError(f"bdq cannot evaluate {part} inside another integral.")
        return _system(part.function, part.limits[0][0], slopes)

    slope = unknowns(integrand).xreplace({variable: t})
    unknown = sp.Dummy()
    slopes[unknown] = slope
    return unknown


def _integrated(slopes: dict[sp.Symbol, sp.Expr], end: mpq, bits: int) -> tuple[Scalar, Scalar]:
    """The last unknown at the end, and the sum of the sizes of all that went into it."""
    values = dict.fromkeys(slopes, mpfr(0))
    size = mpfr(0)
    *inner, last = slopes
    for low, high, branches in stretches(sp.Tuple(*slopes.values()), mpq(0), end, bits):
        integrals = {key: (values[key], slope) for key, slope in zip(slopes, branches, strict=True)}
        # Each step suits the whole integrand, and the slopes of the unknowns in it, also where it is 0.
        integrand = branches[-1]
        guide = integrand if integrand.has(*inner) or not inner else sp.Add(*branches)
        for centre, step, _ in steps_of(guide, low, high, bits, integrals):
            for key, slope in zip(slopes, branches, strict=True):
                series = expanded(slope, centre, step, bits, integrals)
                if series is None:
                    raise Singular(float(centre))
                terms = [step * x / k for k, x in enumerate(series, 1)]
                values[key] += gmpy2.fsum(terms)
                if key == last:
                    size += step * size_of(series)
            integrals.update({key: (values[key], slope) for key, (_, slope) in integrals.items()})
    return values[last], size


@lru_cache(maxsize=64)
def _value(integral: sp.Integral, bits: int) -> Value:
    """An integral without parameters. It is kept, since a sum may hold the same integral in each term."""
    ((variable, low, high),) = integral.limits
    slopes: dict[sp.Symbol, sp.Expr] = {}
    _system(integral.function.xreplace({variable: variable + low}), variable, slopes)
    power = smoothing_power(*slopes.values())
    with scalars(bits + GUARD):
        end = exact((high - low) ** sp.Rational(1, power), bits)
        total, size = _integrated({key: in_root(x, power) for key, x in slopes.items()}, end, bits + 32)
        if not size:
            return mpq(0)
        lost = float(gmpy2.log2(size / abs(total))) if total else bits
        return Approximate(real(total or size), max(0, bits - 4 - lost))


def _integral(expression: sp.Integral) -> Node:
    return lambda scope: _value(substitute(expression, numbers_in(expression.free_symbols, scope)), context().prec)


EXTENSIONS.update(dict.fromkeys((Integral, sp.Integral), _integral))
