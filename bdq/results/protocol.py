"""All that results and studies ask of a model. docs/architecture.md says what a new one must supply."""

import inspect
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from typing import Any, ClassVar, NamedTuple, Self

import sympy as sp
from numpy.random import Generator

from bdq.arithmetic.numbers.precision import FLOAT_BITS
from bdq.core.definitions import Solver
from bdq.core.errors import ModelError, NoClosedForm, nearest
from bdq.core.expressions import fresh_name, symbol
from bdq.core.frozen import Frozen
from bdq.core.measures import Measure
from bdq.core.parameters import Values, complete_load, is_unlimited, read_values, require
from bdq.core.parsing.tokens import canonical
from bdq.core.shared import Shared
from bdq.core.states import NUMBER, Vocabulary, put
from bdq.export.equations import Equation, display
from bdq.export.printing import Names
from bdq.simulation.sample import Run
from bdq.symbolic.derivation import Derivation
from bdq.symbols import n

RESERVED = ("digits", "executor", "rng", "customers", "warmup")


class Description:
    """A model in print. Its `equations` are enough."""

    title = "A queue"
    longest_formulas: float = float("inf")  # Characters of LaTeX. Longer ones would tell a report's reader nothing.
    draws_law = True  # Whether a report shows the distribution.
    is_unitless = False  # Whether a report's table may give times and rates in units of mu and lam.

    def equations(self) -> list[Equation]:
        """The definition of the model."""
        raise NotImplementedError

    def latex(self, names: Names = None, *, notebook: bool = False, more: Iterable[Equation] = ()) -> str:
        return display([*self.equations(), *more], names, notebook=notebook)

    def paragraphs(self, names: Names, label: str) -> Iterator[str]:
        """The opening of a report, in LaTeX."""
        yield self.latex(names)

    def method(self, values: Values, names: Names) -> Iterator[str]:
        """Paragraphs on how the numbers are found at these values, for a model whose formulas do not show that."""
        return iter(())

    def sizes(self, values: Values) -> list[Values]:
        """Which of these values a derivation needs put in: the fewest first, and then more that may help."""
        return [{}]

    def figures(self, names: Names, label: str, choices: list[Values]) -> Iterator[str]:
        """What follows the paragraphs and needs one of the `sizes`."""
        return iter(())

    def examples(self, missing: Collection[sp.Symbol], integer_symbols: Collection[sp.Symbol]) -> Values | None:
        """Values for a report's table, for parameters other than the load. None if the user must give all."""
        return None


class Route(NamedTuple):
    """A way to a model's numbers: the solver of ``model``, or with ``fixed`` its formulas with those values put in."""

    name: str
    model: "Solvable"
    fixed: Values | None = None


