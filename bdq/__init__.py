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
from bdq.models.birth_death import BirthDeath
from bdq.models.catalog import catalog
from bdq.study.table import table
from bdq.study.typeset import latex

__version__ = "0.1.0"

__all__ = [
    "BirthDeath",
    "Error",
    "Latex",
    "ModelError",
    "NoClosedForm",
    "PrecisionError",
    "UnstableError",
    "catalog",
    "latex",
    "table",
]
