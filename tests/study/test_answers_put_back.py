"""`find` and `optimize` against closed forms in fractions, with every answer put back into its question."""

import math
import operator
from fractions import Fraction

import mpmath
import pytest
import scipy.stats
from hypothesis import given, seed
from hypothesis import strategies as st

import bdq
from bdq import Between
from tests.helpers import assert_close, sparingly

MM1, MM1K = bdq.catalog["MM1"], bdq.catalog["M/M/1/K"]
MD1 = bdq.Queue(bdq.Poisson(0.5), bdq.Deterministic(1))
OVERLOADED = bdq.Queue(bdq.Poisson(2), bdq.Deterministic(1))
TESTS = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge, "=": operator.eq}
MEASURES = {  # Of M/M/1. Each falls as mu rises.
    "Ws": lambda lam, mu: 1 / (mu - lam),
    "Wq": lambda lam, mu: lam / (mu * (mu - lam)),
    "Lq": lambda lam, mu: lam**2 / (mu * (mu - lam)),
    "tail(3)": lambda lam, mu: (lam / mu) ** 3,
}
RELATIONS = st.sampled_from(sorted(TESTS))


def sizes(least, most):
    """Numbers of three digits, from 10^least to 10^(most + 1)."""
    return st.builds(lambda a, k: Fraction(a, 100) * Fraction(10) ** k, st.integers(101, 999), st.integers(least, most))


def exact(value):
    """A float as bdq reads it."""
    return Fraction(repr(value))


def loss(rho, size):
    """Of M/M/1/K."""
    return Fraction(1, size + 1) if rho == 1 else (1 - rho) * rho**size / (1 - rho ** (size + 1))


@seed(1)
@sparingly(2)
@given(st.sampled_from(sorted(MEASURES)), RELATIONS, sizes(-9, 6), sizes(-6, 5), sizes(0, 40), st.booleans())
def test_a_rate_is_found_in_any_range_and_meets_its_condition(name, relation, lam, slack, room, from_zero):
    measure, root = MEASURES[name], lam * (1 + slack)
    target = measure(lam, root)
    low = 0 if from_zero and relation[0] != ">" else (lam + root) / 2
    rate = bdq.find(MM1, f"{name} {relation} {target}", lam=lam, mu=(low, root * room))
    assert_close(rate, root)
    assert relation == "=" or TESTS[relation](measure(lam, exact(rate)), target)


@seed(1)
@sparingly(4)
@given(sizes(-7, -2), sizes(0, 9), st.sampled_from(["=", ">", ">="]), st.booleans())
def test_the_first_of_two_roots_is_found_however_close_they_are(distance, top, relation, is_central):
    root = Fraction(1, 2) - distance if is_central else distance
    target = root * (1 - root)
    rho = bdq.find(MM1, f"p(1) {relation} {target}", rho=(0, top))
    assert_close(rho, root)
    assert relation == "=" or TESTS[relation](exact(rho) * (1 - exact(rho)), target)


@seed(1)
@sparingly(4)
@given(st.integers(1, 30), st.integers(1, 60), st.integers(1, 40), st.integers(1, 3), RELATIONS, st.integers(-1, 1))
def test_a_size_is_the_one_that_trying_all_sizes_gives(tenths, tie, low, step, relation, shift):
    rho, values = Fraction(tenths, 10), range(low, 80, step)
    target = loss(rho, tie) * (1 + Fraction(shift, 10**200))
    meets = [size for size in values if TESTS[relation](loss(rho, size), target)]
    if not meets:
        with pytest.raises(bdq.ModelError, match="No K from"):
            bdq.find(MM1K, f"loss {relation} {target}", rho=rho, K=values)
        return
    expected = meets[-1] if meets[0] == low and len(meets) < len(values) else meets[0]
    assert bdq.find(MM1K, f"loss {relation} {target}", rho=rho, K=values) == expected


@seed(1)
@sparingly(10)
@given(sizes(-6, 3), sizes(-2, 1), sizes(-2, 1), sizes(3, 12))
def test_the_best_rate_in_a_wide_range_meets_its_constraint(lam, free_slack, least_slack, room):
    price, least = lam * free_slack**2, lam * (1 + least_slack)  # The square-root rule gives lam*(1 + free_slack).
    limit = MEASURES["Wq"](lam, least)
    optimum = bdq.optimize(MM1, "mu + w*Ls", lam=lam, w=price, mu=Between(0, lam * room), subject_to=f"Wq <= {limit}")
    rate = max(least, lam * (1 + free_slack))
    assert_close(optimum["mu"], rate)
    assert_close(optimum.cost, rate + price * lam / (rate - lam))
    assert MEASURES["Wq"](lam, exact(optimum["mu"])) <= limit