class Solvable(Frozen):
    """A constructor calls `_declare`. A subclass gives the first four hooks, and may give the others."""

    _questions: ClassVar[tuple[str, ...]] = ()  # Methods that return a model, for "sojourn.var".
    _cheap_bits = FLOAT_BITS  # An accuracy that costs no more than floats do.
    _method = "numeric"  # What `compare` calls the solver.
    _definitions: Mapping[str, str] = {}  # The user's own names for formulas of measures and parameters.
    _variable: ClassVar[sp.Symbol | None] = None  # The parameter that is the time, or its counterpart in a transform.
    _verbatim: ClassVar[tuple[str, ...]] = ()  # The questions that read their arguments from text.

    def _declare(
        self,
        symbols: frozenset[sp.Symbol],
        measures: Mapping[str, Measure],
        *,
        headline: tuple[str, ...],
        listed: tuple[str, ...],
        options: tuple[str, ...] = (),
        sizes: frozenset[sp.Symbol] = frozenset(),
    ) -> None:
        """The parameters and the measures, and the numbers and the formulas that are shown when none are asked for.

        ``options`` are keywords of the constructor that a table may sweep, and ``sizes`` may be None for "unlimited".
        """
        for name in sorted({x.name for x in symbols} & set(RESERVED)):
            raise ModelError(f"A parameter cannot be called '{name}': bdq uses that keyword itself. Rename it.")
        self._set(_symbols=symbols, _measures=measures, _headline=headline, _options=options, _sizes=sizes)
        for name in self._taken_variables():
            listed = tuple(x.replace(f"({name})", f"({self._spare_variable()})") for x in listed)
        self._set(_listed=listed)

    def _taken_variables(self) -> list[str]:
        """The usual variables of its measures, such as the s of ``lst(s)``, that are parameters here."""
        return [
            x for x in "stz" if symbol(x) in self._symbols and any(x == y.argument for y in self._measures.values())
        ]

    def _spare_variable(self) -> str:
        return fresh_name(("u", "x", "y"), *self._symbols)

    _symbols: frozenset[sp.Symbol]
    _measures: Mapping[str, Measure]
    _headline: tuple[str, ...]
    _listed: tuple[str, ...]
    _options: tuple[str, ...]
    _sizes: frozenset[sp.Symbol]

    def _arguments(self) -> dict[str, Any]:
        """The constructor's arguments, which also decide equality."""
        raise NotImplementedError

    def _solver(self, values: Values, shared: Shared) -> Solver:
        """It may keep work in ``shared`` for the neighbouring points of a study."""
        raise NotImplementedError

    def _run(self, values: Values, rng: Generator, count: int, warmup: int) -> Run:
        raise NotImplementedError

    def _description(self) -> Description:
        raise NotImplementedError

    def _derivation(self, values: Values) -> Derivation:
        raise NoClosedForm(f"bdq has no formulas for {self!r}. Use solve().")

    def _derivation_at_point(self, values: Values, measure: str) -> Derivation:
        """For the exact value of a measure, with every parameter a number. It may reach further than `_derivation`."""
        return self._derivation(values)

    def _are_several(self, name: str, argument: Any) -> bool:
        """Whether a measure of the state is to be read for each entry of this argument."""
        return name in ("E", "Pr", "rate") and isinstance(argument, list | tuple)

    def _state_arguments(self, name: str, args: tuple[Any, ...]) -> tuple[sp.Basic, ...]:
        """The arguments of a measure of the state, as they were written. By default the state is the number n."""
        if len(args) != 1:
            raise ModelError(f"Write this measure as {name}({self._measures[name].argument}).")
        return (self._vocabulary.formula(args[0], f"the argument of {name}", condition=name == "Pr"),)

    @property
    def _vocabulary(self) -> Vocabulary:
        return NUMBER

    def _state_values(self, name: str, args: tuple[sp.Basic, ...], values: Values) -> tuple[sp.Basic, ...]:
        """Those arguments as solvers and derivations take them."""
        return tuple(put(x, values).xreplace({NUMBER.level.symbol: n}) for x in args)

    def _integer_symbols(self) -> set[sp.Symbol]:
        """The parameters that count something."""
        return set()

    def _routes(self, values: Values, is_negligible: Callable[[int], bool]) -> list[Route]:
        """For `compare`. ``is_negligible(n)`` says whether the states from n on may be cut off."""
        return [Route("closed form", self, {}), Route(self._method, self)]

    def _batch(self) -> Any:
        """A solver for many points at once in floats, if there is one."""
        return None

    @property
    def _steady(self) -> "Solvable":
        """The model whose steady state says which states carry weight."""
        return self

    @property
    def parameters(self) -> tuple[str, ...]:
        """The names of the parameters, in alphabetical order."""
        return tuple(sorted(x.name for x in self._symbols))

    def _read(self, params: Mapping[str, Any], *, numeric: bool = True) -> Values:
        sizes = {x.name: x for x in self._sizes}
        endless = {x: sizes[canonical(x)] for x in params if canonical(x) in sizes and is_unlimited(params[x])}
        finite = {name: value for name, value in params.items() if name not in endless}
        return read_values(finite, self._symbols, numeric=numeric) | dict.fromkeys(endless.values(), sp.oo)

    def _values(self, params: Mapping[str, Any]) -> Values:
        values = complete_load(self._read(params))
        require(values, self._symbols)
        return values

    def _with(self, **options: Any) -> Self:
        return type(self)(**(self._arguments() | options))

    def _caution(self, measure: str) -> None:
        """Warn if this measure has a value, but no meaning in this model."""

    def _question(self, name: str, args: tuple[Any, ...]) -> "Solvable":
        if name not in self._questions:
            raise ModelError(f"A {type(self).__name__} has no question '{name}'.{nearest(name, self._questions)}")
        question = getattr(self, name)
        try:
            inspect.signature(question).bind(*args)
        except TypeError as error:
            raise ModelError(f"Wrong arguments for {name}: {error}.") from None
        return question(*args)

    def __eq__(self, other: object) -> bool:
        return self is other or (type(other) is type(self) and self._arguments() == other._arguments())

    def __hash__(self) -> int:
        if "_hash" not in self.__dict__:
            self._set(_hash=hash((type(self), *self._arguments().values())))
        return self.__dict__["_hash"]

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in self.__dict__.items() if key != "_hash"}  # It differs between processes.
