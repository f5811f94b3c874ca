"""The base of laws, arrival processes and limits: an immutable tree of exact formulas."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any, Self

import sympy as sp

from bdq.arithmetic.evaluation.evaluate import evaluate
from bdq.arithmetic.numbers.precision import ZERO_BITS
from bdq.core.errors import Error, ModelError
from bdq.core.expressions import Called, substitute
from bdq.core.frozen import Frozen
from bdq.core.parameters import Values, formula, number, show
from bdq.export.printing import Names, to_latex, to_text, value_latex

_SHOWN = 12


class Described(Frozen):
    """``_parts`` are the constructor's arguments: formulas, descriptions, and tuples of these."""

    _parts: tuple[Any, ...]

    def _adopt(self, *parts: Any) -> None:
        self._set(_parts=self._checked(*parts))

    def _checked(self, *parts: Any) -> tuple[Any, ...]:
        """The parts with their rounding mended. What is a number already must make sense."""
        return parts

    @cached_property
    def _formulas(self) -> tuple[sp.Expr, ...]:
        """The parts that are no numbers yet."""
        return tuple(dict.fromkeys(x for x in leaves(self._parts) if not x.is_number))

    @cached_property
    def _symbols(self) -> frozenset[sp.Symbol]:
        """The parameters, and n if it occurs."""
        return frozenset().union(*(x.free_symbols for x in self._formulas))

    def _at(self, values: Values) -> Self:
        """The same with values put in, and checked again."""
        if self._symbols.isdisjoint(values):
            return self
        other = object.__new__(type(self))
        other._adopt(*_put(self._parts, values))
        return other

    def _latex(self, names: Names = None) -> str:
        arguments = ", ".join(part_latex(x, names) for x in self._parts)
        return rf"\operatorname{{{type(self).__name__}}}\left({arguments}\right)"

    def _repr_latex_(self) -> str:
        return f"${self._latex()}$"

    def __eq__(self, other: object) -> bool:
        return self is other or (type(other) is type(self) and self._parts == other._parts)

    @cached_property
    def _hash(self) -> int:
        return hash((type(self), self._parts))

    def __hash__(self) -> int:
        return self._hash

    def __getstate__(self) -> dict[str, Any]:
        return {"_parts": self._parts}

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(map(part_text, self._parts))})"


def leaves(part: Any) -> Iterator[sp.Expr]:
    if isinstance(part, tuple):
        for inner in part:
            yield from leaves(inner)
    elif isinstance(part, Described):
        yield from part._formulas
    elif isinstance(part, sp.Expr):
        yield part


def _put(part: Any, values: Values) -> Any:
    if isinstance(part, tuple):
        return tuple(_put(inner, values) for inner in part)
    if isinstance(part, Described):
        return part._at(values)
    if not isinstance(part, sp.Expr) or part.is_Number:
        return part
    value = substitute(part, values)
    if value.is_Rational or value is sp.oo:
        return value
    calls = [x for x in value.atoms(Called) if x.args[1].is_Integer]
    value = value.xreplace({x: number(call(x.args[0].function, int(x.args[1])), "a function of n") for x in calls})
    if value.has(sp.nan, sp.zoo) or (value.is_number and value.is_real is False):
        raise ModelError(f"The formula {to_text(part)} divides by zero or has no real value.")
    return value


def call(function: Any, state: int) -> Any:
    """A user's function of n."""
    try:
        return function(state)
    except Error:
        raise
    except Exception as error:
        raise ModelError(f"The function of n failed: {error!r}.") from error


def entry(value: Any, what: str) -> sp.Expr:
    return formula(value, what, functions=True)


def check_positive(value: sp.Expr, what: str, *, zero: bool = False) -> None:
    if value.is_number and (value.is_negative or not (zero or value != 0)):
        raise ModelError(f"The value of {what} is {show(value)}; it must be {'0 or more' if zero else 'positive'}.")


def public(value: sp.Expr) -> Any:
    """A float, or a formula where parameters are left."""
    if not value.is_number:
        return value
    if value.is_Rational or value.has(sp.oo, sp.zoo, sp.nan):
        return float(value.evalf(20))
    return float(evaluate(value, {}, 64, most=8 * ZERO_BITS))  # sympy's evalf gives noise where terms cancel.


def part_text(part: Any) -> str:
    if isinstance(part, tuple):
        return f"[{', '.join([*map(part_text, part[:_SHOWN]), *(['...'] if len(part) > _SHOWN else [])])}]"
    if not isinstance(part, sp.Expr):
        return repr(part)
    return show(part) if part.is_Rational and "/" not in show(part) else repr(to_text(part))


def part_latex(part: Any, names: Names = None) -> str:
    if isinstance(part, Described):
        return part._latex(names)
    if not isinstance(part, tuple):
        return value_latex(part) if part.is_number else to_latex(part, names)
    if part and isinstance(part[0], tuple) and not isinstance(part[0][0], tuple):
        rows = r" \\ ".join(" & ".join(part_latex(x, names) for x in row) for row in part)
        return rf"\left(\begin{{array}}{{{'r' * len(part[0])}}} {rows} \end{{array}}\right)"
    shown = [*(part_latex(x, names) for x in part[:_SHOWN]), *([r"\dots"] if len(part) > _SHOWN else [])]
    return rf"\left({', '.join(shown)}\right)"
