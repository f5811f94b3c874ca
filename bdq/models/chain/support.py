"""The states of a chain at some values, from which its derivation guesses those at all."""

import numpy as np

from bdq.numeric.chain.space import explore
from bdq.numeric.chain.steady import stepped_reach
from bdq.rules.jumps import Phase
from bdq.rules.rules import Rules
from bdq.symbolic.chain.states.layout import MAX_PASSED, MAX_PHASES, SurveyedStates, TooManyToList

MAX_STATES = 50_000
MAX_JUMP = 2_000


def _refuse_large(rules: Rules) -> None:
    """Before the search of an unlimited chain, whose work grows with its phases and with its longest jump."""
    if rules.level is None:
        return
    level = rules.symbols[rules.level]
    steps = [rule.target[rules.level] - level for rule in rules.rules]
    if any(step.is_number and abs(step) > MAX_JUMP for step in steps):
        raise TooManyToList(f"The chain has a jump of more than {MAX_JUMP:,} levels. Write its size as a symbol.")
    start = np.array([[int(x) for x in rules.start]])
    states = explore(rules, start, int(start[0, rules.level]) + 2).points
    phases = len(np.unique(np.delete(states, rules.level, axis=1), axis=0))
    if phases > MAX_PASSED:
        raise TooManyToList(f"The chain has {phases:,} phases or more, and bdq derives for {MAX_PHASES} at most.")


def support_of(rules: Rules) -> SurveyedStates:
    _refuse_large(rules)
    reach = stepped_reach(rules.from_state(rules.start))
    space, endless = reach.recurrent()
    if space.size > MAX_STATES:
        raise TooManyToList(f"The chain has more than {MAX_STATES:,} states to list, which is too many for formulas.")

    def phases(own: list[Phase]) -> set[Phase]:
        return {tuple(0 if k == rules.level else x for k, x in enumerate(phase)) for phase in own}

    states = set(map(tuple, np.asarray(space.points).tolist()))
    return SurveyedStates(states, phases(endless), phases(reach.phases), reach.rules.symbols != rules.symbols)
