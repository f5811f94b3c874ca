r"""The conditions and the cases of a LaTeX formula.

::

    condition = group {"or" group}
    group     = clause {("," | "and") clause}
    clause    = sum relation sum {relation sum} | sum ("=" | "\ne") list | sum ("\in" | "\notin") "\{" list "\}"
    list      = entry {"," entry}
    entry     = sum | sum "(" step ")" sum | "\overline{" sum "," sum "}" | "\dots"

A comma means "and" in ``n \ge 1, n < c`` and "or" in ``n = 0, n = 1``. Where it may mean either, it is refused.
"""

from itertools import combinations, pairwise
from typing import Any, NamedTuple

import sympy as sp

from bdq import symbols
from bdq.core.parsing.latex_cursor import BRACKETS
from bdq.core.parsing.latex_operators import Operators
from bdq.core.parsing.tokens import Token

RELATIONS = {"<": sp.Lt, "<=": sp.Le, ">": sp.Gt, ">=": sp.Ge, "=": sp.Eq, "!=": sp.Ne}
_MEMBERSHIP = (r"\in", r"\notin")
_ROW_ENDS = ("\\\\", r"\end{cases}")
_ENTRY_ENDS = (",", ".", ";", "and", "or", "", *_ROW_ENDS)
_STEP = "(step)"  # A mark that stands in for the (2) of 0(2)10.
_MOST_LISTED = 20  # A stepped range with more values is tested by a remainder.
_MOST_RELATIONS = 12


class Progression(NamedTuple):
    """The values first, first + step, ... up to last. A single value is both the first and the last."""

    first: sp.Expr
    last: sp.Expr
    step: sp.Expr = sp.S.One

    def holds(self, subject: sp.Expr) -> sp.Basic:
        first, last, step = self
        if first == last:
            return sp.Eq(subject, first)
        count = (last - first) // step + 1 if (last - first).is_Integer else sp.oo
        if step != 1 and count <= _MOST_LISTED:
            return sp.Or(*(sp.Eq(subject, first + k * step) for k in range(count)))
        # The bounds c + 1 and c - 1 are written as > c and < c, so that neighbouring cases visibly meet.
        above = subject > first - 1 if first.free_symbols and first.as_coeff_Add()[0] > 0 else subject >= first
        below = subject < last + 1 if last.free_symbols and last.as_coeff_Add()[0] < 0 else subject <= last
        return sp.And(above, last is sp.oo or below, sp.Eq(sp.Mod(subject - first, step), 0) if step != 1 else True)


class Clause(NamedTuple):
    """A ``test``. If it confines one ``subject`` to a range or to a list, ``low`` and ``high`` are the ends of that."""

    test: sp.Basic
    subject: sp.Expr | None = None
    low: sp.Expr = -sp.oo
    high: sp.Expr = sp.oo
    is_list: bool = False

    @property
    def is_bounded(self) -> bool:
        return self.low != -sp.oo and self.high != sp.oo


