"""What a search is asked: a range to look in, and a comparison to meet."""

import operator
import re
from dataclasses import dataclass
from itertools import accumulate
from typing import Any

import sympy as sp

from bdq.core.errors import ModelError, builtin, quoted
from bdq.core.parameters import number, show
from bdq.core.parsing.tokens import plain_relations, tokenize
from bdq.core.threads import exclusive_class

TESTS = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge, "=": operator.eq}
_RELATION = re.compile(r"<=|>=|==|[<>=≤≥]")


@exclusive_class
@dataclass(frozen=True, repr=False)
class Between:
    """Every value from ``low`` to ``high``, both included: a range for `optimize` and `find` to search.

    Parameters
    ----------
    low, high : number
        Finite, and rising.

    Examples
    --------
    >>> import bdq
    >>> bdq.optimize(bdq.catalog["MM1"], "mu + 4*Ls", lam=1, mu=bdq.Between(1, 5))
    <Optimum at mu=3: cost 5>
    """

    low: Any
    high: Any

    def __post_init__(self) -> None:
        for name in ("low", "high"):
            object.__setattr__(self, name, builtin(getattr(self, name)))
        low, high = self._ends()
        if low >= high:
            raise ModelError(f"The range runs from {show(low)} to {show(high)}; it must rise.")

    def _ends(self, digits: int = 40) -> tuple[sp.Rational, sp.Rational]:
        ends = (number(x, "an end of Between") for x in (self.low, self.high))
        low, high = (x if x.is_Rational else sp.Rational(x.evalf(digits)) for x in ends)
        return low, high

    def __repr__(self) -> str:
        return f"Between({self.low!r}, {self.high!r})"


def sides(condition: Any) -> tuple[str, str, str]:
    """The left side, the relation and the right side of one comparison."""
    text = condition if isinstance(condition, str) else ""
    whole = tokenize(text)[:-1] if "\\" in text or "$" in text else []
    mark = r"\, " if len(whole) == 1 and whole[0].kind == "latex" else ""  # Then each side is LaTeX too.
    text = plain_relations(text.strip().strip("$")) if mark else text
    depths = [0, *accumulate((x in "({") - (x in ")}") for x in text)]
    found = [x for x in _RELATION.finditer(text) if not depths[x.start()]]
    if len(found) != 1:
        raise ModelError(
            f"Give one comparison, such as 'loss <= 1e-9' or 'utilization = 0.5', not {quoted(condition)}."
        )
    relation = {"≤": "<=", "≥": ">=", "==": "="}.get(found[0].group(), found[0].group())
    return mark + text[: found[0].start()], relation, mark + text[found[0].end() :]
