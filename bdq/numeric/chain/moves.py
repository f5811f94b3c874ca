"""The rules of a chain, and formulas of its state, applied to many states at once."""

from collections.abc import Iterator
from typing import NamedTuple

import gmpy2
import numpy as np
import sympy as sp
from gmpy2 import mpfr

from bdq.arithmetic.evaluation.tabulate import TRUE, States, Tabulated
from bdq.arithmetic.numbers.arrays import SCALARS, Array, Numbers, Scalar, scalar, scalars
from bdq.arithmetic.series.indexed import series_from
from bdq.core.errors import ModelError, UndefinedError
from bdq.core.parsing.tokens import underline
from bdq.numeric.chain.remembered import instances_of, states_of
from bdq.rules.rules import Rule, Rules, Terms


class Moves(NamedTuple):
    """The moves of one rule: the rows of their sources, these states with the index, and the targets' coordinates.

    One last move stands for all further values of an endless index.
    """

    rule: Rule
    rate: sp.Expr
    sources: np.ndarray
    states: States
    targets: np.ndarray

    def take(self, rows: np.ndarray) -> "Moves":
        return self._replace(sources=self.sources[rows], states=self.states.take(rows), targets=self.targets[rows])


class Fault(NamedTuple):
    """States in which a rule makes no sense. That matters only if one of them can be reached."""

    rule: Rule
    spot: str
    sources: np.ndarray
    states: States | None = None
    formula: sp.Expr = sp.nan

    def _message(self, value: Scalar, where: str) -> str:
        """What is wrong with this value of the rate or the target, and how to mend it."""
        stated = f"The {self.spot} is {float(value):.6g} at {where}. "
        if gmpy2.is_nan(value):
            return f"The {self.spot} has no value at {where}: it divides by zero or is not real."
        if self.spot == "target":
            return stated + "It must be a whole number: use floor(...), or give the rule a condition."
        if value < 0:
            return stated + "Rates cannot be negative: give the rule a condition, or use max(..., 0)."
        return f"The rates have no finite sum at {where}, and an endless index needs one."

    def error(self, rules: Rules, points: np.ndarray, row: int) -> ModelError:
        """The error for one of these states, with the faulty part of the rule underlined."""
        where = rules.vocabulary.show(points[self.sources[row]])
        if self.states is None:
            message = f"The condition or the range has no value at {where}."
        else:
            states = self.states.take(np.array([row]))
            with scalars(64):
                value = states.values(self.formula).array(SCALARS)[0]
            if self.rule.over and self.formula.has(self.rule.over.symbol) and not self.formula.has(sp.Sum):
                where += f", {self.rule.over.symbol} = {states.columns[self.rule.over.symbol][0]}"
            message = self._message(value, where)
        spot = self.rule.spots.get(self.spot, (0, len(self.rule.text)))
        if not self.rule.line:  # The rule is one of a BirthDeath, and has no text.
            return ModelError(message)
        return ModelError(f"Line {self.rule.line}: {underline(self.rule.text, *spot, message)}")


def moves_from(rules: Rules, points: np.ndarray, top: int | None, spare: int) -> Iterator[Moves | Fault]:
    """The moves with a positive rate from these states, rule by rule, and the faults that the rules have there.

    An endless index is followed until the level passes ``top``, and ``spare`` values further.
    """
    all_states = states_of(rules.symbols, points)
    ends = [(int(x.low), None if x.high is sp.oo else int(x.high)) for x in rules.coordinates]
    for rule in rules.rules:
        watched = ()
        if rule.over and rule.over.high is sp.oo:
            beyond = () if rules.level is None else (sp.Gt(rule.target[rules.level], top, evaluate=False),)
            watched = *rules.inside(rule), *beyond
        formulas = rule.rate, *rule.target, *watched
        for rows, states, (rate, *others), undefined, rest in instances_of(
            formulas, rules.tests(rule), rule.over, all_states, spare
        ):
            if len(undefined):
                yield Fault(rule, "condition", undefined)
            if not len(rows):
                continue
            if rest is not None:
                rate = series_from(rate, rule.over.symbol, rest)  # type: ignore[union-attr]
            columns, are_integers = zip(*map(states.integers, others[: len(ends)]), strict=True)
            is_inside = np.ones(len(rows), bool)
            for column, (low, high) in zip(columns, ends, strict=True):
                is_inside &= column >= low
                if high is not None:
                    is_inside &= column <= high
            # The rate of a move that does not happen counts only if customers are blocked by it.
            is_state = np.all(are_integers, axis=0)
            counts = is_inside | ~is_state
            outside = np.flatnonzero(~counts)
            if len(outside):
                counts[outside] = states.take(outside).truth(sp.Gt(rules.gain(rule), 0, evaluate=False)) == TRUE
            signs = np.zeros(len(rows), np.int8)
            with scalars(64):
                signs[counts] = states.take(np.flatnonzero(counts)).values(rate).signs
            faults = [("rate", rate, signs < 0)]
            if not is_state.all():
                entries = zip(others, are_integers, strict=False)
                faults += [("target", x, (signs > 0) & ~is_whole) for x, is_whole in entries]
            for spot, formula, is_bad in faults:
                bad = np.flatnonzero(is_bad)
                if len(bad):
                    yield Fault(rule, spot, rows[bad], states.take(bad), formula)
            moves = Moves(rule, rate, rows, states, np.stack(columns, axis=1))
            yield moves.take(np.flatnonzero(is_inside & (signs > 0) & is_state))


class TermValues:
    """The values of some terms in given states, at the present precision. ``largest`` bounds their sum in any state."""

    def __init__(self, rules: Rules, terms: Terms, points: np.ndarray) -> None:
        self.parts: list[tuple[np.ndarray, Tabulated, Scalar]] = []
        self.largest = mpfr(0)
        all_states = states_of(rules.symbols, points)
        for term in terms:
            for rows, states, (value,), undefined, rest in instances_of(
                (term.value,), term.tests, term.over, all_states
            ):
                if rest is not None and len(rows):
                    value = series_from(value, term.over.symbol, rest)  # type: ignore[union-attr]
                values = states.values(value)
                bad_rows = [*undefined[:1], *rows[values.signs < -1][:1]]
                if bad_rows:
                    where = rules.vocabulary.show(points[bad_rows[0]])
                    raise UndefinedError(f"The formula has no finite value at {where}.")
                if size := values.largest:
                    self.parts.append((rows, values, size))
                    most_per_state = 1 if term.over is None else int(np.bincount(rows).max())
                    self.largest += size * most_per_state

    def total(self, weights: Array, numbers: Numbers) -> tuple[Scalar, Scalar]:
        """The sum with a weight for each state, and the same for the absolute values."""
        signed = absolute = mpfr(0)
        for rows, values, size in self.parts:
            products = weights[rows] * values.array(numbers, size)
            signed = signed + scalar(products.sum()) * size
            absolute = absolute + scalar(abs(products).sum()) * size
        return signed, absolute