class Conditions(Operators):
    """Comparisons, lists and ranges of values, and cases."""

    _operand_start: int | None = None  # Within a comparison, the position at which its present side begins.

    def check_juxtaposition(self) -> None:
        """In a comparison, words and a second comparison must not be taken for factors."""
        super().check_juxtaposition()
        if self._operand_start is None:
            return
        written = self.host.text[self.next.start : self.next.end]
        is_prose = self.next.kind == "word" and ("{ " in written or " }" in written)
        is_after_zero = self.last.text == "0" and self.position == self._operand_start + 1
        if is_prose or is_after_zero or "quad" in self.gap:
            raise self.fail(r"This may be no factor. Join conditions by \text{and} or \text{or}, and factors by \cdot.")

    def operand(self) -> sp.Expr:
        """One side of a comparison, or one value of a list."""
        outer, self._operand_start = self._operand_start, self.position
        value = sp.oo if self.take(r"\infty") else self.sum()
        self._operand_start = outer
        return value

    def condition(self) -> sp.Basic:
        groups = [self.group_of_clauses()]
        while self.take("or"):
            groups.append(self.group_of_clauses())
        return sp.Or(*groups)

    def group_of_clauses(self) -> sp.Basic:
        """Clauses on different subjects must all hold. Those on one subject may be alternatives."""
        first = self.next
        clauses = [self.clause()]
        joints = []
        while self.next.text in (",", "and") and self.ahead(2)[1] not in _ROW_ENDS:
            if self.ahead(2) == [",", "or"]:
                self.advance()
                break
            if self.ahead(2) == [",", "and"]:
                self.advance()
            joints.append(self.advance().text)
            clauses.append(self.clause())

        alternatives: list[int] = []
        for subject in dict.fromkeys(x.subject for x in clauses if x.subject is not None):
            places = [k for k, x in enumerate(clauses) if x.subject == subject]
            pairs = list(combinations((clauses[k] for k in places), 2))
            words = set(joints[places[0] : places[-1]])
            are_alternatives = [_are_alternatives(*pair) for pair in pairs]
            are_neighbours = places[-1] - places[0] == len(places) - 1
            if pairs and all(are_alternatives) and words == {","} and are_neighbours and not alternatives:
                alternatives = places
            elif any(are_alternatives):
                raise self.fail(r"These may not hold together. Join alternatives by \text{or}.", first)
            elif "," in words and not all(_narrow_each_other(*pair) for pair in pairs):
                raise self.fail(r"A comma here may mean 'and' or 'or'. Write \text{and} or \text{or}.", first)
        either = sp.Or(*(clauses[k].test for k in alternatives)) if alternatives else sp.true
        return sp.And(either, *(x.test for k, x in enumerate(clauses) if k not in alternatives))

    def is_bracketed_condition(self, start: int) -> bool:
        here, self.position = self.position, start
        marks = self.closing()[1] if self.next.text == "(" else set()
        self.position = here
        return bool(marks & {*RELATIONS, *_MEMBERSHIP, "and", "or"})

    def clause(self) -> Clause:
        if self.is_bracketed_condition(self.position):
            with self.host.nested():
                self.advance()
                test = self.condition()
            self.expect(")")
            return Clause(test)
        first = self.next
        subject = self.operand()
        if self.last.text == "!" and self.next.text == "=" and self.touches:
            raise self.fail(r"In LaTeX, != is a factorial and an equals sign. Write \ne, or put a space between them.")
        if word := self.take(*_MEMBERSHIP):
            if not self.take(r"\{"):
                raise self.fail(r"Expected a set here, such as \{0, 1\}. Write a range as 0 \le n \le c.")
            clause = self.listed(subject)
            self.expect(r"\}")
            return clause if word.text == r"\in" else Clause(sp.Not(clause.test))
        if self.next.text in ("=", "!=") and not self.has_relation(self.position + 1):
            is_equal = self.advance().text == "="
            clause = self.listed(subject)
            return clause if is_equal else Clause(sp.Not(clause.test))
        return self.comparisons(subject, first)

    def comparisons(self, left: sp.Expr, first: Token) -> Clause:
        r"""A chain such as ``1 \le n < c``, whose first side has been read."""
        sides, signs, tests = [left], [], []
        while relation := self.take(*RELATIONS):
            begin = self.position
            sides.append(self.operand())
            ends_in_factor = self.position > begin + 1 and self.tokens[self.position - 2].kind != "mark"
            repeats_subject = self.last.text == first.text and self.last.kind == "letter"
            if ends_in_factor and self.next.text in RELATIONS and (repeats_subject or relation.text == "="):
                raise self.fail(r"Two comparisons seem to run together. Join them by \text{and} or \text{or}.", first)
            signs.append(relation.text)
            tests.append(self.make(first, RELATIONS[relation.text], *sides[-2:]))
        if not tests:
            raise self.fail(r"Expected a comparison here, such as 1 \le n \le c.", first)
        test = sp.And(*tests)
        if set(signs) <= {">", ">="}:
            sides.reverse()
        elif not set(signs) <= {"<", "<="}:
            return Clause(test)
        subject = next((x for x in sides if self.is_of_state(x)), sides[1] if len(sides) == 3 else left)
        place = sides.index(subject)
        low = sides[place - 1] if place else -sp.oo
        high = sides[place + 1] if place + 1 < len(sides) else sp.oo
        return Clause(test, subject, low, high)

    def is_of_state(self, value: sp.Expr) -> bool:
        return bool(value.has(symbols.n, *self.state.values()))

    def entry_at(self, start: int) -> list[int]:
        """The positions of the tokens, outside brackets, of the entry or the comparison that starts here."""
        depth, positions = 0, []
        for position in range(start, len(self.tokens)):
            text = self.tokens[position].text
            is_closer = text in (*BRACKETS.values(), "}")
            if not depth and (is_closer or text in _ENTRY_ENDS):
                break
            if not depth:
                positions.append(position)
            depth += (text in (*BRACKETS, "{")) - is_closer
        return positions

    def has_relation(self, start: int) -> bool:
        return any(self.tokens[k].text in (*RELATIONS, *_MEMBERSHIP) for k in self.entry_at(start))

    def listed(self, subject: sp.Expr) -> Clause:
        r"""The clause that the subject is one of the values that come next, as in ``0, 1, \dots, c``."""
        first = self.next
        entries = [self.entry()]
        while self.take_list_separator():
            entries.append(self.entry())
        is_one_value = len(entries) == 1 and entries[0] is not None and entries[0].first == entries[0].last
        if not is_one_value and not self.is_of_state(subject) and not subject.is_integer:
            raise self.fail(r"Only a state may have a list of values. Write decimals with a point.", first)
        runs = self.without_dots(entries, first)
        test = sp.Or(*(self.make(first, run.holds, subject) for run in runs))
        if is_one_value and self.is_of_state(runs[0].first) and not self.is_of_state(subject):  # As in 0 = n.
            return Clause(test, runs[0].first, subject, subject, is_list=True)
        are_fixed = not any(self.is_of_state(run.first) for run in runs)  # In i = j, i = 0 both may be meant.
        return Clause(test, subject, runs[0].first, runs[-1].last, is_list=are_fixed)

    def take_list_separator(self) -> bool:
        """Whether another entry of the list follows. The comma beside dots may be left out."""
        if self.next.text == r"\dots" or (self.last.text == r"\dots" and self.entry_at(self.position)):
            return True
        after = self.position + 1
        if self.next.text not in (",", "or") or not self.entry_at(after) or self.has_relation(after):
            return False
        if self.is_bracketed_condition(after):
            return False
        following = self.tokens[after]
        touches = self.last.end + 1 == following.start and self.last.kind == following.kind == "number"
        if touches and following.text.startswith("0") and len(following.text) > 1:
            raise self.fail("This comma may stand within a number. Write the number without it.")
        self.advance()
        return True

    def entry(self) -> Progression | None:
        """A value, a range, or None for dots."""
        first = self.next
        if self.take(r"\dots"):
            return None
        if self.take_all(r"\overline", "{"):
            low = self.operand()
            self.expect(",")
            high = self.operand()
            self.expect("}")
            return self.progression(low, high, sp.S.One, first)
        texts = [self.tokens[k].text for k in self.entry_at(self.position)]
        if texts[1:2] == [r"\bmod"] and first.kind == "number":
            raise self.fail(r"This may be a congruence. Write it as n \bmod 2 = 1.")
        if first.kind == "number" and set(texts[1:-1]) == {"-"} and texts[-1].isdigit():
            raise self.fail(r"This may be a range or a difference. Write a range as 1 \le n \le 3.")
        step = self.mark_step()
        low = self.operand()
        if step is None:
            return Progression(low, low)
        self.expect(_STEP)
        return self.progression(low, self.operand(), step, first)

    def mark_step(self) -> sp.Expr | None:
        """The step of an entry such as 0(2)10, which then gives way to one mark. Other entries have none."""
        steps = []
        for k in self.entry_at(self.position)[1:]:
            if self.tokens[k].text != "(" or [x.text for x in self.tokens[k + 2 : k + 3]] != [")"]:
                continue
            before, after = self.tokens[k - 1], self.tokens[k + 3]
            follows_value = before.kind in ("number", "letter") or before.text in (")", "}")
            is_call = before.text in self.host.calls
            precedes_value = after.kind in ("number", "letter", "word") or after.text in (r"\infty", "(")
            if follows_value and precedes_value and not is_call:
                steps.append(k)
        if not steps:
            return None
        opener, step, closer = self.tokens[steps[0] : steps[0] + 3]
        if len(steps) > 1 or not step.text.isdigit():
            raise self.fail(r"This may be a range or a product. A range has one whole step, as in 0(2)10.")
        self.tokens[steps[0] : steps[0] + 3] = [Token("mark", _STEP, opener.start, closer.end)]
        return sp.Integer(step.text)

    def progression(self, low: sp.Expr, high: sp.Expr, step: sp.Expr, first: Token) -> Progression:
        is_whole = low.is_integer is not False and (high is sp.oo or high.is_integer is not False)
        misses_end = step.is_Integer and step > 0 and (high - low).is_Integer and (high < low or (high - low) % step)
        if not (step.is_Integer and step > 0 and is_whole) or misses_end:
            raise self.fail("These values must rise from the first to the last by one whole step.", first)
        return Progression(low, high, step)

    def without_dots(self, entries: list[Progression | None], first: Token) -> list[Progression]:
        """The entries, with those around the dots joined into one progression. The values before them set its step."""
        runs = [x for x in entries if x is not None]
        if len(runs) == len(entries):
            return runs
        place = entries.index(None)
        if not place or len(entries) > len(runs) + 1 or any(x.first != x.last for x in runs):
            raise self.fail(r"Dots stand once in a list of single values, as in 0, 1, \dots, c.", first)
        before = [x.first for x in runs[:place]]
        after = [x.first for x in runs[place:]]
        steps = {b - a for values in (before, after) for a, b in pairwise(values)} or {sp.S.One}
        step = steps.pop() if len(steps) == 1 else sp.S.Zero
        return [self.progression(before[0], after[-1] if after else sp.oo, step, first)]

    def factor_follows(self) -> bool:
        return super().factor_follows() and (self.next.text != r"\dots" or self._operand_start is None)

    def cases(self, first: Token) -> sp.Expr:
        outer, self._operand_start = self._operand_start, None
        branches = []
        while not self.take(r"\end{cases}"):
            value = self.sum()
            self.take(",")
            self.expect("&")
            self.take("if")
            branches.append((value, sp.true if self.take("else") else self.condition()))
            self.take(",", ".", ";")
            if self.next.text != r"\end{cases}":
                self.expect("\\\\")
        self._operand_start = outer
        if not _always(sp.Or(*(test for _, test in branches))):
            raise self.fail(r"These cases may leave a gap. End them with a row for \text{otherwise}.", first)
        return sp.Piecewise(*branches[:-1], (branches[-1][0], True))


