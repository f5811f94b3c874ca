"""Writing a chain's formula as an author would: in the parameters that make it shortest, with its brackets gathered."""

from collections import defaultdict
from collections.abc import Iterator
from contextlib import suppress
from functools import lru_cache

import sympy as sp

from bdq.arithmetic.roots import Radical
from bdq.arithmetic.series.exponentials import by_base
from bdq.core.parameters import Values
from bdq.symbolic.algebra.factored import Budget, TooLong
from bdq.symbolic.algebra.tidy import Tidy, shortest, size
from bdq.symbolic.chain.shapes.algebra import Algebra
from bdq.symbolic.chain.shapes.spectrum import Roots
from bdq.symbols import n

_GATHERED = 40  # Terms. A longer bracket stays as it is.
_SHORT = 150  # The size of a formula. Nothing is tried on a longer formula, since no form of it would be short.


def _factored(value: sp.Expr) -> sp.Expr:
    return Algebra({}).simple(value) if value.is_Add else value


@lru_cache(maxsize=4096)
def _gathered(bracket: sp.Expr, depth: int) -> sp.Expr:
    """A sum by the powers of one symbol, with each coefficient in factors."""
    forms = [bracket]
    if 2 < len(bracket.args) <= _GATHERED and depth:
        for symbol in sorted(bracket.free_symbols, key=str):
            groups: dict[sp.Expr, list[sp.Expr]] = {}
            for rest, power in (x.as_independent(symbol, as_Add=False) for x in bracket.args):
                groups.setdefault(power, []).append(rest)
            if 1 < len(groups) < len(bracket.args):
                forms.append(
                    sp.Add(*(power * gathered(_factored(sp.Add(*x)), depth - 1) for power, x in groups.items()))
                )
    return shortest(forms)


def gathered(product: sp.Expr, depth: int = 2) -> sp.Expr:
    """A product with each bracket grouped by the powers of a symbol, to this depth of nesting."""
    pairs = (x.as_base_exp() for x in sp.Mul.make_args(product))
    return sp.Mul(
        *((_gathered(base, depth) if base.is_Add and times.is_Integer else base) ** times for base, times in pairs)
    )


def _common(products: list[sp.Expr]) -> sp.Expr:
    """The factors that all of them have, above the line or below it."""
    tables = [{base: k for base, k in x.as_powers_dict().items() if sp.sympify(k).is_Integer} for x in products]
    common = sp.S.One
    for base in (x for x in tables[0] if x != -1):
        powers = sorted(table.get(base, 0) for table in tables)
        common *= base ** max(powers[0], min(powers[-1], 0))
    return common


