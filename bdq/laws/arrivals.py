"""Arrival processes. But for renewals with a general law, each is a batch Markovian one (Lucantoni, 1991).

The matrix D_k holds the rates of the phase changes that bring k customers, and the rows of ΣD_k sum to 0.
"""

from collections.abc import Iterable, Mapping
from functools import cached_property
from typing import Any, NamedTuple

import sympy as sp

from bdq.core.errors import ModelError, PrecisionError, UndefinedError, quoted
from bdq.core.parameters import check_whole, number
from bdq.laws.algebra import added, exact_matrices, stationary_row, times, total
from bdq.laws.checks import check_rates, checked_weights, conservative, reachable, read_weights
from bdq.laws.described import Described, check_positive, entry, part_text, public
from bdq.laws.distributions import Erlang, Gamma, Law
from bdq.laws.foreign import Chosen, read_law
from bdq.laws.matrices import Matrix, read_matrix, read_vector
from bdq.laws.phases import order_of, stage_parts
from bdq.symbols import n

Matrices = dict[int, Matrix]

MAX_BATCH = 100_000


class Arrivals(Described):
    """A stream of customers. Its descriptors are floats, or formulas while there are parameters."""

    def _build(self) -> Iterable[tuple[Any, Matrix]]:
        """Pairs of a batch size and a matrix. Those of one size add up."""
        raise NotImplementedError

    @cached_property
    def _matrices(self) -> Matrices:
        """D_k by k, for 0 and for the batch sizes that occur."""
        found: Matrices = {}
        for size, matrix in self._build():
            if not sp.sympify(size).is_Integer:
                raise _Open(f"Give '{size}' a value first: the matrices of {self!r} depend on it.")
            if not size or any(x != 0 for row in matrix for x in row):
                found[int(size)] = added(found[size], matrix) if size in found else matrix
        return dict(sorted(found.items()))

    def _start(self, *parts: Any) -> None:
        self._adopt(*parts)
        try:
            arrives = self._check_phases()
        except _Open:
            return
        if not arrives:
            raise ModelError("This process has no arrivals in the long run. Give some phase a positive arrival rate.")

    def _check_phases(self) -> bool:
        """Refuse several closed classes of phases. Say whether anybody arrives in the one."""
        if renewal_of(self):
            return True
        reach = reachable(*self._matrices.values())
        closed = sorted({tuple(sorted(row)) for i, row in enumerate(reach) if all(i in reach[j] for j in row)})
        if len(closed) > 1:
            listing = " and ".join(str([i + 1 for i in phases]) for phases in closed[:4])
            raise ModelError(
                f"The phases fall into {len(closed)} closed classes, {listing}, so the long run depends on "
                "the first phase. Link the classes, or model each alone."
            )
        return any(x != 0 for k, matrix in self._matrices.items() if k for i in closed[0] for x in matrix[i])

    @cached_property
    def _algebra(self) -> tuple[Any, ...]:
        """The stationary law of the phase, D_0, the sum of the other D_k, and Σ k D_k."""
        hidden = self._matrices[0]
        zero, shown = times(sp.S.Zero, hidden), [(k, x) for k, x in self._matrices.items() if k]
        sums = added(zero, *(x for _, x in shown)), added(zero, *(times(k, x) for k, x in shown))
        hidden, batches, customers = exact_matrices(hidden, *sums)
        return stationary_row(hidden + batches), hidden, batches, customers

    @cached_property
    def _rate(self) -> sp.Expr:
        if renewal := renewal_of(self):
            return renewal.rate
        law, _, _, customers = self._algebra
        return total(law * customers)

    @property
    def rate(self) -> Any:
        """The mean number of customers per unit time."""
        return public(self._rate)

    @property
    def batch_rate(self) -> Any:
        """The mean number of batches per unit time."""
        if renewal := renewal_of(self):
            return public(renewal.batch_rate)
        law, _, batches, _ = self._algebra
        return public(total(law * batches))

    def _product(self, lag: int) -> sp.Expr:
        """E[X_0 X_lag]/E[X]², for the times X between batches."""
        if renewal := renewal_of(self):
            return sp.S.One if lag else renewal.law._moment(2) / renewal.law._moment(1) ** 2
        law, hidden, batches, _ = self._algebra
        wait = (-hidden).inv()
        return total(law * batches) * total(law * (wait * batches) ** lag * wait) * (1 if lag else 2)

    @property
    def scv(self) -> Any:
        """The squared coefficient of variation of the time between batches."""
        renewal = renewal_of(self)
        if renewal is None:
            return public(sp.factor(self._product(0) - 1))
        law = renewal.law
        ratio = law._variance / law._moment(1) ** 2
        if (doubt := law._error(2) + 2 * law._error(1)) and ratio < 1e10 * doubt:
            raise PrecisionError(f"{law!r} is too narrow for its rounded moments to give its variance to 10 digits.")
        return public(ratio if ratio.is_number else sp.factor(ratio))

    def correlation(self, lag: int = 1) -> Any:
        """The correlation of two times between batches that lie ``lag`` apart."""
        steps = check_whole(number(lag, "lag"), "lag")
        if steps > 10_000:
            raise ModelError(f"The value of lag is {steps}; it must be at most 10000.")
        if renewal_of(self):
            return float(steps == 0)
        return public(sp.factor((self._product(int(steps)) - 1) / (self._product(0) - 1)))

    def batched(self, sizes: Mapping[Any, Any]) -> "Arrivals":
        """The same arrival instants, each with a batch whose size is drawn from ``{size: probability}``.

        A single number or formula is the size of every batch.

        Examples
        --------
        >>> import bdq
        >>> bdq.Poisson(2).batched({1: 0.5, 3: 0.5}).rate
        4.0
        """
        return Batched(self, sizes)

    def scaled(self, rate: Any) -> "Arrivals":
        """The same process on a faster or slower clock, so that it brings ``rate`` customers per unit time.

        Examples
        --------
        >>> import bdq
        >>> bdq.MMPP("[-1 1; 2 -2]", [1, 7]).scaled("lam").rate
        lam
        """
        return ScaledArrivals(self, rate)


