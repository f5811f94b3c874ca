"""Phase-type laws: the time until a finite Markov chain is absorbed (Neuts, 1981)."""

from functools import cached_property
from typing import Any

import numpy as np
import sympy as sp

from bdq.core.errors import ModelError, PrecisionError
from bdq.laws.algebra import exact_matrices, total
from bdq.laws.checks import check_rates, conservative, reachable, stochastic
from bdq.laws.described import check_positive
from bdq.laws.distributions import Gamma, Law, Samples
from bdq.laws.matrices import Matrix, Vector, read_matrix, read_vector
from bdq.symbols import s

MAX_STAGES = 2000
_MAX_VISITS = 100_000  # To stages, in one simulated time.


class PhaseType(Law):
    """The time to absorption from the initial law ``alpha`` under the sub-generator ``S``.

    Examples
    --------
    >>> import bdq
    >>> bdq.PhaseType([1, 0], "[-2 1; 0 -4]").mean
    0.625
    """

    def __init__(self, alpha: Any, S: Any) -> None:
        matrix = read_matrix(S, "S")
        self._adopt(read_vector(alpha, "alpha", len(matrix)), matrix)

    def _checked(self, *parts: Any) -> tuple[Any, ...]:
        check_rates(parts[1], "S", diagonal=False)
        alpha, S = stochastic(parts[0], "the probabilities alpha"), conservative(parts[1], [], "S", leaks=True)
        reach = reachable(S)
        for stage in sorted({j for i, share in enumerate(alpha) if share != 0 for j in reach[i]}):
            if all(sp.Add(*S[j]) == 0 for j in reach[stage]):
                raise ModelError(f"In PhaseType, stage {stage + 1} never leads to the end, so the mean is infinite.")
        return alpha, S

    @cached_property
    def _stages(self) -> tuple[Vector, Matrix]:
        """alpha and S on the stages that can be reached."""
        alpha, S = self._parts
        reach = reachable(S)
        used = sorted({j for i, share in enumerate(alpha) if share != 0 for j in reach[i]})
        return tuple(alpha[i] for i in used), tuple(tuple(S[i][j] for j in used) for i in used)

    def _moment(self, order: int) -> sp.Expr:
        alpha, S = exact_matrices((self._stages[0],), self._stages[1])
        return sp.factorial(order) * total(alpha * (-S).inv() ** int(order))

    def _transform(self) -> sp.Expr:
        alpha, S = self._stages
        shifted = tuple(tuple(s * int(i == j) - x for j, x in enumerate(row)) for i, row in enumerate(S))
        start, resolvent, generator = exact_matrices((alpha,), shifted, S)
        return sp.factor(total(start * resolvent.inv() * -generator))

    def _draw(self, rng: np.random.Generator, size: int) -> Samples:
        alpha, S = (np.array(part, dtype=float) for part in self._stages)
        rates = -S.diagonal()
        onward = np.cumsum(S + np.diag(rates), axis=1) / rates[:, None]
        times, active, stages = np.zeros(size), np.arange(size), rng.choice(len(alpha), size, p=alpha)
        for _ in range(_MAX_VISITS):
            times[active] += rng.exponential(1 / rates[stages])
            stages = (rng.random(len(active))[:, None] >= onward[stages]).sum(axis=1)
            active, stages = active[stages < len(alpha)], stages[stages < len(alpha)]
            if not len(active):
                return times
        raise PrecisionError(f"One time of {self!r} passes through more than {_MAX_VISITS:,} stages. Use solve().")


class HyperExponential(PhaseType):
    """An exponential time whose rate is drawn from ``rates`` with these ``probabilities``.

    Examples
    --------
    >>> import bdq
    >>> bdq.HyperExponential([0.5, 0.5], [272, 17]).mean
    0.03125
    """

    def __init__(self, probabilities: Any, rates: Any) -> None:
        shares = read_vector(probabilities, "probabilities")
        self._adopt(shares, read_vector(rates, "rates", len(shares)))

    def _checked(self, *parts: Any) -> tuple[Any, ...]:
        for index, rate in enumerate(parts[1], 1):
            check_positive(rate, self._what(f"rate {index}"))
        return stochastic(parts[0], "the probabilities in HyperExponential"), parts[1]

    @cached_property
    def _stages(self) -> tuple[Vector, Matrix]:
        shares, rates = self._parts
        return shares, tuple(tuple(-rate * int(i == j) for j in range(len(rates))) for i, rate in enumerate(rates))


def order_of(law: Law) -> int | None:
    """The number of exponential stages of a phase-type law, or None for another law."""
    if isinstance(law, PhaseType):
        return len(law._stages[0])
    shape = law._shape_and_rate[0] if isinstance(law, Gamma) else sp.S.NaN
    return int(shape) if shape.is_Integer else None


def stage_parts(law: Law) -> tuple[Vector, Matrix, Vector]:
    """alpha, S and the rate of ending from each stage, for a law that has an order."""
    alpha, S = _stages_of(law)
    return alpha, S, tuple(-sp.Add(*(x for x in row if x is not sp.S.Zero)) for row in S)


def _stages_of(law: Law) -> tuple[Vector, Matrix]:
    if isinstance(law, PhaseType):
        return law._stages
    assert isinstance(law, Gamma)
    shape, rate = law._shape_and_rate
    if shape > MAX_STAGES:
        raise ModelError(f"{law!r} has more than {MAX_STAGES} stages, too many to follow one by one.")
    order = int(shape)
    zeros = (sp.S.Zero,) * order
    rows = tuple((*zeros[:stage], -rate, rate, *zeros)[:order] for stage in range(order))
    return (sp.S.One, *zeros[1:]), rows