class Forms:
    """``point`` has a value for every symbol. Brackets are turned to be positive there."""

    def __init__(self, point: Values, roots: Roots | None = None) -> None:
        self.point = point
        self.roots = roots

    def _plain(self) -> Algebra:
        """One that writes no parameter in a root, and gives up soon."""
        algebra = Algebra(self.point)
        algebra.budget = Budget(300000)
        algebra.bases = self.roots.algebra.bases if self.roots else {}
        return algebra

    def _other_parameters(self, formula: sp.Expr) -> Iterator[sp.Expr]:
        """A root can stand for any parameter in which its polynomial is linear."""
        for named in self.roots.named.values() if self.roots else ():
            for key, value in named.options.items():
                if formula.has(key) and formula.has(*named.symbols):
                    try:
                        yield self._plain().simple(formula.xreplace({key: value}))
                    except (TooLong, ZeroDivisionError):
                        continue

    def _finished(self, formula: sp.Expr) -> sp.Expr:
        """The shortest of a few ways to write a formula in the parameters that it has."""
        length = size(formula.xreplace(dict.fromkeys(formula.atoms(sp.hyper), n)))
        if length > 20 * _SHORT or formula.is_infinite:
            return formula
        typical = {x: sp.Integer(7) if x.is_integer else sp.Rational(2, 5) for x in formula.free_symbols}
        tidy = Tidy(typical | self.point, restore_lam=False)
        if length < _SHORT:
            depth = 2
        elif length < 4 * _SHORT:
            depth = 1
        else:
            depth = 0
        forms = [tidy.finish(gathered(formula, depth))]
        is_special = formula.has(sp.hyper) or (length < _SHORT and not formula.is_rational_function())
        if is_special and not formula.has(sp.Piecewise):
            below = sp.Mul(*(1 / x for x in sp.Mul.make_args(formula) if x.is_Pow and x.exp.is_Integer and x.exp < 0))
            forms.append(tidy.quotient(formula * below, below))
        return shortest(forms)

    def _in_fewest(self, formula: sp.Expr) -> sp.Expr:
        """The shortest form, after each root has been tried in the place of a parameter."""
        if self.roots and size(formula) < 4 * _SHORT:
            for _ in self.roots.named:
                formula = shortest([formula, *self._other_parameters(formula)])
        return self._finished(formula)

    def _by_ratios(self, formula: sp.Expr, level: sp.Symbol) -> sp.Expr | None:
        """As a common factor times Σ coefficient · ratio^level."""
        parts = by_base(formula, level)
        if not parts or set(parts) == {1} or not all(x.is_polynomial(level) or len(parts) == 1 for x in parts.values()):
            return None
        plain = self._plain()
        terms = defaultdict(list)
        for ratio, coefficient in zip(plain.simplified(list(parts)), parts.values(), strict=True):
            terms[ratio].append(coefficient)
        coefficients = plain.simplified([sp.Add(*x) for x in terms.values()])
        common = _common(coefficients) if len(terms) > 1 else sp.S.One
        summands = []
        for ratio, coefficient in zip(terms, coefficients, strict=True):
            shifts = [0, *(x.exp for x in coefficient.atoms(sp.Pow) if x.exp.is_integer and not x.exp.is_number)]
            shifts = [*shifts, *(-x for x in shifts), 1, -1] if ratio != 1 else [0]
            rests = plain.simplified([coefficient / common / ratio**x for x in shifts])
            rest, shift = min(zip(rests, shifts, strict=True), key=lambda pair: size(pair[0]) + bool(pair[1]))
            summand = self._in_fewest(rest) * self._in_fewest(ratio) ** (level + shift)
            summands.append(sp.powsimp(summand, combine="exp") if ratio.is_Symbol else summand)
        factor = self._in_fewest(common)
        total = sp.Add(*summands)
        return -factor * -total if factor.could_extract_minus_sign() else factor * total

    def best(self, formula: sp.Expr, level: sp.Symbol | None = None) -> sp.Expr:
        """The shortest form of a factored formula. A sum of powers of the level stays one, unless much longer."""
        if masks := {x: sp.Symbol(f"~{x.symbol}") for x in formula.atoms(Radical)}:  # Each keeps its one definition.
            return self.best(formula.xreplace(masks), level).xreplace({mask: x for x, mask in masks.items()})
        plain = self._in_fewest(formula)
        if level is not None and formula.has(level) and size(formula) < 60 * _SHORT:
            with suppress(TooLong, ZeroDivisionError):
                by_ratios = self._by_ratios(formula, level)
                if by_ratios is not None and size(by_ratios) < 1.3 * size(plain):
                    return by_ratios
        return plain

    def split(self, formula: sp.Expr, plain: sp.Expr, pole: sp.Expr, algebra: Algebra) -> sp.Expr | None:
        """As the plain queue's term and a positive extra one, if that has lost the plain queue's pole."""
        if size(formula) > _SHORT:
            return None
        extra = algebra.simple(formula - plain)
        below = {x.base for x in sp.Mul.make_args(extra) if x.is_Pow and x.exp.is_negative}
        if extra == 0 or below & {pole, -pole} or extra.atoms(sp.Function) or algebra.value(extra) < 0:
            return None
        domain = self.roots.domain if self.roots else None
        if domain and extra.free_symbols <= set(domain.symbols) and domain.sign(extra) != 1:
            return None
        extra = self.best(extra)
        number, bracket = extra.as_content_primitive() if extra.is_Add else (1, extra)
        return self.best(algebra.simple(plain)) + (extra if number == 1 else sp.Mul(number, bracket, evaluate=False))
