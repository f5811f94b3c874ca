"""The rewrites for transforms and passages, against the generator of the chain as it was written."""

import numpy as np
import sympy as sp

import bdq
from bdq.arithmetic.numbers.arrays import SCALARS, scalars
from bdq.numeric.chain.space import explore
from bdq.rules.restarted import restarted
from bdq.rules.until import until

RULES = bdq.Chain("state n in 0..3\nn -> n+2 at 1 + n\nn -> n-1 at 5")._at({})
RATES = {(0, 2): 1, (1, 3): 2, (1, 0): 5, (2, 1): 5, (3, 2): 5}


def rates_of(rules):
    """The total rate between each two different states that can be reached."""
    space = explore(rules, np.array([rules.start], np.int64))
    with scalars(64):
        rates, unit = space.rates(SCALARS)
        totals = {}
        for source, target, rate in zip(
            space.points[space.sources].tolist(), space.landings.tolist(), rates, strict=True
        ):
            if source != target:
                totals[*source, *target] = totals.get((*source, *target), 0) + round(float(rate * unit), 9)
    return totals


def test_a_restart_adds_a_move_from_every_state_to_each_start():
    expected = dict(RATES)
    for start, rate in (1, 2), (3, 6):
        for source in {0, 1, 2, 3} - {start}:
            expected[source, start] = expected.get((source, start), 0) + rate
    law = {(1,): sp.Rational(1, 4), (3,): sp.Rational(3, 4)}
    assert rates_of(restarted(RULES, sp.Integer(8), law)) == expected


def test_every_move_into_the_target_leads_to_one_absorbing_state():
    stopped = until(RULES, RULES.symbols[0] >= 3)
    assert rates_of(stopped) == {(0, 0, 2, 0): 1, (2, 0, 1, 0): 5, (1, 0, 0, 0): 5, (1, 0, 0, 1): 2}


def test_a_chain_that_starts_at_its_target_has_ended():
    stopped = until(RULES, RULES.symbols[0] <= 1)
    assert stopped.start == (0, 1)
    assert rates_of(stopped) == {}
