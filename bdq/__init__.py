"""Checked closed forms, exact numbers and LaTeX tables for state-dependent queues.

>>> import bdq
>>> queue = bdq.BirthDeath("lam/(n+1)", "n*mu")
>>> queue.derive().Ws
1/mu
>>> queue.solve(lam=0.9, mu=2).Ws
0.5
"""

from importlib import import_module as _import
from typing import TYPE_CHECKING, Any

from bdq import symbols as symbols

if TYPE_CHECKING:
    from bdq.core.errors import Error, ModelError, NoClosedForm, PrecisionError, UnstableError
    from bdq.export.text import Latex
    from bdq.laws.arrivals import BMAP, MAP, MMPP, Poisson, Renewal
    from bdq.laws.distributions import Deterministic, Empirical, Erlang, Exponential, Gamma  # isort: skip
    from bdq.laws.distributions import LogNormal, Pareto, Uniform, Weibull  # isort: skip
    from bdq.laws.limits import Bernoulli
    from bdq.laws.neuts import NProcess
    from bdq.laws.phases import HyperExponential, PhaseType
    from bdq.models.base import Model
    from bdq.models.birth_death.model import BirthDeath
    from bdq.models.catalog import catalog
    from bdq.models.chain.model import Chain
    from bdq.models.queue.model import Queue
    from bdq.results.formulas import Formulas
    from bdq.results.simulation import Estimate, Simulation
    from bdq.results.solution import Solution
    from bdq.study.audit.check import check
    from bdq.study.report.chapter import report
    from bdq.study.report.typeset import latex
    from bdq.study.search.find import find
    from bdq.study.search.optimize import optimize, vacation_cost
    from bdq.study.tables.compare import compare
    from bdq.study.tables.ranges import Between
    from bdq.study.tables.table import table

__version__ = "0.1.0"

# fmt: off
__all__ = [  # noqa: RUF022
    "BirthDeath", "Chain", "Queue", "catalog", "Model", "Solution", "Formulas", "Simulation", "Estimate",
    "Poisson", "MAP", "MMPP", "BMAP", "NProcess", "Renewal", "Bernoulli",
    "Exponential", "Erlang", "HyperExponential", "PhaseType", "Deterministic", "Empirical",
    "Gamma", "LogNormal", "Pareto", "Uniform", "Weibull",
    "table", "compare", "find", "optimize", "Between", "vacation_cost", "check", "latex", "report", "Latex",
    "Error", "ModelError", "NoClosedForm", "PrecisionError", "UnstableError",
]
# fmt: on

# Each name is imported when it is first used, so that a script pays only for what it needs.
_HOMES = {
    "core.errors": "Error ModelError NoClosedForm PrecisionError UnstableError",
    "export.text": "Latex",
    "laws.arrivals": "BMAP MAP MMPP Poisson Renewal",
    "laws.distributions": "Deterministic Empirical Erlang Exponential Gamma LogNormal Pareto Uniform Weibull",
    "laws.limits": "Bernoulli",
    "laws.neuts": "NProcess",
    "laws.phases": "HyperExponential PhaseType",
    "models.base": "Model",
    "models.birth_death.model": "BirthDeath",
    "models.catalog": "catalog",
    "models.chain.model": "Chain",
    "models.queue.model": "Queue",
    "results.formulas": "Formulas",
    "results.simulation": "Estimate Simulation",
    "results.solution": "Solution",
    "study.audit.check": "check",
    "study.tables.compare": "compare",
    "study.search.optimize": "optimize vacation_cost",
    "study.tables.ranges": "Between",
    "study.report.chapter": "report",
    "study.search.find": "find",
    "study.tables.table": "table",
    "study.report.typeset": "latex",
}


def _load(name: str) -> Any:
    for home, names in _HOMES.items():
        if name in names.split():
            return globals().setdefault(name, getattr(_import(f"bdq.{home}"), name))
    from bdq.core.errors import nearest

    raise AttributeError(f"bdq has no '{name}'.{nearest(name, __all__)}")


if not TYPE_CHECKING:  # A type checker must not take any name for one of bdq's.
    __getattr__ = _load


def __dir__() -> list[str]:
    return [*__all__, "symbols", "__version__"]
