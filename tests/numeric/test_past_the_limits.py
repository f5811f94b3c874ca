"""Huge times and sizes get an answer that needs no steps, or a refusal that names the limit."""

import pytest

import bdq
from bdq import BirthDeath


def chain(text):
    return bdq.Chain(text.replace(";", "\n"))


HALF_LOADED = chain("state n in 0..; n -> n+1 at 1; n -> n-1 at 2")
WIDE = "state n in 0.., s in 0..10^4; (n, s) -> (n+1, s) at 1; (n, s) -> (n-1, s) at 2; (n, s) -> (n, s+1) at 1"
REFUSED = [
    (lambda: BirthDeath("1 + sin(t)", "n").transient(0).solve(t=1e12).Ls, "changes too often"),
    (lambda: BirthDeath("1 if sin(t) > 0 else 2", "n").transient(0).solve(t="1e400").Ls, "changes too often"),
    (lambda: BirthDeath("1 + t^0.0001", "n").transient(0).solve(t=1).Ls, "roots of t"),
    (lambda: BirthDeath("1 + sin(n)/2", 1, capacity=10**9).solve().Ls, "at most 1,000,000"),
    (lambda: chain("state n in 0..; n -> n+1 at 2; n -> n-1 at 1").transient().solve(t=1e12).Ls, "Long before"),
    (lambda: HALF_LOADED.solve().tail(10**30), "beyond 10"),
    (lambda: HALF_LOADED.transient().solve(t=1, digits=30).p(10**9), "levels up to"),
    (lambda: chain("state n in 0..; n -> n+k at 1e-30 for k in 1..10^5; n -> n-1 at 1").solve(), "100000 values of k"),
    (lambda: chain(WIDE).solve(), "phases"),
]


@pytest.mark.parametrize(("work", "words"), REFUSED)
def test_an_input_past_a_limit_is_refused_by_name(work, words):
    with pytest.raises(bdq.PrecisionError, match=words):
        work()


def test_a_queue_has_settled_at_a_time_beyond_floats():
    assert BirthDeath(1, 2).transient(0).solve(t="1e400").Ls == pytest.approx(1, rel=1e-10)


def test_a_late_time_shows_the_chances_of_absorption():
    branching = BirthDeath("3n", "n").transient(2).solve(t=1e9)
    assert branching.p0 == pytest.approx(1 / 9, rel=1e-10)
    assert branching.p(5) == 0
    assert BirthDeath(4, 1).busy_period().solve().cdf(1e12) == pytest.approx(1 / 4, rel=1e-10)
    assert BirthDeath(1, 2).busy_period().solve().sf("1e400") == 0


def test_a_slow_exit_has_not_drained():
    rare = chain("state n in 0..2; n -> n+1 at 1 if n == 0; 1 -> 0 at 1; 1 -> 2 at 2e-20")
    # Half of the time is spent in the state 1, so the time to leave is exponential with the rate 1e-20.
    assert rare.transient().solve(t=1e22).Pr("n < 2") == pytest.approx(3.720075976020836e-44, rel=1e-10, abs=0)
