import pickle
import re
import warnings
from fractions import Fraction

import mpmath
import pytest
from hypothesis import given, seed
from hypothesis import strategies as st

import bdq
from bdq import Between
from tests.helpers import assert_close, compile_tex, needs_tex, sparingly

MM1, MMC = bdq.catalog["MM1"], bdq.catalog["M/M/c"]
TENTHS = st.integers(1, 60).map(lambda k: Fraction(k, 10))


@seed(1)
@sparingly(5)
@given(TENTHS, TENTHS, TENTHS, TENTHS)
def test_the_best_rate_is_the_square_root_rule_clipped_to_range_and_constraint(lam, price, room, wait):
    free, least, most = lam + (lam * price) ** 0.5, lam + 1 / wait, lam + room
    search = {"lam": lam, "w": price, "mu": Between(0, most), "subject_to": f"Ws <= {wait}"}
    if least > most:
        with pytest.raises(bdq.ModelError, match="No point was found"):
            bdq.optimize(MM1, "mu + w*Ls", **search)
        return
    found, rate = bdq.optimize(MM1, "mu + w*Ls", **search), min(max(free, least), most)
    assert_close(found.best["mu"], rate)
    assert_close(found.cost, rate + price * lam / (rate - lam))
    assert (f"Ws <= {wait}" in found.boundary) == (abs(rate - least) < 1e-12)
    assert any(x.startswith("mu <=") for x in found.boundary) == (abs(rate - most) < 1e-12)


def test_digits_are_right_over_a_wide_range():
    found = bdq.optimize(MM1, "mu + 2*Ls", lam=1, mu=Between(0, 1e6), digits=30)
    with mpmath.workdps(50):
        assert_close(found.best["mu"], 1 + mpmath.sqrt(2), 1e-30)
        assert_close(found.cost, 1 + 2 * mpmath.sqrt(2), 1e-30)
    assert not found.on_boundary


def test_servers_and_their_rate_are_chosen_together():
    # Two servers win, and for them Wq = r²/(mu (1 - r²)) with r = lam/(2 mu).
    search = {"lam": 4, "mu": Between(1, 5), "c": Between(1, 3), "subject_to": ["Wq <= 0.05", "c <= 2"]}
    found = bdq.optimize(MMC, "c*mu + c/2 + 2*Ls", **search)
    assert_close(found["mu"], mpmath.findroot(lambda mu: mu**3 - 4 * mu - 80, 4))
    assert (found["c"], found["lam"], found.boundary) == (2, 4, ("Wq <= 0.05", "c <= 2"))
    assert found.searched.startswith("mu from 1 to 5, c in {1, 2, 3}")
    assert pickle.loads(pickle.dumps(found)).best == found.best


@pytest.mark.parametrize(("top", "rate", "ends"), [(10, 6, ()), (4, 4, ("mu <= 4",))])
def test_two_continuous_parameters_meet_the_kkt_conditions(top, rate, ends):
    search = {"lam": Between(1, 9), "mu": Between(1, top), "subject_to": "Ws <= 0.7"}
    found = bdq.optimize(MM1, "3*lam - mu^2/4", maximize=True, **search)
    assert_close(found["mu"], rate)
    assert_close(found["lam"], rate - Fraction(10, 7))
    assert_close(found.cost, 3 * rate - Fraction(30, 7) - Fraction(rate**2, 4))
    assert found.boundary == (*ends, "Ws <= 0.7")


def test_a_narrow_deep_valley_beats_the_one_that_scans_lower():
    found = bdq.optimize(MM1, "min(1 + (mu - 2)^2, 0.5 + 900*(1/Ws - 3.06)^2)", lam=1, mu=Between(1, 5))
    assert_close(found["mu"], 4.06)
    assert_close(found.cost, 0.5)


@pytest.mark.parametrize(
    ("cost", "limits", "value"),
    [
        ("mu", ["Ws <= 0.7", "Ws >= 0.69999"], Fraction(17, 7)),
        ("-mu", "Ws = 0.7", Fraction(-17, 7)),
        ("mu", "1e-9*Ws - 7e-10 <= 0", Fraction(17, 7)),
        ("1 + abs(Ws - 0.7)", None, 1),
        ("1 + (Ws - 0.7)^4", None, 1),
        ("(Ws - 0.7)^2", None, 0),
    ],
)
def test_slivers_equations_kinks_and_zeros_keep_their_digits(cost, limits, value):
    found = bdq.optimize(MM1, cost, lam=1, mu=Between(0.5, 5), subject_to=limits)
    assert_close(found["mu"], Fraction(17, 7))
    assert_close(found.cost, value)


@pytest.mark.slow
def test_every_kind_of_model_is_optimised():
    queue = bdq.Queue(bdq.Poisson(1), bdq.Deterministic("d"))
    slope = lambda d: -1 / d**2 + 1 + 1 / (1 - d) ** 2  # Of 1/d + 2 Ls, by Pollaczek and Khinchine.  # noqa: E731
    assert_close(bdq.optimize(queue, "1/d + 2*Ls", d=Between(0, 0.9))["d"], mpmath.findroot(slope, 0.5))
    chain = bdq.Chain("state n in 0..1\n0 -> 1 at lam\n1 -> 0 at mu")  # Ls = lam/(lam + mu)
    assert_close(bdq.optimize(chain, "mu + 16*Ls", lam=1, mu=Between(2, 5))["mu"], 3)
    assert_close(bdq.optimize(MM1.sojourn(), "pdf(2)", maximize=True, lam=1, mu=Between(1, 4))["mu"], 1.5)
    models = {"slow": lambda mu: bdq.BirthDeath(1, mu / 2), "fast": lambda mu: bdq.BirthDeath(1, mu)}
    found = bdq.optimize(models, "mu + 4*Ls", mu=Between(1.5, 9))
    assert found["model"] == "fast"
    assert_close(found["mu"], 3)