def _is_at_most(low: sp.Expr, high: sp.Expr, *, strictly: bool = False) -> bool:
    """Whether this is proved for all positive values of the parameters."""
    difference = high - low
    difference = difference.xreplace({x: sp.Dummy(positive=True) for x in difference.free_symbols if not x.is_integer})
    return bool(difference.is_extended_positive if strictly else difference.is_extended_nonnegative)


def _are_alternatives(one: Clause, other: Clause) -> bool:
    """Whether two clauses on one subject are both lists, or are proved to exclude each other."""
    if one.is_list and other.is_list:
        return True
    for lower, upper in ((one, other), (other, one)):
        if _is_at_most(lower.high, upper.low, strictly=True):
            return True
        if lower.high == upper.low and sp.And(one.test, other.test).subs(one.subject, lower.high) == sp.false:
            return True
    return False


def _narrow_each_other(one: Clause, other: Clause) -> bool:
    r"""Whether two clauses on one subject plainly describe one range, as ``n \ge 1, n < c`` do."""
    if any(x.is_list and x.is_bounded for x in (one, other)):
        return False

    def may_lie_below(lower: Clause, upper: Clause) -> bool:
        return bool(upper.low.free_symbols) and not _is_at_most(upper.low, lower.high)

    is_either_bounded = one.is_bounded or other.is_bounded
    return not may_lie_below(one, other) and not (is_either_bounded and may_lie_below(other, one))


