"""Answers are the same whether sympy builds on gmpy2 or on python-flint. CI runs this file with each."""

import math
import os
import pickle
import subprocess
import sys
from fractions import Fraction

import pytest
import sympy as sp
from gmpy2 import mpq, mpz

import bdq
import bdq.arithmetic


def test_sympy_reads_gmpy2_numbers_exactly():
    assert sp.sympify(mpz(3) ** 80) == sp.Integer(3**80)
    assert sp.Symbol("x") ** mpq(1, 3) == sp.cbrt(sp.Symbol("x"))


def test_a_long_geometric_sum_has_its_textbook_value():
    rho, places = Fraction(9, 10), 1000
    mean = rho / (1 - rho) - (places + 1) * rho ** (places + 1) / (1 - rho ** (places + 1))
    assert bdq.catalog["M/M/1/K"].solve(rho=0.9, K=places).Ls == pytest.approx(float(mean), rel=1e-10)


def test_the_moments_of_a_chain_in_time_are_bounded():
    infinite_server = bdq.Chain("state n in 0..\nn -> n+1 at 3\nn -> n-1 at n")
    assert infinite_server.transient().solve(t=2).Ls == pytest.approx(-3 * math.expm1(-2), rel=1e-10)


def test_wrong_arguments_of_a_question_are_named():
    with pytest.raises(bdq.ModelError, match="Wrong arguments for first_passage"):
        bdq.BirthDeath(1, 2).solve()["first_passage(1).mean"]


def test_a_type_error_inside_a_question_is_no_fault_of_the_model(monkeypatch):
    def broken(self):
        raise TypeError("a slip in the code")

    monkeypatch.setattr(bdq.BirthDeath, "busy_period", broken)
    with pytest.raises(TypeError, match="a slip in the code"):
        bdq.BirthDeath(1, 2).solve()["busy_period.mean"]


def test_pickles_open_under_other_ground_types():
    solution = bdq.catalog["M/M/1/K"].solve(rho=0.9, K=1000, digits=30)
    formulas = bdq.catalog["Catastrophes"].derive()
    kept = (solution, solution.Ls, formulas, formulas.Ls, bdq.table(bdq.catalog["MM1"], "Ls", rho=[0.25, 0.5]))
    stored = pickle.dumps(kept)
    assert b"flint" not in stored
    script = "import pickle, sys; print(pickle.loads(sys.stdin.buffer.read())[0].Ls)"
    environment = os.environ | {"SYMPY_GROUND_TYPES": "python"}
    opened = subprocess.run([sys.executable, "-c", script], input=stored, env=environment, capture_output=True)
    assert opened.stdout.decode().strip() == str(solution.Ls)
