"""Named models: those of Narayanan (2006), the textbook's, and the standard chains."""

from collections.abc import Iterator, Mapping
from typing import Any

from bdq.core.errors import UnknownKeyError, nearest, quoted
from bdq.models.birth_death.model import BirthDeath
from bdq.models.chain.catalog import CHAINS
from bdq.models.chain.model import Chain

_MANY = {"servers": "c"}
_ENTRIES: dict[str, tuple[str, str, dict[str, Any]]] = {
    "MM1": ("lam", "mu", {}),
    "I": ("lam", "n*mu", {}),
    "II": ("lam/(n+1)", "mu", {}),
    "III": ("lam/(n+1)", "n*mu", {}),
    "IV": ("(n+1)*lam", "n*mu", {}),
    "V": ("lam/(2n+1)", "2n*mu", {}),
    "AI": ("lam", "2n*mu", {}),
    "AII": ("lam/(2n+2)", "mu", {}),
    "AIII": ("lam/(2n+2)", "2n*mu", {}),
    "AIV": ("lam/(n+2)", "mu", {}),
    "AV": ("lam/(n+2)", "n*mu", {}),
    "AVI": ("lam", "(n+2)*mu", {}),
    "AVII": ("(n+2)*lam", "(n+1)*mu", {}),
    "BI": ("lam/(n+1)^2", "mu", {}),
    "BII": ("(n+1)^2*lam", "n^2*mu", {}),
    "BIII": ("lam", "n^2*mu", {}),
    "BIV": ("(n+1)^2*lam", "2n^2*mu", {}),
    "BV": ("lam/(n+1)", "mu", {}),
    "BVI": ("(n+1)*lam", "n^2*mu", {}),
    "C1": ("(n+k)*lam", "(n+r)*mu", {}),
    "C2": ("(n+1)^m*lam", "n^m*mu", {}),
    "M/M/1": ("lam", "mu", {}),
    "M/M/1/K": ("lam", "mu", {"capacity": "K"}),
    "M/M/c": ("lam", "min(n,c)*mu", _MANY),
    "M/M/c/K": ("lam", "min(n,c)*mu", _MANY | {"capacity": "K"}),
    "M/M/inf": ("lam", "n*mu", {"servers": None}),
    "Erlang A": ("lam", "min(n,c)*mu", _MANY | {"abandon": "theta"}),
    "Erlang B": ("lam", "n*mu", _MANY | {"capacity": "c"}),
    "Erlang C": ("lam", "min(n,c)*mu", _MANY),
    "Engset": ("(M-n)*lam", "n*mu", _MANY | {"capacity": "c"}),
    "Machine repair": ("(M-n)*lam", "min(n,c)*mu", _MANY),
}


class Catalog(Mapping[str, Any]):
    """A read-only mapping from names to models: each is a `BirthDeath` or a `Chain`.

    Examples
    --------
    >>> import bdq
    >>> bdq.catalog["Erlang B"]
    BirthDeath('lam', 'mu*n', servers='c', capacity='c')
    """

    def __getitem__(self, name: str) -> Any:
        if name in CHAINS:
            return Chain(CHAINS[name])
        if name not in _ENTRIES:
            hint = nearest(str(name), self) or f" It holds {'; '.join(self)}."
            raise UnknownKeyError(f"The catalog has no model {quoted(name)}.{hint}")
        birth, death, options = _ENTRIES[name]
        return BirthDeath(birth, death, **options)

    def __iter__(self) -> Iterator[str]:
        return iter([*_ENTRIES, *CHAINS])

    def __len__(self) -> int:
        return len(_ENTRIES) + len(CHAINS)

    def __repr__(self) -> str:
        return f"<catalog of {'; '.join(self)}>"


catalog = Catalog()
