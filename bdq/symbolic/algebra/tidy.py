"""Writing a quotient of sums as an author would.

A few ways to write the quotient of two combinations are built, and the shortest wins.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from functools import lru_cache, reduce
from itertools import product

import sympy as sp

from bdq.arithmetic.evaluation.evaluate import evaluate, leaves
from bdq.core.errors import Error
from bdq.symbolic.algebra.combinations import Combination, combination, factored, normal, summed
from bdq.symbolic.algebra.regions import plain_sign
from bdq.symbols import lam, mu, rho

ONE = sp.S.One
LONG = 14  # A normalising sum above this size keeps one form, so that a listing can call it 1/p0.


READABLE = 30  # The `size` up to which a formula is taken in at a glance.


@lru_cache(maxsize=20_000)
def size(expression: sp.Basic) -> float:
    """The length of a formula in print: about one for each symbol, number and operator."""
    if expression.is_Rational:
        if expression == -1:
            return 0.3
        is_fraction = expression.q != 1
        is_long = abs(expression.p) * expression.q > 10**6
        return 1 + is_fraction + is_long
    if expression.is_Add:
        outer = len(expression.args) - 0.5
    elif expression.is_Mul:
        outer = 0
    else:
        outer = 1
    if expression.is_Mul or expression.is_Pow:  # Fractions inside brackets are hard to read.
        terms = (term for arg in expression.args if arg.is_Add for term in arg.args)
        outer += sum(_is_fraction(term) for term in terms)
    if expression.is_Add and all(mu in sp.Mul.make_args(term) for term in expression.args):
        outer += 2  # The unit of time belongs outside the bracket.
    if expression.is_Pow and expression.exp == -1:
        return outer + size(expression.base) - 0.1
    return outer + sum(map(size, expression.args))


def _is_fraction(term: sp.Expr) -> bool:
    return any(x.q != 1 if x.is_Rational else x.is_Pow and x.exp.is_negative for x in sp.Mul.make_args(term))


def shortest(candidates: Iterable[sp.Expr]) -> sp.Expr:
    return min(candidates, key=size)


@lru_cache(maxsize=20_000)
def _expanded(coefficient: sp.Expr) -> sp.Expr:
    """Each kind of expansion that sympy tries is a pass over the whole, and a rational function needs only two."""
    return sp.expand(coefficient, power_base=False, power_exp=False, log=False, basic=False)


@lru_cache(maxsize=20_000)
def _compact(coefficient: sp.Expr) -> sp.Expr:
    """A factored coefficient, with its brackets multiplied out where that is shorter."""

    def side(part: sp.Expr) -> sp.Expr:
        brackets = sp.Mul(*(x for x in sp.Mul.make_args(part) if x.is_Add))
        return shortest([part, part / brackets * _expanded(brackets)]) if brackets.is_Mul else part

    top, bottom = sp.fraction(coefficient)
    return shortest([coefficient, side(top) / side(bottom)])


@lru_cache(maxsize=2000)
def _content(parts: Combination) -> sp.Expr:
    """The factor common to all terms, with all their denominators."""
    tables: list[dict[sp.Expr, sp.Expr]] = []
    numbers = []
    for key, coefficient in parts.items():
        number, rest = coefficient.as_coeff_Mul()
        numbers.append(abs(number))
        tables.append(defaultdict(lambda: sp.S.Zero))
        for factor in (*sp.Mul.make_args(rest), *sp.Mul.make_args(key)):
            base, exponent = factor.as_base_exp()
            times, symbolic = exponent.as_coeff_Mul()
            tables[-1][base**symbolic] += times
    bases = {base for table in tables for base in table}
    return reduce(sp.gcd, numbers) * sp.Mul(*(base ** min(table[base] for table in tables) for base in bases))


@lru_cache(maxsize=2000)
def _written(parts: Combination) -> sp.Expr:
    """A sum of terms, each bracket kept or multiplied out."""
    terms = []
    for key, coefficient in parts.items():
        opened = _expanded(coefficient) if size(coefficient) < 40 else coefficient
        terms.append(shortest([_compact(coefficient) * key, sp.Add(*(x * key for x in sp.Add.make_args(opened)))]))
    return sp.Add(*terms)


@lru_cache(maxsize=2000)
def _forms(parts: Combination) -> list[tuple[sp.Expr, sp.Expr]]:
    """Ways to write a combination as a factor times a sum."""
    if len(parts) < 2:
        return [(summed(parts), ONE)]
    content = _content(parts)
    top = sp.numer(content)
    factors = dict.fromkeys([content, top, top / sp.denom(content).as_independent(mu, as_Add=False)[1], ONE])
    factors |= {content * key: None for key in combination(summed(parts) / content) if isinstance(key, sp.exp)}
    return [(factor, _written(combination(summed(parts) / factor))) for factor in factors]


@lru_cache(maxsize=2000)
def _zeros(coefficient: sp.Expr) -> set[sp.Expr]:
    """The brackets of a factored coefficient that may make it 0, up to their signs."""
    powers = (x.as_base_exp() for x in sp.Mul.make_args(coefficient))
    brackets = (base for base, times in powers if base.is_Add and times.is_positive and plain_sign(base) < 1)
    return {-x if x.could_extract_minus_sign() else x for x in brackets}


@lru_cache(maxsize=2000)
def _divisors(parts: Combination) -> list[tuple[sp.Expr, sp.Expr]]:
    """Like `_forms`, but a long sum has only one form, the same for all its multiples."""
    content = _content(parts)
    divisors = {key: x for key, x in parts.items() if _zeros(x) <= _zeros(content)}  # The others would add a pole.
    factors = [content, *divisors.values()]
    forms = [(factor, _written(combination(summed(parts) / factor))) for factor in factors]
    if min(size(total) for _, total in forms) <= LONG:
        return _forms(parts) + forms
    leading = [form for form, key in zip(forms[1:], divisors, strict=True) if isinstance(key, sp.Sum)]
    return [min(leading or forms, key=lambda form: (size(form[1]), sp.default_sort_key(form[1])))]


def _product(*factors: sp.Expr) -> sp.Expr:
    plain, key = normal(sp.Mul(*factors))
    return _compact(factored(plain)) * key


def _fractions(top: Combination, bottom: Combination, times: int) -> Iterator[sp.Expr]:
    """Ways to write top/bottom^times as one fraction."""
    if len(bottom) == 1:
        for factor, total in _forms(combination(summed(top) / summed(bottom) ** times)):
            yield sp.Mul(_product(factor), total)
    for (factor, total), (other, divisor) in product(_forms(top), _divisors(bottom)):
        yield sp.Mul(_product(factor, other**-times), total, divisor**-times)


def _divisions(top: Combination, bottom: Combination) -> Iterator[tuple[sp.Expr, Combination]]:
    """top = quotient · bottom + remainder, for each key that cancels."""
    poles = set().union(*(_zeros(1 / x) for x in (*top.values(), *bottom.values())))
    for key in (key for key in bottom if key in top):
        whole = factored(top[key] / bottom[key])
        if _zeros(1 / whole) <= poles:
            yield whole, combination(summed(top) - whole * summed(bottom))


@lru_cache(maxsize=2000)
def _quotient(top: Combination, bottom: Combination) -> sp.Expr:
    """The shortest form of top/bottom: one fraction, or a whole part and a fraction."""
    if not top:
        return sp.S.Zero
    candidates = list(_fractions(top, bottom, 1))
    for whole, remainder in _divisions(top, bottom):
        if len(remainder) < len(top):
            candidates.append(_compact(whole) + (shortest(_fractions(remainder, bottom, 1)) if remainder else 0))
    return shortest(candidates)


def _plain_quotient(top: Combination, bottom: Combination) -> sp.Expr:
    """top/bottom as it stands, unless one is a multiple of the other."""
    if top.keys() == bottom.keys():
        ratios = {_product(top[key] / bottom[key]) for key in top}
        if len(ratios) == 1:
            return ratios.pop()
    return summed(top) / summed(bottom)


class Tidy:
    """``point`` gives typical values of the parameters: each bracket is written to be positive there.

    A ``crowded`` model has so many pieces or parameters that no form is short. Its sums stay as they come.
    """

    def __init__(self, point: Mapping[sp.Symbol, sp.Expr], restore_lam: bool, *, crowded: bool = False) -> None:
        self.values = point
        self.point = leaves(point)
        self.restore_lam = restore_lam
        self.crowded = crowded
        self._finished: dict[sp.Expr, sp.Expr] = {}

    def quotient(self, top: sp.Expr, bottom: sp.Expr = ONE) -> sp.Expr:
        """top/bottom in its shortest form."""
        divide = _plain_quotient if self.crowded else _quotient
        return self.finish(divide(combination(top), combination(bottom)))

    def variance(self, second: sp.Expr, first: sp.Expr, total: sp.Expr) -> sp.Expr:
        """second/total - (first/total)²"""
        S2, S1, Z = map(combination, (second, first, total))
        if self.crowded or (len(Z) > 2 and len(sp.Tuple(*S2.values()).free_symbols) > 3):
            return self.quotient(second, total) - self.quotient(first, total) ** 2
        candidates = [_quotient(S2, Z) - _quotient(S1, Z) ** 2]
        if len(Z) < 4:
            whole = combination(summed(S2) * summed(Z) - summed(S1) ** 2)
            candidates += _fractions(whole, Z, 2) if whole else [sp.S.Zero]
        for shift, rest in _divisions(S1, Z):  # The variance of N - shift.
            centred = combination(summed(S2) - 2 * shift * summed(S1) + shift**2 * summed(Z))
            candidates.append(_quotient(centred, Z) - _quotient(rest, Z) ** 2)
        return self.finish(shortest(candidates))

    def finish(self, expression: sp.Expr) -> sp.Expr:
        """The expression with positive brackets, and with its powers and factorials merged, from the leaves up."""
        if expression not in self._finished:
            self._finished[expression] = self._touched(expression)
        return self._finished[expression]

    def _touched(self, expression: sp.Expr) -> sp.Expr:
        if isinstance(expression, sp.Sum):
            return sp.Sum(self.finish(expression.function), *(tuple(map(self.finish, x)) for x in expression.limits))
        if not isinstance(expression, sp.Add | sp.Mul | sp.Pow | sp.Function) or expression.is_Piecewise:
            return expression
        if isinstance(expression, sp.hyper):
            above, below = ([self.finish(x) for x in part] for part in (expression.ap, expression.bq))
            return sp.hyper(above, below, self.finish(expression.argument))
        args = tuple(self.finish(arg) for arg in expression.args)
        if args != expression.args:
            expression = expression.func(*args)
        if isinstance(expression, sp.exp):
            return shortest([sp.exp(sp.factor_terms(expression.exp)), expression])
        if not (expression.is_Mul or expression.is_Pow):
            return expression
        factors = [part for factor in sp.Mul.make_args(expression) for part in self._with_positive_base(factor)]
        result = sp.Mul(*factors)
        for function in result.atoms(sp.sinh):
            result = shortest([result, result.xreplace({function: sp.tanh(*function.args) * sp.cosh(*function.args)})])
        exponentials = [x for x in sp.Mul.make_args(result) if isinstance(x, sp.exp)]
        if len(exponentials) > 1:
            rest = sp.Mul(*(x for x in result.args if x not in exponentials))
            result = rest * self.finish(sp.exp(sp.Add(*(x.exp for x in exponentials))))
        result = _merged_factorials(_merged_powers(result)) if result.is_Mul else result
        if self.restore_lam and result.is_Mul and result.has(mu) and result.has(rho):
            result = shortest([result, _with_lam(result)])
        return result

    def _with_positive_base(self, factor: sp.Expr) -> list[sp.Expr]:
        base, exponent = factor.as_base_exp()
        if base.is_Add and exponent.is_Integer and base.free_symbols <= self.point.keys():
            try:
                if evaluate(base, self.point, 8, most=600) < 0:
                    return [sp.S.NegativeOne**exponent, (-base) ** exponent]
            except Error:
                pass  # It is 0 there, and either sign will do.
        return [factor]


def _merged_powers(term: sp.Mul) -> sp.Expr:
    """rho·rho^c as rho^(c+1), and rho^n/c^n as (rho/c)^n."""
    symbolic = [x for x in term.args if x.is_Pow and not x.exp.is_Rational]
    if not symbolic:
        return term
    bases = {x.base for x in symbolic if not x.base.is_number}
    same = [x for x in term.args if x.as_base_exp()[0] in bases or x in symbolic]
    rest = sp.Mul(*(x for x in term.args if x not in same))
    powers = sp.Mul(*same)
    groups: dict[sp.Expr, sp.Expr] = defaultdict(lambda: ONE)
    for factor in symbolic:
        sign = -1 if (-factor.exp).is_positive else 1
        groups[sign * factor.exp] *= factor.base**sign
    joined = sp.Mul(*(base**exponent for exponent, base in groups.items()), *(x for x in same if x not in symbolic))
    best = rest * shortest([sp.powsimp(joined, combine="exp"), sp.powsimp(powers, combine="exp")])
    absorbed = (
        best / (x * x.base) * x.base ** (x.exp + 1) for x in sp.Mul.make_args(best) if x.is_Pow and x.base.is_Mul
    )
    return shortest([best, *absorbed])


def _merged_factorials(term: sp.Expr) -> sp.Expr:
    """(n + 1) n! as (n + 1)!, and c/c! as 1/(c - 1)!."""
    powers = term.as_powers_dict()
    for function, times in powers.items():
        if isinstance(function, sp.factorial) and times.is_Integer and function.free_symbols:
            x = function.args[0]
            sign = sp.sign(times)
            if sp.sympify(sign * powers.get(x + 1, 0)).is_positive and powers[x + 1].is_Integer:
                return _merged_factorials(term * (sp.factorial(x + 1) / function) ** sign / (x + 1) ** sign)
            if x.is_positive and powers.get(x, 0) == -times:
                return term * (sp.factorial(x - 1) / function) ** times * x**times
    return term


def _with_lam(term: sp.Mul) -> sp.Expr:
    """rho·mu as lam, in the factors of a product alone."""
    powers = term.as_powers_dict()
    times = powers.get(mu, 0)
    return term * (lam / (rho * mu)) ** times if times and powers.get(rho, 0) else term


def in_terms_of(formula: sp.Expr, name: sp.Expr) -> dict[sp.Expr, sp.Expr]:
    """If a formula is 1 over something long, the substitution that writes that by the formula's name."""
    values = [pair[0] for pair in formula.args] if isinstance(formula, sp.Piecewise) else [formula]
    return {x.base: 1 / name for x in values if x.is_Pow and x.exp == -1 and size(x.base) > LONG}
