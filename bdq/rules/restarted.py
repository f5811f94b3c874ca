"""The chain that restarts at a constant rate. Its steady state gives the Laplace transform of the transient."""

from collections.abc import Mapping
from dataclasses import replace

import sympy as sp

from bdq.rules.rules import Rules, new_rule

StartLaw = Mapping[tuple[int, ...], sp.Expr]
"""The states in which a chain may start, each with its exact probability."""


def restarted(rules: Rules, rate: sp.Expr, law: StartLaw | None = None) -> Rules:
    """The rules with a reset from every state, at the rate s, to the start or to a state drawn from ``law``.

    In the steady state, the time since the last reset is exponential with the rate s. So the steady probability of
    a state is s p*(s), where p* is the Laplace transform of its transient probability.
    """
    chances = law or {rules.start: sp.S.One}
    resets = [new_rule(rules.symbols, state, rate * chance) for state, chance in chances.items()]
    return replace(rules, rules=(*rules.rules, *resets), start=resets[0].target)
