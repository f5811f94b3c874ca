"""The mean of any formula of the number n, from measures that every model has: p, tail, moment and pgf."""

from collections.abc import Callable, Iterator
from contextlib import suppress

import sympy as sp

from bdq.arithmetic.bounds.enclosure import scaled_enclosure
from bdq.arithmetic.bounds.pieces import cuts_of, smooth, spans, supremum
from bdq.arithmetic.evaluation.evaluate import Sequence, evaluate
from bdq.arithmetic.numbers.arrays import MACHINE_BITS, Scalar, scalar, scalars
from bdq.arithmetic.numbers.intervals import INFINITY
from bdq.arithmetic.numbers.precision import FLOAT_BITS, ZERO_BITS, CancellationError, Real, context, real, working
from bdq.arithmetic.numbers.underflow import SMALLEST
from bdq.arithmetic.numbers.zeros import depth_for, near_zero
from bdq.arithmetic.series.exponentials import by_base
from bdq.core.branches import as_piecewise
from bdq.core.errors import ModelError, PrecisionError, UndefinedError
from bdq.core.expressions import Called
from bdq.symbols import n

MAX_TERMS = 100_000
_WRITTEN_OUT = 64

Read = Callable[[str, sp.Expr], sp.Expr]  # What stands for a measure with its argument.


def pieces_of(value: sp.Expr) -> list[tuple[sp.Expr, int, int | None]]:
    """A formula in n alone as smooth ones, each with its first and last state."""
    value = as_piecewise(value)
    return [(smooth(value, low), low, high) for low, high in spans(0, None, cuts_of(value))]


def _at(value: sp.Expr, state: int) -> sp.Expr:
    number = sp.sympify(value.xreplace({n: sp.Integer(state)}))
    if number.has(sp.nan, sp.zoo, sp.I) or number.is_infinite:
        raise UndefinedError(f"The formula has no finite value at n = {state}.")
    return number


def listed(value: sp.Expr, low: int, end: int, read: Read) -> sp.Expr:
    """Σ f(k) p(k) for low ≤ k < end, written out."""
    terms = []
    for state in range(low, end):
        factor = _at(value, state)
        if factor != 0:
            terms.append(factor * read("p", sp.Integer(state)))
    return sp.Add(*terms)


def _endless(value: sp.Expr, low: int, read: Read) -> Iterator[sp.Expr | None]:
    """The terms of Σ f(k) p(k) for k ≥ low, as tails, moments and generating functions. None for one that is none."""
    for base, factor in by_base(value, n).items():
        if base == 1 and not factor.has(n):
            yield factor * (read("tail", sp.Integer(low)) if low else 1)
        elif low > _WRITTEN_OUT or not factor.is_polynomial(n) or (base != 1 and factor.has(n)):
            yield None
        elif base == 1:
            moments = (c * (read("moment", sp.Integer(k)) if k else 1) for (k,), c in sp.Poly(factor, n).terms())
            yield sp.Add(*moments) - listed(factor, 0, low, read)
        else:
            yield factor * read("pgf", base) - listed(factor * base**n, 0, low, read)


def combination(pieces: list[tuple[sp.Expr, int, int | None]], read: Read) -> sp.Expr | None:
    """The mean as a short formula in measures, if there is one."""
    parts: list[sp.Expr | None] = []
    for value, low, high in (x for x in pieces if x[0] != 0):
        if high is None:
            parts += _endless(value, low, read)
        elif high - low < _WRITTEN_OUT:
            parts.append(listed(value, low, high + 1, read))
        else:
            ends = [read("tail", sp.Integer(x)) for x in (low, high + 1)]
            parts.append(None if value.has(n) else value * (ends[0] - ends[1]))
    return None if None in parts else sp.Add(*parts)


Measure = Callable[[str, tuple[sp.Expr, ...], int], Real]


def _no_bound() -> PrecisionError:
    return PrecisionError("bdq finds no bound on the sum for this mean, which may be infinite. Give a capacity.")


def _largest_over(value: sp.Expr, divisor: sp.Expr, first: int) -> Scalar:
    """A bound on |value|/divisor from a state on."""
    with scalars(64):
        return max(supremum(as_piecewise(side * value) / divisor, first, None) for side in (1, -1))


def _exponential_rest(value: sp.Expr, growth: sp.Expr, first: int, measure: Measure) -> Real:
    """The bound c pgf(z) on the rest, where |f(n)| ≤ c zⁿ from the first state on. A larger z makes c fall faster."""
    for margin in (sp.Rational(1, 4), sp.Rational(1, 32), sp.Rational(1, 512)):
        z = sp.ceiling(4096 * (1 + margin) * sp.exp(growth)) / 4096
        size = _largest_over(value, z**n, first)
        if size == INFINITY:
            return context().inf
        with suppress(ModelError, PrecisionError):
            generating = measure("pgf", (z,), FLOAT_BITS)
            if context().isfinite(generating):
                return real(size) * generating
    raise _no_bound()


