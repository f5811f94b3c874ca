"""The definitions of the special functions in a derivation."""

from collections.abc import Iterable, Iterator
from functools import cache

import sympy as sp

from bdq.export.steps import Step

_a, _b, _k, _u, _x = sp.symbols("a b k u x", positive=True)


@cache
def _terms() -> dict[type, tuple[str, sp.Expr, sp.Expr]]:
    """Built on first use, since sympy takes a twentieth of a second for them."""
    euler, area = _u ** (_a - 1) * sp.exp(-_u), 2 / sp.sqrt(sp.pi)
    rising, factors = sp.rf(_a, _k, evaluate=False), (_u, 0, _k - 1)
    bessel = sp.Sum((_x / 2) ** (2 * _k + _a) / (sp.factorial(_k) * sp.gamma(_k + _a + 1)), (_k, 0, sp.oo))
    terms = [
        ("the rising factorial", rising, sp.Product(_a + _u, factors)),
        ("the falling factorial", sp.ff(_a, _k), sp.Product(_a - _u, factors)),
        ("the gamma function", sp.gamma(_a), sp.Integral(euler, (_u, 0, sp.oo))),
        ("the lower incomplete gamma function", sp.lowergamma(_a, _x), sp.Integral(euler, (_u, 0, _x))),
        ("the upper incomplete gamma function", sp.uppergamma(_a, _x), sp.Integral(euler, (_u, _x, sp.oo))),
        ("the error function", sp.erf(_x), area * sp.Integral(sp.exp(-(_u**2)), (_u, 0, _x))),
        ("the imaginary error function", sp.erfi(_x), area * sp.Integral(sp.exp(_u**2), (_u, 0, _x))),
        ("the modified Bessel function of the first kind", sp.besseli(_a, _x), bessel),
    ]
    return {type(term[1]): term for term in terms}


def _hypergeometric(above: int, below: int) -> tuple[str, sp.Expr, sp.Expr]:
    tops, bottoms = (
        [stem] if count == 1 else sp.symbols(f"{stem}_1:{count + 1}") for stem, count in ((_a, above), (_b, below))
    )
    term = sp.Mul(*(sp.rf(x, _k) for x in tops)) / sp.Mul(*(sp.rf(x, _k) for x in bottoms))
    series = sp.Sum(term * _x**_k / sp.factorial(_k), (_k, 0, sp.oo))
    return "the hypergeometric function", sp.hyper(tops, bottoms, _x), series


def _used(formula: sp.Basic) -> Iterator[tuple[str, sp.Expr, sp.Expr]]:
    for part in sp.preorder_traversal(formula):
        if isinstance(part, sp.hyper):
            yield from (_hypergeometric(len(part.ap), len(part.bq)), _terms()[sp.RisingFactorial])
        elif type(part) in _terms():
            yield _terms()[type(part)]


def with_glossary(steps: Iterable[Step]) -> Iterator[Step]:
    """Each special function is defined after the step that first uses it."""
    known: set[sp.Expr] = set()
    for step in steps:
        yield step
        sides = sp.Tuple(*(side for line in step.shown for side in line.sides))
        if new := [x for x in dict.fromkeys(_used(sides)) if x[1] not in known]:
            known.update(x[1] for x in new)
            prose = ", and ".join(f"{{f{k}}} is {words}" for k, (words, *_) in enumerate(new))
            formulas = {f"f{k}": sp.Eq(*pair, evaluate=False) for k, (_, *pair) in enumerate(new)}
            yield Step("", f"Here {prose}.", formulas)
