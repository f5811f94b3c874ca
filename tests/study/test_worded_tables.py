"""Headings with words and cells with units. In M/M/3 with lam = 6 and mu = 4, Lq = 9/38 and W = 11/38."""

import pytest

import bdq

MMC = bdq.catalog["M/M/c"]
MMS = bdq.BirthDeath("lam", "min(n, s)*mu", servers="s")


@pytest.fixture
def audit(tmp_path):
    def check(content, model=MMC, **params):
        (tmp_path / "table").write_text(content, "utf-8")
        return bdq.check(model, table=tmp_path / "table", **params)

    return check


@pytest.mark.parametrize("heading", ["P(0)", "p(0)", "P (0)", "P[0]", "π(0)", "P(n=0)", "P(N = 0)", "$P(0)$"])
def test_p_of_0_is_the_probability_of_the_empty_system(audit, heading):
    found = audit(f"rho;{heading}\n0.25;0.7500\n0.25;0.0000\n", bdq.catalog["MM1"])
    assert found["verdict"] == ["right", "wrong"]


def test_other_headings_with_an_argument_are_no_products(audit):
    found = audit("rho,π(1),Q(0),0*x\n0.25,0.1875,0.3,0.3\n", bdq.catalog["MM1"])
    assert (found["verdict"], found.unchecked) == (["right"], ("Q(0)", "0*x"))


@pytest.mark.parametrize("model", [MMC, MMS])
@pytest.mark.parametrize(
    "heading", ["Servers (c)", "Servers (s)", "Servers", "Number of servers (m)", "No. of servers (c)", "Servers, c"]
)
def test_the_servers_may_be_headed_in_words(audit, model, heading):
    assert str(audit(f"λ (1/h);μ (1/h);{heading};Lq\n6;4;3;0.2368\n", model)) == "1 checked: 1 right, 0 wrong."


@pytest.mark.parametrize(
    "content",
    [
        "Arrivals per hour (λ),μ (service rate),Tellers (c),Time in system (W)\n6,4,3,0.2895\n",
        "λ,μ,c (servers),Lq (queue length)\n6,4,3,0.2368\n",
        "λ,μ,c,W\n6,4,3,0.2895 hours\n",
        "λ,μ,c,W (h)\n6/hour,4 per hr,3 servers,0.2895h\n",
        "λ,μ,c,Lq\n6 customers/hour,4 h^-1,3,0.2368 customers\n",
        "λ = 6/h\nμ,c,W\n4,3,0.2895 (hrs)\n",
        "λ  μ  c  W\n6  4  3  0.2895 hours\n",
        r"$\lambda$ & $\mu$ & $c$ & $W$ \\ 6 & 4 & 3 & $0.2895\,\text{h}$ \\",
        "λ,μ,c,W\n0.1,0.25,1,7 minutes\n",
    ],
)
def test_words_and_units_are_read(audit, content):
    assert str(audit(content)) == "1 checked: 1 right, 0 wrong."


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("λ,μ,c,W\n6,4,3,0.2895 hours\n6,4,3,17.37 min\n", "row 3.*hours and minutes"),
        ("λ,μ,c,W (h)\n6,4,3,17.37 min\n", "hours and minutes"),
        ("λ,μ,c,Lq\n6/h,4/min,3,0.2368\n", "hours and minutes"),
        ("λ = 6/h\nμ,c,W\n4,3,17.37 min\n", "hours and minutes"),
        ("Arrivals per hour (λ),Services per minute (μ),c,Lq\n6,4,3,0.2368\n", "hours and minutes"),
        ("λ,μ,c,Lq\n6,0.25 hours,3,0.2368\n", "'mu' is a rate"),
        ("λ,Service time (μ),c,Lq\n6,0.25,3,0.2368\n", "'mu' has no value"),
        ("λ,μ,c,W\n6,4,3,17 min 22 s\n", "neither a number"),
        ("λ,μ,c,W\n6,4,3,0.2895 furlongs\n", "neither a number"),
        ("λ,μ,c,W\n0 apples,4,3,0.25\n", "real number"),
    ],
)
def test_units_that_do_not_go_together_are_refused(audit, content, message):
    with pytest.raises(bdq.ModelError, match=message):
        audit(content)


def test_words_that_change_the_meaning_leave_a_column_unchecked(audit):
    headings = ("Simulated queue (Lq)", "Cost (c)", "Delay (s)")
    found = audit(f"λ,μ,s,Lq,{','.join(headings)}\n6,4,3,0.2368,0.25,40,9\n", MMS)
    assert (found["verdict"], found.unchecked) == (["right"], headings)


def test_a_parameter_wins_over_a_unit_of_its_name(audit):
    found = audit("h,lam_eff\n2,0.50h\n", bdq.BirthDeath(1, "h"))
    assert (found["verdict"], found["true"]) == (["right"], [0.5])
