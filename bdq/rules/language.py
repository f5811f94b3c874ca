"""The text of a `Chain`: version 1 of the ``.chain`` format.

::

    line       = "state" coordinate {"," coordinate} | "start" state | name "=" formula | rule
    coordinate = name "in" (range | "{" label {"," label} "}")
    range      = formula ".." [formula]
    rule       = [name ":"] state "->" state "at" formula ["if" condition] ["for" name "in" range]
"""

import re
import unicodedata
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from itertools import pairwise
from typing import NamedTuple

import sympy as sp

from bdq.core.errors import ModelError
from bdq.core.files import LINE_END
from bdq.core.parsing.latex_names import respelled, with_dollars, words_of
from bdq.core.parsing.tokens import LOOKALIKES, Token, tokenize, underline
from bdq.core.states import Coordinate, Index, StateParser, Variable, Vocabulary, label, parameters_in, variable
from bdq.rules.rules import Rule, Rules

MAX_LINES = 2000
SPECIAL = ("customers", "serving", "servers")
_ENDLESS = ("inf", "oo", "infinity")


class SourceLine(NamedTuple):
    number: int
    text: str
    tokens: list[Token]

    @property
    def words(self) -> list[str]:
        return [word for x in self.tokens for word in words_of(self.text, x)]

    @property
    def formula(self) -> str:
        """The right side of a definition."""
        return self.text[self.tokens[1].end :].strip()


class Source(NamedTuple):
    """``constants`` and ``measures`` are the user's definitions that hold no coordinate, by name."""

    rules: Rules
    constants: dict[str, SourceLine]
    measures: dict[str, SourceLine]
    formulas: dict[str, sp.Expr]


@contextmanager
def on_line(number: int) -> Iterator[None]:
    """Put the number of a line before the message of an error."""
    try:
        yield
    except ModelError as error:
        raise ModelError(f"Line {number}: {error}") from None


class _LineParser(StateParser):
    """A recursive-descent parser of one line. Each method reads one part of the grammar, and returns it."""

    def new_name(self, what: str) -> str:
        token = self.next
        if token.kind != "name" or token.text in self.keywords:
            raise self.fail(f"Expected the name of {what} here.")
        if token.text in self.known or token.text in self.definitions:
            raise self.fail(f"The name '{token.text}' is taken, so it cannot be that of {what} too.")
        self.position += 1
        return token.text

    def span(self) -> tuple[sp.Expr, sp.Expr]:
        """The two ends of a range. An open one ends at infinity."""
        low = self.checked(self.sum)
        if not self.take(".."):
            raise self.fail("Expected '..' here, as in 0..K.")
        is_open = self.take(*_ENDLESS) or self.next.kind == "end" or self.next.text in (",", "if")
        return low, sp.oo if is_open else self.checked(self.sum)

    def coordinate(self) -> Coordinate:
        name = self.new_name("a coordinate")
        self.known[name] = symbol = variable(name)
        self.expect("in")
        first = self.next
        if self.text[first.start : first.end] != "{":
            ends = [self.whole(x, first) if x is not sp.oo else x for x in self.span()]
            return Coordinate(symbol, *ends)
        self.expect("(")
        labels: list[str] = []
        while not labels or self.take(","):
            if self.next.kind == "number":
                raise self.fail("A label is a name. Write whole numbers as a range, such as 0..2.")
            if self.next.text in labels:
                raise self.fail("This label stands twice.")
            labels.append(self.new_name("a label"))
        self.expect(")")
        return Coordinate(symbol, sp.S.Zero, sp.Integer(len(labels) - 1), tuple(labels))

    def pattern(self, coordinate: Coordinate) -> sp.Expr:
        """One entry of a rule's left side."""
        first = self.next
        value = self.checked(self.formula, coordinate)
        if value != coordinate.symbol and value.has(*(x.symbol for x in self.vocabulary.coordinates)):
            raise self.fail(
                f"On the left stands '{coordinate.symbol}' itself, or one value of it. Put anything else after 'if'.",
                first,
            )
        return self.whole(value, first)

    def target(self, coordinate: Coordinate) -> sp.Expr:
        first = self.next
        return self.whole(self.checked(self.formula, coordinate), first)

    def rate(self) -> sp.Expr:
        """An ``if`` without an ``else`` is the rule's condition, and is left unread."""
        branches = []
        value = self.sum()
        end = self.position
        while self.take("if"):
            test = self.condition()
            if not self.take("else"):
                break
            branches.append((value, test))
            value = self.sum()
            end = self.position
        self.position = end
        return sp.Piecewise(*branches, (value, True)) if branches else value

    def rule(self, number: int) -> Rule:
        name = ""
        spots = {}
        if self.tokens[1].text == ":":
            if self.next.kind != "name":
                raise self.fail("Expected the name of the rule here.")
            name = self.next.text
            self.position = 2
        source = self.state(self.vocabulary.coordinates, self.pattern)
        self.expect("->")
        first = self.next
        target = self.state(self.vocabulary.coordinates, self.target)
        spots["target"] = first.start, self.tokens[self.position - 1].end
        if not self.take("at"):
            raise self.fail("Expected 'at' and a rate here.")
        first = self.next
        rate = self.checked(self.rate)
        spots["rate"] = first.start, self.tokens[self.position - 1].end
        guard = []
        index = None
        while word := self.take("if") or (index is None and self.take("for")):
            if word.text == "if":
                guard.append(self.checked(self.condition))
            else:
                index = self.index()
        self.finish()
        return Rule(name, source, target, rate, tuple(guard), index, number, self.text, spots)

    def index(self) -> Index:
        """The name and the range after ``for``."""
        first = self.next
        self.known = StateParser("", self.vocabulary).known  # The index's name is free until it is declared.
        symbol = variable(self.new_name("an index"))
        self.expect("in")
        low, high = self.span()
        self.known[symbol.name] = symbol
        if symbol.name in {x.name for end in (low, high) for x in end.free_symbols}:
            raise self.fail(f"The range of {symbol} cannot depend on {symbol}.", first)
        return Index(symbol, low, high)


