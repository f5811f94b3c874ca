"""Generated chains, each as text and as a plain Python function, and slow references that know only the latter."""

from collections import defaultdict
from dataclasses import dataclass
from fractions import Fraction as F
from math import comb, factorial

import mpmath
from helpers import big
from hypothesis import strategies as st

RATES = st.sampled_from([F(1, 3), F(1, 2), F(1), F(7, 5), F(2), F(3)])
LONGEST = 60  # An endless index is followed so far. What is left of its rates is below 1e-28.

# The text of a part, and its meaning.
GUARDS = {
    "": lambda n, j: True,
    "n > 0": lambda n, j: n > 0,
    "n >= 3": lambda n, j: n >= 3,
    "n < 4 or j == 0": lambda n, j: n < 4 or j == 0,
    "not (n == 2)": lambda n, j: n != 2,
    "n % 2 == 0": lambda n, j: n % 2 == 0,
    "(n > 1) + (j > 0) >= 1": lambda n, j: n > 1 or j > 0,
    "2n > 3j": lambda n, j: 2 * n > 3 * j,
}
PHASES = {"j": lambda n, j: j, "j+1": lambda n, j: j + 1, "j-1": lambda n, j: j - 1, "0": lambda n, j: 0}
PHASES |= {"min(n, 1)": lambda n, j: min(n, 1)}
SETTLING = {"1": lambda n, j: 1, "(j+1)/3": lambda n, j: F(j + 1, 3), "min(n+1, 3)/3": lambda n, j: F(min(n + 1, 3), 3)}
FALLING = {"1/(n+1)": lambda n, j: F(1, n + 1), "(n+2)/(2n+3)": lambda n, j: F(n + 2, 2 * n + 3)}
FALLING |= {"0.8^n": lambda n, j: F(4, 5) ** n}
GROWING = {"n": lambda n, j: n, "n*(j+1)": lambda n, j: n * (j + 1), "n^2/(n+2)": lambda n, j: F(n * n, n + 2)}

