"""Lists and ranges of states in pasted LaTeX. The expected states are written out by hand."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import bdq
from bdq.core.expressions import symbol
from bdq.core.parameters import formula
from bdq.symbols import n

VALUES = {symbol("c"): 3, symbol("K"): 7}


def states_of(condition, count=10):
    value = formula(rf"\begin{{cases}} 1 & {condition} \\ 2 & \text{{otherwise}} \end{{cases}}", "it")
    return [k for k in range(count) if value.subs(VALUES | {n: k}) == 1]


@pytest.mark.parametrize(
    ("condition", "states"),
    [
        ("n=0,n=1", [0, 1]),
        ("n=0, n=c, n=K", [0, 3, 7]),
        ("0=n, 2=n", [0, 2]),
        ("n=0,1,5", [0, 1, 5]),
        (r"n=0 \text{ or } 2", [0, 2]),
        (r"n=0, \text{ or } n=2", [0, 2]),
        ("n=0(1)2", [0, 1, 2]),
        (r"n = 1\,(2)\,7,", [1, 3, 5, 7]),
        ("n=0(1)c-1", [0, 1, 2]),
        ("n=c+1(1)K", [4, 5, 6, 7]),
        ("n=c(2)K", [3, 5, 7]),
        (r"n=2(3)\infty", [2, 5, 8]),
        ("n=0(1)2, 5(2)9", [0, 1, 2, 5, 7, 9]),
        (r"n=1,2,\ldots,c", [1, 2, 3]),
        ("n=1,2,...,c-1,c", [1, 2, 3]),
        (r"n=1 \dots c", [1, 2, 3]),
        (r"n=K,K+1,\dots", [7, 8, 9]),
        (r"n=0,2,\dots", [0, 2, 4, 6, 8]),
        (r"n=1,2,\dots, n<c", [1, 2]),
        (r"n=\overline{1,c}", [1, 2, 3]),
        (r"n \in \{0, c\}", [0, 3]),
        (r"n \notin \{1, \dots, K\}", [0, 8, 9]),
        (r"n \ne 0, 1, 2, 3, 4, 5", [6, 7, 8, 9]),
        (r"n \ne 0, n \ne 1, n < 4", [2, 3]),
        ("n<2, n>7", [0, 1, 8, 9]),
        ("n<c, n>c", [0, 1, 2, 4, 5, 6, 7, 8, 9]),
        (r"n=0, n \ge K", [0, 7, 8, 9]),
        (r"n \ge 1, n < c", [1, 2]),
        ("n < c, n > 0", [1, 2]),
        (r"n \ge c, n < K", [3, 4, 5, 6]),
        (r"n < K \text{ and } n > c", [4, 5, 6]),
        ("n=0, n=1, c=3", [0, 1]),
        ("n=0, c=2", []),
        ("n=2(c+1)", [8]),
        ("n=c-1", [2]),
        ("n! = 6", [3]),
        (r"n \bmod 4 = 1", [1, 5, 9]),
    ],
)
def test_a_condition_holds_in_the_states_that_it_lists(condition, states):
    assert states_of(condition) == states


@pytest.mark.parametrize(
    "condition",
    [
        r"n=0 \text{ and } n=1",
        r"n=0 \quad n=1",
        r"n>1 \; n<5",
        r"n=1 \; c=2",
        "n<c, n>K",
        "n=c, n>K",
        "n=0, c=1, n=1, c=2",
        r"n>0 \text{ even}",
        r"n=1 \text{ to } 3",
        "n=1-3",
        "n=1--3",
        r"n=1 \bmod 2",
        "n!=0",
        "n=1,000",
        "c=0,5",
        "n=0(2)5",
        "n=5(1)2",
        "n=0(0)2",
        "n=0(c)K",
        "n=0(1)2(2)8",
        r"n=1,2,4,\dots",
        r"n=\dots,3",
        r"n \in [0, 3]",
    ],
)
def test_a_condition_with_two_readings_is_refused(condition):
    with pytest.raises(bdq.ModelError):
        states_of(condition)


@pytest.mark.slow
@settings(max_examples=25, derandomize=True, deadline=None)
@given(st.integers(0, 5), st.integers(1, 3), st.integers(2, 23))
def test_every_way_to_write_a_progression_gives_its_states(first, step, count):
    states = [first + k * step for k in range(count)]
    forms = [f"n={first}({step}){states[-1]}", rf"n={first}, {states[1]}, \dots, {states[-1]}"]
    for form in [*forms, ", ".join(f"n={k}" for k in states[:4])]:
        assert states_of(form, 30) == [k for k in (states if form in forms else states[:4]) if k < 30]


@pytest.mark.parametrize(("condition", "p0"), [("n=0,n=1", 1 / 5), ("n=0(1)2", 1 / 4), ("n=0(2)4", 1 / 6)])
def test_a_listed_birth_rate_gives_the_product_form(condition, p0):
    birth = rf"\begin{{cases}} 1 & {condition} \\ 2 & \text{{otherwise}} \end{{cases}}"
    assert bdq.BirthDeath(birth, 1, capacity=3).solve().p0 == pytest.approx(p0, rel=1e-12)


def test_the_cases_of_a_textbook_leave_no_gap():
    death = r"\begin{cases} 0 & n=0 \\ n\mu & n=1,2,\dots,c-1 \\ c\mu & n=c,c+1,\dots \end{cases}"
    assert bdq.BirthDeath("lam", death, servers="c").solve(lam=1, mu=1, c=2).p0 == pytest.approx(1 / 3, rel=1e-12)


def test_a_list_holds_in_a_rule_and_in_a_probability():
    chain = bdq.Chain("state n in 0..5\nn -> n+1 at 1 if $n=0, n=1$\nn -> n-1 at 1")
    assert chain.solve()[r"\Pr(n=0, 2)"] == pytest.approx(2 / 3, rel=1e-12)


@pytest.mark.parametrize("text", [r"\frac{\rho}{1-\rho} \qquad (3)", "1 if n == 0(1)c else 2", r"\lambda(0)^2"])
def test_a_number_in_brackets_is_not_always_a_factor(text):
    with pytest.raises(bdq.ModelError):
        formula(text, "it")
