"""A question about any queue, in print."""

from collections.abc import Collection, Iterable, Iterator

import sympy as sp

from bdq.core.parameters import Values
from bdq.export.equations import Equation
from bdq.export.printing import Names, to_latex
from bdq.results.protocol import Description


class Asked(Description):
    """A queue, and a question about it in ``words``, which have a place for each of the ``states``."""

    def __init__(
        self, queue: Description, words: str, *states: sp.Expr, more: Iterable[Equation] = (), draws_law: bool = True
    ) -> None:
        self.queue, self.words, self.states, self.more = queue, words, states, more
        self.title = queue.title
        self.draws_law = draws_law and queue.draws_law

    def latex(self, names: Names = None, *, notebook: bool = False, more: Iterable[Equation] = ()) -> str:
        return self.queue.latex(names, notebook=notebook, more=[*self.more, *more])

    def examples(self, missing: Collection[sp.Symbol], integer_symbols: Collection[sp.Symbol]) -> Values | None:
        return self.queue.examples(missing, integer_symbols)

    def sizes(self, values: Values) -> list[Values]:
        return self.queue.sizes(values)

    def figures(self, names: Names, label: str, choices: list[Values]) -> Iterator[str]:
        return self.queue.figures(names, label, choices)

    def paragraphs(self, names: Names, label: str) -> Iterator[str]:
        yield from self.queue.paragraphs(names, label)
        yield self.words.format(*(f"${to_latex(x, names)}$" for x in self.states))
