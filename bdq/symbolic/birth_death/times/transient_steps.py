"""The steps of the derivation of a transient."""

from collections.abc import Iterator
from functools import partial

import sympy as sp

from bdq.export.steps import Step, quantity
from bdq.symbolic.birth_death.steady.formulas import ONE, ZERO
from bdq.symbolic.birth_death.steady.steps import line_of, measure_line, p, step_of
from bdq.symbolic.birth_death.times.linear import G, Linear, VaryingLinear
from bdq.symbolic.birth_death.times.transient import TransientDerivation
from bdq.symbolic.birth_death.times.walks import BoundedWalk, OneWay, Reflected
from bdq.symbolic.derivation import Checked
from bdq.symbolic.results import law_step
from bdq.symbols import n, t, z

FOOT, FACTOR = sp.Function("y")(z, t), sp.Function("H")(z, t)
_TIME_FUNCTIONS = tuple(sp.Function(name)(t) for name in "EDM")
_PROSE_OF_WALKS = {
    Reflected: "The number is a random walk reflected at 0. "
    "The free walk's law is a modified Bessel function, and reflection gives",
    BoundedWalk: "The equations are linear, with constant coefficients. Besides the steady state, their eigenvectors "
    "are sines, each of which decays at its own rate. Expanding the initial law in these gives",
    OneWay: "The chain moves one way only, so the equations can be solved one after another:",
}


def _time_functions(law: VaryingLinear) -> dict[sp.Expr, sp.Expr]:
    """The formulas of E(t), D(t) and M(t)."""
    return dict(zip(_TIME_FUNCTIONS, map(law.in_time, law.functions), strict=True))


def _varying_steps(law: VaryingLinear, checked: Checked) -> Iterator[Step]:
    """From the PDE to its solution, for rates that depend on the time."""
    E, D, M = _TIME_FUNCTIONS
    sources = {E: ZERO}
    factor = ONE
    spread = ONE
    if law.a != 0:
        sources[D] = law.a
        spread = 1 + D * (1 - z)
        factor = spread ** -law.rate(sp.cancel(law.b / law.a))
    elif law.b != 0:
        sources[M] = law.b
        factor = sp.exp(M * (z - 1))
    prose = "Along a characteristic, {w} solves a linear equation. So all follows from functions of the time alone, "
    prose += "of which {E} starts from 1" + (" and the other from 0:" if len(sources) > 1 else ":")
    growth = law.rate(law.growth)
    lines = (line_of(sp.Derivative(f, t), growth * f + law.rate(source)) for f, source in sources.items())
    yield step_of("Characteristics", prose, *lines, w=1 / (1 - z), E=E)
    meanings = _time_functions(law)
    yield step_of("", "Integrating these gives", *(line_of(f, meanings[f]) for f in sources))
    solution = (1 - E * (1 - z) / spread) ** law.start * factor if law.is_closed else checked("pgf", z)
    prose = "At the time 0 the number in the system is {start}. Carrying that along the characteristics gives"
    yield step_of("Solution", prose, line_of(G, solution), start=law.start)


def _constant_steps(law: Linear, generic: sp.Basic, checked: Checked) -> Iterator[Step]:
    """From the PDE to its solution, for rates that are constant in time. ``generic`` excludes a special value."""
    foot, factor = law.solution(z)
    speed = (FOOT - 1) * law.rate(law.a * z - law.c).xreplace({z: FOOT})
    lines = line_of(sp.Derivative(FOOT, t), speed) + line_of(FOOT.subs(t, 0), z) + line_of(FOOT, foot)
    prose = "Follow the characteristic through {point} back to the time 0, where it meets the point {foot}."
    prose += " Then" if generic is sp.true else " For {generic},"
    yield step_of("Characteristics", prose, lines, point=sp.Tuple(z, t), foot=FOOT, generic=generic)
    if law.b != 0:
        lines = line_of(sp.Derivative(FACTOR, t), law.rate(law.b) * (FOOT - 1) * FACTOR)
        lines += line_of(FACTOR.subs(t, 0), ONE)
        prose = "Along the way, the generating function gathers a factor {factor}:"
        yield step_of("", prose, lines, line_of(FACTOR, factor), factor=FACTOR)
    prose = "At the time 0 the number in the system is {start}:"
    yield step_of("Initial condition", prose, line_of(G.subs(t, 0), z**law.start), start=law.start)
    lines = line_of(G, FOOT**law.start * (FACTOR if law.b != 0 else 1), checked("pgf", z))
    yield step_of("Solution", "Carrying this value along the characteristic gives", lines)


