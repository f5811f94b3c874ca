"""A `Chain` in print: its coordinates, its definitions and its table of transitions."""

from collections.abc import Callable, Collection, Iterable, Iterator
from copy import copy
from itertools import cycle

import sympy as sp

from bdq.core.errors import NoClosedForm
from bdq.core.parameters import LOAD, Values
from bdq.core.states import Coordinate, label
from bdq.export.diagram import grid_diagram
from bdq.export.document import figure, fitted
from bdq.export.equations import Equation
from bdq.export.printing import Names, to_latex
from bdq.export.text import latex_text
from bdq.models.chain.diagram import Sketch, state_latex
from bdq.results.protocol import Description
from bdq.rules.language import Source
from bdq.rules.rules import Rule
from bdq.symbolic.chain.balance import Equations
from bdq.symbolic.chain.derivation import ChainDerivation
from bdq.symbolic.chain.states.layout import sizes_in, thresholds_in
from bdq.symbolic.chain.states.moves import SignedMoves


def _span(symbol: sp.Symbol, low: sp.Expr, high: sp.Expr, names: Names) -> str:
    if high is sp.oo:
        return rf"{to_latex(symbol, names)} \ge {to_latex(low, names)}"
    return r" \le ".join(to_latex(x, names) for x in (low, symbol, high))


def _values(coordinate: Coordinate, names: Names) -> str:
    if not coordinate.labels:
        return _span(*coordinate[:3], names)
    labels = ", ".join(to_latex(label(x), names) for x in coordinate.labels)
    return rf"{to_latex(coordinate.symbol, names)} \in \{{{labels}\}}"


class ChainDescription(Description):
    title = "A Markovian queue"

    def __init__(self, source: Source, derive: Callable[[Values], ChainDerivation]) -> None:
        self.source, self.rules, self.derive = source, source.rules, derive
        self.draws_law = source.rules.customers != 0

    def examples(self, missing: Collection[sp.Symbol], integer_symbols: Collection[sp.Symbol]) -> Values:
        """The rates differ, so that no model becomes a simpler one."""
        rules = self.derive({}).rules
        order = [x for x in thresholds_in(rules) if x in integer_symbols]
        shares = sp.Tuple(*(x.rate for x in rules.rules)).atoms(sp.Add)
        chances = [x for x in missing if any(y.coeff(x).is_negative for y in shares)]
        found = {x: 2 + 3 * k for k, x in enumerate(order)}
        found |= {x: sp.Rational(4 - k % 4, 10) for k, x in enumerate(chances)}
        rates = cycle(map(sp.Rational, ("0.6", "2", "1.5", "3")))
        return {x: found[x] if x in found else next(rates) for x in missing}

    def sizes(self, values: Values) -> list[Values]:
        rules = self.derive({}).rules
        needed, helpful = sizes_in(rules), thresholds_in(rules)
        choices = needed, [*needed, *(x for x in helpful if x not in LOAD)]
        return [{x: values[x] for x in own if x in values} for own in choices[: 1 + (set(helpful) > set(needed))]]

    def _depends_on_remainders(self, sizes: Values) -> bool:
        """Then no one diagram serves for all values of a threshold."""
        structure = self.derive(sizes).structure
        with structure.refusing():
            return (
                bool(structure.integer_symbols)
                and SignedMoves(structure.stepped, copy(structure.order), structure.sample).period > 1
            )

    def figures(self, names: Names, label: str, choices: list[Values]) -> Iterator[str]:
        """One threshold is drawn as a symbol. Several would need too many columns."""
        sizes = choices[-1 if len(choices[-1]) > len(choices[0]) + 1 else 0]
        try:
            if self._depends_on_remainders(sizes):
                sizes = choices[-1]
            with (structure := self.derive(sizes).structure).refusing():
                sketch = Sketch(Equations(structure), names)
                picture = grid_diagram(sketch.states(), sketch.arrows(), sketch.headings())
        except NoClosedForm:
            return
        axis, symbols = structure.axis, self.rules.symbols
        given = ", ".join(f"${to_latex(sp.Eq(*pair), names)}$" for pair in sizes.items())
        caption = f"The states and the rates between them{given and ' for ' + given}."
        if others := (*symbols[:axis], *symbols[axis + 1 :]):
            caption += f" Each row has one value of ${state_latex(others, names)}$,"
            caption += f" and each circle shows ${to_latex(symbols[axis], names)}$."
        caption += " Of the jumps that have many sizes, only the shortest are drawn." * sketch.has_ranges
        yield rf"Figure~\ref{{fig:{label}:states}} shows the states." + "\n"
        yield figure(picture, caption, f"fig:{label}:states")

    def _row(self, rule: Rule, names: Names) -> list[str]:
        limits = [*(to_latex(x, names) for x in rule.guard), *([_span(*rule.over, names)] if rule.over else [])]
        name = rf"\text{{{latex_text(rule.name)}}}" if rule.name else ""
        states = (state_latex(x, names) for x in (rule.source, rule.target))
        return [name, *states, to_latex(rule.rate, names), r",\ ".join(limits)]

    def _table(self, names: Names) -> str:
        headings = [rf"\text{{{x}}}" for x in ("name", "from", "to", "rate", "where")]
        rows = [self._row(rule, names) for rule in self.rules.rules]
        used = [k for k in range(len(headings)) if any(row[k] for row in rows)]
        head, *body = (" & ".join(row[k] for k in used) + r" \\" for row in (headings, *rows))
        lines = [rf"\begin{{array}}{{{'l' * len(used)}}}", r"\hline", head, r"\hline", *body, r"\hline", r"\end{array}"]
        return "\n".join(lines)

    def _coordinates(self, names: Names) -> str:
        return r",\quad ".join(_values(x, names) for x in self.rules.coordinates)

    def _definitions(self, names: Names) -> list[str]:
        return [
            f"{to_latex(sp.Symbol(name), names)} = {to_latex(x, names)}" for name, x in self.source.formulas.items()
        ]

    def latex(self, names: Names = None, *, notebook: bool = False, more: Iterable[Equation] = ()) -> str:
        others = [*self._definitions(names), *(f"{x.left} = {to_latex(x.right, names)}" for x in more)]
        body = " \\\\[1ex]\n".join([self._coordinates(names), self._table(names), *others])
        array = f"\\begin{{array}}{{l}}\n{body}\n\\end{{array}}"
        return f"$\\displaystyle{array}$" if notebook else f"\\[\n{array}\n\\]\n"

    def paragraphs(self, names: Names, label: str) -> Iterator[str]:
        rules = self.rules

        def math(value: sp.Basic) -> str:
            return f"${to_latex(value, names)}$"

        yield f"The queue is a continuous-time Markov chain on the states ${state_latex(rules.symbols, names)}$, where"
        yield "\\[\n" + fitted(f"${self._coordinates(names)}$") + "\n\\]"
        yield rf"Table~\ref{{tab:{label}:rules}} lists its transitions. A move out of these ranges does not happen."
        servers = {1: "there is one server", sp.oo: "every customer has a server"}
        if rules.customers != 0:
            yield f"The number of customers is {math(rules.customers)}, the number in service is {math(rules.serving)},"
            yield f"and {servers.get(rules.servers) or f'there are {math(rules.servers)} servers'}."
        table = fitted(f"$\\renewcommand{{\\arraystretch}}{{1.3}}{self._table(names)}$")
        caption = rf"\caption{{The transitions.}}\label{{tab:{label}:rules}}"
        yield "\n".join(["", r"\begin{table}[!htbp]", r"\centering", caption, r"\smallskip", table, r"\end{table}"])
