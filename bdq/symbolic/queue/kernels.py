"""Exact rows of a service or vacation, in the shape of the numeric kernels, but with times in place of shares."""

from collections import defaultdict

import numpy as np
import sympy as sp
from sympy.polys.matrices import DomainMatrix

from bdq.arithmetic.numbers.arrays import Array
from bdq.laws.distributions import Law
from bdq.symbolic.queue.pollaczek_khinchine import transform_of
from bdq.symbols import s

Bands = list[dict[int, Array]]  # For each level from the start on.


def exact_matrix(entries: Array) -> DomainMatrix:
    """An array over a field of rational functions, for sympy's linear algebra."""
    field = next(x.field for x in entries.flat if hasattr(x, "field"))
    return DomainMatrix([list(map(field, row)) for row in entries], entries.shape, field.to_domain()).to_sparse()


def by_transform(bands: Bands, law: Law) -> Array:
    """With one phase, the chance of each level at the time t is a sum of terms t^j exp(-qt)/j!.

    The law turns each into a derivative of its transform at q.
    """
    transform, row = transform_of(law), np.full((2, 1, len(bands), 1), sp.S.Zero)
    entering: list[dict[tuple[sp.Expr, int], sp.Expr]] = [defaultdict(lambda: sp.S.Zero) for _ in bands]
    for level, own in enumerate(bands):
        leaving = sp.factor(sp.Add(*(matrix[0, 0] for step, matrix in own.items() if step)))
        terms = defaultdict(lambda: sp.S.Zero, {} if level else {(leaving, 0): sp.S.One})
        for (q, j), size in entering[level].items():
            if q == leaving:
                terms[q, j + 1] += size
                continue
            terms[leaving, 0] += size / (q - leaving) ** (j + 1)
            for k in range(j + 1):
                terms[q, j - k] -= size / (q - leaving) ** (k + 1)
        for (q, j), size in terms.items():
            size = sp.factor(size)
            for side, function in enumerate((transform, (1 - transform) / s)):
                slope = (
                    law._moment(j + side) / (j + 1) ** side if q == 0 else (-1) ** j * function.diff(s, j).subs(s, q)
                )
                row[side, 0, level, 0] += size * slope / sp.factorial(j)
            for step, matrix in own.items():
                if step:
                    entering[level + step][q, j] += size * matrix[0, 0]
    return row


def by_stages(bands: Bands, alpha: Array, S: Array, exits: Array) -> Array:
    """For a phase-type law. All entries are elements of one field."""
    order, m = len(alpha), len(bands[0][0])
    phases, stages = np.eye(m, dtype=int).astype(object), np.eye(order, dtype=int).astype(object)
    entering = [np.kron(alpha[None], phases) * int(not level) for level in range(len(bands))]
    row = np.full((2, m, len(bands), m), alpha[0] * 0, dtype=object)
    for level, own in enumerate(bands):
        leaving = sum((matrix.sum(axis=1) for step, matrix in own.items() if step), own[0][0] * 0)
        generator = np.kron(S, phases) + np.kron(stages, own[0] - np.diag(own[0].sum(axis=1) + leaving))
        times = (entering[level] @ np.array(exact_matrix(-generator).inv().to_list())).reshape(m, order, m)
        row[0, :, level], row[1, :, level] = exits @ times, times.sum(axis=1)
        for step, matrix in own.items():
            if step:
                entering[level + step] = entering[level + step] + (times @ matrix).reshape(m, -1)
    return row