def _forward_equations(derivation: TransientDerivation) -> Step:
    """Kolmogorov's forward equations: in the state 0, in a general state, and at the top."""

    def rate(expression: sp.Expr, state: sp.Expr) -> sp.Expr:
        value = expression.xreplace(derivation.in_rates).xreplace({n: state})
        return value if value.has(t) else sp.factor(value)

    birth = partial(rate, derivation.birth)
    death = partial(rate, derivation.death)
    law, _ = derivation.laws[-1]
    top = derivation.top
    lines = line_of(quantity("slope", ZERO), death(ONE) * p(1) - birth(ZERO) * p(0))
    change = birth(n - 1) * p(n - 1) + death(n + 1) * p(n + 1) - (birth(n) + death(n)) * p(n)
    if isinstance(law, VaryingLinear) and not law.is_closed:  # There is no formula for a general n.
        lines += line_of(quantity("slope", ONE), change.subs(n, 1).xreplace({quantity("p", ZERO): p(0)}))
    else:
        lines += line_of(quantity("slope", n), change, span=(1, top - 1))
    if top is not sp.oo:
        lines += line_of(quantity("slope", top), birth(top - 1) * p(top - 1) - death(top) * p(top))
    prose = "Let {p} be the probability of {n} customers at the time {t}. It changes by the flow in less the flow out:"
    return step_of("Forward equations", prose, lines)


def transient_steps(derivation: TransientDerivation, checked: Checked) -> Iterator[Step]:
    """The steps from the forward equations to the law and its moments."""
    yield _forward_equations(derivation)
    law, _ = derivation.laws[-1]
    if not isinstance(law, Linear):
        yield law_step("Solution", _PROSE_OF_WALKS[type(law)], checked, ("p", n), ("Ls",))
        return
    prose = "Multiply by {z_n} and sum over {n}. The rates are linear, so the generating function {G} satisfies"
    yield step_of("The partial differential equation", prose, line_of(*law.pde().args), G=G)
    prose = "The coefficient of {z_n} is the probability, and the derivatives at {one} give the mean and the variance:"
    if isinstance(law, VaryingLinear):
        yield from _varying_steps(law, checked)
        probability = ("p", n) if law.is_closed else ("p0",)
        yield law_step("", prose, checked, probability, ("Ls",), ("var",), z_n=z**n, one=sp.Eq(z, 1))
        return
    _, special_values = derivation.laws[0]
    generic = next((sp.Ne(*pair) for pair in special_values.items()), sp.true)
    yield from _constant_steps(law, generic, checked)
    lines = line_of(p(n), checked("p", n), span=(0, sp.oo))
    yield step_of("", prose, lines, measure_line(checked, "Ls"), measure_line(checked, "var"), one=sp.Eq(z, 1))


def transient_meanings(derivation: TransientDerivation) -> dict[sp.Expr, sp.Expr]:
    """What the functions in the steps stand for."""
    law, _ = derivation.laws[-1]
    if isinstance(law, VaryingLinear):
        return {G: law.pgf(z)} | _time_functions(law)
    if isinstance(law, Linear):
        foot, factor = law.solution(z)
        return {G: law.pgf(z), FOOT: foot, FACTOR: factor}
    return {}