class _Open(ModelError):
    """The shape of the matrices depends on a parameter."""


class Poisson(Arrivals):
    """Single customers at this ``rate``, which may depend on the number n in the system.

    Examples
    --------
    >>> import bdq
    >>> bdq.Poisson(3).scv
    1.0
    """

    def __init__(self, rate: Any) -> None:
        self._start(entry(rate, "the rate in Poisson"))

    def _checked(self, *parts: Any) -> tuple[Any, ...]:
        check_positive(parts[0], "the rate in Poisson", zero=True)
        return parts

    def _build(self) -> Iterable[tuple[Any, Matrix]]:
        return (0, ((-self._parts[0],),)), (1, (self._parts,))


class BMAP(Arrivals):
    """The batch Markovian arrival process with the matrices ``[D0, D1, ...]``, or ``{k: Dk}``.

    A matrix is a nested list, an array, or text: MATLAB's, plain rows, or a LaTeX ``pmatrix``. A row
    of the sum that misses 0 by rounding has its diagonal rebuilt.

    Examples
    --------
    >>> import bdq
    >>> bdq.BMAP([[[-3]], [[2]], [[1]]]).rate
    4.0
    """

    def __init__(self, matrices: Any) -> None:
        if isinstance(matrices, Mapping) and all(isinstance(k, int) and k >= 0 for k in matrices):
            if max(matrices, default=0) > MAX_BATCH:
                raise ModelError(f"This BMAP has a batch of {max(matrices):,}; it must be at most {MAX_BATCH:,}.")
            matrices = [matrices.get(k) for k in range(max(matrices, default=0) + 1)]
        if isinstance(matrices, str | Mapping) or not isinstance(matrices, Iterable):
            raise ModelError(f"Give BMAP a list of matrices, [D0, D1, ...], not {quoted(matrices)}.")
        first, *others = list(matrices) or [[]]
        hidden = read_matrix(first, "D0")
        zero = times(sp.S.Zero, hidden)
        shown = (zero if x is None else read_matrix(x, f"D{k}", len(hidden)) for k, x in enumerate(others, 1))
        self._start(hidden, *shown)

    def _checked(self, *parts: Any) -> tuple[Any, ...]:
        for size, matrix in enumerate(parts):
            check_rates(matrix, f"D{size}", diagonal=size > 0)
        what = " + ".join(f"D{k}" for k in range(len(parts))) if len(parts) < 4 else f"D0 + ... + D{len(parts) - 1}"
        return conservative(parts[0], parts[1:], what), *parts[1:]

    def _build(self) -> Iterable[tuple[Any, Matrix]]:
        return enumerate(self._parts)

    def __repr__(self) -> str:
        return super().__repr__() if isinstance(self, MAP) else f"BMAP({part_text(self._parts)})"


class MAP(BMAP):
    """The Markovian arrival process: ``D0`` changes the phase unseen, and ``D1`` brings one customer.

    Examples
    --------
    >>> import bdq
    >>> bdq.MAP("[-6.5 1; 3.5 -5.5]", [[3.5, 2], [0.5, 1.5]]).rate
    4.0
    """

    def __init__(self, D0: Any, D1: Any) -> None:
        super().__init__([D0, D1])


class MMPP(Arrivals):
    """Poisson arrivals whose rate, one of ``rates``, follows a Markov chain with the generator ``Q``.

    Examples
    --------
    >>> import bdq
    >>> bdq.MMPP([[-1, 1], [2, -2]], [1, 7]).rate
    3.0
    """

    def __init__(self, Q: Any, rates: Any) -> None:
        generator = read_matrix(Q, "Q")
        self._start(generator, read_vector(rates, "rates", len(generator)))

    def _checked(self, *parts: Any) -> tuple[Any, ...]:
        check_rates(parts[0], "Q", diagonal=False)
        for index, rate in enumerate(parts[1], 1):
            check_positive(rate, f"rate {index} in MMPP", zero=True)
        return conservative(parts[0], [], "Q"), parts[1]

    def _build(self) -> Iterable[tuple[Any, Matrix]]:
        generator, rates = self._parts
        arriving = tuple(tuple(rate * int(i == j) for j in range(len(rates))) for i, rate in enumerate(rates))
        return (0, generator), (0, times(sp.S.NegativeOne, arriving)), (1, arriving)


