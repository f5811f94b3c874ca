from fractions import Fraction as F

import pytest
import sympy as sp
from hypothesis import given, settings
from hypothesis import strategies as st

import bdq
from bdq.core.measures import QUEUE
from bdq.core.parameters import formula
from bdq.core.parsing.parser import Parser
from bdq.core.parsing.tokens import split_outside
from bdq.symbols import lam, mu, n, rho

a, b, c, x, gamma, mu_1, mu_v, speed = sp.symbols("a b c x gamma mu_1 mu_v speed", positive=True)
k = sp.Symbol("k", integer=True, nonnegative=True)
ERLANG_P0 = r"\left[\sum_{k=0}^{c-1} \frac{\rho^k}{k!} + \frac{\rho^c}{c!\,(1 - \rho/c)}\right]^{-1}"


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (r"\dfrac{\lambda}{n+1}", lam / (n + 1)),
        (r"$\tfrac12 c\mu$", c * mu / 2),
        (r"\[ \frac\lambda\mu . \]", lam / mu),
        (r"\sqrt[3]{n}\sqrt2", sp.cbrt(n) * sp.sqrt(2)),
        (r"\mu_1 + \mu_{1} + \mu_v + \mathit{speed}", 2 * mu_1 + mu_v + speed),
        (r"\mu(n+1)", mu * (n + 1)),
        (r"\gamma(n+1) + \gamma(a, x)", gamma * (n + 1) + sp.lowergamma(a, x)),
        (r"\Gamma(a) \Gamma\left(a, x\right)", sp.gamma(a) * sp.uppergamma(a, x)),
        (r"\Gamma^2(a) \mu^2_1", sp.gamma(a) ** 2 * mu_1**2),
        ("$abc$", a * b * c),
        ("2*$ab$ + speed", 2 * a * b + speed),
        (r"c\, c! \left(n!\right)^{2}", c * sp.factorial(c) * sp.factorial(n) ** 2),
        (r"2n! \times \bigl\{1 + a\bigr\}", 2 * sp.factorial(n) * (1 + a)),
        (r"-\rho^2\mu^n e^{-an}", -(rho**2) * mu**n * sp.exp(-a * n)),
        (
            r"\exp\{-a\} \ln 2 + \log_2 x + \cosh^2\sqrt{x}",
            sp.exp(-a) * sp.log(2) + sp.log(x, 2) + sp.cosh(x**0.5) ** 2,
        ),
        (r"\min\{n, c\}\mu", sp.Min(n, c) * mu),
        (r"\binom{n}{2} + {n+1 \choose 3}", sp.binomial(n, 2) + sp.binomial(n + 1, 3)),
        (r"I_0(2\sqrt\rho) I_{n+1}^2(x)", sp.besseli(0, 2 * sp.sqrt(rho)) * sp.besseli(n + 1, x) ** 2),
        ("${}_1F_1(1; a; x) + {}_0F_1(-; a; x)$", sp.hyper([1], [a], x) + sp.hyper([], [a], x)),
        ("$x(a)_n$", x * sp.rf(a, n)),
        (r"\sum_{k=0}^{2} kx^k + 1", x + 2 * x**2 + 1),
        (r"\prod_{k=1}^{3} k\mu", 6 * mu**3),
        (r"\sum_{k=3}^{1} k", 0),
        (r"\sum_{n=0}^\infty \rho^n + n", sp.Sum(rho**k, (k, 0, sp.oo)) + n),
        (
            r"\begin{cases} n\mu, & 0 \le n < c, \\ c\mu, & \text{if } n \geq c. \end{cases}",
            sp.Piecewise((n * mu, n < c), (c * mu, True)),
        ),
        (r"\begin{cases} a & n = 0 \\ b & n \ge 1 \end{cases}", sp.Piecewise((a, sp.Eq(n, 0)), (b, True))),
        (r"\begin{cases} a & n \neq 2 \\ b & \text{otherwise} \end{cases}", sp.Piecewise((a, sp.Ne(n, 2)), (b, True))),
    ],
)
def test_latex_is_read_as_it_is_typeset(text, expected):
    assert Parser(text).read() == formula(sp.sympify(expected), "it")


