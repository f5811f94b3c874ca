"""Turning what users give into exact expressions, and matching parameter names to symbols."""

import numbers
import re
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from decimal import Decimal
from typing import Any

import mpmath
import numpy as np
import sympy as sp

from bdq.core.errors import ModelError, UndefinedError, UnstableError, nearest, quoted
from bdq.core.expressions import Callback, Called, from_decimal, symbol
from bdq.core.parsing.parser import Parser
from bdq.core.parsing.tokens import canonical
from bdq.symbols import lam, mu, n, rho

Values = dict[sp.Symbol, sp.Expr]
LOAD = frozenset({lam, mu, rho})


def _exact(value: Any, what: str) -> sp.Rational:
    """A real number as it is written: the float 0.1 is 1/10."""
    if isinstance(value, numbers.Rational):
        return sp.Rational(int(value.numerator), int(value.denominator))
    if hasattr(value, "_mpf_") and value._mpf_[1]:
        if value._mpf_[3] > 53 or not 1e-300 < abs(value) < 1e300:
            if abs(value._mpf_[2] + value._mpf_[3]) > 10**5:
                raise ModelError(f"The value of {what} is too large or too small to work with.")
            return sp.Rational(*map(int, mpmath.libmp.to_rational(value._mpf_)))
        value = float(value)
    decimal = Decimal(str(value))
    if not decimal.is_finite():
        raise ModelError(f"The value of {what} is {value}; it must be a finite number.")
    return from_decimal(decimal)


def formula(value: Any, what: str, *, functions: bool = False) -> sp.Expr:
    """A string, number or sympy expression (or, if allowed, a function of n) as an exact expression."""
    if isinstance(value, str):
        try:
            result = Parser(value).read()
        except ModelError as error:
            raise ModelError(f"Cannot read {what}. {error}") from None
        if any(x.limits[0][2] is sp.oo for x in result.atoms(sp.Sum, sp.Product)):
            raise ModelError(f"Cannot read {what}: only a formula of measures may hold a series. Give its closed form.")
        return result
    if isinstance(value, sp.Expr) and not isinstance(value, sp.Lambda):
        if value.has(sp.nan, sp.zoo, sp.I) or value.is_infinite:
            raise ModelError(f"The value of {what} is {value}; it must be finite and real.")
        if unknown := value.atoms(sp.core.function.AppliedUndef):
            raise ModelError(f"Cannot read {what}: the function {unknown.pop()} has no definition.")
        names = {x: symbol(canonical(x.name)) for x in value.free_symbols}
        return value.xreplace(names | {x: _exact(x, what) for x in value.atoms(sp.Float)})
    if getattr(value, "shape", None) == () and hasattr(value, "dtype"):
        value = value[()]
    if isinstance(value, numbers.Real | Decimal) and not isinstance(value, bool):
        return _exact(value, what)
    if functions and callable(value):
        return Called(Callback(value), n)
    raise ModelError(f"Cannot read {what}: {quoted(value)} is neither a real number nor a formula.")


def is_unlimited(value: Any) -> bool:
    if isinstance(value, str):
        return value.strip().lower() in ("inf", "oo", "∞", "none", r"\infty", r"$\infty$")
    return value is None or value is sp.oo or (isinstance(value, float | np.floating) and bool(value == np.inf))


def is_list(value: Any) -> bool:
    """Whether several values are given in a row, as in a list, a range or an array."""
    return type(value) is not int and (isinstance(value, list | tuple | range | sp.Tuple) or np.ndim(value) > 0)


def number(value: Any, what: str) -> sp.Expr:
    """An exact real number: a rational, or a constant such as ``sqrt(2)``."""
    result = formula(value, what)
    if isinstance(value, str) and re.search(r"[^\d\s.+*/-]", value):
        parser = Parser(value)
        if names := sorted(map(str, parser.vanished(parser.read()))):
            raise ModelError(f"The value of {what} is {quoted(value)}; it must be a real number, without '{names[0]}'.")
    if result.free_symbols or result.is_extended_real is False:
        raise ModelError(f"The value of {what} is {quoted(value)}; it must be a real number.")
    return result


def constant(value: Any, what: str) -> sp.Expr:
    """A formula that may hold parameters, but not n."""
    result = formula(value, what)
    if result.has(n):
        raise ModelError(f"The value of {what} is {result}; it cannot depend on n.")
    return result


