"""A formula of measures and parameters, such as ``"mu*Ws"`` or ``"2*Ls + 50*loss"``."""

from collections.abc import Collection
from contextlib import suppress
from typing import Any, NamedTuple

import sympy as sp

from bdq.core.errors import ModelError, UnknownMeasureError, nearest, quoted
from bdq.core.expressions import substitute
from bdq.core.measures import OTHER_NAMES, Measure, home_of, notation
from bdq.core.parameters import Values, accepted, check_whole, formula, is_unlimited, parameter_hint, show
from bdq.core.parsing.latex_names import respelled
from bdq.core.parsing.parser import Access, Parser
from bdq.core.states import StateParser, parameters_in
from bdq.export.printing import Names, to_latex
from bdq.results.protocol import Solvable
from bdq.symbols import lam, mu, rho

MAX_MOMENT = 100
MAX_DIFFS = 4  # One inside another. Each takes five times the solves, with twice the digits.


def _measure_hint(model: Solvable, name: str, known: Collection[str]) -> str:
    """A measure that another model has is no misspelling."""
    listing = f" The measures are {', '.join(model._measures)}."
    if name in model._questions:
        return f" Ask the model instead, as in model.{name}().solve(...), or name '{name}.mean' in a table."
    if home := home_of(name):
        return f" That measure belongs to {home}.{listing}"
    return nearest(name, known) or listing


def find_measure(model: Solvable, name: str) -> Measure:
    name = OTHER_NAMES[name] if OTHER_NAMES.get(name) in model._measures else name
    if name not in model._measures:
        hint = _measure_hint(model, name, [*model._measures, *model._definitions])
        raise UnknownMeasureError(f"There is no measure '{name}'.{hint}")
    model._caution(name)
    return model._measures[name]


def check_arguments(measure: Measure, args: tuple[Any, ...]) -> tuple[sp.Expr, ...]:
    """The arguments as exact expressions. Numbers outside the measure's domain are refused."""
    if len(args) != (measure.argument is not None):
        usage = f"{measure.name}({measure.argument})" if measure.argument else measure.name
        raise ModelError(f"Write this measure as {usage}.")
    if not args:
        return ()
    if measure.argument == "n" and type(args[0]) in (int, sp.Integer) and int(args[0]) >= 0:
        return (sp.Integer(args[0]),)  # Whole distributions are read through here.
    if measure.argument == "t" and is_unlimited(args[0].name if isinstance(args[0], sp.Symbol) else args[0]):
        return (sp.oo,)
    what = f"{measure.argument} in {measure.name}({measure.argument})"
    value = formula(args[0], what)
    if measure.argument in ("n", "k"):
        check_whole(value, what)
    if value.is_number:
        limit = {"k": MAX_MOMENT, "q": 1}.get(measure.argument or "", sp.oo)
        if (limit is not sp.oo and value > limit) or (value < 0 and measure.argument != "z"):
            span = "0 or more" if limit is sp.oo else f"from 0 to {limit}"
            raise ModelError(f"The value of {what} is {show(value)}; it must be {span}.")
    return (value,)


def read_arguments(model: Solvable, measure: Measure, args: tuple[Any, ...]) -> tuple[sp.Expr, ...]:
    return model._state_arguments(measure.name, args) if measure.of_state else check_arguments(measure, args)


def vanished_in(model: Solvable, name: str, args: tuple[Any, ...]) -> frozenset[sp.Symbol]:
    """The parameters that a call's arguments in text name and then lose, as that of E(0*x) does."""
    is_of_state = name in model._verbatim or (name in model._measures and model._measures[name].of_state)
    names: set[sp.Symbol] = set()
    for text in (x for x in args if isinstance(x, str)):
        with suppress(ModelError):  # It is no single formula, and the model will read or refuse it.
            parser = StateParser(text, model._vocabulary) if is_of_state else Parser(text)
            names |= parser.vanished(parser.quantity())
    return frozenset(names)


