"""What rates and probabilities must satisfy, and how the rounding of published figures is mended."""

from collections.abc import Mapping, Sequence
from typing import Any

import sympy as sp

from bdq.core.errors import ModelError, quoted, warn
from bdq.core.parameters import check_whole, constant, show
from bdq.laws.described import entry
from bdq.laws.matrices import Matrix, Vector

SILENT, TOLERATED = sp.Rational(1, 10**5), sp.Rational(1, 10**3)
Weights = tuple[tuple[sp.Expr, sp.Expr], ...]


def _judge(excess: sp.Expr, scale: sp.Expr, fault: str, mend: str) -> None:
    if abs(excess) > TOLERATED * abs(scale):
        raise ModelError(f"{fault}: more than rounding explains. Look for a misprint.")
    if abs(excess) > SILENT * abs(scale):
        warn(f"{fault}. {mend}.")


def check_rates(matrix: Matrix, what: str, *, diagonal: bool = True) -> None:
    for i, row in enumerate(matrix, 1):
        for j, rate in enumerate(row, 1):
            if (diagonal or i != j) and rate.is_number and rate.is_negative:
                raise ModelError(f"In {what}, row {i}, column {j} is {show(rate)}; a rate cannot be negative.")


def conservative(matrix: Matrix, others: Sequence[Matrix], what: str, *, leaks: bool = False) -> Matrix:
    """The matrix with its diagonal rebuilt, so that each row, with those of ``others``, sums to 0.

    With ``leaks``, a row may sum to less.
    """
    rows = []
    for i, row in enumerate(matrix):
        excess = sp.Add(*row, *(x for other in others for x in other[i]))
        if excess != 0 and excess.is_number and row[i].is_number and not (leaks and excess.is_negative):
            fault = f"In {what}, row {i + 1} sums to {float(excess):.6g}, not 0, beside a diagonal of {show(row[i])}"
            _judge(excess, row[i], fault, "The diagonal is rebuilt from the other entries")
            row = (*row[:i], row[i] - excess, *row[i + 1 :])
        rows.append(row)
    return tuple(rows)


def stochastic(vector: Vector, what: str) -> Vector:
    """Probabilities, rescaled to sum to 1."""
    for index, value in enumerate(vector, 1):
        if value.is_number and value.is_negative:
            raise ModelError(f"In {what}, entry {index} is {show(value)}; a probability cannot be negative.")
    total = sp.Add(*vector)
    if total == 1 or not total.is_number:
        return vector
    _judge(total - 1, sp.S.One, f"The sum of {what} is {float(total):.7g}, not 1", "They are rescaled")
    return tuple(value / total for value in vector)


def _looks_like_probability(value: sp.Expr) -> bool:
    """Whether a formula has a running index, and is no count at whole values of its parameters."""
    exponents = (x.exp for x in value.atoms(sp.Pow, sp.exp))
    has_index = any(x.free_symbols for x in exponents) or any(x.name == "k" for x in value.free_symbols)
    if not has_index or value.is_polynomial():
        return False
    count = value.xreplace({x: sp.Dummy(integer=True, positive=True) for x in value.free_symbols})
    return not (count.is_integer and count.is_nonnegative)


def _read_single(given: Any, noun: str) -> sp.Expr:
    advice = (
        f"For a random {noun}, give {{{noun}: probability}}, as in "
        "{k: f'(1-q)*q^{k-1}' for k in range(1, 100)}, with enough terms to add up to 1."
    )
    try:
        value = constant(given, f"a {noun}")
        check_whole(value, f"a {noun}")
    except ModelError as error:
        raise ModelError(f"{error} {advice}") from None
    if _looks_like_probability(value):
        warn(
            f"The formula {quoted(given)} is taken for one fixed {noun}, and not for the probability of each. {advice}"
        )
    return value


def read_weights(law: Any, noun: str) -> Weights:
    """``{whole number: probability}``, or one whole number, as pairs."""
    if not isinstance(law, Mapping):
        return ((_read_single(law, noun), sp.S.One),)
    return tuple(
        (constant(key, f"a {noun}"), entry(x, f"the probability of the {noun} {key}")) for key, x in law.items()
    )


def checked_weights(pairs: Weights, noun: str) -> Weights:
    keys = [key if key is sp.oo and noun == "limit" else check_whole(key, f"a {noun}") for key, _ in pairs]
    return tuple(zip(keys, stochastic(tuple(x for _, x in pairs), f"the probabilities of the {noun}"), strict=True))


def reachable(*matrices: Matrix) -> list[set[int]]:
    """For each state, the states that it leads to, itself included."""
    order = range(len(matrices[0]))
    reach = [{i} | {j for matrix in matrices for j in order if matrix[i][j] is not sp.S.Zero} for i in order]
    for k in order:
        for row in reach:
            if k in row:
                row |= reach[k]
    return reach