def _always(test: sp.Basic) -> bool:
    """Whether this is proved for all whole numbers n and all parameters.

    Comparisons of n with numbers are constant between those numbers, so they are tried around each. What is left
    must then hold by its logic alone.
    """
    relations = test.atoms(sp.core.relational.Relational)
    numeric = {x for x in relations if x.canonical.lhs == symbols.n and x.canonical.rhs.is_Rational}
    if len(relations - numeric) > _MOST_RELATIONS:
        return False
    near = {max(0, sp.floor(x.canonical.rhs) + step) for x in numeric for step in (-1, 0, 1)}
    signs = {x: _in_signs(x) for x in relations - numeric}
    remainders = {test.xreplace(signs | {x: x.subs(symbols.n, k) for x in numeric}) for k in near or {0}}
    return not any(sp.satisfiable(sp.Not(x)) for x in remainders)


def _in_signs(relation: Any) -> sp.Basic:
    """A relation in terms of two truth values: whether a difference is negative, and otherwise whether it is 0."""
    if (relation.lhs - relation.rhs).could_extract_minus_sign():
        relation = relation.reversed
    below, zero = (sp.Symbol(f"{relation.lhs - relation.rhs} {x}") for x in "<=")
    forms = {"<": below, "<=": below | zero, "==": ~below & zero}
    return (forms | {">=": ~forms["<"], ">": ~forms["<="], "!=": ~forms["=="]})[relation.rel_op]