class Part(NamedTuple):
    """One measure in a query: of the model itself, or of a question about it."""

    model: Solvable
    measure: Measure
    args: tuple[sp.Expr, ...]

    @property
    def symbols(self) -> frozenset[sp.Symbol]:
        """The parameters in the arguments."""
        return parameters_in(*self.args)

    def arguments(self, values: Values) -> tuple[sp.Expr, ...]:
        if self.measure.of_state:
            return self.model._state_values(self.measure.name, self.args, values)
        return check_arguments(self.measure, tuple(x if x.is_Number else substitute(x, values) for x in self.args))

    def numbers(self, values: Values) -> tuple[sp.Expr, ...]:
        """The arguments with the values put in. One that is no number then is refused."""
        if self.measure.argument == "n" and self.args[0].is_Integer and self.args[0].p >= 0:
            return self.args
        if self.measure.of_state and (unknown := sorted(x.name for x in self.symbols - values.keys())):
            vocabulary = self.model._vocabulary
            known = [*(x.symbol.name for x in vocabulary.coordinates), *vocabulary.definitions, *map(str, values)]
            raise ModelError(
                f"In {self.measure.name}(...), '{unknown[0]}' is neither a coordinate nor a parameter with a value."
                f"{nearest(unknown[0], known)} The known names are {', '.join(known)}."
            )
        args = self.arguments(values)
        if args and args[0].free_symbols and not self.measure.of_state:
            raise ModelError(f"{self.measure.name}({args[0]}) needs a number here. For a formula, use derive().")
        return args

    def latex(self, names: Names = None) -> str:
        arguments = [show(x) if x.is_Rational else to_latex(x, names) for x in self.args]
        return notation(self.model._measures, names)[self.measure.name].replace("#", ", ".join(arguments))


class Slope(NamedTuple):
    """``diff(query, by)``"""

    query: "Query"
    by: sp.Symbol

    def latex(self, names: Names = None) -> tuple[str, str]:
        """What stands above the bar, and what below."""
        query, keys = self.query, [self.by]
        while query.expression in query.slopes:
            query, key = query.slopes[query.expression]
            keys.append(key)

        def power(count: int) -> str:
            return f"^{{{count}}}" if count > 1 else ""

        is_bare = query.expression.is_Symbol or query.text.strip() in query.model._definitions
        top = query.latex(names) if is_bare else rf"\left({query.latex(names)}\right)"
        below = (rf"\partial {to_latex(x, names)}{power(keys.count(x))}" for x in dict.fromkeys(keys))
        return rf"\partial{power(len(keys))} {top}", r"\,".join(below)


