"""The steps of the derivation of a transient."""

from collections.abc import Iterator
from functools import partial

import sympy as sp

from bdq.export.steps import Step, quantity
from bdq.symbolic.birth_death.steady.steps import line_of, measure_line, p, step_of
from bdq.symbolic.birth_death.times.linear import G, Linear, VaryingLinear
from bdq.symbolic.birth_death.times.transient import TransientDerivation
from bdq.symbolic.birth_death.times.walks import ONE, ZERO, BoundedWalk, OneWay, Reflected
from bdq.symbolic.derivation import Checked
from bdq.symbolic.results import law_step
from bdq.symbols import n, t, z

FOOT, FACTOR = sp.Function("y")(z, t), sp.Function("H")(z, t)
_CARRIERS = tuple(sp.Function(name)(t) for name in "EDM")
_WALKS = {
    Reflected: "The number is a random walk reflected at 0. "
    "The free walk's law is a modified Bessel function, and reflection gives",
    BoundedWalk: "The equations are linear, with constant coefficients. Besides the steady state, their eigenvectors "
    "are sines, each of which decays at its own rate. Expanding the initial law in these gives",
    OneWay: "The chain moves one way only, so the equations can be solved one after another:",
}


def _varying_steps(law: VaryingLinear, checked: Checked) -> Iterator[Step]:
    (E, D, M), growth = _CARRIERS, law.rate(law.growth)
    used = [(E, ZERO), *([(D, law.a)] if law.a != 0 else []), *([(M, law.b)] if law.b != 0 and law.a == 0 else [])]
    prose = "Along a characteristic, {w} solves a linear equation. So all follows from functions of the time alone, "
    prose += "of which {E} starts from 1" + (" and the other from 0:" if used[1:] else ":")
    lines = (line_of(sp.Derivative(f, t), growth * f + law.rate(source)) for f, source in used)
    yield step_of("Characteristics", prose, *lines, w=1 / (1 - z), E=E)
    meanings = dict(zip(_CARRIERS, map(law.shown, law.functions), strict=True))
    yield step_of("", "Integrating these gives", *(line_of(f, meanings[f]) for f, _ in used))
    spread = 1 + D * (1 - z) if law.a != 0 else ONE
    prose = "At the time 0 the number in the system is {start}. Carrying that along the characteristics gives"
    if not law.is_closed:
        yield step_of("Solution", prose, line_of(G, checked("pgf", z)), start=law.start)
        return
    factor = spread ** -law.rate(sp.cancel(law.b / law.a)) if law.a != 0 else sp.exp(M * (z - 1)) if law.b != 0 else 1
    yield step_of("Solution", prose, line_of(G, (1 - E * (1 - z) / spread) ** law.start * factor), start=law.start)


def transient_steps(derivation: TransientDerivation, checked: Checked) -> Iterator[Step]:
    def rate(expression: sp.Expr, state: sp.Expr) -> sp.Expr:
        own = expression.xreplace(derivation.in_rates).xreplace({n: state})
        return own if own.has(t) else sp.factor(own)

    birth, death, law, measure = (
        derivation.birth,
        derivation.death,
        derivation.laws[-1][0],
        partial(measure_line, checked),
    )
    top = derivation.top
    lines = line_of(quantity("slope", ZERO), rate(death, ONE) * p(1) - rate(birth, ZERO) * p(0))
    change = rate(birth, n - 1) * p(n - 1) + rate(death, n + 1) * p(n + 1) - (rate(birth, n) + rate(death, n)) * p(n)
    if isinstance(law, VaryingLinear) and not law.is_closed:  # There is no formula for a general n.
        lines += line_of(quantity("slope", ONE), change.subs(n, 1).xreplace({quantity("p", ZERO): p(0)}))
    else:
        lines += line_of(quantity("slope", n), change, span=(1, top - 1))
    if top is not sp.oo:
        lines += line_of(quantity("slope", top), rate(birth, top - 1) * p(top - 1) - rate(death, top) * p(top))
    prose = "Let {p} be the probability of {n} customers at the time {t}. It changes by the flow in less the flow out:"
    yield step_of("Forward equations", prose, lines)
    if not isinstance(law, Linear):
        yield law_step("Solution", _WALKS[type(law)], checked, ("p", n), ("Ls",))
        return
    prose = "Multiply by {z_n} and sum over {n}. The rates are linear, so the generating function {G} satisfies"
    yield step_of("The partial differential equation", prose, line_of(*law.pde().args), G=G)
    closing = (
        "The coefficient of {z_n} is the probability, and the derivatives at {one} give the mean and the variance:"
    )
    if isinstance(law, VaryingLinear):
        yield from _varying_steps(law, checked)
        yield law_step(
            "", closing, checked, ("p", n) if law.is_closed else ("p0",), ("Ls",), ("var",), z_n=z**n, one=sp.Eq(z, 1)
        )
        return
    foot, factor = law.solution(z)
    speed = (FOOT - 1) * law.rate(law.a * z - law.c).xreplace({z: FOOT})
    lines = line_of(sp.Derivative(FOOT, t), speed) + line_of(FOOT.subs(t, 0), z) + line_of(FOOT, foot)
    prose = "Follow the characteristic through {point} back to the time 0, where it meets the point {foot}."
    generic = next((sp.Ne(*pair) for pair in derivation.laws[0][1].items()), sp.true)
    prose += " Then" if generic is sp.true else " For {generic},"
    yield step_of("Characteristics", prose, lines, point=sp.Tuple(z, t), foot=FOOT, generic=generic)
    if law.b != 0:
        lines = line_of(sp.Derivative(FACTOR, t), law.rate(law.b) * (FOOT - 1) * FACTOR) + line_of(
            FACTOR.subs(t, 0), ONE
        )
        prose = "Along the way, the generating function gathers a factor {factor}:"
        yield step_of("", prose, lines, line_of(FACTOR, factor), factor=FACTOR)
    prose = "At the time 0 the number in the system is {start}:"
    yield step_of("Initial condition", prose, line_of(G.subs(t, 0), z**law.start), start=law.start)
    lines = line_of(G, FOOT**law.start * (FACTOR if law.b != 0 else 1), checked("pgf", z))
    yield step_of("Solution", "Carrying this value along the characteristic gives", lines)
    yield step_of(
        "", closing, line_of(p(n), checked("p", n), span=(0, sp.oo)), measure("Ls"), measure("var"), one=sp.Eq(z, 1)
    )


def transient_meanings(derivation: TransientDerivation) -> dict[sp.Expr, sp.Expr]:
    """What the functions in the steps stand for."""
    law = derivation.laws[-1][0]
    if isinstance(law, VaryingLinear):
        return {G: law.pgf(z)} | dict(zip(_CARRIERS, map(law.shown, law.functions), strict=True))
    return dict(zip((G, FOOT, FACTOR), (law.pgf(z), *law.solution(z)), strict=True)) if isinstance(law, Linear) else {}
