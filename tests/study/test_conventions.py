"""Tables in the conventions of other books. Every figure comes from the product form below, in fractions."""

from fractions import Fraction

import pytest
from click.testing import CliRunner
from hypothesis import given, settings
from hypothesis import strategies as st

import bdq
from bdq.cli import main
from bdq.study.audit.conventions import CONVENTIONS

MM1, MMC, MMCK = (bdq.catalog[x] for x in ("MM1", "M/M/c", "M/M/c/K"))
OTHERWISE = "right by another convention"
ROWS = [(7, 3, 2, 5), (11, 4, 3, 7), (5, 2, 2, 4)]
PER_SERVER = "c,ρ,P0,Lq\n2,0.5,0.3333,0.3333\n3,0.5,0.2105,0.2368\n"


def mmck(lam, mu, c, K):
    weights = [Fraction(1)]
    for n in range(1, K + 1):
        weights.append(weights[-1] * lam / (min(n, c) * mu))
    p = [x / sum(weights) for x in weights]
    Ls = sum(n * x for n, x in enumerate(p))
    Lq = sum(max(n - c, 0) * x for n, x in enumerate(p))
    admitted = lam * (1 - p[K])
    return {
        **{"lam": lam, "mu": mu, "c": c, "K": K, "places": K - c, "load": Fraction(lam, c * mu)},
        **{"p0": p[0], "Ls": Ls, "Lq": Lq, "Ws": Ls / admitted, "Wq": Lq / admitted, "U": (Ls - Lq) / c},
        **{"100 U": 100 * (Ls - Lq) / c, "60 Wq": 60 * Lq / admitted, "Ls/lam": Ls / lam, "Lq/lam": Lq / lam},
        **{"busy": sum(p[c:]), "100 busy": 100 * sum(p[c:]), "waits": sum(p[c:K]), "Pw": sum(p[c:K]) / (1 - p[K])},
    }


def printed(columns, rows=ROWS):
    """``columns`` gives, for each heading, the key of `mmck` whose values stand beneath it."""
    columns = {"lam": "lam", "mu": "mu", "c": "c", "K": "K"} | columns
    values = [[mmck(*row)[key] for key in columns.values()] for row in rows]
    lines = [",".join(str(x) if isinstance(x, int) else f"{float(x):.4f}" for x in row) for row in values]
    return "\n".join([",".join(columns), *lines]) + "\n"


@pytest.fixture(scope="module")
def audit(tmp_path_factory):
    path = tmp_path_factory.mktemp("tables") / "table.csv"

    def check(content, model=MMCK, **params):
        path.write_text(content, "utf-8")
        return bdq.check(model, table=path, **params)

    return check


@pytest.mark.parametrize(
    ("columns", "names"),
    [
        ({"rho": "load", "Lq": "Lq"}, ["per-server"]),
        ({"rho": "U", "Lq": "Lq"}, ["carried-load:rho"]),
        ({"K": "places", "P0": "p0", "L": "Ls"}, ["waiting-places"]),
        ({"Pw": "busy"}, ["all-busy:Pw"]),
        ({"Pw": "waits"}, ["all-arrivals:Pw"]),
        ({"W": "Ls/lam", "Wq": "Lq/lam"}, ["offered-rate:W", "offered-rate:Wq"]),
        ({"L": "Lq", "W": "Wq"}, ["queue-only:L", "queue-only:W"]),
        ({"P0": "p0", "U": "100 U"}, ["percent:U"]),
        ({"U": "load"}, ["offered-utilization:U"]),
        ({"Wq": "60 Wq"}, ["minutes:Wq"]),
        ({"K": "places", "Pw": "100 busy"}, ["waiting-places", "percent:Pw", "all-busy:Pw"]),
    ],
)
def test_a_convention_that_fits_is_named_and_can_be_declared(audit, columns, names):
    found = audit(printed(columns))
    assert found.ok
    assert found.conventions == tuple(names)
    assert OTHERWISE in found["verdict"]
    assert all(name in str(found) for name in names)
    declared = audit(printed(columns), conventions=found.conventions)
    assert (set(declared["verdict"]), declared.conventions) == ({"right"}, ())
    assert not audit(printed(columns), conventions="none").ok