# The new level, a factor of the rate and the index; and for each n the pairs (new level, factor).
UPS = {
    ("n+1", "1", ""): lambda n: [(n + 1, 1)],
    ("n+2", "1/2", ""): lambda n: [(n + 2, F(1, 2))],
    ("n+k", "1/(3k)", "k in 1..3"): lambda n: [(n + k, F(1, 3 * k)) for k in (1, 2, 3)],
    ("n+k", "0.25^k", "k in 1.."): lambda n: [(n + k, F(1, 4) ** k) for k in range(1, LONGEST)],
    ("n+k-1", "0.2^k", "k in 0.."): lambda n: [(n + k - 1, F(1, 5) ** k) for k in range(LONGEST)],
}
DOWNS = {
    ("n-1", "1", ""): lambda n: [(n - 1, 1)],
    ("max(n-2, 0)", "1", ""): lambda n: [(max(n - 2, 0), 1)],
    ("n-2", "1", ""): lambda n: [(n - 2, 1)],
    ("0", "1", ""): lambda n: [(0, 1)],
    ("min(n, 2)", "1", ""): lambda n: [(min(n, 2), 1)],
    ("max(n-k, 0)", "0.5^k", "k in 1.."): lambda n: [
        (0, F(1, 2) ** n),
        *((n - k, F(1, 2) ** k) for k in range(1, n + 1)),
    ],
}
OTHER_UPS = {("n+k", "0.5^k/k!", "k in 1.."): lambda n: [(n + k, F(1, 2**k * factorial(k))) for k in range(1, 25)]}
OTHER_DOWNS = {
    ("floor(n/2)", "1", ""): lambda n: [(n // 2, 1)],
    ("k", "1/n", "k in 0..n-1"): lambda n: [(k, F(1, n)) for k in range(n)],
    ("n-k", "0.5^k", "k in 1..n"): lambda n: [(n - k, F(1, 2) ** k) for k in range(1, n + 1)],
    ("n-k", "binomial(n,k)*0.3^k*0.7^(n-k)", "k in 1..n"): lambda n: [
        (n - k, comb(n, k) * F(3, 10) ** k * F(7, 10) ** (n - k)) for k in range(1, n + 1)
    ],
}
LEVELS = {("n", "1", ""): lambda n: [(n, 1)]} | UPS | DOWNS | OTHER_UPS | OTHER_DOWNS
SHAPES = SETTLING | FALLING | GROWING


@dataclass(frozen=True)
class Rule:
    level: tuple
    phase: str
    rate: F
    shape: str = "1"
    guard: str = ""
    source: int | None = None

    def text(self):
        target, factor, index = self.level
        ending = (f" if {self.guard}" if self.guard else "") + (f" for {index}" if index else "")
        source = "j" if self.source is None else self.source
        return f"(n, {source}) -> ({target}, {self.phase}) at ({self.rate})*({self.shape})*({factor}){ending}"

    def moves(self, n, j):
        if self.source in (None, j) and GUARDS[self.guard](n, j):
            rate = self.rate * SHAPES[self.shape](n, j)
            yield from (((m, PHASES[self.phase](n, j)), rate * x) for m, x in LEVELS[self.level](n) if rate)


@dataclass(frozen=True)
class Generated:
    """The state is (n, j), with n + j customers. The rule number k is named r<k>."""

    rules: tuple
    phases: int
    top: int | None

    @property
    def text(self):
        head = [f"state n in 0..{'' if self.top is None else self.top}, j in 0..{self.phases - 1}", "customers = n + j"]
        return "\n".join([*head, *(f"r{k}: {rule.text()}" for k, rule in enumerate(self.rules))])

    def is_inside(self, state):
        return 0 <= state[1] < self.phases and 0 <= state[0] <= (state[0] if self.top is None else self.top)

    def moves(self, state):
        return ((x, rate) for rule in self.rules for x, rate in rule.moves(*state) if self.is_inside(x))

    def means(self, law):
        """Measures by their definitions."""

        def mean(f):
            return sum(chance * big(F(f(*state))) for state, chance in law.items())

        def added(n, j, inside):
            moves = (move for rule in self.rules for move in rule.moves(n, j))
            return sum(rate * max(sum(x) - n - j, 0) for x, rate in moves if self.is_inside(x) == inside)

        admitted, blocked = (mean(lambda n, j, inside=inside: added(n, j, inside)) for inside in (True, False))
        return {
            "p0": mean(lambda n, j: n + j == 0),
            "p(3)": mean(lambda n, j: n + j == 3),
            "tail(9)": mean(lambda n, j: n + j >= 9),
            "Ls": mean(lambda n, j: n + j),
            "Lq": mean(lambda n, j: max(n + j - 1, 0)),
            "moment(3)": mean(lambda n, j: (n + j) ** 3),
            "pgf(0.4)": mean(lambda n, j: F(2, 5) ** (n + j)),
            "state(2, 0)": mean(lambda n, j: (n, j) == (2, 0)),
            "partial_pgf(0.5, 0)": mean(lambda n, j: F(j == 0, 2**n)),
            "E(max(n - 5, j)/(n + 1))": mean(lambda n, j: F(max(n - 5, j), n + 1)),
            "Pr(n % 3 == 1 and j < 2)": mean(lambda n, j: n % 3 == 1 and j < 2),
            "rate(r0)": mean(lambda n, j: sum(rate for x, rate in self.rules[0].moves(n, j) if self.is_inside(x))),
            "lam_eff": admitted,
            "loss": blocked and blocked / (admitted + blocked),
        }


@st.composite
def rules(draw, levels, shapes, phases, scale=1):
    parts = (draw(st.sampled_from(list(x))) for x in (levels, PHASES, shapes, GUARDS))
    level, phase, shape, guard = parts
    return Rule(level, phase, scale * draw(RATES), shape, guard, draw(st.none() | st.integers(0, phases - 1)))


@st.composite
def finite_chains(draw):
    phases = draw(st.integers(1, 3))
    first = Rule(draw(st.sampled_from(list(UPS))), "j", draw(RATES))
    others = draw(st.lists(rules(LEVELS, SHAPES, phases), min_size=2, max_size=5))
    return Generated((first, *others), phases, draw(st.integers(2, 7)))


@st.composite
def endless_chains(draw, is_constant):
    """Stable by a wide margin: a way down is open in every phase, and is much faster than all the ways up."""
    phases = draw(st.integers(1, 3))
    ups, downs = (UPS, DOWNS) if is_constant else (UPS | OTHER_UPS, DOWNS | OTHER_DOWNS)
    slow, fast = (SETTLING, SETTLING) if is_constant else (SETTLING | FALLING, SHAPES)
    first = Rule(draw(st.sampled_from(list(ups))), "j", draw(RATES) / 3)
    service = Rule(draw(st.sampled_from(list(downs))), "j", F(12), "1" if is_constant else draw(st.sampled_from("1n")))
    kinds = rules(ups, slow, phases, F(1, 6)) | rules(downs, fast, phases) | rules([("n", "1", "")], SETTLING, phases)
    return Generated((first, service, *draw(st.lists(kinds, min_size=1, max_size=4))), phases, None)


def generator(moves, start, top=None):
    """Rates by source and target, for the states that can be reached. A move above the level ``top`` is left out."""
    rows, pending = {}, [start]
    while pending:
        if (state := pending.pop()) not in rows:
            row = rows[state] = defaultdict(int)
            for target, rate in moves(state):
                if rate and target != state and (top is None or target[0] <= top):
                    row[target] += rate
            pending += row
    return rows


def closed_classes(rows):
    reach = {state: frozenset(generator(lambda x: rows[x].items(), state)) for state in rows}
    return {own for state, own in reach.items() if all(state in reach[x] for x in own)}


def dense_law(rows, states):
    """Gauss's elimination on the balance equations, in fractions."""
    states = sorted(states)
    system = [[F(rows[x].get(y, 0) - (x == y) * sum(rows[x].values())) for x in states] + [0] for y in states[1:]]
    system.append([F(1)] * (len(states) + 1))
    for k in range(len(states)):
        pivot = next(i for i in range(k, len(states)) if system[i][k])
        system[k], system[pivot] = system[pivot], system[k]
        system[k] = [x / system[k][k] for x in system[k]]
        for i in (i for i in range(len(states)) if i != k and system[i][k]):
            system[i] = [x - system[i][k] * y for x, y in zip(system[i], system[k], strict=True)]
    return {state: big(row[-1]) for state, row in zip(states, system, strict=True)}


def long_law(rows, states):
    """For many states: they are removed one by one from the top, in mpmath's numbers."""
    states = sorted(states)
    rows, shares = {x: {y: big(F(rate)) for y, rate in rows[x].items()} for x in states}, {}
    for last in states[:0:-1]:
        own = rows.pop(last)
        total = mpmath.fsum(own.values())
        shares[last] = {x: row.pop(last) / total for x, row in rows.items() if last in row}
        for x, share in shares[last].items():
            rows[x].update((y, rows[x].get(y, 0) + share * rate) for y, rate in own.items() if y != x)
    weights = {states[0]: mpmath.mpf(1)}
    for state in states[1:]:
        weights[state] = mpmath.fsum(weights[x] * share for x, share in shares[state].items())
    total = mpmath.fsum(weights.values())
    return {state: x / total for state, x in weights.items()}
