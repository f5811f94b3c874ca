"""A name that means nothing is refused, even where its value would not matter."""

import pytest

import bdq

MM1 = bdq.catalog["MM1"]
VANISHING = ["0*x", "x - x", "x/x", "x^0", "1^x", "0/x", "(x > 0)", "max(x, 0) - x", "1 if 1 < 2 else x", r"0\cdot x"]


@pytest.mark.parametrize("text", VANISHING)
def test_an_unknown_name_is_refused_wherever_it_would_vanish(text):
    result = MM1.solve(rho=0.5)
    attempts = [
        lambda: result[text],
        lambda: result[f"Ls + p({text})" if "\\" not in text else f"p({text})"],
        lambda: result[f"E({text})"],
        lambda: result.E(text),
        lambda: result.p(text),
        lambda: MM1.solve(lam=text, mu=5),
        lambda: MM1.derive()[text],
        lambda: bdq.table(MM1, [text], rho=[0.5]),
        lambda: bdq.check(MM1, Ls=text),
    ]
    for attempt in attempts:
        with pytest.raises(bdq.ModelError, match="'x'"):
            attempt()


@pytest.mark.parametrize("text", ["P(0)", "P (0)", "1 - P(0)", "P[0]", "π(0)", "π(1)", "mu(0)", "L(0)", "$P(0)^2$"])
def test_an_argument_is_no_factor(text):
    with pytest.raises(bdq.ModelError, match="function"):
        MM1.solve(rho=0.5)[text]
    with pytest.raises(bdq.ModelError, match="function"):
        bdq.BirthDeath(text, 1)


def test_a_known_name_may_vanish():
    result = MM1.solve(rho=0.5)
    texts = ["Ls + 0*lam", "L - L + 1", "e^0", "mu/mu", "E(n + 0*mu)", "sojourn.cdf(inf)", r"\sum_{k=0}^{1} k"]
    assert [result[x] for x in texts] == pytest.approx([1] * len(texts))
    assert bdq.table(MM1, ["Ls + 0*x"], rho=0.5, x=[3])["Ls + 0*x"] == [1]
