"""Markovian queues given by a table of transitions."""

import math
import os
import re
import textwrap
from collections.abc import Callable
from contextlib import suppress
from itertools import product
from typing import Any

import sympy as sp
from numpy.random import Generator

from bdq.core.errors import Error, ModelError, NoClosedForm, UnstableError, quoted, warn
from bdq.core.expressions import symbol
from bdq.core.files import LINE_END, decoded, read_bytes, resolved
from bdq.core.measures import CHAIN, HEADLINE, OTHER_NAMES
from bdq.core.parameters import LOAD, Values, at, formula
from bdq.core.parsing.tokens import canonical
from bdq.core.shared import Shared
from bdq.core.states import Coordinate, Variable, Vocabulary, label, parameters_in, put
from bdq.models.chain.description import ChainDescription
from bdq.models.chain.questions import ChainBusyPeriod, ChainPassage, ChainTransient
from bdq.models.chain.support import support_of
from bdq.models.queue_model import QueueModel
from bdq.models.times import DISCIPLINES
from bdq.numeric.birth_death.passage import passage
from bdq.numeric.birth_death.reachable import ReachableStates
from bdq.numeric.chain.mistakes import first_excess, idle_rules, negative_customers
from bdq.numeric.chain.reach import Reach
from bdq.numeric.chain.steady import Steady
from bdq.results.chain_results import ChainFormulas, ChainSolution
from bdq.results.protocol import Description, Route
from bdq.results.query import Query
from bdq.rules.language import Source, on_line, parameters_of, read
from bdq.rules.rules import Rules
from bdq.simulation.chain import Walker, steady_sample
from bdq.simulation.sample import Run
from bdq.symbolic.birth_death.derivations import BirthDeathTimes
from bdq.symbolic.chain.birth_death import rates_of, steady_derivation
from bdq.symbolic.chain.derivation import ChainDerivation
from bdq.symbolic.derivation import Derivation, TimeDerivations
from bdq.symbols import lam, mu, rho

_NO_ORDER = "A table of transitions does not say in which order customers are served. Read the means Ws and Wq instead."
_PLAIN = (*(x.name for x in CHAIN.values() if not x.argument), *OTHER_NAMES)
_OF_STATES = ("E", "Pr", "state", "rate", "partial_pgf")  # These measures need no customers.
_OF_SERVICE = ("utilization", "busy_period", "idle_period")
_STATES_SHOWN = 16


