"""Generated birth-death models with thresholds, each with its rates as plain Python in fractions."""

import itertools
import math
import operator
import random
import re
from dataclasses import dataclass, field
from fractions import Fraction
from functools import cache

import mpmath
import sympy as sp
from helpers import assert_close, exact_law

import bdq
from bdq.symbols import n

WHOLE_NAMES = ["a", "b", "c", "d", "k", "m", "w", "y", "A", "K", "M", "N", "R", "T", "Z"]
REAL_NAMES = ["alpha", "beta", "f", "g", "h", "nu", "p", "q", "r", "theta", "xi", "zeta", "B", "Q"]
RELATIONS = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}
MEASURES = ["p0", "Ls", "Lq", "Ws", "Wq", "lam_eff", "loss", "var", "p_wait", "p(n)", "tail(n)", "pgf(z)"]


@dataclass
class Generated:
    """The texts are Python as well as bdq formulas, with a field for each name."""

    birth: str = ""
    death: str = ""
    options: dict = field(default_factory=dict)
    integer_symbols: list = field(default_factory=list)
    reals: list = field(default_factory=list)
    thresholds: int = 0

    def new(self, kind):
        kind.append(f"{'w' if kind is self.integer_symbols else 'x'}{len(kind)}")
        return f"{{{kind[-1]}}}"

    def names(self, rng):
        integer_symbols, reals = (
            rng.sample(WHOLE_NAMES, len(self.integer_symbols)),
            rng.sample(REAL_NAMES, len(self.reals)),
        )
        return dict(zip(self.integer_symbols + self.reals, integer_symbols + reals, strict=True))

    def model(self, names):
        options = {key: text.format(**names) for key, text in self.options.items()}
        return bdq.BirthDeath(self.birth.format(**names), self.death.format(**names), **options)

    def exact(self, values, state):
        """Every measure by its definition. None where the model makes no sense."""

        def at(text, level=0):
            code = text.format(**{key: key for key in values})
            return Fraction(eval(code, {"n": Fraction(level)} | values))

        servers, capacity = at(self.options.get("servers", "1")), at(self.options.get("capacity", "1000"))
        births, deaths = [at(self.birth)], []
        while births[-1] > 0 and len(deaths) < capacity:
            level = len(births)
            deaths.append(at(self.death, level) + at(self.options.get("abandon", "0")) * max(level - servers, 0))
            births.append(at(self.birth, level))
        if births[-1] < 0 or not deaths or min(deaths) <= 0:
            return None
        law = exact_law(births[:-1], deaths)

        def mean(f):
            return sum(f(k) * p for k, p in enumerate(law))

        lost = births[-1] * law[-1]
        flow, Ls, Lq = mean(births.__getitem__) - lost, mean(lambda k: k), mean(lambda k: max(k - servers, 0))
        return {
            "p0": law[0],
            "Ls": Ls,
            "Lq": Lq,
            "Ws": Ls / flow,
            "Wq": Lq / flow,
            "lam_eff": flow,
            "loss": lost / (lost + flow),
            "var": mean(lambda k: (k - Ls) ** 2),
            "p_wait": mean(lambda k: births[k] * (servers <= k < len(deaths))) / flow,
            "p(n)": mean(lambda k: k == state),
            "tail(n)": mean(lambda k: k >= state),
            "pgf(z)": mean(lambda k: values["z"] ** k),
        }


