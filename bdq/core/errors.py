"""Everything that bdq raises on purpose."""

import difflib
import os
import sys
import warnings
from collections.abc import Iterable


class Error(Exception):
    """The base of every error that bdq raises on purpose.

    Examples
    --------
    >>> import bdq
    >>> try:
    ...     bdq.BirthDeath("lam", "mu").solve(lam=1)
    ... except bdq.Error as error:
    ...     print(error)
    The parameter 'mu' has no value. Give it as mu=..., or give rho alone.
    """


class ModelError(Error, ValueError):
    """A model, a parameter or an argument makes no sense as given."""


class UnstableError(Error, ValueError):
    """The model has no steady state at these parameters."""


class NoClosedForm(Error):
    """No formula can be given, not even a sum. ``solve`` gives numbers instead."""


class PrecisionError(Error):
    """The digits asked for cannot be guaranteed within the limits on work."""


class UndefinedError(ModelError):
    """A quantity has no value at this point, such as a mean wait where nobody arrives."""


class TooManyStates(ModelError, PrecisionError):
    """A model is too large to solve. It can still be simulated."""


class UnknownMeasureError(ModelError, AttributeError):
    """A result was asked for a measure that it does not have."""


def nearest(name: str, known: Iterable[str]) -> str:
    """A sentence that suggests the known name closest to ``name``, or nothing."""

    def likeness(word: str) -> float:
        left, right = (x.lower().replace("_", "") for x in (name, word))
        loose = difflib.SequenceMatcher(None, left, right).ratio()
        return loose + difflib.SequenceMatcher(None, name, word).ratio() / 2 if loose >= 0.5 else 0

    best = max(sorted(known), key=likeness, default=None)
    return f" Did you mean '{best}'?" if best is not None and likeness(best) else ""


def warn(message: str) -> None:
    """A ``UserWarning`` that points at the caller's line, outside bdq."""
    package = os.path.dirname(os.path.dirname(__file__)) + os.sep
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)