def check_whole(value: sp.Expr, what: str, least: int = 0) -> sp.Expr:
    """Refuse a number that is not whole or is too small. A formula passes."""
    if value.is_number and not (value.is_Integer and value >= least):
        error = UndefinedError if what == "servers" and value == 0 else ModelError  # A table shows that as a dash.
        raise error(f"The value of {what} is {show(value)}; it must be a whole number, {least} or more.")
    return value


def show(value: sp.Expr) -> str:
    """A short text for an exact value: a decimal where there is a short one."""
    if not getattr(value, "is_Rational", False):
        return str(value)
    if value.is_Integer and abs(value) < 10**16:
        return str(value)
    if 1e-300 < abs(value) < 1e300:
        text = repr(int(value.p) / int(value.q))
        if from_decimal(Decimal(text)) == value:
            return text
    return str(value) if max(abs(value.p), value.q) < 10**40 else str(value.evalf(17))


def describe(values: Mapping[sp.Symbol, sp.Expr]) -> str:
    """``"lam = 0.9, mu = 1"``"""
    return ", ".join(f"{key} = {show(values[key])}" for key in sorted(values, key=str))


def at(values: Mapping[sp.Symbol, sp.Expr], word: str = "at") -> str:
    """``" at lam = 0.9, mu = 1"``, or nothing."""
    return f" {word} {describe(values)}" if values else ""


@contextmanager
def unstable_at(values: Values) -> Iterator[None]:
    """Add the values to the refusal of a solver that knows only the load."""
    try:
        yield
    except UnstableError as error:
        raise UnstableError(str(error).replace("steady state:", f"steady state{at(values)}:", 1)) from None


def accepted(parameters: Collection[sp.Symbol]) -> set[sp.Symbol]:
    """The parameters that may be given: any of lam, mu and rho brings the other two."""
    return set(parameters) | (LOAD if LOAD & set(parameters) else set())


def parameter_hint(name: str, known: Collection[Any]) -> str:
    """Sentences that follow the refusal of a name that is no parameter."""
    names = sorted(map(str, known))
    return nearest(name, names) + (f" The parameters are {', '.join(names)}." if names else " The model has none.")


def read_values(given: Mapping[str, Any], parameters: Collection[sp.Symbol], *, numeric: bool = True) -> Values:
    """The given values by symbol. A name that is no parameter is refused."""
    known, values = accepted(parameters), {}
    for name, value in given.items():
        key = symbol(canonical(name))
        if key not in known:
            raise ModelError(f"There is no parameter '{name}'.{parameter_hint(name, known)}")
        if key in values:
            raise ModelError(f"The parameter '{key}' is given twice, once as '{name}'.")
        values[key] = (number if numeric else constant)(value, f"the parameter '{name}'")
    return values


def complete_load(values: Values) -> Values:
    """Add whichever of lam, mu and rho follows from those given."""
    values, given = dict(values), LOAD & values.keys()
    if given == {rho}:
        values[mu] = sp.S.One
    if given == LOAD:
        if values[lam] != values[rho] * values[mu]:
            shown = describe({key: values[key] for key in LOAD})
            raise ModelError(f"The values {shown} disagree, since rho is lam/mu. Give two of the three.")
    elif rho in values and mu in values:
        values[lam] = values[rho] * values[mu]
    elif given == {lam, rho}:
        if values[rho] == 0:
            raise ModelError("With rho = 0, lam does not fix mu. Give mu instead of lam.")
        values[mu] = values[lam] / values[rho]
    elif given == {lam, mu} and values[mu] != 0:
        values[rho] = values[lam] / values[mu]
    return values


def require(values: Values, parameters: Collection[sp.Symbol]) -> None:
    """Refuse unless every parameter has a value."""
    missing = sorted(str(key) for key in parameters if key not in values)
    if missing:
        quoted, example = ", ".join(f"'{name}'" for name in missing), ", ".join(f"{x}=..." for x in missing)
        subject = f"parameter {quoted} has no value. Give it"
        if len(missing) > 1:
            subject = f"parameters {quoted} have no values. Give them"
        other = ", or give rho alone" if {"lam", "mu"} & set(missing) and {lam, mu} <= set(parameters) else ""
        raise ModelError(f"The {subject} as {example}{other}.")