@seed(1)
@sparingly(4)
@given(st.integers(1, 30), st.integers(1, 12), st.integers(1, 12), RELATIONS, st.integers(-1, 1))
def test_the_best_size_is_the_one_that_fractions_give(tenths, tie, limit, relation, shift):
    rho, values = Fraction(tenths, 10), range(1, 14)
    price = (1 + Fraction(shift, 10**200)) / (loss(rho, tie) - loss(rho, tie + 1))  # Two sizes cost nearly the same.
    feasible = [size for size in values if TESTS[relation](loss(rho, size), loss(rho, limit))]
    search = {"rho": rho, "w": price, "K": values, "subject_to": f"loss {relation} {loss(rho, limit)}"}
    if not feasible:
        with pytest.raises(bdq.ModelError, match="No point was found"):
            bdq.optimize(MM1K, "K + w*loss", **search)
        return
    assert bdq.optimize(MM1K, "K + w*loss", **search)["K"] == min(feasible, key=lambda k: k + price * loss(rho, k))


@pytest.mark.parametrize(
    ("model", "condition", "params", "expected"),
    [
        (MM1, "Wq <= 0.5", {"lam": 1, "mu": (0, 100_000)}, 2),
        (MM1, "Wq <= 1e-5", {"mu": 1, "lam": (0, 1)}, Fraction(1, 100_001)),
        (MM1, "Wq >= 1e-200", {"mu": 1, "lam": (0, 1)}, Fraction(1, 10**200)),
        (MM1, "Ls >= 1000", {"rho": (0, 2)}, Fraction(1000, 1001)),
        (MM1, "p(2) = 4/27", {"rho": (0, 9)}, Fraction(2, 3)),
        (MM1, "1/(Ls - 1) = 1", {"rho": (0.1, 0.93)}, Fraction(2, 3)),
        (MD1, "sojourn.cdf(x) >= 0.2", {"x": (0.1, 3)}, 1),
        (bdq.BirthDeath("exp(a)", 1), "Ls = 1", {"a": (-100, 100)}, -math.log(2)),
        (bdq.BirthDeath("1 + a", 2), "Ls = 1", {"a": (-1, 0.7)}, 0),
        (bdq.BirthDeath("0.99 + (a - 3.3)^2", 1), "p0 = 0.0075", {"a": (0, 20)}, 3.25),
        (bdq.BirthDeath(1, "1 - q", capacity=1), "Ws >= 1e6", {"q": (0, 1)}, 1 - Fraction(1, 10**6)),
        (lambda mu: bdq.Queue(bdq.Poisson(1), bdq.Deterministic(1 / mu)), "Wq <= 0.25", {"mu": (0, 100)}, 2),
        (bdq.Queue(bdq.Poisson("lam"), scipy.stats.gamma(2, scale=0.5)), "Wq <= 2", {"lam": (0, 2)}, Fraction(8, 11)),
    ],
)
def test_open_ends_windows_tangents_and_jumps_have_their_answers(model, condition, params, expected):
    assert_close(bdq.find(model, condition, **params), expected)


@pytest.mark.parametrize(
    ("model", "condition", "params", "error", "words"),
    [
        (MM1, "floor(3*Ls) = 1.5", {"rho": (0.1, 0.9)}, bdq.ModelError, "rho = 0.4, but by a jump"),
        (MM1, "1/(Ls - 1) = 0", {"rho": (0.1, 0.93)}, bdq.ModelError, "rho = 0.5, but by a jump or at a pole"),
        (MM1, "Wq <= 5", {"mu": 1, "lam": (0, 0.5)}, bdq.ModelError, "not at that point"),
        (MM1, "mu <= 2", {"lam": 3, "mu": (1, 5)}, bdq.ModelError, "No mu"),
        (MM1, "Ls > 0", {"rho": (0, 0.5)}, bdq.ModelError, "not at that point"),
        (MM1, "p(1) > 0.25", {"rho": (0, 3)}, bdq.ModelError, "No rho"),
        (MM1, "Ls >= 1e20", {"rho": (0, 2)}, bdq.PrecisionError, "rounded"),
        (MM1, "(Ls^2 - 2)^2 = 0", {"rho": (0, 0.9)}, bdq.PrecisionError, "seem to touch"),
        (MM1K, "loss <= 0.5", {"rho": 2, "K": (1, 3000)}, bdq.ModelError, "No K"),
        (MM1K, "loss <= 0.1", {"rho": 2, "K": (1, 10**300)}, bdq.ModelError, "No K"),
        (OVERLOADED, "loss <= 0.1", {"buffer": (1, 10**300)}, bdq.Error, "20,000,000"),
        (MM1K, "loss <= 0.5", {"rho": 2, "K": (10**6, 10**7)}, bdq.PrecisionError, "cannot decide"),
        (MM1K, "2^K*(loss - 0.5) <= 0.1", {"rho": 2, "K": (2000, 3000)}, bdq.ModelError, "No K"),
        (MM1K, "ceil(2*loss) <= 1", {"rho": 2, "K": (2000, 3000)}, bdq.ModelError, "No K"),
    ],
)
def test_what_does_not_meet_a_condition_is_never_returned(model, condition, params, error, words):
    with pytest.raises(error, match=words):
        bdq.find(model, condition, **params)