@pytest.mark.parametrize(
    ("cost", "more", "error", "words"),
    [
        ("mu", {}, bdq.ModelError, "ceases to be stable"),
        ("mu", {"subject_to": "Ws < 1"}, bdq.ModelError, "Write <="),
        ("mu", {"subject_to": "Ws"}, bdq.ModelError, "one comparison"),
        ("mu", {"subject_to": "Ws <= 0.25 - 1e-9"}, bdq.ModelError, "just misses"),
        ("mu*Ws*p0", {}, bdq.PrecisionError, "flat"),
        ("Ls + 1/rho", {"lam": Between(1, 2)}, bdq.PrecisionError, "flat"),
        ("Ls + floor(mu)", {"mu": Between(1.5, 2.5)}, bdq.PrecisionError, "jump"),
        ("Ls", {"lam": 6}, bdq.UnstableError, "unstable"),
    ],
)
def test_what_has_no_certain_optimum_is_refused(cost, more, error, words):
    with pytest.raises(error, match=words):
        bdq.optimize(MM1, cost, **{"lam": 1, "mu": Between(1, 5)} | more)


def test_a_grid_meets_constraints_exactly():
    search = {"lam": 1, "mu": [2, 3, 4, 5]}
    found = bdq.optimize(MM1, "mu", subject_to="Ws <= 1/3", **search)
    assert (found.best, found.boundary, found.table["cost"]) == ({"mu": 4}, ("Ws <= 1/3",), [None, None, 4, 5])
    assert bdq.optimize(MM1, "mu", subject_to="Ws < 1/3", **search).boundary == ("mu <= 5",)
    assert bdq.optimize(MM1, "mu", subject_to="Ws <= 1/3 - 1e-30", **search).best == {"mu": 5}


def test_a_pair_is_two_points_and_between_is_a_range():
    with pytest.warns(UserWarning, match=r"bdq.Between\(2, 5\)"):
        assert bdq.optimize(MM1, "mu + 4*Ls", lam=1, mu=(2, 5)).best == {"mu": 2}
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert_close(bdq.find(MM1, "Ws <= 0.5", lam=1, mu=Between(1, 5)), 3)
    with pytest.raises(bdq.ModelError, match="list the values"):
        bdq.table(MM1, rho=Between(0, 1))
    with pytest.raises(bdq.ModelError, match="must rise"):
        Between(2, 1)


def test_the_plot_stars_the_optimum_and_leaves_out_what_is_infeasible():
    from matplotlib.figure import Figure

    found = bdq.optimize(MM1, "mu + Ls", lam=1, mu=Between(1, 5), subject_to="Ws <= 0.5")
    curve, star = found.plot(Figure().subplots()).lines
    assert star.get_xydata().tolist() == [[3, 3.5]]
    assert min(x for x, y in curve.get_xydata() if y == y) == 3


@needs_tex
def test_a_report_states_the_optimum(tmp_path):
    found = bdq.optimize({"a_b & c": MM1}, "mu + Ls", lam=1, mu=Between(1, 5), subject_to="Ws <= 0.5")
    text = bdq.report(MM1, optimum=found, rho=[0.02, 0.1])
    assert all(x in text for x in (r"\le", "3.00000", "3.50000", "It lies on the constraint", r"a\_b \& c"))
    assert "Overfull" not in compile_tex(tmp_path, text)


def plots(text):
    found = re.findall(r"\\addplot\[(.*?)\] coordinates \{(.*?)\};", text, re.DOTALL)
    return [[(float(x), float(y)) for x, y in re.findall(r"\((.*?),(.*?)\)", points)] for _, points in found]


def test_a_continuous_parameter_is_a_curve_marked_at_the_table():
    line, marks, *_ = plots(bdq.report(MM1, measures=["Ls"], rho=[0.1, 0.5, 0.9, 1.5]))
    assert [x for x, _ in marks] == [0.1, 0.5, 0.9]
    assert len(line) > 30
    for x, y in line:
        assert_close(y, x / (1 - x), 1e-7)


def test_a_whole_parameter_keeps_its_points_and_a_law_ends_at_the_capacity():
    means, *laws = plots(bdq.report(bdq.catalog["M/M/1/K"], measures=["Ls"], rho=0.9, K=[2, 4, 8]))
    assert [x for x, _ in means] == [law[-1][0] for law in laws] == [2, 4, 8]


def test_costs_that_tie_in_floats_are_told_apart():
    def profit(size):
        weights = [Fraction(2, 5) ** k for k in range(size + 1)]
        return (40 * sum(weights[:-1]) - sum(k * x for k, x in enumerate(weights))) / sum(weights)

    queue, sizes = bdq.catalog["M/M/1/K"], range(1, 100)
    found = bdq.optimize(queue, "100*lam_eff - Ls", lam=0.4, mu=1, K=sizes, maximize=True)
    assert found.best == {"K": max(sizes, key=profit)}
    assert bdq.optimize(queue, "lam_eff", lam=1, mu=10, K=range(1, 40), maximize=True).on_boundary