def _bare(line: str) -> str:
    """A line without its comment, and without what a word processor, a list or another language's habits add."""
    line = "".join(x for x in line if unicodedata.category(x) != "Cf").strip()
    line = re.sub(r'^"([^"]*)"$', r"\1", line).partition("#")[0]
    line = re.sub(r"^(?:%|//|```).*|^(?:-(?!\s+\d)|[*•◦▪\uf0b7]|\d+[.)])\s+(?=[\w(])|[;\s]+$", "", line)
    line = re.sub(r"(\$)?\\(?:to|(?:long)?rightarrow)\b(?(1)\$)", "->", line)
    line = re.sub(r"\.(?: \.){1,2}", "..", line)
    if re.search(r"[-=]>|→", line.translate(LOOKALIKES)):
        line = re.sub(r"\s*@\s*", " at ", line)
        keywords = ["at", "if", "for", "in"]
    else:
        line = re.sub(r"(?i)^(state|start)s?(?:\s*:(?!=)\s*|\s+(?![\s:=≔])|(?=\())", lambda x: f"{x[1].lower()} ", line)
        keywords = ["in"] if line.startswith("state ") else []
    for word in keywords:
        if not re.search(rf"\b{word}\b", line):  # Otherwise the word in capitals is a name.
            line = re.sub(rf"(?i)(?<=\s){word}(?=\s+[\w({{])", word, line)
    return line


def _lines(text: str) -> Iterator[SourceLine]:
    """The lines that are not blank, with their tokens."""
    texts = LINE_END.split(text)
    if len(texts) > MAX_LINES:
        raise ModelError(f"A chain may have {MAX_LINES} lines; this one has {len(texts)}.")
    for number, line in enumerate(texts, 1):
        if line := _bare(line):
            with on_line(number):
                line = with_dollars(line)
                tokens = tokenize(line)
                if tokens[0].kind == "latex":
                    message = "LaTeX may stand in a rate, a condition or the right side of a definition."
                    raise underline(line, 0, len(line), f"{message} Put it between dollar signs, and the rest as text.")
                respelled(line, ())  # A fault in the LaTeX shows here, with its line.
                yield SourceLine(number, line, tokens)


