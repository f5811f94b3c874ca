"""States with named coordinates, and formulas of them as users write them."""

from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import sympy as sp

from bdq.core.errors import ModelError, nearest, quoted
from bdq.core.expressions import substitute, symbol
from bdq.core.parameters import Values, formula, is_list
from bdq.core.parsing.parser import Parser, indicator
from bdq.core.parsing.tokens import Token, canonical, underline
from bdq.symbols import n

Tests = tuple[sp.Basic, ...]  # All must hold. A later one need make sense only where the earlier ones hold.


class Variable(sp.Symbol):
    """A coordinate, or the index of a rule."""

    __slots__ = ()


class Index(NamedTuple):
    """The index of a rule or of a sum, with its first and its last value."""

    symbol: Variable
    low: sp.Expr
    high: sp.Expr


class Label(sp.Symbol):
    """A named value of a coordinate."""

    __slots__ = ()


class Parameter(sp.Symbol):
    """A parameter that is only known to be real, so that a test such as s > 0 waits for its value."""

    __slots__ = ()


def variable(name: str) -> Variable:
    return Variable(name, integer=True)


def label(name: str) -> Label:
    return Label(name, real=True)


def is_test(value: Any) -> bool:
    """Whether this is a sympy condition. A symbol is none, although sympy counts it as one."""
    return isinstance(value, sp.logic.boolalg.Boolean) and not isinstance(value, sp.Expr)


def parameters_in(*formulas: sp.Basic) -> frozenset[sp.Symbol]:
    found = (x for formula in formulas for x in formula.free_symbols if not isinstance(x, Variable | Label))
    return frozenset(symbol(x.name) if isinstance(x, Parameter) else x for x in found)


def put(expression: sp.Basic, values: Values) -> sp.Basic:
    """With values for the parameters. One that has none becomes the usual positive symbol."""
    names = {x: symbol(x.name) for x in expression.atoms(Parameter)}
    return substitute(expression, values | {x: values.get(key, key) for x, key in names.items()})


class Coordinate(NamedTuple):
    """With ``labels``, its values are their places in that list."""

    symbol: Variable
    low: sp.Expr
    high: sp.Expr
    labels: tuple[str, ...] = ()


class Misplaced(Exception):
    """A name stands where it cannot. The arguments are the name, or None, and the message."""


@dataclass(frozen=True)
class Vocabulary:
    """The coordinates of a model, and the text of its definitions of formulas of the state."""

    coordinates: tuple[Coordinate, ...]
    definitions: Mapping[str, str] = field(default_factory=dict)

    @property
    def level(self) -> Coordinate:
        """The unlimited coordinate, or else the first that counts something."""
        return min(self.coordinates, key=lambda x: (x.high is not sp.oo, bool(x.labels)))

    def _labels_of(self, value: sp.Basic) -> tuple[str, ...]:
        """The labels that a value can be, or none if it is a number."""
        if isinstance(value, sp.Piecewise):
            return tuple(name for branch, _ in value.args for name in self._labels_of(branch))
        own = (x.labels for x in self.coordinates if x.symbol == value)
        return (value.name,) if isinstance(value, Label) else next(own, ())

    def place(self, value: sp.Expr, coordinate: Coordinate) -> sp.Expr:
        """A value of a coordinate, with numbers for labels."""
        if not coordinate.labels:
            return self.coded(value)
        if isinstance(value, sp.Piecewise):
            return sp.Piecewise(*((self.place(x, coordinate), self.coded(test)) for x, test in value.args))
        labels = self._labels_of(value)
        if not labels or not set(labels) <= set(coordinate.labels):
            name = str(value)
            raise Misplaced(
                name,
                f"'{name}' is no label of {coordinate.symbol}.{nearest(name, coordinate.labels)} "
                f"Its labels are {', '.join(coordinate.labels)}.",
            )
        places = [sp.Integer(coordinate.labels.index(x)) for x in labels]
        if len(places) == 1 or labels == coordinate.labels:
            return places[0] if len(places) == 1 else value
        return sp.Piecewise(*((x, sp.Eq(value, k)) for k, x in enumerate(places[:-1])), (places[-1], True))

    def coded(self, expression: sp.Basic) -> sp.Basic:
        """A formula with numbers for its labels."""
        if isinstance(expression, sp.Eq | sp.Ne):
            sides = [x for x in self.coordinates if x.labels and x.symbol in expression.args]
            if any(map(self._labels_of, expression.args)):
                own = tuple(dict.fromkeys(x for side in expression.args for x in self._labels_of(side)))
                for name in (x.name for x in expression.args if isinstance(x, Variable) and not self._labels_of(x)):
                    raise Misplaced(name, f"'{name}' is a number, so it cannot be compared with a label.")
                common = sides[0] if len(sides) == 1 else Coordinate(variable("it"), sp.S.Zero, sp.oo, own)
                return expression.func(*(self.place(x, common) for x in expression.args))
        if not expression.args and self._labels_of(expression):
            what = "is a label" if isinstance(expression, Label) else "has labels for values"
            raise Misplaced(expression.name, f"'{expression}' {what}, so it can only be compared by == or !=.")
        args = [self.coded(x) for x in expression.args]
        return expression if all(x is y for x, y in zip(args, expression.args, strict=True)) else expression.func(*args)

    def formula(self, value: Any, what: str, *, condition: bool = False) -> sp.Basic:
        """A formula of the state, or a condition on it, from text or from sympy."""
        if not isinstance(value, str):
            if condition and not is_test(value):
                raise ModelError(f"Give {what} as a condition in quotes, such as 'n > 3', not as {quoted(value)}.")
            found = formula(indicator(value) if is_test(value) else value, what)
            found = found.xreplace({x: self.formula(x.name, what) for x in found.free_symbols})
            return sp.Eq(found, 1) if condition and not found.is_Piecewise else found.args[0][1] if condition else found
        try:
            parser = StateParser(value, self)
            found = parser.checked(parser.condition if condition else parser.quantity)
            parser.finish()
        except ModelError as error:
            raise ModelError(f"Cannot read {what}. {error}") from None
        return found

    def state(
        self, value: Any, what: str, coordinates: Sequence[Coordinate] | None = None, *, is_asked: bool = False
    ) -> tuple[sp.Expr, ...]:
        """A value for each coordinate, from a sequence or from text such as ``"(0, idle)"``.

        In a state that ``is_asked`` about, the level's own name stands for any level, as a symbol of a formula.
        """
        coordinates = self.coordinates if coordinates is None else coordinates
        entries = value if is_list(value) else [value]
        if is_asked:  # The symbol n is the level, also where another coordinate has that name.
            entries = [
                x.xreplace({n: symbol(self.level.symbol.name)}) if isinstance(x, sp.Expr) else x for x in entries
            ]
        texts = [x if isinstance(x, str) else str(formula(x, what)) for x in entries]
        if coordinates and not texts:
            raise ModelError(f"Give {what} too: a value for each of {', '.join(x.symbol.name for x in coordinates)}.")
        try:
            parser = StateParser(texts[0] if len(texts) == 1 else f"({', '.join(texts)})", self)
            found = parser.state(coordinates, partial(parser.fixed, is_asked=is_asked)) if texts else ()
            parser.finish() if found else None
        except ModelError as error:
            raise ModelError(f"Cannot read {what}. {error}") from None
        return found

    def show(self, state: Iterable[Any]) -> str:
        """``"n = 3, server = busy"``, from numbers."""
        pairs = zip(self.coordinates, state, strict=False)  # A solver may add coordinates of its own.
        return ", ".join(f"{x.symbol} = {x.labels[k] if 0 <= k < len(x.labels) else k}" for x, k in pairs)