def generate(rng, most=3):
    """Piecewise rational rates with up to ``most`` thresholds, which end by a capacity or by a zero rate."""
    made = Generated()

    def real():
        return made.new(made.reals) if len(made.reals) < 2 and rng.random() < 0.6 else rng.choice(["2", "3"])

    def threshold():
        made.thresholds += 1
        return made.new(made.integer_symbols) if rng.random() < 0.8 else str(rng.randint(2, 3))

    def smooth(unit, first):
        shapes = ["", "", "", "/(n+1)", "*(n+2)"] if unit == "lam" else ["", "", "", "*n", "*(n+1)"]
        return unit + rng.choice(shapes) + ("" if first else rng.choice(["*", "/"]) + real())

    def branches(unit, count):
        relation, text = rng.choice(list(RELATIONS)), smooth(unit, True)
        for _ in range(count):
            text += f" if n {relation} {threshold()} else {smooth(unit, False)}"
        return text

    count = rng.randint(1, most)
    in_birth = rng.randint(0, count)
    in_death = count - in_birth
    if in_death and rng.random() < 0.5:
        made.options["servers"] = servers = threshold()
        made.death = f"min(n, {servers})*({branches('mu', in_death - 1)})"
        if rng.random() < 0.3:
            made.options["abandon"] = real()
    else:
        made.death = branches("mu", in_death)
    end = made.new(made.integer_symbols) if rng.random() < 0.8 else str(rng.randint(5, 7))
    ending = rng.choice(["capacity"] * 4 + ["source", "spares", "clipped", "stop"])
    if ending == "spares" and in_birth:
        made.birth = f"({branches('lam', in_birth - 1)})*min({threshold()}, {end} - n)"
        return made
    birth = branches("lam", in_birth)
    if ending == "capacity":
        made.birth, made.options["capacity"] = birth, end
    elif ending == "stop":
        made.birth = f"({birth}) if n < {end} else 0"
    else:
        made.birth = f"({birth})*" + (f"max({end} - n, 0)" if ending == "clipped" else f"({end} - n)")
    return made


def grid(made, size):
    """All small thresholds, each at a light load, a heavy one, and one at which many ratios are 1."""
    loads = [(Fraction(2, 7), Fraction(5, 3)), (Fraction(9, 2), Fraction(3, 5)), (Fraction(1), Fraction(1))]
    for index, integer_symbols in enumerate(itertools.product(range(1, size + 1), repeat=len(made.integer_symbols))):
        for lam, other in loads:
            reals = {key: other ** (k + 1) for k, key in enumerate(made.reals)}
            load = {"lam": lam, "mu": Fraction(1), "rho": lam, "z": Fraction(1, 1 + index % 2)}
            yield (
                dict(zip(made.integer_symbols, map(Fraction, integer_symbols), strict=True)) | reals | load,
                index % (size + 2),
            )


def rising(x, count):
    assert count >= 0
    return math.prod(x + k for k in range(int(count)))


EXACT = {
    sp.Add: lambda *terms: sum(terms),
    sp.Mul: lambda *factors: math.prod(factors),
    sp.Pow: lambda base, exponent: base ** int(exponent) if exponent.denominator == 1 else None,
    sp.Min: min,
    sp.Max: max,
    sp.And: lambda *tests: all(tests),
    sp.Or: lambda *tests: any(tests),
    sp.factorial: lambda x: Fraction(math.factorial(int(x))),
    sp.rf: lambda x, k: Fraction(rising(x, k)),
    sp.ff: lambda x, k: Fraction(rising(x - k + 1, k)),
    sp.binomial: lambda x, k: Fraction(rising(x - k + 1, k)) / math.factorial(int(k)),
    sp.Eq: operator.eq,
    sp.Ne: operator.ne,
}


def fraction_at(formula, values):
    """Far quicker than sympy, and stricter: 0/0 and the factorial of a negative number raise."""
    if formula.is_Rational or formula.is_Symbol or formula == sp.true:
        return values[formula] if formula.is_Symbol else formula == sp.true or Fraction(int(formula.p), int(formula.q))
    if isinstance(formula, sp.Piecewise):
        return fraction_at(next(value for value, test in formula.args if fraction_at(test, values)), values)
    if isinstance(formula, sp.Sum | sp.Product):
        ((index, low, high),) = formula.limits
        low, high = (int(fraction_at(x, values)) for x in (low, high))
        assert low <= high + 1
        terms = [fraction_at(formula.function, values | {index: Fraction(k)}) for k in range(low, high + 1)]
        return Fraction(sum(terms) if isinstance(formula, sp.Sum) else math.prod(terms))
    function = EXACT.get(type(formula)) or RELATIONS.get(getattr(formula, "rel_op", None))
    if function is None or (value := function(*(fraction_at(x, values) for x in formula.args))) is None:
        raise NotImplementedError
    return value