def test_the_load_per_server_may_be_the_parameter(audit):
    found = audit(PER_SERVER, MMC)
    assert found["verdict"] == [OTHERWISE] * 4
    assert found["true"] == pytest.approx([1 / 3, 1 / 3, 4 / 19, 9 / 38], rel=1e-10)
    assert audit("c,ρ,P0\n2,50,0.3333\n3,50,0.2105\n", MMC).conventions == ("per-server", "load-percent")
    assert audit("λ,μ,c,ρ,Lq\n6,4,3,0.5,0.2368\n", MMC)["verdict"] == [OTHERWISE, "right"]
    assert audit("λ,μ,c,ρ,p0\n2,1,3,0.6667,0.1111\n", MMC).conventions == ("per-server",)


def test_conventions_hold_for_other_kinds_of_model(audit):
    chain = bdq.Chain("state n in 0..\nservers = c\nn -> n+1 at lam\nn -> n-1 at min(n, c)*mu")
    queue = bdq.Queue(bdq.Poisson("lam"), bdq.Exponential("mu"), servers="c")
    assert [audit(PER_SERVER, x).conventions for x in (chain, queue)] == [("per-server",)] * 2
    single = bdq.Queue(bdq.Poisson(1), bdq.Exponential(2))
    assert audit("buffer,p0\n2,0.5714\n3,0.5333\n", single).conventions == ("all-places",)
    assert audit("rho,capacity,p0\n0.5,1,0.5714\n0.5,2,0.5333\n", MM1).conventions == ("waiting-places",)


def test_a_capacity_below_the_servers_points_to_waiting_places(audit):
    queue = bdq.Queue(bdq.Poisson(1), bdq.Exponential(1))
    content = "servers,capacity,P0\n2,0,0.4000\n2,1,0.3636\n"
    with pytest.raises(bdq.ModelError, match="would fit the convention 'waiting-places'"):
        audit(content, queue)
    assert audit(content, queue, conventions="waiting-places")["verdict"] == ["right"] * 2


def test_time_congestion_is_told_from_call_congestion(audit):
    """Three sources and one line, at rho = 1/7: the line is busy for 3/10 of the time, and 2/9 of calls are lost."""
    found = audit("rho,M,c,loss\n1/7,3,1,0.30000\n1/7,4,1,0.36364\n", bdq.catalog["Engset"])
    assert found.conventions == ("time-congestion:loss",)


def test_a_misprint_stays_wrong_under_the_convention_of_its_table(audit):
    found = audit(PER_SERVER.replace("0.2368", "0.2638"), MMC)
    assert found["verdict"] == [OTHERWISE, OTHERWISE, OTHERWISE, "wrong"]


def test_a_convention_must_fit_the_whole_column(audit):
    text = printed({"Pw": "busy"}, [*ROWS, (9, 4, 2, 6)]) + "1,1,1,2,0.7667\n"
    found = audit(text)
    assert (len(found.wrong), found.conventions) == (5, ())
    assert "'all-busy'" in str(found) and "1 of its figures would still be wrong" in str(found)
    assert len(audit(text, conventions="all-busy").wrong) == 1


