"""The inverse Laplace transform of a rational function: the sum of the residues of exp(st) times it."""

from collections.abc import Iterator
from itertools import combinations

import sympy as sp
from sympy.core.symbol import Str

from bdq.arithmetic.roots import IndexedRoot
from bdq.core.errors import NoClosedForm
from bdq.core.expressions import fresh_index, fresh_name
from bdq.symbolic.algebra.poles import can_vanish
from bdq.symbolic.algebra.regions import plain_sign
from bdq.symbolic.algebra.tidy import shortest

S = sp.Dummy("s", positive=True)
_T, _R = sp.Dummy("t", positive=True), sp.Dummy("r")
_MAX_DEGREE = 30  # Of a polynomial whose roots are summed over.
_MAX_DISCRIMINANT = 4  # The highest degree of one with symbols.


def _neat(value: sp.Expr) -> sp.Expr:
    return shortest([sp.factor(value), value])


def poles_of(denominator: sp.Expr) -> list[tuple[sp.Expr, int]]:
    """The irreducible factors that hold `S`, with their multiplicities."""
    return [(factor, times) for factor, times in sp.factor_list(denominator)[1] if factor.has(S)]


def coincidences(denominator: sp.Expr) -> set[sp.Expr]:
    """Polynomials in the parameters. Where none is 0, no two poles meet that are apart in general."""
    factors = [factor for factor, _ in poles_of(denominator)]
    if not denominator.free_symbols - {S}:
        return set()
    if any(sp.degree(x, S) > _MAX_DISCRIMINANT and x.free_symbols != {S} for x in factors):
        raise NoClosedForm("bdq finds no usable formula for the eigenvalues of this chain. Give its rates as numbers.")
    gaps = [sp.resultant(x, y, S) for x, y in combinations(factors, 2)]
    gaps += [sp.discriminant(x, S) for x in factors if sp.degree(x, S) > 1]
    return {x for gap in gaps for x in can_vanish(sp.expand(gap))}


def _residue(top: sp.Expr, others: sp.Expr, factor: sp.Expr, times: int) -> sp.Expr:
    """The residue of exp(st) top/(others · factor^times) at a root r of the factor, divided by exp(rt)."""
    body = top / (others * sp.quo(factor - factor.xreplace({S: _R}), S - _R, S) ** times)
    for _ in range(times - 1):
        body = body.diff(S) + _T * body
    return body.xreplace({S: _R}) / sp.factorial(times - 1)


def _pair(residue: sp.Expr, factor: sp.Expr) -> sp.Expr:
    """The sum of the residues at the two roots -c ± d of a quadratic, in real functions."""
    lead, middle, last = sp.Poly(factor, S).all_coeffs()
    centre = sp.factor(middle / lead / 2)
    square = sp.factor((middle**2 - 4 * lead * last) / lead**2 / 4)
    gap = sp.Dummy()
    top, bottom = sp.fraction(sp.together(residue.xreplace({_R: gap - centre})))
    top, bottom = (sp.rem(sp.expand(x * bottom.xreplace({gap: -gap})), gap**2 - square, gap) for x in (top, bottom))
    even, odd = (_neat(sp.cancel(2 * sp.Poly(top, gap).nth(k) / bottom)) for k in (0, 1))
    if plain_sign(square) < 0:
        waves = even * sp.cos(_T * sp.sqrt(-square)) - odd * sp.sqrt(-square) * sp.sin(_T * sp.sqrt(-square))
    else:
        waves = even * sp.cosh(_T * sp.sqrt(square)) + odd * sp.sqrt(square) * sp.sinh(_T * sp.sqrt(square))
    return sp.exp(sp.Mul(-1, centre, _T)) * waves


def _terms(transform: sp.Expr) -> Iterator[sp.Expr]:
    """For each irreducible factor of the denominator, the sum of the residues at its roots."""
    top, bottom = sp.fraction(sp.cancel(transform))
    named = 0
    for factor, times in poles_of(bottom):
        residue = _residue(top, sp.factor(sp.quo(bottom, factor**times, S)), factor, times)
        if (degree := sp.degree(factor, S)) == 1:
            root = sp.factor(S - factor / factor.diff(S))
            yield _neat(sp.cancel(residue.xreplace({_R: root}))) * sp.exp(root * _T)
        elif degree == 2:
            yield _pair(residue, factor)
        elif degree <= _MAX_DEGREE:
            terms = sp.Poly((-1) ** degree * factor.xreplace({S: -S}), S).terms()
            name = fresh_name(("theta", "eta", "omega", "xi"), transform, skip=named)
            named += 1
            index = fresh_index(transform)
            root = IndexedRoot(Str(name), index, sp.Tuple(*((sp.factor(c), k) for (k,), c in terms)))
            above, below = (
                sp.collect(sp.expand(x.xreplace({_R: -_R})), _R, sp.factor) for x in residue.as_numer_denom()
            )
            body = sp.factor_terms(above) / sp.factor_terms(below)
            yield sp.Sum((body * sp.exp(-_R * _T)).xreplace({_R: root}), (index, 1, degree))
        else:
            raise NoClosedForm(f"The inverse of this transform needs {degree} roots of one polynomial. Use solve().")


def inverse_laplace(transform: sp.Expr, time: sp.Expr) -> sp.Expr:
    """The inverse of a rational function of `S`. Its constant at infinity, an atom at the time 0, is left out."""
    plain, back = with_symbols(transform)
    return sp.Add(*_terms(plain)).xreplace(back | {_T: time})


def with_symbols(formula: sp.Basic) -> tuple[sp.Basic, dict[sp.Symbol, sp.Expr]]:
    """A rational function, with a symbol for each other part, such as √2 or min(2, c); and the way back."""
    symbols: dict[sp.Expr, sp.Symbol] = {}

    def visit(part: sp.Basic) -> sp.Basic:
        if part.is_Symbol or part.is_Rational:
            return part
        if isinstance(part, sp.Add | sp.Mul | sp.Tuple) or (part.is_Pow and part.exp.is_Integer):
            return part.func(*map(visit, part.args))
        return symbols.setdefault(part, sp.Dummy(positive=True) if part.is_positive else sp.Dummy(real=True))

    return visit(formula), {symbol: part for part, symbol in symbols.items()}