@pytest.mark.parametrize(
    ("text", "words", "spot"),
    [
        (r"\rho^23", "braces", "23"),
        (r"\rho^2n", "braces", "2"),
        (r"\rho^-1", "braces", "-"),
        (r"\frac123", "ambiguous", "3"),
        (r"2\frac{1}{2}", "mixed number", r"\frac"),
        (r"\mu_n", "cannot vary", r"\mu_"),
        (r"\mu_{n+1}", "cannot vary", r"\mu_"),
        (r"\mu_12", "braces", r"\mu_"),
        (r"\mu_vac", "braces", r"\mu_v"),
        (r"\ln(n+1)!", "ambiguous", "!"),
        (r"\frac{d}{dz} z", "derivative", r"\frac"),
        (r"\operatorname{Ei}{\left(x\right)}", "no function", r"\operatorname{Ei}"),
        (r"\sum_{k=1}^c \mu_k", "cannot vary", r"\mu_"),
        (r"\mu(n)", "function", r"\mu"),
        (r"\lambda e", "ambiguous", "e"),
        (r"\sum_k k", "limits", r"\sum"),
        (r"\sum_{k=0}^c k + k^2", "brackets", "k"),
        (r"\prod_{k=1}^n \frac{\lambda}{k} a", "belongs", "a"),
        (r"\sum_{k=0}^c k / \sum_{k=0}^c 1", "divides", r"k / \sum_{k=0}^c 1"),
        (r"\lambda/c\mu", "ambiguous", r"\lambda/c"),
        (r"\ln 2\rho", "ambiguous", r"\ln 2"),
        (r"\tanh^{-1}(x)", "inverse", r"\tanh^{-1}"),
        (r"\mu{a+b}", "Braces", "{a+b}"),
        (r"\lambda/mu", "product of letters", "mu"),
        (r"\rho p0", "subscript", "0"),
        (r"\mu n!!", "operator", "!"),
        (r"L = \rho", "one side", "="),
        (r"\sum_{k=1}^\infty k", "constant", r"\sum_{k=1}^\infty k"),
        ("$(2)_{9999}$", "too large", "(2)_{9999}"),
        (r"\int x", "does not read", r"\int"),
        (r"1 + \infty", "upper limit", r"\infty"),
        ("\\lambda\theta", "swallowed", " heta"),
        (r"\begin{cases}1&n<2\\2&n>2\end{cases}", "gap", r"\begin{cases}1&n<2\\2&n>2\end{cases}"),
        (r"\begin{cases}1&n<c\\2&n>c\end{cases}", "gap", r"\begin{cases}1&n<c\\2&n>c\end{cases}"),
    ],
)
def test_doubtful_latex_is_refused_at_the_spot(text, words, spot):
    with pytest.raises(bdq.ModelError, match=words) as caught:
        formula(text, "it")
    shown, marks = str(caught.value).split("\n")[-2:]
    assert shown[marks.index("^") : len(marks)] == spot


def test_text_without_a_backslash_or_a_dollar_is_not_latex():
    assert formula("ab x^23 {1 + n}", "it") == sp.Symbol("ab", positive=True) * x**23 * (1 + n)


def test_a_list_is_not_split_at_a_thin_space():
    assert split_outside(r"\mu\, W_s, $a, b$, Ls", ",") == [r"\mu\, W_s", "$a, b$", "Ls"]


PIECES = (
    r"\frac \sqrt \sum_{k=0}^ \prod _ ^ { } ( ) [ ] | 1 23 n k e I p F \mu \Gamma \ln \min , ; ! - / = & \\ $ \infty"
)