def test_a_strict_inequality_excludes_its_edge():
    assert bdq.find(MM1, "Ws <= 0.5", lam=1, mu=(0, 100)) == 3
    assert 3 < bdq.find(MM1, "Ws < 0.5", lam=1, mu=(0, 100)) < 3 + 1e-14
    rate = bdq.find(MM1, "Ws < 0.7", lam=1, mu=(0, 100), digits=40)
    with mpmath.workdps(80):
        assert 0 < 7 * rate - 17 < 1e-39


@pytest.mark.parametrize(
    ("model", "name", "tie"),
    [
        (bdq.BirthDeath(1, 1, capacity="K"), "K", 99),
        (bdq.Chain("state n in 0..K\nn -> n+1 at 1\nn -> n-1 at 1"), "K", 99),
        (bdq.Queue(bdq.Poisson(1), bdq.Exponential(1)), "buffer", 98),
        (bdq.BirthDeath(lambda n: 1, 1), "capacity", 99),
    ],
)
def test_an_exact_tie_is_proven(model, name, tie):
    assert bdq.find(model, "p0 <= 0.01", **{name: (90, 110)}) == tie
    assert bdq.find(model, "p0 < 0.01", **{name: (90, 110)}) == tie + 1


def test_costs_and_constraints_that_cancel_are_decided_or_refused():
    assert bdq.optimize(MM1K, "loss", rho=2, K=[2000, 3000, 2500])["K"] == 3000
    assert bdq.optimize(MM1K, "loss - 0.5", rho=2, K=[2000, 3000, 2500])["K"] == 3000
    assert bdq.optimize(MM1K, "K", rho=2, K=[1, 10**6], subject_to="loss >= 0.5")["K"] == 1
    # A smaller capacity shortens the queue, here by a relative 1e-93.
    assert bdq.optimize(MM1K, "mu + 4*Ls", lam=1, mu=Between(2, 5), K=[300, 200])["K"] == 200
    with pytest.raises(bdq.PrecisionError, match="K = 1000000 or K = 10000000"):
        bdq.optimize(MM1K, "loss", rho=2, K=[10**6, 10**7])
    with pytest.raises(bdq.ModelError, match="No point was found"):
        bdq.optimize(MM1K, "K", rho=2, K=[1, 3000], subject_to="loss <= 0.5")
    with pytest.raises(bdq.ModelError, match="just misses"):
        bdq.optimize(MM1, "mu", lam=1, mu=Between(1, 5), subject_to="Ws <= 0.25 - 1e-70")
    with pytest.raises(bdq.ModelError, match="No point was found"):
        bdq.optimize(MM1, "rho", rho=Between(0.1, 0.9), subject_to="1/(Ls - 1) = 0")
    for relation in ("<=", "="):
        with pytest.raises(bdq.PrecisionError, match="missed by too little"):
            bdq.optimize(MM1K, "1 + (a - 1)^2", rho=2, K=3000, a=Between(0, 3), subject_to=f"loss {relation} 0.5")


def test_a_part_that_cancels_does_not_make_a_whole_formula_zero():
    result = MM1.solve(rho=0.5)
    values = {"Ls - lam*Ws": 0, "log(Ls)": 0, "max(Ls, 1)": 1, "floor(Ls)": 1, "2 + abs(Ls - 1)": 2, "cos(Ls - 1)": 1}
    assert {text: result[text] for text in values} == values
    with pytest.raises(bdq.ModelError, match="divides by zero"):
        result["1/(Ls - 1)"]
    with pytest.raises(bdq.PrecisionError, match="cancel"):
        MM1K.solve(rho=2, K=3000)["2 + 2^K*(loss - 0.5)"]


def test_a_mean_that_may_be_zero_is_absorbed_by_a_larger_sum():
    # With p(n) = 2^-(n+1), the mean of 2^-n is 2/3.
    assert_close(MM1.solve(rho=0.5, digits=30)["Ls + E(sqrt(2)*2^(-n) - sqrt(8)/3)"], 1, 1e-30)


def test_a_comparison_does_not_write_over_the_file_of_its_model(tmp_path):
    path, text = tmp_path / "model.chain", "state n in 0..1\n0 -> 1 at 1\n1 -> 0 at 2\n"
    path.write_text(text)
    with pytest.raises(bdq.ModelError, match="destroy the input"):
        bdq.compare(bdq.Chain(path), "Ls").to_text(path)
    assert path.read_text() == text
