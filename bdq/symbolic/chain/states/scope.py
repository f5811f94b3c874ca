"""The values of a chain's parameters for which a claim about it is proven.

A claim is first proven for thresholds that lie far apart, for each of their remainders. Each bound on the thresholds
is then lowered for as long as the proof holds.
"""

from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import islice, product

import sympy as sp

from bdq.core.errors import NoClosedForm
from bdq.core.parameters import Values
from bdq.rules.jumps import Undecided
from bdq.symbolic.algebra.conditions import inequality
from bdq.symbolic.algebra.regions import Region
from bdq.symbolic.chain.states.domain import Domain
from bdq.symbolic.chain.states.order import Order, Split

_DRAWS = 24
_MAX_TRIES = 100
_MAX_REMAINDERS = 64


def all_remainders(instance: Values, period: int) -> Iterator[Values]:
    """The combinations of the thresholds' remainders, from those of an instance on."""
    for shifts in islice(product(range(period), repeat=len(instance)), _MAX_REMAINDERS):
        yield {key: (value + shift) % period for (key, value), shift in zip(instance.items(), shifts, strict=True)}


def in_multiples(remainders: Values, period: int) -> Values:
    """Each threshold with its remainder, in a whole number of 1 or more that bears the same name."""
    return {key: period * (key - 1) + (value or period) for key, value in remainders.items()}


@dataclass(frozen=True)
class ProvenScope:
    """The thresholds lie in ``region`` and have one of the ``remainders`` modulo ``period``. Others lie in ``domain``.

    Each of the remainders lists every threshold.
    """

    region: Region
    domain: Domain
    period: int
    remainders: tuple[Values, ...]

    def _restricted(self, region: Region, remainders: Values) -> Region:
        """The region in the variables of `in_multiples`, and so for these remainders only."""
        change = in_multiples(remainders, self.period)
        return Region(region.integer_symbols, tuple(sp.sympify(gap.xreplace(change)) for gap in region.gaps))

    def remainders_in(self, region: Region) -> list[Values]:
        """Those that thresholds in a region may have."""
        return [x for x in self.remainders if not self._restricted(region, x).is_empty]

    def points(self, domain: Domain, region: Region) -> list[Values]:
        """Points with the least thresholds of a region. They take turns among the remainders."""
        choices = []
        for remainders in self.remainders[:_DRAWS]:
            if (multiples := self._restricted(region, remainders).least(tuple(remainders))) is not None:
                choices.append({x: y.xreplace(multiples) for x, y in in_multiples(remainders, self.period).items()})
        lists = [list(domain.points(integer_symbols, _DRAWS)) for integer_symbols in choices]
        return [lists[k % len(lists)][k] for k in range(_DRAWS) if lists and k < len(lists[k % len(lists)])]

    def widened(self, holds: Callable[[Order], bool]) -> "ProvenScope":
        """With the bounds on the thresholds lowered in turn, while the claim ``holds`` on each new edge.

        Where two thresholds have passed each other, their bound goes altogether or stays.
        """
        base = Region(self.region.integer_symbols)
        gaps = dict(enumerate(self.region.beyond(base)))
        prover = _Prover(self, holds)
        movable = deque(gaps)
        while movable:
            key = movable.popleft()
            others = [gap for other, gap in gaps.items() if other != key]
            beyond = base.also(*others, -gaps[key] - 1)
            if gaps[key].as_coeff_Add()[0] > 0:
                if prover.holds_throughout(beyond):
                    del gaps[key]
            elif prover.holds_throughout(beyond.also(gaps[key] + 1)):
                gaps[key] += 1
                movable.append(key)
        return replace(self, region=replace(base, gaps=tuple(base.also(*gaps.values()).beyond(base))))

    def _congruences(self) -> sp.Basic:
        """The remainders, for the least modulus and the fewest thresholds that say the same."""
        keys = list(self.remainders[0])
        allowed = {tuple(int(x[key]) for key in keys) for x in self.remainders}

        def is_free(place: int, shift: int) -> bool:
            return all((*x[:place], (x[place] + shift) % self.period, *x[place + 1 :]) in allowed for x in allowed)

        moduli = [next(m for m in sp.divisors(self.period) if is_free(place, m)) for place in range(len(keys))]
        cases = (
            sp.And(*(sp.Eq(sp.Mod(key, m), value % m) for key, m, value in zip(keys, moduli, x, strict=True) if m > 1))
            for x in allowed
        )
        return sp.Or(*cases)

    @property
    def on_thresholds(self) -> sp.Basic:
        return sp.And(*map(inequality, self.region.beyond(Region(self.region.integer_symbols))), self._congruences())

    @property
    def on_rates(self) -> sp.Basic:
        return sp.And(*map(Domain(self.domain.symbols).inequality, self.domain.positives))


class _Prover:
    """Tries a claim in every order of the thresholds that it asks about, up to a number of tries in all."""

    def __init__(self, scope: ProvenScope, holds: Callable[[Order], bool]) -> None:
        self.scope, self.holds = scope, holds
        self.tries = 0

    def holds_throughout(self, region: Region) -> bool:
        """Whether the claim is proven in a region. An open comparison splits the region in two."""
        if not self.scope.remainders_in(region):
            return True
        self.tries += 1
        if self.tries > _MAX_TRIES:
            return False
        try:
            return self.holds(Order(region, self.scope.domain))
        except (Undecided, NoClosedForm):
            return False
        except Split as split:
            gap = split.args[0]
        return self.holds_throughout(region.also(-gap - 1)) and self.holds_throughout(region.also(gap))
