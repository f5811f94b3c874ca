"""Named roots, against polynomials that are built from their roots, and against closed forms."""

import pytest
import sympy as sp
from gmpy2 import mpq
from sympy.core.symbol import Str

import bdq
from bdq.arithmetic.evaluation.evaluate import evaluate
from bdq.arithmetic.numbers.precision import context, portable, working
from bdq.arithmetic.roots import FixedPoint, IndexedRoot, Radical, Root, by_size, roots_in

x, a = sp.symbols("x a", positive=True)
AT = sp.Rational(3, 7)


def terms_of(polynomial):
    return sp.Tuple(*((c, k) for (k,), c in sp.Poly(polynomial, x).terms()))


def assert_same(formula, expected):
    """At a = 3/7, both by sympy's evalf and by bdq's own evaluation."""
    expected = sp.sympify(expected).subs(a, AT).evalf(60)
    evaluated = sp.Float(portable(evaluate(formula, {a: mpq(3, 7)}, 130)), precision=130)
    for value in formula.subs(a, AT).evalf(40), evaluated:
        assert abs(value / expected - 1).evalf() < 1e-35


def test_roots_of_very_different_sizes_each_keep_their_digits():
    roots = [sp.Rational(1, 10**40), sp.Rational(-1, 3), sp.Integer(2), sp.Integer(10**30)]
    coefficients = sp.Poly(sp.prod(x - root for root in roots), x).all_coeffs()[::-1]
    with working(200):
        computed = by_size([context().mpf(c.p) / c.q for c in coefficients] + [context().zero])
        assert all(abs(y * root.q / root.p - 1) < 1e-50 for y, root in zip(computed, roots, strict=True))


@pytest.mark.parametrize(
    ("count", "order", "expected"),
    [(1, 1, 1 - sp.sqrt(1 - a)), (2, 1, 2), (2, 2, a), (3, 2, a + 10 / a), (3, 3, 5)],
)
def test_a_symmetric_function_of_the_small_roots_and_its_slope(count, order, expected):
    root = Root(Str("r_1"), count, order, terms_of((x**2 - 2 * x + a) * (a * x - 5) * (x + 40)))
    expected = sp.sympify(expected)
    assert_same(root, expected)
    assert_same(root.diff(a) + 1, expected.diff(a) + 1)


def test_a_rational_root_is_written_out_only_if_it_is_the_smallest():
    assert Root(Str("r"), 1, 1, terms_of((2 * x - 1) * (x**2 - 3))) == sp.S.Half
    assert isinstance(Root(Str("r"), 1, 1, terms_of((x - 2) * (x**2 - 3))), Root)


def test_indexed_roots_come_in_the_order_of_their_real_parts():
    terms = terms_of((x**2 + 2 * x + 1 + a) * (x - a))
    for k, expected in enumerate([-1 - sp.I * sp.sqrt(a), -1 + sp.I * sp.sqrt(a), a], 1):
        root = IndexedRoot(Str("theta"), k, terms)
        for formula, true in (root, expected), (root.diff(a), expected.diff(a)):
            assert abs((formula - true).subs(a, AT).evalf(40, maxn=60)) < 1e-35


def test_a_fixed_point_is_the_root_inside_the_unit_interval():
    """This is σ of D/M/1 at the load a."""
    sigma = FixedPoint(Str("sigma"), sp.Lambda(x, sp.exp((x - 1) / a)))
    expected = -a * sp.LambertW(-sp.exp(-1 / a) / a)
    assert_same(sigma, expected)
    assert_same(sigma.diff(a), expected.diff(a))


def test_a_root_is_defined_before_those_that_are_made_of_it():
    inner = Radical(Str("z"), sp.sqrt(a + 1))
    outer = Radical(Str("b"), sp.sqrt(inner + a))
    assert roots_in(outer + 1) == [inner, outer]
    assert_same(outer, sp.sqrt(sp.sqrt(a + 1) + a))


@pytest.mark.parametrize(
    "polynomial",
    [
        x**9 - (1 + a) * x + a,
        x**9 - (9 - a / 10**20) * x + 8 - a / 10**20,
        x**5 + 7 * x**2 + x - a,
        10**30 * x**5 + x**2 - a,
        x**3 - 2 * x**2 + 9 * x + a,
    ],
)
def test_the_smallest_root_is_that_of_sympy_whatever_the_signs(polynomial):
    roots = sp.Poly(polynomial.subs(a, AT), x).real_roots()
    assert_same(Root(Str("r"), 1, 1, terms_of(polynomial)), min((y.evalf(60) for y in roots), key=abs))


@pytest.mark.parametrize("degree", [301, 10**6])
def test_a_sparse_polynomial_may_have_a_huge_degree(degree):
    """The root is put back into x^degree - (1 + λ)x + λ, at a load of 0.9."""
    rate = sp.Rational(9 * (degree - 1), 10)
    root = Root(Str("r"), 1, 1, sp.Tuple((rate, 0), (-1 - rate, 1), (1, degree))).evalf(50)
    assert root < 1 - sp.Rational(1, 10 * degree)
    assert abs((1 - root) * rate / (root - root**degree) - 1) < 1e-35


def test_all_roots_of_a_huge_polynomial_are_refused():
    with pytest.raises(bdq.PrecisionError, match="degree 1000"):
        evaluate(Root(Str("r_1"), 2, 1, sp.Tuple((a, 0), (-3, 2), (1, 1000))), {a: mpq(1)}, 53)


def test_irrational_rates_close_to_saturation_keep_their_digits():
    """With batches of 3 and μ = (1 + ε) λ/3, r + r² + r³ = 3/(1 + ε) gives r/(1 - r) = 2/ε up to a constant."""
    formulas = bdq.catalog["Bulk service"].derive()
    for digits in 20, 40, 45, 60:
        mean = formulas.evaluate(lam="3*sqrt(2)", mu=f"sqrt(2)*(1 + 1e-{digits})", b=3).Ls
        assert abs(mean / (2 * 10.0**digits) - 1) < 1e-12
