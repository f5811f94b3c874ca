"""What happens during one service or vacation, as formulas.

A row has the axes (kind, first phase, number admitted, phase). Its kind 0 holds the chance to end in that state, and
its kind 1 the mean time that is spent there.
"""

from collections import defaultdict

import numpy as np
import sympy as sp

from bdq.arithmetic.numbers.arrays import Array
from bdq.laws.distributions import Law
from bdq.symbolic.algebra.elimination import solve
from bdq.symbolic.algebra.factored import Field
from bdq.symbolic.queue.pollaczek_khinchine import transform_of
from bdq.symbols import s

Bands = list[dict[int, Array]]  # For each level from the start on, the rates of arrivals by the number admitted.
Exponentials = dict[tuple[sp.Expr, int], sp.Expr]  # For each (q, j), the coefficient of t^j exp(-qt)/j!.


def _convolved(inflow: Exponentials, rate: sp.Expr) -> Exponentials:
    """The convolution with exp(-rate·t), by partial fractions."""
    terms: Exponentials = defaultdict(lambda: sp.S.Zero)
    for (q, j), coefficient in inflow.items():
        if q == rate:
            terms[q, j + 1] += coefficient
            continue
        terms[rate, 0] += coefficient / (q - rate) ** (j + 1)
        for k in range(j + 1):
            terms[q, j - k] -= coefficient / (q - rate) ** (k + 1)
    return terms


def _end_and_time(law: Law, q: sp.Expr, j: int) -> tuple[sp.Expr, sp.Expr]:
    """For f(t) = t^j exp(-qt) and a time X with this law, the means of f(X) and of the integral of f up to X."""
    transform = transform_of(law)
    if q == 0:
        return law._moment(j), law._moment(j + 1) / (j + 1)
    of_tail = (1 - transform) / s
    return (-1) ** j * transform.diff(s, j).subs(s, q), (-1) ** j * of_tail.diff(s, j).subs(s, q)


def by_transform(bands: Bands, law: Law) -> Array:
    """The row for arrivals with one phase, and any law that has a transform.

    The chance of each level at the time t is a sum of terms t^j exp(-qt)/j!. The law turns each into a derivative of
    its transform at q.
    """
    row = np.full((2, 1, len(bands), 1), sp.S.Zero)
    inflows: list[Exponentials] = [defaultdict(lambda: sp.S.Zero) for _ in bands]
    for level, band in enumerate(bands):
        rates = {step: matrix[0, 0] for step, matrix in band.items() if step}
        leaving = sp.factor(sp.Add(*rates.values()))
        chance = _convolved(inflows[level], leaving) if level else {(leaving, 0): sp.S.One}
        for (q, j), coefficient in chance.items():
            coefficient = sp.factor(coefficient)
            for kind, mean in enumerate(_end_and_time(law, q, j)):
                row[kind, 0, level, 0] += coefficient * mean / sp.factorial(j)
            for step, rate in rates.items():
                inflows[level + step][q, j] += coefficient * rate
    return row


def by_stages(bands: Bands, alpha: Array, S: Array, exits: Array, field: Field) -> Array:
    """The row for the phase-type law (alpha, S), whose entries are elements of the field.

    Level by level, the mean times x in the pairs (stage, phase) solve -x · generator = inflow.
    """
    order, m = len(alpha), len(bands[0][0])
    phases = np.eye(m, dtype=int).astype(object)
    stages = np.eye(order, dtype=int).astype(object)
    inflows = [np.full((m, order * m), field.zero) for _ in bands]
    inflows[0] = np.kron(alpha[None], phases)
    row = np.full((2, m, len(bands), m), field.zero)
    for level, band in enumerate(bands):
        leaving = sum(matrix.sum(axis=1) for matrix in band.values())
        generator = np.kron(S, phases) + np.kron(stages, band[0] - np.diag(leaving))
        by_first_phase = [solve((-generator.T).tolist(), inflow, field) for inflow in inflows[level].tolist()]
        times = np.array(by_first_phase).reshape(m, order, m)
        row[0, :, level] = exits @ times
        row[1, :, level] = times.sum(axis=1)
        for step, matrix in band.items():
            if step:
                inflows[level + step] += (times @ matrix).reshape(m, -1)
    return row
