"""Rational functions in factors and their elimination, against sympy's own fractions and matrices."""

import random
from fractions import Fraction

import numpy as np
import pytest
import sympy as sp
from helpers import assert_close, value_of

import bdq
from bdq.symbolic.algebra.elimination import determinant, null_space, solve
from bdq.symbolic.algebra.factored import Budget, Field, TooLong
from bdq.symbolic.chain.shapes.pade import shortest_quotient

a, b, c = SYMBOLS = sp.symbols("a b c")
PARTS = [a, b, a + b, a - b, a**2 - b**2, 2 * a * c + 3, 1 - c, sp.Rational(-3, 4), a * b + c**2]
PLAIN = sp.ZZ.frac_field(*SYMBOLS)


def drawn_formula(generator, depth):
    if not depth:
        return generator.choice(PARTS)
    left, right = (drawn_formula(generator, depth - 1) for _ in range(2))
    return generator.choice([left + right, left - right, left * right, left / generator.choice(PARTS)])


def drawn_matrix(seed):
    """Regular, since its diagonal alone holds the highest power of c."""
    generator = random.Random(seed)
    return sp.Matrix(3, 3, lambda i, j: generator.choice([0, 0, *PARTS[:5], 1 / (a + b)]) + c * int(i == j))


def elements(matrix, field):
    return [list(map(field, row)) for row in matrix.tolist()]


def as_rows(matrix, field):
    return [dict(enumerate(row)) for row in elements(matrix, field)]


def is_zero(*formulas):
    return not any(map(PLAIN.from_sympy, formulas))


@pytest.mark.parametrize("longest", [0, 120])
@pytest.mark.parametrize("seed", range(12))
def test_a_formula_has_the_lowest_terms_that_sympy_gives(seed, longest):
    formula = drawn_formula(random.Random(seed), 3)
    element, expected = Field(SYMBOLS, longest=longest)(formula), PLAIN.from_sympy(formula)
    assert element.fraction() == (expected.numer, expected.denom)
    assert is_zero(element.as_expr() - formula)


@pytest.mark.parametrize(
    "product",
    [
        (a + b) ** 2 * (a - c),
        (a**2 + b**2) * (a * b + c**2) * b,
        (a**2 - b**2) * (a**2 + c**2 + 1),
        a**3 + b**3 + c**3,
        -6 * (a * b + 1) * (b + c),
    ],
)
def test_the_factors_are_those_of_sympy(product):
    element = Field(SYMBOLS)(sp.expand(product)).factored()
    number, factors = sp.factor_list(product)
    assert element.number == number
    assert {base.as_expr(): times for base, times in element.factors.items()} == dict(factors)


def test_a_hidden_zero_is_found_and_never_divided_by():
    field, zero = Field(SYMBOLS), 1 / (a - b) - 1 / (a + b) - 2 * b / (a**2 - b**2)
    assert not field(zero)
    with pytest.raises(ZeroDivisionError):
        field(1 / zero)


def test_elements_mix_with_whole_numbers_in_arrays():
    field = Field(SYMBOLS)
    row = np.array([field(a), field(1 / b)])
    total = 1 - (field(c) * row) @ np.array([2, 3]) + np.int64(4) * field(b) / field(a)
    assert is_zero(total.as_expr() - (1 - c * (2 * a + 3 / b) + 4 * b / a))


def test_work_beyond_the_budget_is_refused():
    with pytest.raises(TooLong):
        Field(SYMBOLS, Budget(1000))((a + b + c + 1) ** 12 + 1)


@pytest.mark.parametrize("seed", range(5))
def test_a_regular_system_has_its_solution_and_its_determinant(seed):
    matrix, field, right = drawn_matrix(seed), Field(SYMBOLS), sp.Matrix([1, 0, a])
    solution = solve(elements(matrix, field), list(map(field, right)), field)
    assert is_zero(*(matrix * sp.Matrix([x.as_expr() for x in solution]) - right))
    product = determinant(as_rows(matrix, field), field).as_expr()
    assert PLAIN.from_sympy(product / matrix.det(method="laplace")) ** 2 == PLAIN.one


@pytest.mark.parametrize("rank", [1, 2, 3])
def test_a_null_space_has_a_vector_for_each_missing_rank(rank):
    matrix, field = drawn_matrix(1)[:, :rank] * drawn_matrix(2)[:rank, :], Field(SYMBOLS)
    basis = null_space(as_rows(matrix, field), range(3), field)
    vectors = sp.Matrix(3, len(basis), lambda i, j: basis[j].get(i, field.zero).as_expr())
    assert vectors.subs({a: 2, b: 5, c: 11}).rank() == len(basis) == 3 - rank
    assert is_zero(*(matrix * vectors))


def test_a_shorter_quotient_has_the_same_value_at_each_root():
    polynomial, bracket = c**3 + a * c + b, c**4 + a * c**2 + b * c + c**2 + a
    quotient = shortest_quotient(bracket, c, polynomial)
    assert sp.count_ops(quotient) < sp.count_ops(bracket)
    assert sp.rem(sp.numer(sp.together(quotient - bracket)), polynomial, c) == 0


def test_a_small_chain_may_divide_by_a_parameter():
    """The state 0 is left at the rate 2 and entered at the rate 3. The mean time to 3 is (2.5³ - 1)/3."""
    chain = bdq.Chain("state n in 0..3\nn -> n+1 at 1/a\nn -> 0 at b if n > 0")
    point = {"a": Fraction(1, 2), "b": 3}
    empty = (3 + 2 * sp.exp(-5)) / 5
    assert_close(value_of(chain.transient(0).derive().p0, **point, t=1), empty.evalf(30), 1e-25)
    assert_close(value_of(chain.first_passage(0, "n == 3").derive().mean, **point), Fraction(39, 8), 1e-25)
