"""The steps of the derivations of passages and of Laplace transforms, and of waits other than the plain ones."""

from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Protocol

import sympy as sp

from bdq.arithmetic.numbers.precision import Real
from bdq.core.ends import Ends
from bdq.core.expressions import Listed, fresh_name
from bdq.core.parameters import Values
from bdq.export.steps import Continued, Line, Step, quantity
from bdq.rules.rates import Rates
from bdq.symbolic.birth_death.steady.formulas import ONE, ZERO
from bdq.symbolic.birth_death.steady.steps import arrival_step, line_of, p
from bdq.symbolic.birth_death.steady.waiting import WaitingFormulas
from bdq.symbolic.birth_death.times.disciplines import PLACE, OtherOrder
from bdq.symbolic.birth_death.times.impatience import Impatient
from bdq.symbolic.birth_death.times.passage import is_short
from bdq.symbolic.derivation import Checked
from bdq.symbolic.results import law_step, time_steps
from bdq.symbols import n, s, t, z

_DEPTH = 3  # Of a continued fraction as it is printed.


class PassageNumbers(Protocol):
    """What the formulas ask of a passage that is solved in numbers.

    It ``can_end`` from every state that it reaches, ``ends`` for certain, and ``is_stable`` if its mean is finite.
    """

    @property
    def ends(self) -> bool: ...
    @property
    def is_stable(self) -> bool: ...
    @property
    def can_end(self) -> bool: ...
    def measure(self, name: str, args: tuple[sp.Basic, ...], bits: int) -> Real: ...


Solve = Callable[[Rates, int, Ends], PassageNumbers]


class PassageView(Protocol):
    """What the steps read of a `PassageDerivation`."""

    rates: Rates
    start: sp.Expr
    ends: Ends
    condition: sp.Basic


def step_numbers(rates: Rates, ends: Ends, solve: Solve) -> Mapping[str, Callable[..., Real]]:
    """The functions that give φ, ψ and u in numbers, for the check of the steps."""

    def step(side: int, values: Values, args: tuple[sp.Expr, ...], bits: int) -> Real:
        target = Ends(int(args[0]) - 1) if side < 0 else Ends(high=int(args[0]) + 1)
        return solve(rates.at(values), int(args[0]), target).measure("lst", (values[s],), bits)

    def rises(values: Values, args: tuple[sp.Expr, ...], bits: int) -> Real:
        low, high = (int(x.xreplace(values)) for x in ends)
        time = solve(rates.at(values), int(args[0]), Ends.among(int(args[0]), [low, high]))
        return time.measure("p_end", (sp.Eq(n, high),), bits)

    return {"~phi": partial(step, -1), "~psi": partial(step, 1), "~u": rises}


class _StepTransforms:
    """Writes the transforms of the steps down (φ, side -1) or up (ψ, side 1).

    ``last`` is the state from which no way leads further off, or None if that depends on the case.
    """

    def __init__(self, rates: Rates, side: int, last: sp.Expr | None) -> None:
        self.side = side
        self.last = last
        self.name = "~phi" if side < 0 else "~psi"
        self.away, self.towards = (rates.birth, rates.death) if side < 0 else (rates.death, rates.birth)

    def of(self, state: sp.Expr) -> sp.Expr:
        return quantity(self.name, state)

    def rates(self, state: sp.Expr) -> tuple[sp.Expr, sp.Expr]:
        """The rates away from the target and towards it."""
        away = ZERO if state == self.last else self.away.xreplace({n: state})
        return away, self.towards.xreplace({n: state})

    def fraction(self, state: sp.Expr, depth: int) -> sp.Expr:
        """The transform of the step from a state, as a continued fraction of at most this depth."""
        terms = []
        previous_away = ONE
        for _ in range(depth):
            away, towards = self.rates(state)
            terms += [previous_away * towards, away + towards + s]
            if away == 0:
                return Continued(*terms)
            previous_away = away
            state -= self.side
        return Continued(*terms, previous_away * self.of(state))

    def lines(self, first: sp.Expr) -> tuple[Line, ...]:
        """The first-step equations for the states from this one on."""
        if self.last is None:
            return line_of(self.of(first), self.fraction(first, 1))
        before_last = self.last + self.side
        span = (first, before_last) if self.side < 0 else (before_last, first)
        lines = line_of(self.of(n), self.fraction(n, 1), span=span)
        if self.last is not sp.oo:
            lines += line_of(self.of(self.last), self.fraction(self.last, 1))
        return lines

    def depth(self, first: sp.Expr, points: list[Values]) -> int:
        """The depth of a continued fraction that the chain has states for at all these points."""
        if self.last is None or self.away == 0:
            return 1
        distance = abs(self.last - first)
        usable = distance if distance.free_symbols else distance + 1  # A symbolic last state is not recognised.
        return int(min(_DEPTH, *(usable.xreplace(point) for point in points)))


