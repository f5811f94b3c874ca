"""The steps of a chain's derivation, or of the numerical method where bdq finds no closed form."""

from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import cache

import sympy as sp
from sympy.core.symbol import Str

from bdq.arithmetic.roots import Radical, polynomial_of, roots_in
from bdq.core.errors import NoClosedForm, UndefinedError
from bdq.core.states import label
from bdq.export.printing import by_name
from bdq.export.roots import defined, unknown_beside
from bdq.export.steps import Line, Quantity, Step, quantity
from bdq.export.text import in_words
from bdq.rules.jumps import Undecided
from bdq.rules.rules import Rules
from bdq.symbolic.algebra.tidy import size
from bdq.symbolic.chain.balance import Equations, balance_by_rules
from bdq.symbolic.chain.forms import Forms
from bdq.symbolic.chain.shapes.algebra import X
from bdq.symbolic.chain.shapes.spectrum import Spectrum, terms_of
from bdq.symbolic.chain.states.scope import ProvenScope
from bdq.symbolic.chain.stationary import Stationary, is_constant
from bdq.symbolic.chain.structure import Structure
from bdq.symbolic.derivation import Checked
from bdq.symbols import n, z

_LONGEST = 250  # The size of a formula. A longer formula tells a reader nothing. One in n or z may have half as many.
_MOST_LINES = 45
_MOST_PHASES = 14
Ls, Lq, THROUGHPUT = map(quantity, ("Ls", "Lq", "lam_eff"))


def _general_state(rules: Rules) -> sp.Expr:
    return quantity("state", *rules.symbols)


def _opening(rules: Rules) -> Step:
    prose = "Let {pi} be the steady-state probability of a state. "
    prose += "Probability flows out of each state as fast as it flows in"
    return Step("Balance equations", prose, {"pi": _general_state(rules)})


def _balance_by_rules(rules: Rules) -> Step:
    """The balance equations with indicators, which need no knowledge of the ranges."""
    step = _opening(rules)
    prose = ". An indicator is 1 where its condition holds, and a probability outside the ranges is 0:"
    return step._replace(prose=step.prose + prose, lines=tuple(balance_by_rules(rules)))


def _balance(equations: Equations, scope: ProvenScope) -> Iterator[Step]:
    """The balance equations range by range, and the thresholds for which they are these."""
    rules = equations.rules
    if equations.layout.labels:
        yield _balance_by_rules(rules)
        return
    lines = tuple(equations.balance())
    if len(lines) > _MOST_LINES:
        with suppress(Undecided):
            yield _balance_by_rules(rules)
            return
    step = _opening(rules)
    level = rules.symbols[equations.layout.axis]
    named = "" if level.name == "n" or not any(line.span for line in lines) else ". With {n} for the value of {level}"
    yield Step(step.title, f"{step.prose}{named}:", {**step.formulas, "n": n, "level": level}, lines)
    thresholds = replace(scope, region=scope.region.also(*equations.layout.order.region.gaps)).on_thresholds
    if thresholds is not sp.true:
        yield Step("", "These are the equations for {thresholds}.", {"thresholds": thresholds})


def _stability(structure: Structure) -> Iterator[Step]:
    """The condition of stability with its reason, or a sufficient one."""
    if not structure.support.reached or structure.rules.level is None:
        return
    stability = structure.stability
    try:
        condition = structure.condition
    except NoClosedForm:
        if stability.sufficient is not sp.false:
            prose = "The level drifts down at high levels if {sufficient}. That is sufficient for a steady state."
            yield Step("Stability", prose, {"sufficient": stability.sufficient})
        return
    formulas: dict[str, sp.Basic] = {"condition": condition}
    if condition is sp.true:
        prose = "From high levels the chain comes down whatever its rates are, so it has a steady state."
    elif drifts := structure.drifts():
        prose = "At high levels, the level rises at the mean rate {up} and falls at the mean rate {down}. "
        if len(structure.tail) > 1:
            prose += "These means are over the stationary law of the phases there. "
        prose += "A steady state exists if and only if it falls faster, that is, if {condition}."
        formulas |= dict(zip(("up", "down"), drifts, strict=True))
    elif stability.is_constant:
        prose = "The mean drift at high levels decides. A steady state exists if and only if {condition}."
    else:
        prose = "As the level grows, the probabilities of the jumps tend to those of a chain with constant rates. "
        prose += "The mean drift of that chain decides, and where it is 0, the terms of the next order do. "
        prose += "A steady state exists if and only if {condition}."
    yield Step("Stability", prose, formulas)