@settings(max_examples=400, derandomize=True, deadline=None)
@given(st.lists(st.sampled_from([*PIECES.split(), r"\begin{cases}", r"\end{cases}", "{}_1F_1"]), max_size=8))
def test_any_latex_is_read_or_refused_by_a_model_error(pieces):
    try:
        assert isinstance(Parser(f"${' '.join(pieces)}$", ["Ls"], ["p"]).read(), sp.Expr)
    except bdq.ModelError as error:
        assert "^" in str(error)


def _grown(inner):
    one = [sp.sqrt, sp.cbrt, sp.atan, sp.tanh, lambda y: sp.log(2 + y), lambda y: sp.exp(-y), lambda y: y**n]
    one += [lambda y: 1 / y, lambda y: y**2, lambda y: sp.rf(y, n), lambda y: sp.besseli(n, 1 / (1 + y))]
    one += [lambda y: sp.Sum(y**k / sp.factorial(k), (k, 0, n)), lambda y: sp.Product(y + k, (k, 1, n))]
    two = [sp.Add, sp.Mul, lambda y, z: y / z, lambda y, z: y * z + 1, lambda y, z: (y - z) ** 2 + 1]
    return st.builds(lambda f, y: y if y.has(k) else f(y), st.sampled_from(one), inner) | st.builds(
        lambda f, y, z: f(y, z), st.sampled_from(two), inner, inner
    )


LEAVES = [lam, mu, n + 1, c, mu_1, speed, gamma, sp.Integer(12), sp.Rational(2, 3), 2**n, sp.Min(n, c)]
LEAVES += [sp.factorial(n), sp.factorial(c), sp.binomial(n + 2, c), sp.gamma(a), sp.hyper([1], [a], x)]
LEAVES += [sp.Piecewise((a, n < c), (x, True)), sp.lowergamma(a, x)]


def _value(expression):
    values = {y: sp.Rational(sum(map(ord, y.name)) % 17 + 1, 19) for y in expression.free_symbols}
    return expression.subs(values | {n: 3, c: 2}).doit().evalf(25)


@settings(max_examples=80, derandomize=True, deadline=None)
@given(st.recursive(st.sampled_from(LEAVES), _grown, max_leaves=5))
def test_what_bdq_typesets_is_read_back(expression):
    back = Parser(f"${bdq.latex(expression)}$").read()
    assert back == expression or abs(_value(back) / _value(expression) - 1) < 1e-18


@pytest.mark.slow
@pytest.mark.parametrize("name", ["MM1", "II", "III", "V", "AII", "M/M/c", "M/M/1/K", "Erlang A", "Erlang B"])
def test_the_formulas_of_the_catalog_are_read_back(name):
    formulas = bdq.catalog[name].derive()
    for expression in (formulas.p0, formulas.p(n), formulas.Ls, formulas.Wq):
        back = Parser(f"${bdq.latex(expression)}$").read()
        whole = {y: 5 for y in expression.free_symbols if y.name == "K"}
        true = _value(expression.subs(whole))
        assert abs(_value(back.subs(whole)) - true) <= 1e-18 * abs(true)


def test_measures_are_read_as_bdq_prints_them():
    plain = [name for name, measure in QUEUE.items() if not measure.argument]
    for name in plain:
        parser = Parser(f"${QUEUE[name].latex}$", plain)
        assert parser.references[parser.read()] == ((name, ()),)


def test_rates_values_and_measures_may_be_latex():
    result = bdq.BirthDeath(r"\lambda", r"\mu", capacity=r"\infty").solve(lam=r"\frac12", mu=1)
    texts = [r"\mu W_q + L_s", r"\sum_{n=0}^{2} p_n", r"\Pr(n \ge 2)", r"\operatorname{E}\left[n^2\right]", "$G(0)$"]
    assert [result[text] for text in texts] == pytest.approx([2, 7 / 8, 1 / 4, 3, 1 / 2], rel=1e-12)