def _words_before(rates: Rates, checked: Checked, name: str, *args: sp.Expr) -> str:
    """The words that lead up to a transform. They claim only what its formula shows."""
    lines = law_step("", "?", checked, (name, *args)).lines
    if not lines or 0 in (rates.birth, rates.death):
        return "Hence"
    formula = lines[0].sides[1]
    if any(function.has(s) for function in formula.atoms(sp.hyper)):
        return "Laplace's method solves the recurrence by hypergeometric functions. Hence"
    is_constant = all(not x.has(n) or x.has(sp.Piecewise, sp.Min, sp.Max) for x in (rates.birth, rates.death))
    if is_constant and any(x.exp == sp.S.Half and x.has(s) for x in formula.atoms(sp.Pow)):
        return "Where the rates are constant, the recurrence is solved by the powers of the roots of a quadratic. Hence"
    return "Hence" if formula.is_rational_function(s) else "Solving the recurrence gives"


def _place(chain: WaitingFormulas) -> sp.Symbol:
    """The symbol for a place in the queue: m, unless a parameter has that name."""
    return sp.Symbol(fresh_name(("m", "j", "k"), *chain.rates.parts), integer=True, positive=True)


def passage_steps(passage: PassageView, top: sp.Expr | None, points: list[Values], checked: Checked) -> Iterator[Step]:
    """The steps of a passage to one end. ``top`` is the renumbered chain's last state, if all cases have the same."""
    rates, start = passage.rates, passage.start
    low, high = passage.ends
    side, first = (-1, low + 1) if high is None else (1, high - 1)
    span = (first, start) if side < 0 else (start, first)
    count = sp.expand(span[1] - span[0] + 1)
    away = rates.birth if side < 0 else rates.death
    if away == 0 and not is_short(count):
        last = start
    else:
        origin = start if is_short(count) else first
        last = None if top is None else origin - side * top
    steps = _StepTransforms(rates, side, last)
    formulas = {"step": steps.of(n), "n": n, "next": n + side, "s": s}
    prose = "Let {step} be the transform of the time from {n} to {next}. "
    if away == 0:
        prose += "It is exponential:"
        lines = line_of(steps.of(n), steps.towards / (steps.towards + s), span=span)
    else:
        prose += "The chain stays in {n} for an exponential time. "
        prose += "Then it takes that step, or it moves away and must first come back:"
        lines = steps.lines(first)
    yield Step("One step", prose, formulas, lines)
    if (depth := steps.depth(first, points)) > 1:
        lines = line_of(steps.of(first), steps.fraction(first, depth))
        yield Step("", "Putting each equation into the one before gives a continued fraction:", {}, lines)
    k = sp.Symbol(fresh_name(("j", "k", "m"), *rates.parts, start, first), integer=True)
    if count.is_Integer and count <= 6:
        lines = line_of(quantity("lst", s), sp.Mul(*(steps.of(span[0] + j) for j in range(count))))
        yield Step("The transform", "The steps of the passage are independent, so", {}, lines)
    else:
        product = {"product": sp.Product(steps.of(k), (k, *span))}
        yield Step("The transform", "The steps of the passage are independent, so its transform is {product}.", product)
    for step in time_steps(checked, passage.condition, _words_before(rates, checked, "lst", s)):
        yield step._replace(formulas={**step.formulas, **formulas})


