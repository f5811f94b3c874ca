"""The values of the parameters at which a chain's rates are positive, and at which it is stable.

An inequality that is linear in one parameter bounds that one by the others. Then x = bound · u/(1 + u), or
x = bound + u, takes it in. If all go that way, the domain is the image of all positive u. So it is connected, a
polynomial's sign may be read off its coefficients in u, and any u gives a point in it.
"""

import random
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import lru_cache

import sympy as sp

from bdq.arithmetic.evaluation.evaluate import holds
from bdq.core.errors import Error
from bdq.core.parameters import Values
from bdq.symbolic.algebra.regions import plain_sign
from bdq.symbolic.algebra.terms import sides
from bdq.symbols import lam

_LONGEST = 400  # Operations. The sign of a longer formula is left open.


@lru_cache(maxsize=4096)
def _sign(value: sp.Expr) -> int:
    """The sign for all positive values of the symbols, or 0 if none is proven."""
    if value.is_Mul:
        signs = list(map(_sign, value.args))
        return 0 if 0 in signs else (-1) ** signs.count(-1)
    if value.is_Pow and value.exp.is_Integer:
        return _sign(value.base) ** abs(int(value.exp))
    if not value.is_Add or value.is_number:
        return plain_sign(value)
    if (together := sp.together(value)).is_Mul and sp.denom(together).free_symbols:
        return _sign(together)
    term_signs = set(map(plain_sign, sp.Add.make_args(sp.expand(value))))
    return term_signs.pop() if len(term_signs) == 1 else 0


@dataclass(frozen=True)
class Domain:
    """``symbols`` are the real parameters. ``image`` writes some in the u, which bear the same names.

    Each of the ``positives`` is above 0 in the domain.
    """

    symbols: tuple[sp.Symbol, ...]
    image: Values = field(default_factory=dict)
    positives: tuple[sp.Expr, ...] = ()
    is_connected: bool = True
    _steps: tuple[Values, ...] = ()

    def sign(self, value: sp.Expr) -> int:
        """1 or -1 where that is proven, and otherwise 0."""
        if known := _sign(value):
            return known
        return _sign(sp.sympify(value.xreplace(self.image))) if self.image and sp.count_ops(value) < _LONGEST else 0

    def is_positive(self, value: sp.Expr) -> bool:
        """Whether a value is proven positive: by its sign, or as a quadratic in a parameter with no real root."""
        if self.sign(value) == 1:
            return True
        value = sp.expand(value)
        if not value.is_polynomial():
            return self.sign(value) == 1
        for x in (x for x in self.symbols if sp.degree(value, x) == 2 and sp.count_ops(value) < _LONGEST):
            a, b, c = sp.Poly(value, x).all_coeffs()
            if _sign(a) == 1 and _sign(sp.expand(b**2 - 4 * a * c)) == -1:
                return True
        return False

    def _absorbed(self, value: sp.Expr, depth: int = 0) -> "Domain | None":
        """With a formula in the u made positive."""
        top, bottom = sp.fraction(sp.factor(value))
        open_factors = [x for x in sp.Mul.make_args(top) if not _sign(x)]
        side = _sign(bottom) * _sign(top / sp.Mul(*open_factors))
        if not side or len(open_factors) > 1 or depth > 3:
            return None
        if not open_factors:
            return self if side == 1 else None
        value = sp.expand(side * open_factors[0])
        for x in sorted(value.free_symbols.intersection(self.symbols), key=lambda x: (x != lam, x.name)):
            slope = value.diff(x)
            if slope.has(x) or not (direction := _sign(slope)):
                continue
            bound = sp.factor(sp.expand(x * slope - value) / slope)
            inner: Domain | None = None
            if _sign(bound) == 1:
                inner = self
            elif direction < 0:
                inner = self._absorbed(bound, depth + 1)
            if inner is not None:
                bound = bound.xreplace(inner._since(self))
                change = {x: bound * x / (1 + x) if direction < 0 else bound + x}
                return inner._then(change)
        return None

    def _since(self, earlier: "Domain") -> Values:
        """The substitution that led here from an earlier domain."""
        substitution: Values = {}
        for change in self._steps[len(earlier._steps) :]:
            substitution = change | {key: x.xreplace(change) for key, x in substitution.items()}
        return substitution

    def _then(self, change: Values) -> "Domain":
        """The domain after one more change of variables."""
        image = change | {key: x.xreplace(change) for key, x in self.image.items()}
        return replace(self, image=image, _steps=(*self._steps, change))

    def where_positive(self, value: sp.Expr) -> "Domain":
        """The part of the domain in which a value is above 0."""
        if self.sign(value) == 1 or not value.free_symbols:
            return self
        narrower = self._absorbed(sp.sympify(value.xreplace(self.image))) or replace(self, is_connected=False)
        return replace(narrower, positives=(*self.positives, value))

    def with_fraction(self, symbol: sp.Symbol) -> "Domain":
        """With one more symbol, which lies between 0 and 1."""
        return replace(self, image=self.image | {symbol: 1 / (1 + sp.Dummy(positive=True))})

    def inequality(self, value: sp.Expr) -> sp.Basic:
        """value > 0, as an author writes it: without its factors of known sign, and solved for λ where that can be."""
        parts = [(x, self.sign(x)) for x in sp.Mul.make_args(sp.factor(value))]
        side = sp.Mul(*(sign for _, sign in parts if sign))
        value = side * sp.Mul(
            *(x.as_base_exp()[0] if x.as_base_exp()[1].is_odd else x for x, sign in parts if not sign)
        )
        if value.is_number:
            return value > 0
        slope = sp.expand(value).diff(lam)
        if not slope.has(lam) and self.sign(slope) == -1:
            top, bottom = (sp.factor(x) for x in (sp.expand(value - lam * slope), -slope))
            return sp.Lt(lam, _oriented(top / bottom, self))
        return sp.Lt(*sides(-value, 0))

    def holds_at(self, point: Values) -> bool:
        """Whether a point lies in the domain."""
        try:
            return all(point[x].is_positive for x in self.symbols) and all(holds(x > 0, point) for x in self.positives)
        except Error:
            return False

    def points(self, integer_symbols: Values, count: int) -> Iterator[Values]:
        """Up to so many, with these values of the whole parameters. None is special, and later ones spread further."""
        draw = random.Random(0)
        for attempt in range(count if self.symbols else 1):
            spread = min(attempt // 6, 3)
            drawn = {
                x: sp.Rational(draw.randint(37, 263), 101) * sp.Integer(3) ** draw.randint(-spread, spread)
                for x in self.symbols
            }
            point = {x: sp.sympify(self.image.get(x, x).xreplace(drawn | integer_symbols)) for x in self.symbols}
            rounded = {x: sp.Rational(str(y.evalf(4))) for x, y in point.items()}
            if self.holds_at(rounded | integer_symbols):
                yield rounded | integer_symbols


def _oriented(value: sp.Expr, domain: Domain) -> sp.Expr:
    """A product with each of its brackets turned positive, where that sign is known."""
    pairs = [x.as_base_exp() for x in sp.Mul.make_args(value)]
    turned = [(base, times, base.is_Add and times.is_Integer and domain.sign(base) == -1) for base, times in pairs]
    sign = (-1) ** sum(times for _, times, is_turned in turned if is_turned)
    return sp.Mul(sign, *((-base if is_turned else base) ** times for base, times, is_turned in turned))
