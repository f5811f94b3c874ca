"""The text of a chain: what it means, and how a mistake in it is shown."""

import pickle
import warnings
from concurrent.futures import ProcessPoolExecutor
from fractions import Fraction as F

import pytest
from helpers import DATA, assert_close

import bdq
from bdq import Chain

STORED = DATA / "chains" / "retrial.chain"  # Version 1 of the format. It must open in every later release.
HEAD = "state n in 0.., s in {idle, busy}\n"


def marked(error):
    *_, line, marks = str(error.value).splitlines()
    return "".join(x for x, mark in zip(line, marks, strict=False) if mark == "^")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be"])
def test_a_file_reads_as_an_editor_saves_it(encoding, tmp_path):
    text = STORED.read_text().replace("->", "→").replace("lam", "λ").replace("theta", "θ").replace(" mu", " µ")
    (path := tmp_path / "saved.chain").write_bytes(
        text.replace(" at ", "\tat\t").replace("\n", "\r\n").encode(encoding)
    )
    assert_close(Chain(path).solve(rho=0.6, theta=0.5).Ls, F(33, 10))


@pytest.mark.parametrize(
    ("text", "line", "spot", "words"),
    [
        (HEAD + "(n, idel) -> (n, busy) at 1", 2, "idel", "Did you mean 'idle'"),
        (HEAD + "(n, idle) -> (n, bussy) at 1", 2, "bussy", "no label of s"),
        (HEAD + "\n(n, s) -> (n+1, s) at 1 if s != bussy", 3, "bussy", "no label of s"),
        (HEAD + "serving = (s == bussy)\n(n, s) -> (n+1, s) at 1", 2, "bussy", "no label of s"),
        (HEAD + "(n, s) -> (n+1, s) at 2*s", 2, "s", "only be compared"),
        (HEAD + "(n, s) -> (n+busy, s) at 1", 2, "busy", "is a label"),
        (HEAD + "(n, idle) -> (n, busy, 1) at 1", 2, "(n, busy, 1)", "Expected 2 coordinates"),
        (HEAD + "n -> (n, busy) at 1", 2, "n", "found 1"),
        (HEAD + "(n, s) -> (n + 0.5, s) at 1", 2, "n + 0.5", "not a whole number"),
        (HEAD + "(n+1, s) -> (n, s) at 1", 2, "n+1", "On the left"),
        (HEAD + "(n, s) -> (n+1, s) lam", 2, "lam", "Expected 'at'"),
        (HEAD + "(n, s) -> (n+1, s) at 1 for n in 1..2", 2, "n", "is taken"),
        (HEAD + "(n, s) -> (n+1, s) at 1\nstart (0, away)", 3, "away", "no label"),
        (HEAD + "(n, s) -> (n+1, s) at a\na = b + 1\nb = 2a", 3, "a", "leads back to itself"),
        (HEAD + "(n, s) -> (n+1, s) at 1\nLs = E(n)", 3, "Ls", "is taken"),
        ("state n in 0.., m in 0..\n(n, m) -> (n+1, m) at 1", 1, "m in 0..", "At most one"),
        ("state a in 0..K, b in 0..K-a\n(a, b) -> (a+1, b) at 1", 1, "b in 0..K-a", "cannot depend on a"),
        ("state n in 0..9\nn -> n+1 at 1\nn -> n/2 at 1", 3, "n/2", "0.5 at n = 1"),
        ("state n in 0..\nn -> n+1 at 5.5 - n\nn -> n-1 at 1", 2, "5.5 - n", "-0.5 at n = 6"),
        ("state n in 0..\nn -> n+1 at 1/n\nn -> n-1 at 1", 2, "1/n", "no value at n = 0"),
        ("state n in 0..3\nn -> n+k at (9-k)/2^k for k in 1..\nn -> n-1 at 1", 2, "(9-k)/2^k", "k = 10"),
        ("state n in 0..\nn -> n+k at 1/k for k in 1..\nn -> n-1 at 1", 2, "1/k", "finite sum"),
    ],
)
def test_a_mistake_is_named_with_its_line_and_underlined(text, line, spot, words):
    with pytest.raises(bdq.ModelError, match=f"(?s)^Line {line}: .*{words}") as error:
        Chain(text).solve()
    assert marked(error) == spot


def test_a_misspelt_name_in_a_measure_is_refused():
    result = Chain(STORED).solve(rho=0.5, theta=1)
    for measure, hint in ("Pr(server == bussy)", "busy"), ("rate(retyr)", "retry"), ("E(sevring)", "serving"):
        with pytest.raises(bdq.ModelError, match=f"Did you mean '{hint}'"):
            result[measure]