@pytest.mark.parametrize(
    ("content", "doubt"),
    [
        ("lam,mu,c,K,Pw\n1,1,1,2,0.67\n1,1,1,2,0.67\n", "too few digits"),
        (printed({"Ls": "Lq"}), "headings say otherwise"),
        (printed({"ρ = λ/μ": "load", "L": "Ls"}), "headings say otherwise"),
        (printed({"K": "places", "P0": "p0"}).replace("K", "System capacity (K)"), "headings say otherwise"),
        (printed({"Lq": "Ls"}), "headings say otherwise"),
        (printed({"W": "Wq", "Wq": "Wq"}), "headings say otherwise"),
        (
            f"lam,mu,c,K,P0,L\n7,3,2,3,{float(mmck(7, 3, 2, 5)['p0']):.5f},{float(mmck(7, 3, 2, 3)['Ls']):.4f}",
            "other columns",
        ),
    ],
)
def test_a_doubtful_fit_is_named_and_the_column_stays_wrong(audit, content, doubt):
    found = audit(content)
    assert not found.ok
    assert doubt in str(found)


def test_stated_units_exclude_minutes(audit):
    assert audit("λ,μ,c,W\n6,4,3,17.37 min\n", MMC).conventions == ("minutes:W",)
    assert not audit("λ,μ,c,W\n6,4,3,17.37 hours\n", MMC).ok
    assert not audit("λ,μ,c,W\n6/min,4/min,3,17.37 min\n", MMC).ok


@settings(max_examples=20, derandomize=True, deadline=None)
@given(
    st.lists(
        st.tuples(st.integers(5, 12), st.integers(2, 5), st.integers(1, 3), st.integers(4, 8)), min_size=1, max_size=3
    ),
    st.sampled_from([("P0", "p0"), ("L", "Ls"), ("W", "Ws"), ("Pw", "Pw"), ("U", "U")]),
    st.sampled_from([0.83, 0.97, 1.07, 1.31]),
)
def test_no_convention_excuses_a_figure_that_is_simply_wrong(audit, rows, column, factor):
    heading, key = column
    text = printed({heading: key}, rows)
    wrong = float(mmck(*rows[-1])[key]) * factor + 0.0004 * (1 if factor > 1 else -1)
    found = audit(f"{text.rpartition(',')[0]},{wrong:.4f}\n")
    assert found["verdict"] == ["right"] * (len(rows) - 1) + ["wrong"]


def test_a_formula_may_be_in_another_convention():
    erlang = r"\frac{p_0 (c\rho)^c \rho}{c!\,(1-\rho)^2}"
    found = bdq.check(MMC, Lq=erlang)
    assert (found["verdict"], found.conventions) == ([OTHERWISE], ("per-server",))
    assert bdq.check(MMC, Lq=erlang, conventions="per-server")["verdict"] == ["right"]
    assert not bdq.check(MMC, Lq=erlang.replace("^2", "")).ok
    assert not bdq.check(MM1, Ls="rho^2/(1-rho)").ok


def test_the_command_takes_conventions(tmp_path):
    (tmp_path / "t.csv").write_text(PER_SERVER, "utf-8")
    command = ["check", "--model", "M/M/c", str(tmp_path / "t.csv")]
    assumed, declared, strict = (
        CliRunner().invoke(main, command + more)
        for more in ([], ["--convention", "per-server"], ["--convention", "none"])
    )
    assert (assumed.exit_code, declared.exit_code, strict.exit_code) == (0, 0, 1)
    assert "load per server" in assumed.output and "load per server" in strict.output
    assert declared.output == "4 checked: 4 right, 0 wrong.\n"


@pytest.mark.parametrize(
    ("conventions", "message"),
    [
        ("per server", "'per-server'"),
        ("percent:X", "no column"),
        ("per-server:Lq", "whole table"),
        (3, "list of names"),
    ],
)
def test_a_bad_declaration_is_refused(audit, conventions, message):
    with pytest.raises(bdq.ModelError, match=message):
        audit(PER_SERVER, MMC, conventions=conventions)


def test_a_parameter_may_be_called_conventions():
    assert bdq.check(bdq.BirthDeath(1, "conventions"), Ls="1/2", conventions=3).ok


def test_the_manual_lists_every_convention(request):
    page = (request.config.rootpath / "docs" / "audits.md").read_text("utf-8")
    assert [x.name for x in CONVENTIONS if f"| `{x.name}` |" not in page] == []
