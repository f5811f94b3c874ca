"""Writing a chain's formula as an author would: in the parameters that make it shortest, with its brackets gathered."""

from collections.abc import Iterator
from functools import lru_cache

import sympy as sp

from bdq.core.parameters import Values
from bdq.symbolic.chain.algebra import Algebra
from bdq.symbolic.chain.spectrum import Roots
from bdq.symbolic.factored import Budget, TooLong
from bdq.symbolic.tidy import Tidy, shortest, size

_GATHERED = 40  # Terms. A longer bracket stays as it is.
_SHORT = 150  # Marks. Nothing is tried on a longer formula, since no form of it would be short.


def _factored(value: sp.Expr) -> sp.Expr:
    return Algebra({}).simple(value) if value.is_Add else value


@lru_cache(maxsize=4096)
def _gathered(bracket: sp.Expr, depth: int) -> sp.Expr:
    """A sum by the powers of one symbol, with each coefficient in factors."""
    forms = [bracket]
    if 2 < len(bracket.args) <= _GATHERED and depth:
        for symbol in sorted(bracket.free_symbols, key=str):
            groups: dict[sp.Expr, list[sp.Expr]] = {}
            for rest, own in (x.as_independent(symbol, as_Add=False) for x in bracket.args):
                groups.setdefault(own, []).append(rest)
            if 1 < len(groups) < len(bracket.args):
                forms.append(sp.Add(*(own * gathered(_factored(sp.Add(*x)), depth - 1) for own, x in groups.items())))
    return shortest(forms)


def gathered(product: sp.Expr, depth: int = 2) -> sp.Expr:
    pairs = (x.as_base_exp() for x in sp.Mul.make_args(product))
    return sp.Mul(
        *((_gathered(base, depth) if base.is_Add and times.is_Integer else base) ** times for base, times in pairs)
    )


class Forms:
    """``point`` has a value for every symbol. Brackets are turned to be positive there."""

    def __init__(self, point: Values, roots: Roots | None = None) -> None:
        self.point, self.roots = point, roots

    def _plain(self) -> Algebra:
        """One that writes no parameter in a root, and gives up soon."""
        algebra = Algebra(self.point)
        algebra.budget, algebra.bases = Budget(300_000), self.roots.algebra.bases if self.roots else {}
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
        typical = {x: sp.Integer(7) if x.is_integer else sp.Rational(2, 5) for x in formula.free_symbols}
        tidy = Tidy(typical | self.point, restore_lam=False)
        if size(formula) > 4 * _SHORT or formula.is_infinite:
            return formula if size(formula) > 20 * _SHORT else tidy.finish(formula)
        forms = [tidy.finish(gathered(formula, 2 if size(formula) < _SHORT else 1))]
        if not formula.is_rational_function() and size(formula) < _SHORT and not formula.has(sp.Piecewise):
            pairs = [(x, x.is_Pow and x.exp.is_Integer and x.exp < 0) for x in sp.Mul.make_args(formula)]
            forms.append(
                tidy.quotient(
                    sp.Mul(*(x for x, below in pairs if not below)), sp.Mul(*(1 / x for x, below in pairs if below))
                )
            )
        return shortest(forms)

    def best(self, formula: sp.Expr) -> sp.Expr:
        """Of a formula in factors."""
        for _ in self.roots.named if self.roots and size(formula) < 4 * _SHORT else ():
            formula = shortest([formula, *self._other_parameters(formula)])
        return self._finished(formula)

    def split(self, formula: sp.Expr, plain: sp.Expr, pole: sp.Expr, algebra: Algebra) -> sp.Expr | None:
        """As the plain queue's term and a positive extra one, if that has lost the plain queue's pole."""
        if size(formula) > _SHORT:
            return None
        extra = algebra.simple(formula - plain)
        below = {x.base for x in sp.Mul.make_args(extra) if x.is_Pow and x.exp.is_negative}
        if (
            extra == 0
            or below & {pole, -pole}
            or extra.atoms(sp.Function)
            or algebra.value(extra) < 0
            and extra.is_number
        ):
            return None
        return self.best(algebra.simple(plain)) + self.best(extra)