class Query:
    """``expression`` is in parameters and in the keys of ``parts`` and ``slopes``.

    The measures inside a slope are among the ``parts`` too, under keys that the expression does not hold.

    ``symbols`` are the parameters that the text names, also those that drop out of the expression, as x does in 0*x.

    ``L`` and ``W`` are measures, unless they are parameters: of the model, in an argument, or among those ``given``.
    """

    def __init__(self, text: str, model: Solvable, given: Collection[sp.Symbol] = (), depth: int = 0) -> None:
        if not isinstance(text, str):
            raise ModelError(f"Name a measure by a string, such as 'Ls' or 'mu*Ws', not by {quoted(text)}.")
        own = model._measures.values()
        taken = {x.name for x in (*model._symbols, *given)}  # A parameter wins over a measure of the state.
        verbatim = [x.name for x in own if x.of_state and x.name not in taken]
        verbatim += [] if "diff" in taken or "diff" in model._definitions else ["diff"]
        called = [*verbatim, *(x.name for x in own if x.argument and not x.of_state)]
        plain = [x.name for x in own if not x.argument]
        parser = Parser(
            respelled(text, taken) if "\\" in text or "$" in text else text,
            [*plain, *model._questions],
            [*called, *plain, *model._questions],
            [*verbatim, *model._verbatim],
            model._definitions,
        )
        try:
            expression = parser.read()
        except ModelError as error:
            raise ModelError(f"Cannot read the measure. {error}") from None
        self.text, self.model = text, model
        # These names sort after the parameters', so that mu*Ws prints in this order.
        keys = {old: sp.Symbol(f"~{index:03}", real=True) for index, old in enumerate(parser.references)}
        self.expression = expression.xreplace(keys)
        self.parts: dict[sp.Symbol, Part] = {}
        self.slopes: dict[sp.Symbol, Slope] = {}
        for old, steps in parser.references.items():
            if steps[0][0] == "diff":
                slope = self.slopes[keys[old]] = self._slope(steps, given, depth)
                self.parts |= {sp.Symbol(f"{keys[old]}{key}"): x for key, x in slope.query.parts.items()}
            else:
                self.parts[keys[old]] = self._part(steps)
        inside = {x for part in self.parts.values() for x in part.symbols}
        if inside & keys.keys():
            raise ModelError(f"In '{text}', a measure cannot be the argument of another.")
        inside |= {x for part in self.parts.values() for x in part.model._symbols - model._symbols}
        for key in sorted(self.expression.free_symbols - model._symbols - inside - set(given), key=str):
            if OTHER_NAMES.get(key.name) in model._measures:
                own_key = sp.Symbol(f"~{key.name}", real=True)
                self.expression = self.expression.xreplace({key: own_key})
                self.parts[own_key] = self._part(((key.name, ()),))
        inside |= {x for slope in self.slopes.values() for x in (slope.by, *slope.query.symbols)}
        vanished = set(parser.vanished(expression))
        for steps in parser.references.values():
            vanished.update(*(vanished_in(model, name, args) for name, args in steps if name != "diff"))
        inside |= {x for x in vanished if OTHER_NAMES.get(x.name) not in model._measures}
        self.symbols: frozenset[sp.Symbol] = frozenset(
            self.expression.free_symbols - self.parts.keys() - self.slopes.keys() | inside
        )

    def _slope(self, steps: tuple[Access, ...], given: Collection[sp.Symbol], depth: int) -> Slope:
        texts = steps[0][1]
        if len(steps) > 1 or len(texts) != 2:
            raise ModelError(
                f"In '{self.text}', write a derivative as diff(formula, parameter), such as diff(Ls, lam)."
                " For a second derivative, put one inside another."
            )
        if depth >= MAX_DIFFS:
            raise ModelError(
                f"At most {MAX_DIFFS} derivatives may stand one inside another; '{self.text}' is one more."
            )
        query, by = Query(texts[0], self.model, given, depth + 1), formula(texts[1], "the parameter of diff")
        # A name that the measures do not hold may have been built into the model as a number, which cannot move.
        inner = (part.symbols | part.model._symbols for part in query.parts.values())
        known = set(self.model._symbols).union(*inner, () if query.parts else query.symbols)
        known |= {lam, mu} if rho in known else {rho} if lam in known else set()
        if by not in known:
            raise ModelError(
                f"There is no derivative by '{texts[1]}', which is no parameter of the model."
                f"{parameter_hint(texts[1], known)}"
            )
        return Slope(query, by)

    def _part(self, steps: tuple[Access, ...]) -> Part:
        model = self.model
        for name, args in steps[:-1]:
            model = model._question(name, args)
        name, args = steps[-1]
        measure = find_measure(model, name)
        return Part(model, measure, read_arguments(model, measure, args))

    def require(self, given: Any) -> None:
        """Refuse a name that is neither a measure nor one of the ``given`` parameters."""
        for key in sorted(self.symbols - set(given), key=str):
            for part in (x for x in self.parts.values() if x.measure.of_state and key in x.symbols):
                part.numbers(dict.fromkeys(given, sp.S.One))
            if key.name in self.model._measures and not self.model._measures[key.name].of_state:
                check_arguments(self.model._measures[key.name], ())
            known = [*self.model._measures, *self.model._definitions, *map(str, accepted(self.model._symbols))]
            if key.name in known or any(key in part.model._symbols for part in self.parts.values()):
                raise ModelError(f"'{self.text}' needs a value for the parameter '{key}'.")
            raise ModelError(f"There is no measure or parameter '{key}'.{_measure_hint(self.model, key.name, known)}")

    def latex(self, names: Names = None) -> str:
        if (name := self.text.strip()) in self.model._definitions:
            return to_latex(sp.Symbol(name), names)
        if self.expression in self.slopes:
            return "/".join(self.slopes[self.expression].latex(names))
        symbols = {key.name: part.latex(names) for key, part in self.parts.items()}
        raised = {x.base for x in self.expression.atoms(sp.Pow) if x.exp != -1}
        for key, slope in self.slopes.items():
            fraction = r"\frac{{{}}}{{{}}}".format(*slope.latex(names))
            symbols[key.name] = rf"\left({fraction}\right)" if key in raised else fraction
        top, bottom = sp.fraction(self.expression)
        if not self.slopes and bottom != 1 and not any(x.has(sp.Add) for x in (top, bottom)) and not bottom.is_Mul:
            return "/".join(to_latex(x, {**(names or {}), **symbols}) for x in (top, bottom))
        return to_latex(self.expression, {**(names or {}), **symbols})
