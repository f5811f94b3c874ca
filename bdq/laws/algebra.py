"""Exact linear algebra on small matrices of formulas."""

import sympy as sp
from sympy.polys.matrices import DomainMatrix

from bdq.laws.matrices import Matrix


def exact_matrices(*matrices: Matrix) -> list[DomainMatrix]:
    """The matrices over one field, in which arithmetic is exact and cancels as it goes."""
    first, *others = (DomainMatrix.from_list_sympy(len(x), len(x[0]), x).to_field() for x in matrices)
    return list(first.unify(*others)) if others else [first]


def total(matrix: DomainMatrix) -> sp.Expr:
    """The sum of all entries."""
    return matrix.domain.to_sympy(sum(matrix.to_list_flat(), matrix.domain.zero))


def stationary_row(generator: DomainMatrix) -> DomainMatrix:
    """The law π with π Q = 0, where Q has one closed class."""
    row = generator.transpose().nullspace()[0, :]
    return row * (generator.domain.one / sum(row.to_list_flat(), generator.domain.zero))


def added(*matrices: Matrix) -> Matrix:
    return tuple(tuple(sp.Add(*x) for x in zip(*rows, strict=True)) for rows in zip(*matrices, strict=True))


def times(factor: sp.Expr, matrix: Matrix) -> Matrix:
    return tuple(tuple(x if x is sp.S.Zero else factor * x for x in row) for row in matrix)