def _littles_law(result: Checked | None = None) -> Step:
    """The mean times, with their formulas if there is a ``result``."""
    prose = "The mean times in the system and in the queue are the mean numbers over the throughput:"
    pairs = ("Ws", Ls), ("Wq", Lq)
    lines = (Line((quantity(name), mean / THROUGHPUT, *_known(result, name))) for name, mean in pairs)
    return Step("Little's law", prose, {}, tuple(lines))


def _known(result: Checked | None, name: str, *args: sp.Expr) -> list[sp.Expr]:
    """The formula of a measure, unless it has none or is too long to print."""
    with suppress(NoClosedForm, UndefinedError):
        formula = result(name, *args) if result else None
        if (
            formula is not None
            and size(formula) < 100 * _LONGEST
            and size(by_name(formula)) * (1 + formula.has(n, z)) <= _LONGEST
        ):
            return [formula]
    return []


def _frequencies(rules: Rules, result: Checked | None) -> list[Line]:
    """How often each named rule fires."""
    names = map(label, dict.fromkeys(rule.name for rule in rules.rules if rule.name))
    return [Line((quantity("rate", name), *known)) for name in names if (known := _known(result, "rate", name))]


def _means(rules: Rules, result: Checked | None) -> Iterator[Step]:
    """The usual measures, with their formulas if there is a ``result``."""
    if rules.customers == 0:  # Nothing is counted, so only the rules have measures.
        if lines := _frequencies(rules, result):
            yield Step("Measures", "The named transitions happen at the mean rates", {}, tuple(lines))
        return
    loss = ["loss"] if rules.blocked and rules.level is None else []
    lines = [
        Line((quantity(name), *known))
        for name in ("p0", "Ls", "Lq", "var", "utilization", "lam_eff", *loss)
        if (known := _known(result, name))
    ]
    lines += _frequencies(rules, result)
    prose = "{Ls} and {Lq} are the mean numbers in the system and in the queue, "
    prose += "{utilization} is the busy share of the servers, "
    prose += "and {throughput} is the mean rate at which transitions add customers."
    if result:
        if not {Ls, Lq} <= {y.sides[0] for y in lines}:
            prose += " Formulas that are too long to print are left out."
        if lines:
            prose += " Summing over the states gives"
    yield Step(
        "Measures",
        prose,
        {"Ls": Ls, "Lq": Lq, "throughput": THROUGHPUT, "utilization": quantity("utilization")},
        tuple(lines),
    )
    if rules.admitted and _known(result, "lam_eff") != [0]:
        yield _littles_law(result)


def _generating(equations: Equations, lines: tuple[Line, ...]) -> Step:
    """The equations of the generating functions, with their definition."""
    rules = equations.rules
    axis = equations.layout.axis
    level = rules.symbols[axis]
    others = (*rules.symbols[:axis], *rules.symbols[axis + 1 :])
    state = _general_state(rules)
    if level.name == "z":
        state = state.xreplace({level: n})
        level = n
    series = sp.Sum(state * z**level, (level, rules.coordinates[axis].low, sp.oo))
    prose = "Let {G} stand for {series}. We multiply each balance equation by {power}, and sum over the levels:"
    G = quantity("partial_pgf", z, *others)
    return Step("Generating functions", prose, {"G": G, "series": series, "power": z**level}, lines)


