"""A model that supplies only what docs/architecture.md lists gets every study and every question about time."""

import math

import pytest
import sympy as sp

import bdq
from bdq.arithmetic.evaluation.exact import value_of
from bdq.arithmetic.numbers.arrays import scalars
from bdq.arithmetic.numbers.precision import real
from bdq.core.definitions import Solver, SteadyState
from bdq.core.measures import STEADY
from bdq.export.equations import Equation
from bdq.models.queue_model import QueueModel
from bdq.numeric.chain.times.dynamics import Dynamics
from bdq.results.protocol import Description
from bdq.rules.rates import Rates
from bdq.simulation.traces import birth_death_trace
from bdq.symbols import lam, mu


class Line(QueueModel):
    """One telephone line."""

    def __init__(self):
        shown = ("p0", "Ls", "Ws")
        self._declare(frozenset([lam, mu]), {x: STEADY[x] for x in ("p", *shown)}, headline=shown, listed=shown)

    def _arguments(self):
        return {}

    def _solver(self, values, shared):
        return LineSolver(values)

    def _dynamics(self, values):
        return LineSolver(values)

    def _trace(self, values):
        return birth_death_trace(lambda level: (float(values[lam]), float(values[mu]) * level), 1, 1, 0)

    def _description(self):
        return LineDescription()


class LineDescription(Description):
    draws_law = False

    def equations(self):
        return [Equation(r"\text{lines}", sp.S.One)]


class LineSolver(SteadyState, Solver, Dynamics):
    def __init__(self, values):
        self.up, self.down = values[lam], values[mu]
        self.empty, self.present = lambda: self.down, lambda: self.up
        self.time, self.admitted = lambda: self.up + self.down, lambda: self.up * self.down

    def p(self, state):
        return {0: self.p0(), 1: self.Ls()}.get(state, sp.S.Zero)

    def measure(self, name, args, bits):
        with scalars(bits + 8):
            return real(value_of(getattr(self, name)(*args)))

    def started(self, start):
        rates = Rates(self.up, self.down, servers=sp.S.One, capacity=sp.S.One, abandon=sp.S.Zero)
        return rates.as_rules(sp.Integer(start)), {(start,): sp.S.One}


def test_a_new_model_answers_the_verbs_and_the_questions():
    line = Line()
    assert line.solve(lam=1, mu=3).to_dict() == pytest.approx({"p0": 0.75, "Ls": 0.25, "Ws": 1 / 3}, rel=1e-10)
    assert line.transient().solve(lam=1, mu=3, t=0.5).Ls == pytest.approx((1 - math.exp(-2)) / 4, rel=1e-10)
    assert line.busy_period().solve(lam=1, mu=3).var == pytest.approx(1 / 9, rel=1e-10)
    assert line.simulate(lam=1, mu=3, rng=1).Ls.value == pytest.approx(0.25, rel=0.03)
    with pytest.raises(bdq.NoClosedForm):
        line.derive()


def test_a_new_model_goes_into_the_studies(tmp_path):
    line = Line()
    assert list(bdq.table(line, ["Ls"], rho=[1, 3])["Ls"]) == pytest.approx([0.5, 0.75], rel=1e-10)
    assert bdq.compare(line, ["p0"], rho=1).columns == ["measure", "numeric", "digits"]
    assert bdq.check(line, Ls="rho/(1+rho)").ok
    bdq.report(line, tmp_path / "line.tex", rho=[0.5, 1])
    assert "0.6667" in (tmp_path / "line.tex").read_text()