class Renewal(Arrivals):
    """Single customers, with independent times between them that follow any ``law``.

    A phase-type law makes a Markovian process. Any other has an exact method only if service is exponential.

    Examples
    --------
    >>> import bdq
    >>> bdq.Renewal(bdq.Erlang(4, rate=8)).scv
    0.25
    >>> round(bdq.Queue(bdq.Renewal(bdq.Deterministic(1.25)), bdq.Exponential(1)).solve().Wq, 6)
    1.692731
    """

    def __init__(self, law: Any) -> None:
        self._start(read_law(law, "the law in Renewal", 0))

    def _checked(self, *parts: Any) -> tuple[Any, ...]:
        (law,) = parts
        if isinstance(law, Chosen):
            law._law(0)  # What is no function of n at all has a refusal of its own.
            raise ModelError("In Renewal, write a law that depends on n with formulas, as in Erlang(2, '1 + n').")
        if order_of(law) is None and n in law._symbols and not isinstance(law, Erlang):
            raise ModelError("In Renewal, only a phase-type law can depend on n.")
        if not law._symbols and (mean := law._moment(1)) in (0, sp.oo):
            raise ModelError(f"The mean of {law!r} is {mean}; a time between arrivals needs one above 0 and finite.")
        return parts

    def _build(self) -> Iterable[tuple[Any, Matrix]]:
        (law,) = self._parts
        if order_of(law) is None:
            if isinstance(law, Gamma) and not law._parts[0].is_number:
                return [(law._parts[0], ())]
            raise _Open(f"{self!r} has no matrices, since its law is not phase-type.")
        alpha, S, exits = stage_parts(law)
        return (0, S), (1, tuple(times(rate, (alpha,))[0] for rate in exits))

    @cached_property
    def _rate(self) -> sp.Expr:
        (law,) = self._parts
        return super()._rate if law._symbols else 1 / law._moment(1)


class General(NamedTuple):
    """Renewals that are not Markovian: the times of the ``law`` over the ``speed``, with batches of these ``sizes``."""

    law: Law
    speed: sp.Expr = sp.S.One
    sizes: tuple[tuple[sp.Expr, sp.Expr], ...] = ()

    @property
    def batch_rate(self) -> sp.Expr:
        return self.speed / self.law._moment(1)

    @property
    def rate(self) -> sp.Expr:
        return self.batch_rate * (sp.Add(*(size * share for size, share in self.sizes)) if self.sizes else 1)


def renewal_of(process: Arrivals) -> General | None:
    """None for a Markovian process."""
    if isinstance(process, Renewal):
        (law,) = process._parts
        return General(law) if order_of(law) is None and not isinstance(law, Erlang) else None
    if not isinstance(process, Batched | ScaledArrivals) or (inner := renewal_of(process._parts[0])) is None:
        return None
    if isinstance(process, Batched):
        return inner._replace(sizes=process._parts[1])
    return inner._replace(speed=inner.speed * process._parts[1] / inner.rate)


class Batched(Arrivals):
    """See `Arrivals.batched`."""

    def __init__(self, process: Arrivals, sizes: Mapping[Any, Any]) -> None:
        self._start(process, read_weights(sizes, "batch size"))

    def _checked(self, *parts: Any) -> tuple[Any, ...]:
        return parts[0], checked_weights(parts[1], "batch size")

    def _build(self) -> Iterable[tuple[Any, Matrix]]:
        process, sizes = self._parts
        for old, matrix in process._matrices.items():
            yield from ((size, times(share, matrix)) for size, share in sizes) if old else [(0, matrix)]

    def __repr__(self) -> str:
        sizes = ", ".join(f"{part_text(size)}: {part_text(share)}" for size, share in self._parts[1])
        return f"{self._parts[0]!r}.batched({{{sizes}}})"


class ScaledArrivals(Arrivals):
    """See `Arrivals.scaled`."""

    def __init__(self, process: Arrivals, rate: Any) -> None:
        self._start(process, entry(rate, "the rate in scaled"))

    def _checked(self, *parts: Any) -> tuple[Any, ...]:
        check_positive(parts[1], "the rate in scaled", zero=True)
        return parts

    def _build(self) -> Iterable[tuple[Any, Matrix]]:
        process, rate = self._parts
        if process._rate == 0:
            raise UndefinedError("A process without arrivals cannot be scaled to a rate.")
        return ((size, times(rate / process._rate, matrix)) for size, matrix in process._matrices.items())

    def __repr__(self) -> str:
        return f"{self._parts[0]!r}.scaled({part_text(self._parts[1])})"