def _with_one_spelling(lines: list[SourceLine]) -> Iterator[SourceLine]:
    """A LaTeX symbol with a subscript is the name that the plain text has for it."""
    names = {x.text for line in lines for x in line.tokens if x.kind == "name"}
    for line in lines:
        text = respelled(line.text, names) if "$" in line.text else line.text
        yield line if text == line.text else SourceLine(line.number, text, tokenize(text))


def _kind(line: SourceLine) -> str:
    """Which of the four kinds of line this is."""
    words = line.words
    if "->" in words:
        return "rule"
    if line.tokens[0].kind == "name" and words[1] == "==":
        return "definition"
    if words[0] in ("state", "start"):
        return words[0]
    message = "Expected a rule (a -> b at rate), a definition (name = formula), 'state' or 'start'."
    with on_line(line.number):
        raise underline(line.text, 0, len(line.text), message)


def _coordinates(lines: list[SourceLine], definitions: dict[str, str]) -> tuple[Coordinate, ...]:
    """The coordinates that the ``state`` lines declare."""
    if not lines:
        raise ModelError(
            "A chain needs a line that declares its state, such as: state n in 0.., server in {idle, busy}"
        )
    names = {before for line in lines for before, word in pairwise(line.words) if word == "in"}
    coordinates: list[Coordinate] = []
    for line in lines:
        with on_line(line.number):
            parser = _LineParser(line.text, Vocabulary((), definitions), [x.symbol.name for x in coordinates])
            while parser.take("," if parser.position else "state"):
                first = parser.next
                coordinate = parser.coordinate()
                if fault := _fault_in(coordinate, coordinates, names):
                    raise parser.fail(fault, first)
                coordinates.append(coordinate)
            parser.finish()
    return tuple(coordinates)


def _fault_in(coordinate: Coordinate, earlier: list[Coordinate], names: set[str]) -> str | None:
    """What is wrong with a coordinate, given the earlier ones and the names of all."""
    in_range = {x.name for end in (coordinate.low, coordinate.high) for x in end.free_symbols}
    if used := names & in_range:
        return f"A range cannot depend on {used.pop()}. Put that in the rules' conditions."
    if clash := names & set(coordinate.labels):
        return f"'{clash.pop()}' cannot be both a label and a coordinate."
    unlimited = [x.symbol for x in earlier if x.high is sp.oo]
    if unlimited and coordinate.high is sp.oo:
        return f"At most one coordinate can be unlimited, and {unlimited[0]} is already."
    return None


def _definitions(lines: list[SourceLine], taken: Collection[str]) -> dict[str, SourceLine]:
    """The line of each definition, by its name."""
    defined: dict[str, SourceLine] = {}
    for line in lines:
        name = line.words[0]
        end = line.tokens[0].end
        with on_line(line.number):
            if name in defined:
                raise underline(line.text, 0, end, f"'{name}' is defined on line {defined[name].number} already.")
            if name in (*taken, *StateParser.keywords):
                raise underline(line.text, 0, end, f"The name '{name}' is taken. Choose another.")
        defined[name] = line
    return defined


def _measures_among(
    lines: dict[str, SourceLine], rules: list[SourceLine], calls: Collection[str], plain: Collection[str]
) -> set[str]:
    """The definitions that name a measure. What the rules and the special definitions use is a formula of the state.

    Both sets are closed under the definitions. No chain of definitions is longer than their number.
    """
    of_state = set(SPECIAL)
    for line in rules:
        is_named = line.words[1] == ":"
        of_state.update(line.words[2:] if is_named else line.words)
    for _ in lines:
        of_state |= {word for name in of_state & lines.keys() for word in lines[name].words}

    measures: set[str] = set()

    def is_measure(word: str, following: str) -> bool:
        return word in measures or (word in calls and following == "(") or (word in plain and word not in of_state)

    for _ in lines:
        for name in lines.keys() - of_state - measures:
            if any(is_measure(*pair) for pair in pairwise(lines[name].words[2:])):
                measures.add(name)
    return measures