def ruin_steps(passage: PassageView, rises: sp.Expr, checked: Checked) -> Iterator[Step]:
    """The steps of a passage between two ends. ``rises`` is the probability of the upper one."""
    birth, death = passage.rates.birth, passage.rates.death
    low, high = passage.ends
    u = partial(quantity, "~u")
    prose = "Let {u} be the probability of reaching {high} before {low}, from the state {n}. By the first step,"
    lines = line_of((birth + death) * u(n), birth * u(n + 1) + death * u(n - 1), span=(low + 1, high - 1))
    lines += line_of(u(low), ZERO) + line_of(u(high), ONE)
    yield Step("Which end", prose, {"u": u(n), "n": n, "low": low, "high": high}, lines)
    prose = "Each difference {gap} is thus the one before times {odds}. Adding up these differences gives"
    formulas = {"gap": u(n + 1) - u(n), "odds": sp.factor(death / birth)}
    general = rises.args[-1][0] if rises.is_Piecewise and rises.has(sp.Eq) else rises
    yield Step("", prose, formulas, line_of(u(passage.start), general))
    way = "The transform of the time solves the same recurrence, with {s} added to the total rate. Hence"
    for step in time_steps(checked, passage.condition, way):
        yield step._replace(formulas={**step.formulas, "s": s})


def laplace_steps(
    rates: Rates, start: sp.Expr, top: sp.Expr | None, points: list[Values], checked: Checked
) -> Iterator[Step]:
    """The steps of a transient's transform. ``top`` is the highest number, if all cases have the same."""

    def birth(state: sp.Expr) -> sp.Expr:
        return rates.birth.xreplace({n: state})

    def death(state: sp.Expr) -> sp.Expr:
        return rates.death.xreplace({n: state})

    down, up = _StepTransforms(rates, -1, top), _StepTransforms(rates, 1, ZERO)
    formulas = {"n": n, "p": p(n), "phi": down.of(n), "psi": up.of(n), "s": s, "start": start}
    if top is not None and not rates.birth.has(Listed):
        prose = "Let {p} be the transform of the probability of {n} customers. "
        prose += "Above the start, the forward equations become"
        balance = birth(n - 1) * p(n - 1) + death(n + 1) * p(n + 1)
        lines = line_of((s + birth(n) + death(n)) * p(n), balance, span=(start + 1, top - 1))
        yield Step("Forward equations", prose, formulas, lines)
    if 0 not in (rates.birth, rates.death) and top != start and (start == 0 or birth(start - 1) != 0):
        prose = "Let {phi} be the transform of the time from {n} to the state below"
        prose += ":" if start == 0 else ", and {psi} that to the state above:"
        lines = down.lines(start + 1)
        if start != 0 and birth(ZERO) != 0:
            lines += up.lines(start - 1)
        yield Step("Excursions", prose, formulas, lines)
        flows = birth(start) * (1 - down.of(start + 1))
        if start != 0:
            flows += death(start) * (1 - up.of(start - 1))
        lines = line_of(p(start), 1 / (s + flows))
        if start == 0 and (depth := down.depth(ONE, points)) > 1:
            inner = down.fraction(ONE, depth - 1).args
            lines += line_of(p(start), Continued(ONE, birth(ZERO) + s, birth(ZERO) * inner[0], *inner[1:]))
        yield Step("", "Each excursion from the start ends with a step back to it, so", formulas, lines)
    measures = ("p0",), ("p", n), ("Ls",), ("pgf", z)
    yield law_step("Solution", _words_before(rates, checked, "p0"), checked, *measures, **formulas)