def _roots(stationary: Stationary) -> Iterator[Step]:
    """The determinant of each range with constant rates, and which of its zeros count."""
    forms = Forms(stationary.algebra.point)
    meanings = stationary.roots.meanings
    unknown = unknown_beside(sp.Tuple(*stationary.structure.rules.parameters))
    formulas: dict[str, sp.Basic] = {"power": unknown**n, "x": unknown, "pole": sp.Eq(z, 1 / unknown)}
    distinct = {tuple(x.characteristic()): x for x in reversed(stationary.spectra)}
    for place, spectrum in enumerate(x for x in stationary.spectra if x in distinct.values()):
        factors = [polynomial_of(terms_of(y), X) ** k for y, k in spectrum.characteristic()]
        prose = "Where the rates are constant, the balance equations are solved by multiples of {power}, "
        prose += "if {x} is a zero of their determinant."
        if place:
            prose = "On another range of levels, which has an end, every zero of the determinant there counts."
        determinant = (
            sp.Function(stationary.family.letter("D", "Delta") + str(place or ""))(unknown),
            sp.Mul(*factors).xreplace({X: unknown}),
        )
        shown = (determinant,) if size(determinant[1]) < _LONGEST / 2 else ()
        if shown:
            prose += " Up to a factor, it is"
        yield Step("" if place else "Roots", prose, formulas, (), shown)
        if place == 0 and stationary.kind == "constant":
            prose = "The probabilities have a finite sum, so only the zeros inside the unit disc occur at high levels. "
            prose += "At any other zero, the generating functions must not have the pole {pole}, "
            prose += "and that is an equation for the unknown probabilities."
            ratios = [forms.best(y).xreplace(meanings) for y in spectrum.ratios]
            prose += _inner_zeros(spectrum, [] if stationary.family.known else ratios, formulas)
            yield Step("", prose, formulas)


def _inner_zeros(spectrum: Spectrum, ratios: list[sp.Expr], formulas: dict[str, sp.Basic]) -> str:
    """A sentence on the zeros inside the disc, of which the law needs these."""
    if not ratios:
        return ""
    listing = _listing(ratios, formulas)
    others = spectrum.inside - len(ratios)
    if not others:
        return f" Inside the disc {'lie' if ratios[1:] else 'lies'} {listing}."
    more = "one more zero, to which" if others == 1 else f"{others} more zeros, to which"
    return f" Inside the disc lie {listing}, and {more} the equations at the boundary give the weight 0."


def _listing(values: list[sp.Expr], formulas: dict[str, sp.Basic]) -> str:
    """Prose with a field for each value, which joins the formulas."""
    names = [f"v{len(formulas) + k}" for k in range(len(values))]
    formulas |= zip(names, values, strict=True)
    return in_words(f"{{{name}}}" for name in names)


def _named_roots(steps: Iterable[Step], stationary: Stationary) -> Iterator[Step]:
    """Each root is defined after the step that first uses it."""
    seen = set()
    for step in steps:
        yield step
        shown = [*step.formulas.values(), *(side for line in step.lines for side in line.sides)]
        new = [root for root in roots_in(*shown) if root not in seen]
        seen.update(new)
        if radicals := tuple((root, root.args[1]) for root in new if isinstance(root, Radical)):
            yield Step("", "Here", {}, (), radicals)
        for words, formulas in defined([y for y in new if not isinstance(y, Radical)], stationary.algebra.point):
            yield Step("", f"Here {words}.", formulas)


_METHODS = {
    "product": (
        "Product form",
        "The flows between neighbouring levels balance. With the equations of one level, that fixes the ratio of each "
        "probability to the one below it as a rational function of the level.",
    ),
    "orbit": (
        "The differential equation",
        "The other equations give each generating function as a rational multiple of the one that has a derivative. "
        "That leaves one homogeneous equation of first order, and its integral is a product of powers.",
    ),
    "first order": (
        "The differential equation",
        "The equation with a derivative is linear and of the first order. An integrating factor solves it, and only "
        "one solution is finite at 1. It is a hypergeometric function.",
    ),
}