def sympy_at(formula, values):
    return formula.subs({key: sp.Rational(values[key]) for key in formula.free_symbols}).evalf(30)


def hold_against_fractions(seed, most=3, size=5, measures=2):
    """The number of points compared. A wrong value fails an assertion, and a refusal raises a bdq.Error."""
    rng = random.Random(seed)
    made = generate(rng, most)
    names, chosen = made.names(rng), rng.sample(MEASURES, measures)
    formulas = made.model(names).derive()
    found, compared = {name: formulas[name] for name in chosen}, 0
    for values, state in grid(made, size):
        point = {sp.Symbol(names.get(key, key), positive=True): x for key, x in values.items()} | {n: Fraction(state)}
        tests = (x for x in sp.And.make_args(formulas.assumptions) if not isinstance(x, sp.Contains))
        if all(fraction_at(x, point) for x in tests) and (exact := made.exact(values, state)):
            compared += 1
            for name, formula in found.items():
                try:
                    value = fraction_at(formula, point)
                except NotImplementedError:
                    value = sympy_at(formula, point)
                assert_close(value, exact[name], 1e-25)
                if compared == 5 and exact[name]:
                    assert_close(sympy_at(formula, point), exact[name], 1e-25)
    return compared


def wayward(rng):
    """A birth and a death rate with two distant modes or a period, and a state beyond which nothing is left."""
    kind, mode = rng.choice(["bump", "cubic", "step", "period", "period"]), rng.randint(200, 1200)
    load = f"{rng.randint(50, 92)}/100"
    if kind == "bump":
        return f"{load} + {rng.randint(2, 900)}*exp(-(n - {mode})**2/{rng.randint(20, 900)})", "1", mode + 1500
    if kind == "cubic":
        valley = rng.randint(mode // 20, mode // 4)
        return f"(n + 1)**2/{valley}", f"n + n**3/{valley * mode}", 2 * mode + 200
    if kind == "step":
        return f"{rng.randint(2, 40)} if {mode} <= n < {mode + rng.randint(5, 150)} else {load}/2", "1", mode + 1500
    period = rng.choice([2, 3, 5, 7, 13, 24, 60])
    share, high = rng.randint(1, period - 1), rng.randint(2, 30)
    low = f"{(Fraction(load) ** period / high**share) ** (1 / (period - share)):.3g}"
    death = rng.choice(["1", "1", "(n + 3)/(n + 1)", "1 + (n % 2)/10"])
    return f"{high} if n % {period} < {share} else {low}", death, 1500


def hold_against_long_sum(seed):
    """The steady state and the busy period, against their defining sums over all states that matter."""
    rng = random.Random(seed)
    birth, death, last = wayward(rng)
    capacity, digits = rng.choice([None, None, last]), rng.choice([None, 20])
    model, tolerance = bdq.BirthDeath(birth, death, capacity=capacity), 10.0 ** -(digits or 10)
    with mpmath.workdps(40):
        codes = [compile(re.sub(r"\b\d[\d.]*(e-\d+)?", r"mpf('\g<0>')", x), "rate", "eval") for x in (birth, death)]
        scope = {"mpf": cache(mpmath.mpf), "exp": mpmath.exp}
        births, deaths = ([eval(code, scope | {"n": k}) for k in range(last + 1)] for code in codes)
        weights = list(itertools.accumulate(map(operator.truediv, births, deaths[1:]), operator.mul, initial=1))
        tails = list(itertools.accumulate(weights[::-1]))[::-1]
        first = tails[1] / births[0]  # The first two moments of a busy period.
        second = 2 * sum(tails[k] ** 2 / (deaths[k] * weights[k]) for k in range(1, last + 1)) / births[0]
        expected = {"p0": 1 / tails[0], "Ls": sum(tails[1:]) / tails[0], "tail(40)": tails[40] / tails[0]}
        expected |= {"busy_period().mean": first, "busy_period().moment(2)": second}
    for name in rng.sample(sorted(expected), 3):
        if digits or 1e-300 < expected[name] < 1e300:
            assert_close(model.solve(digits)[name], expected[name], tolerance)