def test_rates_need_to_make_sense_only_where_the_chain_gets():
    chain = Chain("state n in 0..9\nn -> n+1 at 3 - n\nn -> n-1 at 1/n + 0*sqrt(5 - n)")
    assert_close(chain.solve().p0, F(1, 1 + 3 + 12 + 36))


def test_several_closed_classes_are_refused_with_a_state_of_each():
    chain = Chain("state n in 0..4\nstart 2\nn -> n+1 at 1 if 0 < n\nn -> n-1 at 1 if n < 4")
    with pytest.raises(bdq.ModelError, match=r"2 closed classes.*\(n = 0\), \(n = 4\)"):
        chain.solve()
    assert_close(chain.transient().solve(t=1000).p0, F(1, 2))


def test_a_rule_that_never_fires_gets_a_warning_unless_the_values_are_special():
    with pytest.warns(UserWarning, match="line 4 can never fire"):
        Chain("state n in 0..K\nn -> n+1 at 1\nn -> n-1 at 2\nn -> 0 at 1 if n > K").solve(K=5)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert_close(bdq.catalog["N-policy"].solve(rho=0.5, N=1).Ls, 1)
        assert_close(bdq.catalog["Breakdowns"].solve(rho=0.5, alpha=0, beta=1).Ls, 1)


@pytest.mark.slow
def test_too_many_states_are_refused_and_can_be_simulated():
    chain = Chain(
        "state a in 0..K, b in 0..K\n(a, b) -> (a+1, b) at 1\n(a, b) -> (a-1, b+1) at 2\n(a, b) -> (a, b-1) at 2"
    )
    with pytest.raises(bdq.ModelError, match="10,000,200,001 states"):
        chain.solve(K=10**5)
    assert chain.simulate(K=10**5, customers=20_000, rng=1).Ls.value == pytest.approx(1, rel=0.1)


def test_names_are_free_and_a_parameter_may_be_zero():
    chain = Chain("""
        state mode in {serving, resting}, e in 0..2, p in -1..0
        n = 3
        (serving, e, p) -> (resting, e, p) at E*(t > 0) + 1
        (resting, e, p) -> (serving, e, p) at n
        (mode, e, p) -> (mode, e+1, p) at 1
        (mode, e, p) -> (mode, e-1, p) at e^2
    """)
    assert chain.parameters == ("E", "t")
    result = chain.solve(E=5, t=0)
    assert_close(result.Pr("mode == resting"), F(1, 4))
    assert_close(result.Ls, F(6, 9))
    assert (result["E(n)"], result.E("p")) == (15, -1)


@pytest.mark.slow
def test_own_measures_read_like_any_other():
    chain = Chain(f"{Chain(STORED)}\ncost = h*E(n) + 2*rate(retry)\ntwice = 2cost")
    params = {"rho": 0.6, "theta": 0.5, "h": 5}
    assert_close(chain.solve(**params).twice, 2 * (5 * 2.7 + 2 * 0.36))
    assert_close(chain.solve(**params).to_dict()["cost"], 14.22)
    assert bdq.check(chain, cost="h*Lq + 2lam*rho").ok
    assert r"\mathit{cost}" in bdq.table(chain, ["cost"], **params).to_latex()


def test_a_printed_chain_is_the_same_chain():
    for chain in (x for x in bdq.catalog.values() if isinstance(x, Chain)):
        assert Chain(str(chain)) == eval(repr(chain)) == pickle.loads(pickle.dumps(chain)) == chain


def test_a_chain_goes_to_other_processes():
    with ProcessPoolExecutor(1) as pool:
        table = bdq.table(Chain(STORED), ["E(n)", "state(0, idle)"], rho=[0.6, 2], theta=0.6, executor=pool)
    assert table["state(0, idle)"] == [pytest.approx(0.16, rel=1e-10), None]


def test_a_definition_cannot_contradict_the_load():
    with pytest.raises(bdq.ModelError, match="rho is always lam/mu"):
        Chain("state n in 0..\nrho = lam/(2mu)\nn -> n+1 at lam\nn -> n-1 at 2mu")
    chain = Chain("state n in 0..\nmu = a + b\nn -> n+1 at lam\nn -> n-1 at mu")
    assert_close(chain.solve(lam=1, a=1, b=2).Ls, F(1, 2))
    with pytest.raises(bdq.ModelError, match="defines mu"):
        chain.solve(rho=0.5, a=1, b=2)
