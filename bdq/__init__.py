"""Checked closed forms, exact numbers and LaTeX tables for state-dependent queues.

>>> import bdq
>>> queue = bdq.BirthDeath("lam/(n+1)", "n*mu")
>>> queue.derive().Ws
1/mu
>>> queue.solve(lam=0.9, mu=2).Ws
0.5
"""

from bdq import symbols as symbols
from bdq.core.errors import Error, ModelError, NoClosedForm, PrecisionError, UnstableError
from bdq.export.text import Latex
from bdq.laws.arrivals import BMAP, MAP, MMPP, Poisson, Renewal
from bdq.laws.distributions import (
    Deterministic,
    Empirical,
    Erlang,
    Exponential,
    Gamma,
    LogNormal,
    Pareto,
    Uniform,
    Weibull,
)
from bdq.laws.limits import Bernoulli
from bdq.laws.neuts import NProcess
from bdq.laws.phases import HyperExponential, PhaseType
from bdq.models.birth_death import BirthDeath
from bdq.models.catalog import catalog
from bdq.models.queue import Queue
from bdq.study.audit import check
from bdq.study.compare import compare
from bdq.study.decisions import optimize, vacation_cost
from bdq.study.report import report
from bdq.study.search import find
from bdq.study.table import table
from bdq.study.typeset import latex

__version__ = "0.1.0"

__all__ = [
    "BMAP",
    "MAP",
    "MMPP",
    "Bernoulli",
    "BirthDeath",
    "Deterministic",
    "Empirical",
    "Erlang",
    "Error",
    "Exponential",
    "Gamma",
    "HyperExponential",
    "Latex",
    "LogNormal",
    "ModelError",
    "NProcess",
    "NoClosedForm",
    "Pareto",
    "PhaseType",
    "Poisson",
    "PrecisionError",
    "Queue",
    "Renewal",
    "Uniform",
    "UnstableError",
    "Weibull",
    "catalog",
    "check",
    "compare",
    "find",
    "latex",
    "optimize",
    "report",
    "table",
    "vacation_cost",
]