def _check_capitals(defined: dict[str, SourceLine], lines: list[SourceLine]) -> None:
    """A word processor turns ``serving`` into ``Serving``, and the default would then hold in silence."""
    for name, line in defined.items():
        is_used = any(name in x.words for x in lines if x is not line)
        if name.lower() in SPECIAL and name.lower() not in defined and not is_used:
            with on_line(line.number):
                message = f"Write '{name.lower()}' in small letters, or choose another name."
                raise underline(line.text, 0, len(name), message)


def _definition(line: SourceLine, vocabulary: Vocabulary, indices: Collection[str]) -> sp.Expr:
    """The right side of a definition, which may use the indices of the rules."""
    with on_line(line.number):
        parser = _LineParser(line.text, vocabulary, indices)
        parser.position = 2  # After the name and the equals sign.
        parser.within = (line.words[0],)
        value = sp.oo if line.words[0] == "servers" and parser.take(*_ENDLESS) else parser.checked(parser.quantity)
        parser.finish()
    return value


def _start(lines: list[SourceLine], vocabulary: Vocabulary) -> tuple[sp.Expr, ...]:
    """The state on the ``start`` line, or else the first value of each coordinate."""
    start = tuple(label(x.labels[0]) if x.labels else x.low for x in vocabulary.coordinates)
    for line in lines:
        with on_line(line.number):
            parser = _LineParser(line.text, vocabulary)
            if line is not lines[0]:
                raise parser.fail(f"The start is given on line {lines[0].number} already.")
            parser.expect("start")
            start = parser.state(vocabulary.coordinates, parser.fixed)
            parser.finish()
    return start


def _index_of(line: SourceLine) -> list[str]:
    """The name after a rule's ``for``, in a list that may be empty."""
    return [name for word, name in pairwise(line.words) if word == "for"][:1]


def read(text: str, calls: Collection[str], plain: Collection[str]) -> Source:
    """The chain that a text describes. ``calls`` and ``plain`` name the measures with and without arguments."""
    lines: dict[str, list[SourceLine]] = {kind: [] for kind in ("state", "start", "definition", "rule")}
    for line in _with_one_spelling(list(_lines(text))):
        lines[_kind(line)].append(line)
    texts = {line.words[0]: line.formula for line in lines["definition"]}
    coordinates = _coordinates(lines["state"], texts)
    if not lines["rule"]:
        raise ModelError("A chain needs at least one rule, such as: n -> n+1 at lam")

    counts = [x.symbol.name for x in coordinates if not x.labels]
    taken = {name for x in coordinates for name in (x.symbol.name, *x.labels)}
    defined = _definitions(lines["definition"], {*plain, *counts, *taken.difference(SPECIAL)})
    measure_names = _measures_among(defined, lines["rule"] + lines["state"] + lines["start"], calls, plain)
    measures = {name: line for name, line in defined.items() if name in measure_names}
    of_state = {name: line for name, line in defined.items() if name not in measure_names}
    _check_capitals(of_state, [line for group in lines.values() for line in group])

    defaults = {"customers": counts[0] if counts else "0", "servers": "1"}
    defaults["serving"] = "customers" if texts.get("servers") in (*_ENDLESS, "∞") else "min(customers, servers)"
    vocabulary = Vocabulary(coordinates, defaults | {name: texts[name] for name in of_state})
    indices = {name for line in lines["rule"] for name in _index_of(line)}
    formulas = {
        name: _definition(line, vocabulary, () if name in SPECIAL else indices) for name, line in of_state.items()
    }

    def special(name: str) -> sp.Expr:
        """Its definition, or else the coordinate of that name, or else its default."""
        if name in formulas:
            return formulas[name]
        return vocabulary.formula(name if name in counts else defaults[name], name)

    table = []
    for line in lines["rule"]:
        with on_line(line.number):
            table.append(_LineParser(line.text, vocabulary, _index_of(line)).rule(line.number))
    customers, serving, servers = map(special, SPECIAL)
    start = _start(lines["start"], vocabulary)
    rules = Rules(vocabulary, coordinates, tuple(table), start, customers, serving, servers)
    constants = {name: defined[name] for name, value in formulas.items() if not value.has(Variable, sp.oo)}
    return Source(rules, constants, measures, formulas)


def parameters_of(source: Source) -> frozenset[sp.Symbol]:
    return source.rules.parameters | parameters_in(*source.formulas.values())
