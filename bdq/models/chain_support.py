"""The states of a chain at some values, from which its derivation guesses those at all."""

import numpy as np

from bdq.core.errors import NoClosedForm
from bdq.core.rules import Rules
from bdq.laws.jumps import Phase
from bdq.numeric.chain.steady import stepped_reach
from bdq.symbolic.chain.layout import Support

MAX_STATES = 50_000


def support_of(rules: Rules) -> Support:
    reach = stepped_reach(rules.from_state(rules.start))
    space, endless = reach.recurrent()
    if space.size > MAX_STATES:
        raise NoClosedForm(f"It has more than {MAX_STATES:,} of them.")

    def phases(own: list[Phase]) -> set[Phase]:
        return {tuple(0 if k == rules.level else x for k, x in enumerate(phase)) for phase in own}

    states = set(map(tuple, np.asarray(space.points).tolist()))
    return Support(states, phases(endless), phases(reach.phases), reach.rules.symbols != rules.symbols)