NUMBER = Vocabulary((Coordinate(variable("n"), sp.S.Zero, sp.oo),))
"""For a model whose state is the number in the system."""


class StateParser(Parser):
    keywords = (*Parser.keywords, "at", "for", "in")

    def __init__(self, text: str, vocabulary: Vocabulary, indices: Collection[str] = ()) -> None:
        super().__init__(text, definitions=vocabulary.definitions)
        self.vocabulary = vocabulary
        self.known = {x: variable(x) for x in (*indices, *(x.symbol.name for x in vocabulary.coordinates))}
        self.known |= {name: label(name) for x in vocabulary.coordinates for name in x.labels}

    def parameter(self, name: str) -> sp.Symbol:
        return Parameter(name, real=True)

    def name(self, token: Token) -> sp.Expr:
        return self.known[token.text] if token.text in self.known else super().name(token)

    def checked(self, read: Callable[[], Any], coordinate: Coordinate | None = None) -> Any:
        """What is read next, if it has a real value and its labels stand where they can."""
        first, begin = self.next, self.position
        value = read()
        if value.has(sp.zoo, sp.nan, sp.I):
            raise self.fail("This divides by zero or has no real value.", first)
        try:
            self.vocabulary.coded(value) if coordinate is None else self.vocabulary.place(value, coordinate)
        except Misplaced as error:
            name, message = error.args
            spots = [x for x in self.tokens[begin : self.position] if x.text == canonical(name)]
            if spots:
                raise underline(self.text, spots[-1].start, spots[-1].end, message) from None
            raise self.fail(message, first) from None
        return value

    def fixed(self, coordinate: Coordinate, *, is_asked: bool = False) -> sp.Expr:
        """A value of a coordinate that is the same in every state."""
        first = self.next
        if first.kind == "text" and self.take(first.text):
            return self.vocabulary.state(first.text[1:-1], "a label", [coordinate])[0]
        value = self.checked(self.formula, coordinate)
        if is_asked and coordinate == self.vocabulary.level:
            value = value.xreplace({coordinate.symbol: n, self.parameter("n"): n})
        if value.has(Variable):
            raise self.fail(f"This value of {coordinate.symbol} cannot depend on the state.", first)
        return self.whole(value, first)

    def whole(self, value: sp.Expr, first: Token) -> sp.Expr:
        if value.is_integer is False:
            raise self.fail("This is not a whole number.", first)
        return value

    def state(self, coordinates: Sequence[Coordinate], entry: Callable[[Coordinate], sp.Expr]) -> tuple[sp.Expr, ...]:
        first, count = self.next, 1
        if first.text == "(":
            end = self.scan(self.position + 1)[1]
            while self.tokens[end].text == ",":
                end, count = self.scan(end + 1)[1], count + 1
        if count != len(coordinates):
            names = ", ".join(x.symbol.name for x in coordinates)
            wanted = f"{len(coordinates)} coordinate{'s' * (len(coordinates) != 1)}"
            last = self.tokens[end] if first.text == "(" else first
            raise underline(self.text, first.start, last.end, f"Expected {wanted} here, ({names}), and found {count}.")
        if count == 1:
            return (entry(coordinates[0]),)
        entries = []
        for k, coordinate in enumerate(coordinates):
            self.expect("," if k else "(")
            entries.append(entry(coordinate))
        self.expect(")")
        return tuple(entries)