def _solved(structure: Structure, stationary: Stationary, result: Checked) -> Iterator[Step]:
    """All steps for a chain whose law has formulas."""
    rules = structure.rules
    equations = Equations(structure)
    generating: tuple[Line, ...] = ()
    yield from _balance(equations, stationary.scope)
    yield from _stability(structure)
    if stationary.kind and len(equations.layout.ranges) <= _MOST_PHASES:
        with suppress(Undecided):
            generating = tuple(equations.generating())
            yield _generating(equations, generating)
    yield from _roots(stationary)
    if stationary.kind in _METHODS:
        yield Step(*_METHODS[stationary.kind], {})
    unknowns = sp.Tuple(*(side for line in generating for side in line.sides)).atoms(Quantity)
    boundary = (
        y for y in sp.ordered(unknowns) if y.free_symbols.isdisjoint([z, *rules.symbols]) and not y.has(sp.Dummy)
    )
    bound = {k for line in generating for y in line.sides[1].atoms(sp.Sum) for k in y.variables}
    lines = [
        Line((y, *known)) for y in boundary if not y.has(*bound) and (known := _known(result, y.name, *y.args[1:]))
    ]
    if lines:
        prose = "The equations at the boundary and the sum of all probabilities, which is 1, now fix the unknowns:"
        yield Step("Boundary probabilities", prose, {}, tuple(lines))
    yield from _law(equations, result)
    if (assumptions := stationary.scope.on_thresholds & stationary.scope.on_rates) is not sp.true:
        prose = (
            "This law solves the chain's balance equations wherever {assumptions}. All results are for these values."
        )
        yield Step("", prose, {"assumptions": assumptions})
    if stationary.kind:
        phases = [y for y in equations.layout.ranges if equations.layout.state(y)]
        pgf = quantity("pgf", z)
        partial_pgfs = [equations.G(y) for y in phases] if len(phases) <= _MOST_PHASES // 2 else []
        lines = [Line((y, *known)) for y in (*partial_pgfs, pgf) if (known := _known(result, y.name, *y.args[1:]))]
        if lines:
            prose = "The generating functions follow"
            if lines[-1].sides[0] == pgf:
                prose += ". That of the number in the system is {G}"
            yield Step("", f"{prose}:", {"G": pgf}, tuple(lines))
    yield from _means(rules, result)


def _law(equations: Equations, result: Checked) -> Iterator[Step]:
    """The probabilities of the states, as far as they are short enough to print."""
    ranges = equations.layout.ranges
    lines = []
    for phase, (low, high) in ranges.items() if len(ranges) <= _MOST_PHASES else ():
        count = sp.expand(high - low + 1)
        is_listed = equations.layout.labels or (count.is_Integer and count * len(ranges) <= 16)
        for level in (low + k for k in range(count)) if is_listed else [n]:
            state = equations.pi(phase, level)
            for known in _known(result, "state", *state.args[1:]):
                lines.append(Line((state, _within(known, low, high)), (low, high) if level == n else None))
    prose = "The solution of the balance equations with the sum 1 is"
    yield Step("Probabilities", prose + ("" if lines else " too long to print."), {}, tuple(lines))


def _within(formula: sp.Expr, low: sp.Expr, high: sp.Expr) -> sp.Expr:
    """Without the branches for the levels that the phase does not have, where it is 0."""
    if not isinstance(formula, sp.Piecewise):
        return formula
    pairs = list(formula.args)
    if low != 0 and pairs[0][0] == 0 and pairs[0][1].xreplace({n: low}) == sp.false:
        pairs.pop(0)
    if len(pairs) > 1 and high is not sp.oo and pairs[-1][0] == 0 and pairs[-2][1].xreplace({n: high}) == sp.true:
        pairs[-2:] = [(pairs[-2][0], True)]
    return sp.Piecewise(*pairs)


def solved_steps(structure: Structure, stationary: Stationary, result: Checked) -> Iterator[Step]:
    """The ``structure`` is the one before the law was fitted, which takes the least for granted about thresholds.

    A long value of a hypergeometric function is named like a root.
    """
    names: dict[sp.Expr, sp.Expr] = {}
    letter = stationary.family.letter("Phi", "Psi")

    @cache
    def is_long() -> bool:
        return size(by_name(result("Ls"))) > 4 * _LONGEST

    def abridged(name: str, *args: sp.Expr) -> sp.Expr:
        if is_long() and name not in ("utilization", "lam_eff"):
            raise NoClosedForm("Where Ls is this long, so are the others.")
        formula = result(name, *args)
        for function in (x for x in sp.ordered(formula.atoms(sp.hyper)) if size(x) > 30 and not x.has(n, z)):
            names.setdefault(function, Radical(Str(f"{letter}_{len(names) + 1}"), function, evaluate=False))
        return formula.xreplace(names)

    with stationary.structure.refusing():
        yield from _named_roots(_solved(structure, stationary, abridged), stationary)


