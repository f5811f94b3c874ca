"""Values of the parameters at which to hold formulas against the numbers. They decide nothing else."""

import random
from collections.abc import Iterable, Iterator, Sequence

import sympy as sp

from bdq.core.parameters import Values
from bdq.symbols import mu, n, rho

DRAWS = 48


def by_role(keys: Iterable[sp.Symbol], formulas: sp.Basic) -> tuple[sp.Symbol, ...]:
    """The parameters in an order that goes by where they stand in the formulas, and not by their names."""
    this, other = sp.symbols("this other", positive=True)

    def role(key: sp.Symbol) -> tuple[str, str]:
        names = dict.fromkeys(formulas.free_symbols - {n, mu, rho}, other + 1) | {key: this}
        return str([x.xreplace(names) for x in formulas.args]), key.name

    return tuple(sorted(keys, key=role))


def draws(keys: Sequence[sp.Symbol], count: int = DRAWS) -> Iterator[Values]:
    """Seeded points: light and heavy loads alternate, and other values are below 1 half of the time.

    Later points spread over more powers of 10.
    """
    generator = random.Random(0)
    for attempt in range(count):
        point = {}
        for key in keys:
            is_low = attempt % 2 == 0 if key == rho else key != mu and generator.random() < 0.5
            numerator = generator.randint(11, 60) if is_low else generator.randint(110, 290)
            value = sp.Rational(numerator, 97 if key == mu else 101)
            decades = min(attempt // 8, 5 if attempt < DRAWS else 1)
            point[key] = value * sp.Integer(10) ** generator.randint(-decades, decades)
        yield point
