"""Everything that bdq raises on purpose."""

import difflib
import os
import sys
import warnings
from collections.abc import Iterable
from typing import Any

import numpy as np

_QUOTED = 60  # The most characters of a bad value in a message.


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
    """bdq finds no formula, not even a sum, or one failed its check. ``solve`` gives numbers instead."""


class PrecisionError(Error):
    """The digits asked for cannot be guaranteed within the limits on work."""


class UndefinedError(ModelError):
    """A quantity has no value at this point, such as a mean wait where nobody arrives."""


class InfiniteMeanError(UnstableError, ModelError):
    """A service or a vacation has no finite mean. A constructor refuses that, and a study counts it as unstable."""


class TooManyStates(ModelError, PrecisionError):
    """A model is too large to solve. It can still be simulated."""


class UnknownMeasureError(ModelError, AttributeError):
    """A result was asked for a measure that it does not have."""


class UnknownKeyError(ModelError, KeyError):
    """The catalog has no such model, or a table no such column."""

    __str__ = ModelError.__str__  # KeyError would put the message in quotes.


def builtin(value: Any) -> Any:
    """Python's own number or string for one of numpy's. A float32 stands for the decimal that it prints as."""
    if isinstance(value, np.generic | np.ndarray) and not value.shape:
        return float(str(value)) if value.dtype.kind == "f" else value.item()
    return value


def quoted(value: Any) -> str:
    """A bad value for a message: short, and as the user would type it."""
    if type(value) in (list, tuple):
        value = type(value)(map(builtin, value[:_QUOTED]))
    text = repr(builtin(value))
    return text if len(text) <= _QUOTED else text[: _QUOTED - 3] + "..."


def nearest(name: str, known: Iterable[str]) -> str:
    """A sentence that suggests the known name closest to ``name``, or nothing."""

    def likeness(word: str) -> float:
        left, right = (x.lower().replace("_", "") for x in (name, word))
        loose = difflib.SequenceMatcher(None, left, right).ratio()
        return loose + difflib.SequenceMatcher(None, name, word).ratio() / 2 if loose >= 0.5 else 0

    best = max(sorted(known), key=likeness, default=None)
    return f" Did you mean '{best}'?" if best is not None and likeness(best) else ""


def check_choice(value: Any, what: str, choices: tuple[str, ...]) -> None:
    if not isinstance(value, str) or value not in choices:
        listing = ", ".join(map(repr, choices))
        raise ModelError(f"There is no {what} {quoted(value)}.{nearest(str(value), choices)} Choose from {listing}.")


def warn(message: str) -> None:
    """A ``UserWarning`` that points at the caller's line, outside bdq."""
    package = os.path.dirname(os.path.dirname(__file__)) + os.sep
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)