class Chain(QueueModel):
    """A Markovian queue whose state has several coordinates, from its table of transitions.

    Parameters
    ----------
    text : str or pathlib.Path
        The state, the rules and any definitions, one on each line; or a file that holds them.

    Examples
    --------
    >>> import bdq
    >>> retrial = bdq.Chain('''
    ...     state n in 0.., server in {idle, busy}
    ...     customers = n + (server == busy)
    ...     serving = (server == busy)
    ...     (n, idle) -> (n, busy)          at lam
    ...     (n, busy) -> (n+1, busy)        at lam
    ...     retry: (n, idle) -> (n-1, busy) at n*theta
    ...     (n, busy) -> (n, idle)          at mu
    ... ''')
    >>> result = retrial.solve(rho=0.6, theta=0.5)
    >>> round(result.Ls, 9), round(result["Pr(server == busy)"], 9), round(result.rate("retry"), 9)
    (3.3, 0.6, 0.36)
    """

    _verbatim = ("transient", "first_passage")
    _questions = (*_verbatim, "busy_period", "sojourn", "waiting")
    _refusals = dict.fromkeys(DISCIPLINES, _NO_ORDER)
    _text: str
    _source: Source
    _rules: Rules

    def __init__(self, text: str | os.PathLike[str]) -> None:
        if isinstance(text, os.PathLike):
            path = text
            text = decoded(read_bytes(path, "chain"), path)
            self._set(_inputs=(resolved(path),))
        elif not isinstance(text, str):
            raise ModelError(f"A Chain takes its text, or a pathlib.Path to a file of it, not {quoted(text)}.")
        elif re.fullmatch(r"[^\n>]*\.(chain|txt)", text.strip(), re.IGNORECASE):
            raise ModelError(f"This is the name of a file. Write bdq.Chain(pathlib.Path({text.strip()!r})).")
        source = read(text, [x.name for x in CHAIN.values() if x.argument], _PLAIN)
        definitions = {name: line.formula for name, line in (source.constants | source.measures).items()}
        lines = (x.rstrip() for x in LINE_END.split(text.removeprefix("\ufeff")))
        self._set(_text=textwrap.dedent("\n".join(lines)).strip("\n"), _source=source, _rules=source.rules)
        self._set(_definitions=definitions)
        self._declare_with(parameters_of(source))
        for name, line in source.measures.items():
            with on_line(line.number):
                self._declare_with(self._symbols | Query(name, self, self._symbols).symbols)
        self._check_load()

    def _declare_with(self, symbols: frozenset[sp.Symbol]) -> None:
        rules = self._rules
        if states := sorted(x.symbol.name for x in rules.coordinates if symbol(x.symbol.name) in symbols):
            raise ModelError(f"In a measure, the coordinate {states[0]} must stand inside E(...) or Pr(...).")
        more = (*(["loss"] if rules.level is None and rules.blocked else []), *self._source.measures)
        used = [x for rule in rules.rules for x in rule.formulas] + list(self._source.formulas.values())
        ends = [x.high for x in rules.coordinates]
        free = {symbol(x.name) for x in ends if x.is_Symbol and ends.count(x) == 1}
        headline = (*HEADLINE, *more)
        listed = ("p0", "Ls", "Lq", "var", "lam_eff", "Ws", "Wq", "utilization", *more, "pgf(z)")
        if not self._has_customers:
            headline = listed = (*self._law, *self._source.measures)
        self._declare(
            symbols,
            CHAIN,
            headline=headline,
            listed=listed,
            sizes=frozenset(free - parameters_in(*used, *rules.start, *(x.low for x in rules.coordinates))),
        )

    @property
    def _has_customers(self) -> bool:
        return "customers" in self._source.formulas or not all(x.labels for x in self._rules.coordinates)

    @property
    def _law(self) -> tuple[str, ...]:
        """For a chain with labels only: the probability of each state, or among many that of each label."""
        coordinates = self._rules.coordinates
        if len(coordinates) > 1 and math.prod(len(x.labels) for x in coordinates) <= _STATES_SHOWN:
            return tuple(f"state({', '.join(state)})" for state in product(*(x.labels for x in coordinates)))
        return tuple(f"Pr({x.symbol} == {name})" for x in coordinates for name in x.labels)

    def _caution(self, measure: str) -> None:
        if self._has_customers or measure in _OF_STATES:
            return
        if measure in _OF_SERVICE and "serving" in self._source.formulas:
            return
        warn(
            f"'customers' is not defined in this chain, whose coordinates are all labels, so {measure} counts nobody. "
            f"Read {self._law[0]} and its like, or add a line 'customers = ...'."
        )

    def _check_load(self) -> None:
        """Any two of lam, mu and rho fix the third, so a definition must not say otherwise."""
        meanings = {lam: rho * mu, mu: lam / rho, rho: lam / mu}
        for key in (x for x in LOAD if x.name in self._definitions and LOAD & self._symbols):
            value = self._source.formulas.get(key.name)
            if (key == rho or LOAD - {key} <= self._symbols) and (value is None or put(value, {}) != meanings[key]):
                raise ModelError(f"In bdq, rho is always lam/mu. Give your definition of '{key}' another name.")

    def solve(self, /, digits: int | None = None, **params: Any) -> ChainSolution:
        """The measures as numbers: floats, or with ``digits`` mpmath numbers with that many correct digits."""
        return ChainSolution(self, self._values(params), digits)

    def derive(self, /, **params: Any) -> ChainFormulas:
        """The measures as formulas. ``params`` are values, or formulas in other parameters, to put in first.

        Examples
        --------
        >>> import bdq
        >>> formulas = bdq.catalog["Multiple vacations"].derive()
        >>> formulas.Ls, formulas.condition
        (lam/(-lam + mu) + lam/theta, lam < mu)
        """
        return ChainFormulas(self, self._read(params, numeric=False))

    def transient(self, start: Any = None) -> ChainTransient:  # type: ignore[override]
        """The state at the time ``t``, a further parameter. ``start`` is a tuple, and by default the chain's own.

        Examples
        --------
        >>> import bdq
        >>> later = bdq.catalog["Breakdowns"].transient((0, "down"))
        >>> round(later.solve(lam=1, mu=3, alpha=1, beta=1, t=0.5).Pr("server == up"), 6)
        0.31606
        """
        return ChainTransient(self, start)

    def first_passage(self, start: Any, target: Any) -> ChainPassage:  # type: ignore[override]
        """The time from a state until a condition first holds. A state, or a list of them, may stand for it.

        Examples
        --------
        >>> import bdq
        >>> failure = bdq.catalog["Breakdowns"].first_passage((0, "up"), "server == down")
        >>> round(failure.solve(lam=1, mu=3, alpha=0.25, beta=1).mean, 9)
        4.0
        """
        return ChainPassage(self, start, target)

    def busy_period(self) -> ChainBusyPeriod:
        """An unbroken time with ``serving`` above 0, in the steady state.

        Examples
        --------
        >>> import bdq
        >>> round(bdq.catalog["N-policy"].busy_period().solve(lam=1, mu=2, N=3).mean, 9)
        3.0
        """
        return ChainBusyPeriod(self)

    def _arguments(self) -> dict[str, Any]:
        return {"text": self._text}

    @property
    def _vocabulary(self) -> Vocabulary:
        return self._rules.vocabulary

    def _others(self) -> list[Coordinate]:
        """The coordinates beside the level."""
        return [x for x in self._vocabulary.coordinates if x != self._vocabulary.level]

    def _state_arguments(self, name: str, args: tuple[Any, ...]) -> tuple[sp.Basic, ...]:
        if name == "state":
            return self._vocabulary.state(args[0] if len(args) == 1 else args, "the state", is_asked=True)
        if name == "partial_pgf" and args:
            others = self._vocabulary.state(args[1] if len(args) == 2 else args[1:], "the phase", self._others())
            return formula(args[0], "z in partial_pgf(z, ...)"), *others
        if name == "rate" and len(args) == 1:
            rule_name = canonical(str(args[0]).strip())
            self._rules.check_name(rule_name)
            return (label(rule_name),)
        return super()._state_arguments(name, args)

    def _state_values(self, name: str, args: tuple[sp.Basic, ...], values: Values) -> tuple[sp.Basic, ...]:
        if name == "state":
            return self._rules.state(args, values)
        if name == "partial_pgf":
            pairs = zip(args[1:], self._others(), strict=True)
            return put(args[0], values), *(put(self._vocabulary.place(*pair), values) for pair in pairs)
        return args if name == "rate" else (self._rules.formula(args[0], values),)

    def _at(self, values: Values) -> Rules:
        for key in (x for x in LOAD & values.keys() if x.name in self._source.constants):
            if (value := self._rules.formula(self._source.formulas[key.name], values)) != values[key]:
                raise ModelError(f"The chain defines {key} as {value}, so neither it nor rho can be given.")
        return self._rules.at(values)

    def _warn_of_idle_rules(self, values: Values, rules: Rules, reach: Reach) -> None:
        """A rule may rest at special values, such as a rate of 0 or a threshold of 1. At others it is a mistake."""
        if not (lines := idle_rules(rules, reach.space)):
            return
        integer_symbols = self._integer_symbols()
        sizes = sorted({values[x] for x in integer_symbols if values[x] is not sp.oo})
        usual = {key: sp.S.Half if x in (0, 1) else x for key, x in values.items() if key not in integer_symbols}
        usual |= {
            x: min(values[x], 20) + 3 * (sizes.index(values[x]) + 1) for x in integer_symbols if values[x] in sizes
        }
        with suppress(Error):
            other = self._rules.at(values | {key: sp.sympify(x) for key, x in usual.items()})
            lines &= idle_rules(other, Reach(other).space)
        for rule in (x for x in rules.rules if x.line in lines):
            warn(f"The rule on line {rule.line} can never fire. Is it mistyped?\n    {rule.text}")

    def _warn_of_negative_customers(self, rules: Rules, reach: Reach) -> None:
        if (place := negative_customers(rules, reach)) is not None:
            warn(
                f"At {place}, 'customers' is negative, and Ls, Ws and their like count it so. "
                "If that is not meant, define it as in: customers = max(..., 0)"
            )

    def _inspect(self, values: Values, rules: Rules, reach: Reach) -> None:
        self._warn_of_idle_rules(values, rules, reach)
        self._warn_of_negative_customers(rules, reach)
        for name in ("servers", "customers") if "serving" in self._source.formulas else ():
            if (state := first_excess(rules, getattr(rules, name), reach.space)) is not None:
                warn(f"At {rules.vocabulary.show(state)}, 'serving' is above '{name}'. Check both definitions.")

    def _solver(self, values: Values, shared: Shared) -> Steady:
        rules = self._at(values)
        try:
            return Steady(rules, lambda reach: self._inspect(values, rules, reach))
        except UnstableError as error:
            raise UnstableError(f"There is no steady state{at(values)}. {error}") from None

    def _symbolic(self, values: Values) -> Rules:
        """Formulas are in lam and mu. Only a chain that uses rho beside one of them keeps it."""
        free = self._symbols - values.keys()
        return self._rules.at(values | ({rho: lam / mu} if free >= LOAD else {}))

    def _general(self, values: Values) -> ChainDerivation:
        rules = self._symbolic(values)
        return ChainDerivation(rules, lambda point: support_of(rules.substituted(point)))

    def _derivation(self, values: Values) -> Derivation:
        return steady_derivation(self._rules.at(values), self._general(values), ReachableStates)

    def _time_derivations(self, values: Values) -> TimeDerivations:
        if rates := rates_of(self._rules.at(values)):
            return BirthDeathTimes(rates, ReachableStates, passage)
        raise NoClosedForm(
            "bdq has formulas for questions about time if a Chain is a birth-death process, or has a few states: up "
            "to 31 with numbers for rates, and 7 to 16 with symbols. Give values for its sizes, or use solve()."
        )

    def _routes(self, values: Values, is_negligible: Callable[[int], bool]) -> list[Route]:
        sizes = self._description().sizes(values)[0]
        return [Route("closed form", self, sizes), Route(self._method, self)]

    def _walker(self, values: Values) -> Walker:
        self._check_run(self, values)
        return Walker(self._at(values))

    def _run(self, values: Values, rng: Generator, count: int, warmup: int) -> Run:
        return Run(steady_sample(self._walker(values), rng, count, warmup), None)

    def _integer_symbols(self) -> set[sp.Symbol]:
        rules = self._rules
        places = [*rules.start, rules.servers, *(end for x in rules.coordinates for end in (x.low, x.high))]
        for rule in rules.rules:
            places += [*rule.source, *rule.target, *(rule.over or ())]
        for expression in (*(x for rule in rules.rules for x in rule.formulas), rules.customers, rules.serving):
            choices = expression.atoms(sp.core.relational.Relational, sp.Min, sp.Max)
            places += [x for x in choices if x.has(Variable)]
        return set(parameters_in(*places) - LOAD)

    def _description(self) -> Description:
        return ChainDescription(self._source, self._general)

    def __str__(self) -> str:
        return self._text

    def __repr__(self) -> str:
        is_plain = '"""' not in self._text and "\\" not in self._text
        return f'Chain("""\n{textwrap.indent(self._text, "    ")}\n""")' if is_plain else f"Chain({self._text!r})"
