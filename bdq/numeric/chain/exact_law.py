"""The steady state of a small finite chain in fractions, which tells a mean of 0 from a tiny one."""

import numpy as np
from gmpy2 import mpq

from bdq.arithmetic.evaluation.tabulate import Inexact, States
from bdq.arithmetic.numbers.balls import Ball
from bdq.arithmetic.series.indexed import instances
from bdq.markov import gth
from bdq.numeric.chain.space import Space
from bdq.rules.rules import Terms

_MAX_STATES = 150  # The work is cubic in them, and the fractions grow too.


class ExactLaw:
    """Raises `Inexact` for a chain that is too large, and for a rate or a term that is no fraction."""

    def __init__(self, space: Space) -> None:
        if space.size > _MAX_STATES:
            raise Inexact
        rates = [rate for moves in space.moves for rate in moves.states.exact_values(moves.rate)]
        matrix = np.full((space.size, space.size), mpq(0))
        for source, target, rate in zip(space.sources, space.targets, rates, strict=True):
            if source != target:
                matrix[source, target] += rate
        self.weights = gth.stationary(matrix)
        self.states = States.of(space.rules.symbols, space.points)

    def total(self, terms: Terms) -> Ball:
        """Σ weight(state) terms(state), with no error."""
        total = mpq(0)
        for term in terms:
            for rows, states, (value,), _, rest in instances((term.value,), term.tests, term.over, self.states):
                if rest is not None:
                    raise Inexact
                pairs = zip(self.weights[rows], states.exact_values(value), strict=True)
                total += sum(weight * term_value for weight, term_value in pairs)
        return Ball(total)