def _rest(value: sp.Expr, first: int, measure: Measure, bits: int, floor: float) -> Real:
    """A bound on the sum from a state on. Where |f(n)| ≤ c n^d, it is c √(tail · moment(2d)), by Cauchy and Schwarz."""
    tail = measure("tail", (sp.Integer(first),), bits) + floor
    if not tail:
        return tail
    last_piece, start, _ = pieces_of(value)[-1]
    scale = scaled_enclosure(last_piece, max(first, start), None).scale
    if scale.growth and scale.grows:
        return _exponential_rest(value, scale.growth, first, measure)
    degree = max(int(scale.power // 1) + 1, 0) if scale.grows else 0
    size = _largest_over(value, n**degree, first)
    moment = measure("moment", (sp.Integer(2 * degree),), FLOAT_BITS) if degree else tail
    if not (size < INFINITY and scalar(moment) < INFINITY):
        return context().inf
    return real(size) * context().sqrt(tail * moment)


def _refuse_unbounded(value: sp.Expr, measure: Measure, is_endless: bool) -> None:
    """A formula without any bound at high states can only be summed over a law that ends."""
    piece, first, _ = pieces_of(value)[-1]
    if value.has(Called) or abs(scaled_enclosure(piece, max(first, MAX_TERMS), None).factor).high < INFINITY:
        return
    if not is_endless:  # A law that ends has a generating function everywhere.
        with suppress(ModelError, PrecisionError):
            if context().isfinite(measure("pgf", (sp.Integer(2),), FLOAT_BITS)):
                return
    raise _no_bound()


def _summed(value: sp.Expr, measure: Measure, bits: int, wanted: int) -> Real:
    """The mean state by state, from probabilities of ``wanted`` bits, until a bound on the rest is small."""
    sequence = Sequence(value)
    floor = SMALLEST if wanted <= MACHINE_BITS else 0  # What a probability of 0 may stand for.
    with working(wanted + 64) as ctx:
        total = size = underflow = ctx.zero
        first, end = 0, 32
        while True:
            for state in range(end - 1, first - 1, -1):  # The work for the highest state serves all below it.
                chance = measure("p", (sp.Integer(state),), wanted)
                try:
                    factor = sequence(state)
                except UndefinedError:
                    if chance:
                        raise UndefinedError(f"The formula has no finite value at n = {state}.") from None
                    continue
                total += chance * factor
                size += abs(chance * factor)
                underflow += floor * abs(factor)
            if _rest(value, end, measure, wanted, floor) <= ctx.ldexp(size, -wanted):
                break
            if floor and not measure("tail", (sp.Integer(end),), wanted):
                return _summed(value, measure, bits, MACHINE_BITS + 1)
            if end > MAX_TERMS:
                raise PrecisionError(f"bdq finds no bound on the rest of this mean within {MAX_TERMS:,} states.")
            first, end = end, 2 * end
        if underflow > ctx.ldexp(size, -wanted):
            return _summed(value, measure, bits, MACHINE_BITS + 1)
        if size <= ctx.ldexp(abs(total), wanted - bits - 1):
            return total
    if wanted > depth_for(size, bits) + 2:
        return real(near_zero(bits))
    cancelled = min(ctx.mag(size) - ctx.mag(total) + 2, wanted) if total else wanted
    return _summed(value, measure, bits, wanted + cancelled)


def mean_from(measure: Measure, value: sp.Expr, bits: int, *, is_endless: bool = False) -> Real:
    """E[f(n)] with this many correct bits. ``is_endless`` says that the law is known to have no last state."""
    scope = {}

    def read(name: str, argument: sp.Expr) -> sp.Expr:
        symbol = sp.Symbol(f"{name}({argument})", real=True)
        scope[symbol] = lambda wanted: measure(name, (argument,), wanted)
        return symbol

    try:
        formula = combination(pieces_of(value), read)
    except UndefinedError:  # It may be a state that is never reached.
        formula = None
    if formula is None:
        _refuse_unbounded(value, measure, is_endless)
        return _summed(value, measure, bits, bits + 2)
    try:
        return evaluate(formula, scope, bits, bits + ZERO_BITS)
    except CancellationError:
        terms = sp.Add.make_args(sp.expand_mul(formula))
        size = context().fsum(abs(evaluate(term, scope, 8)) for term in terms)
    if size > 1:
        with suppress(CancellationError):
            return evaluate(formula, scope, bits, depth_for(size, bits))
    return real(near_zero(bits))