def test_a_sum_in_a_rate_is_empty_where_its_limits_cross():
    result = bdq.BirthDeath("1", r"1 + \sum_{k=3}^{n} k", capacity=3).solve()
    assert result.p0 == pytest.approx(4 / 13, rel=1e-12)


def test_a_sum_ends_at_the_last_whole_number_within_its_limit():
    result = bdq.BirthDeath("1", r"\sum_{k=1}^{\sqrt{5n}} k", capacity=1).solve()
    assert result.p0 == pytest.approx(3 / 4, rel=1e-12)


def test_a_series_is_refused_in_a_rate():
    with pytest.raises(bdq.ModelError, match="closed form"):
        bdq.BirthDeath(r"\sum_{k=0}^\infty a^k", "mu")


def test_a_published_formula_is_audited_in_latex():
    model = bdq.BirthDeath("lam", "min(n, c)*mu", servers="c")
    assert bdq.check(model, p0=ERLANG_P0).ok
    assert not bdq.check(model, p0=ERLANG_P0.replace("c-1", "c")).ok
    assert bdq.check(bdq.BirthDeath("lam", "n*mu1"), Ls=r"\lambda/\mu_1").ok


def test_a_chain_takes_latex_in_rates_conditions_and_definitions():
    chain = bdq.Chain(r"""
        state n in 0..2
        mu1 = \frac{3}{2}
        cost = 2L_s + \frac{p_1}{1}
        n -> n+1 at \frac{\lambda}{n+1} if n \le 1
        n -> n-1 at $2n\mu_1$
    """)
    weights = [1, F(1, 3), F(1, 36)]
    cost = (3 * weights[1] + 4 * weights[2]) / sum(weights)
    assert chain.solve(lam=1)["cost"] == pytest.approx(float(cost), rel=1e-12)
    with pytest.raises(bdq.ModelError, match=r"Line 2.*cannot vary"):
        bdq.Chain("state j in 0..2\nj -> j+1 at \\lambda_j")


def test_a_defined_word_is_not_read_as_a_product_of_letters():
    text = "state n in 0..1\nboost = 3\nn -> n+1 at \\lambda boost\nn -> n-1 at 1"
    with pytest.raises(bdq.ModelError, match="product of letters"):
        bdq.Chain(text)
    assert bdq.Chain(text.replace(" boost\n", " \\mathit{boost}\n")).solve(lam=1).p0 == pytest.approx(1 / 4, rel=1e-12)


def test_a_subscript_in_braces_is_refused_in_plain_text():
    with pytest.raises(bdq.ModelError, match="dollar signs"):
        bdq.catalog["MM1"].solve(rho=0.5)["1 - p_{0}"]


@pytest.mark.parametrize("condition", [r"L_s \ge \frac{3}{1}", r"$L_s \geq 3$", r"L_s = \sum_{k=0}^{2} k"])
def test_a_comparison_may_be_latex(condition):
    assert bdq.find(bdq.catalog["MM1"], condition, rho=(0.1, 0.9)) == pytest.approx(0.75, rel=1e-10)


def test_a_target_and_a_subscripted_rate_may_be_latex():
    assert bdq.BirthDeath(1, 1).first_passage(0, r"n \ge 3").solve().mean == 6
    assert bdq.BirthDeath(1, "mu1").solve(mu1=2)[r"\mu_1 L_s"] == 2


def test_the_positive_part_is_read_in_latex_and_refused_in_plain_text():
    expected = bdq.BirthDeath(3, "mu + theta*max(n - 1, 0)").solve(mu=2, theta=0.5).Ls
    for rate in r"\mu + (n-1)^+ \theta", r"\mu + \theta\left(n-1\right)^{+}":
        assert bdq.BirthDeath(3, rate).solve(mu=2, theta=0.5).Ls == expected
    for rate in "mu + (n-1)^+ theta", "theta*(n-1)^+ + mu":
        with pytest.raises(bdq.ModelError, match="positive part"):
            bdq.BirthDeath(3, rate)