def impatient_steps(chain: Impatient, checked: Checked) -> Iterator[Step]:
    """The steps of a wait or a sojourn with abandonment."""
    yield arrival_step(chain)
    m = _place(chain)
    rate = chain.tidy.finish(chain.rate)
    formulas = {
        "m": m,
        "place": chain.stages,
        "n": n,
        "first": rate,
        "theta": chain.theta,
        "V": sp.Symbol("V"),
        "last": rate + (m - 1) * chain.theta,
        "x": sp.exp(-chain.theta * sp.Symbol("V")),
        "A": chain.tidy.finish(chain.rate / chain.theta),
        "t": t,
        "stays": sp.exp(-chain.theta * t),
    }
    prose = "A customer who must wait takes the place {m} = {place}. With endless patience, service would start after "
    prose += "{V}, a sum of exponential times with the rates from {first} to {last}. So {x} has a beta law with the "
    prose += "parameters {A} and {m}. The customer's patience outlasts the time {t} with the probability {stays}. "
    prose += "Mixing over {n}" + (" and adding the service" if chain.with_service else "") + " gives"
    yield law_step("The offered wait", prose, checked, ("sf", t), **formulas)
    if not chain.with_service:
        prose = "A customer is served if the patience outlasts {V}, so the service level is"
        yield law_step("The service level", prose, checked, ("served_within", t), **formulas)
    prose = "The transform follows in the same way. The mean agrees with Little's law:"
    yield law_step("Moments", prose, checked, ("lst", s), ("mean",), ("var",))


def order_steps(chain: OtherOrder, checked: Checked) -> Iterator[Step]:
    """The steps of a wait or a sojourn in another order than that of arrival."""
    yield arrival_step(chain)
    birth, death = map(chain.tidy.finish, chain.queue_rates)
    m = _place(chain)
    x, y = (sp.Function(name) for name in "xy")
    first, second = (chain.tidy.finish(chain.by_place(k)).xreplace({PLACE: m}) for k in (1, 2))
    if chain.discipline == "lcfs":
        prose = "A customer who must wait is served when all later ones are. That takes a busy period with the rates "
        prose += "{birth} and {death}, whose first two moments are {first} and {second}."
        yield Step("The wait", prose, {"birth": birth, "death": death, "first": first, "second": second})
    else:
        prose = "Let {m} count a customer and the others who " + (
            "share the server" if chain.service_is_stage else "wait"
        )
        prose += ". At each completion, it is this customer's turn with the probability {share}. "
        prose += "By the first step, the mean {x} and the second moment {y} of the time that is left satisfy"
        ranges = ((m, ONE, sp.oo),)
        equations = [
            Line(((birth + death) * f(m), birth * f(m + 1) + death * (m - 1) / m * f(m - 1) + source), None, ranges)
            for f, source in ((x, ONE), (y, 2 * x(m)))
        ]
        yield Step("The first step", prose, {"m": m, "share": 1 / m, "x": x(m), "y": y(m)}, tuple(equations))
        lines = tuple(Line((f(m), moment), None, ranges) for f, moment in ((x, first), (y, second)))
        yield Step("", "Both solutions are polynomials:", {}, lines)
    prose = "Averaging over what an arrival finds"
    if chain.with_service and not chain.service_is_stage:
        prose += " and adding the service"
    yield law_step("Moments", prose + " gives", checked, ("mean",), ("moment", sp.Integer(2)), ("var",))
    yield law_step("The distribution", "The busy period's law carries over:", checked, ("lst", s), ("pdf", t))


def order_meanings(chain: OtherOrder) -> dict[sp.Expr, sp.Expr]:
    """What the functions x and y in those steps stand for."""
    return {sp.Function(name)(PLACE): chain.by_place(k) for k, name in enumerate("xy", 1)}