def _block(step: int) -> sp.Symbol:
    return sp.Symbol(f"Q_{step}")


def _blocks(equations: Equations) -> Iterator[Step]:
    """The blocks of the generator on the longest range of levels."""
    if (repeating := equations.blocks()) is None:
        return
    phases, low, high, blocks = repeating
    formulas: dict[str, sp.Basic] = {"n": n, "low": low, "high": high, "Q": sp.Symbol("Q_k"), "k": sp.Symbol("k")}
    prose = "From the level {low} " + ("on" if high is sp.oo else "to {high}")
    prose += ", let the matrix {Q} hold the rates of the moves from the level {n} by {k} levels, "
    prose += "with the total rates out negated on the diagonal of the block for no move."
    if len(phases) > _MOST_PHASES:
        yield Step("Blocks", f"{prose} They have {len(phases)} rows each.", formulas)
        return
    if len(phases) > 1:
        states = (equations.layout.state(y) for y in phases)
        listing = _listing([y[0] if len(y) == 1 else sp.Tuple(*y) for y in states], formulas)
        prose += f" The rows are for the phases {listing}."
    yield Step("Blocks", prose, formulas, (), tuple((_block(k), sp.ImmutableMatrix(y)) for k, y in blocks.items()))


def _method(structure: Structure) -> Step:
    """The numerical method that `solve` uses for this chain."""
    if not structure.support.endless:
        prose = (
            "We solve these equations numerically. The states are eliminated one after another, without a subtraction "
        )
        return Step("Method", prose + "(Grassmann, Taksar and Heyman, 1985).", {})
    if not is_constant(structure.far):
        prose = "We solve these equations numerically. The chain is cut off at a level above which "
        prose += (
            "a drift function shows the probability to be negligible, and the finite chain is solved by elimination."
        )
        return Step("Method", prose, {})
    vector = sp.Function("pi")
    prose = "We solve these equations numerically. Let the row {pi} hold the probabilities of one level. "
    if not structure.has_blocks:
        if structure.stepped is not structure.rules:
            prose += "Geometric jumps are taken in steps. "
        prose += "Levels are grouped so that no jump passes over a group. "
        prose += "What follows is about those groups and their blocks. "
    prose += "At high levels {next} (Neuts, 1981), where {R} is the least non-negative solution of {equation}. "
    prose += "Cyclic reduction finds it. The balance equations of the boundary and the sum of all probabilities "
    prose += "then fix the lowest levels, and the sums over the high ones are those of a geometric series of matrices."
    up, local, down, matrix = (sp.Symbol(y, commutative=False) for y in ("Q_1", "Q_0", "Q_-1", "R"))
    formulas = {"pi": vector(n), "next": sp.Eq(vector(n + 1), vector(n) * matrix, evaluate=False), "R": matrix}
    equation = sp.Eq(up + matrix * local + matrix**2 * down, 0, evaluate=False)
    return Step("The matrix-geometric method", prose, formulas | {"equation": equation})


def numeric_steps(structure: Structure, scope: ProvenScope) -> Iterator[Step]:
    """All steps for a chain whose law has no formulas."""
    with structure.refusing():
        equations = Equations(structure)
        yield from _balance(equations, scope)
        if not equations.layout.labels:
            yield from _blocks(equations)
        with suppress(NoClosedForm):
            yield from _stability(structure)
        yield _method(structure)
        yield from _means(structure.rules, None)


def general_steps(rules: Rules, refusal: NoClosedForm) -> Iterator[Step]:
    """For a chain whose phases are not known."""
    try:
        yield _balance_by_rules(rules)
    except Undecided:
        raise refusal from None
    yield from _means(rules, None)
