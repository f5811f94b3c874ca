"""Reading matrices and vectors as people bring them: lists, arrays, MATLAB text, plain rows and LaTeX."""

import re
from collections.abc import Iterable, Mapping
from functools import partial
from typing import Any

import sympy as sp

from bdq.core.errors import ModelError
from bdq.core.parsing.tokens import split_outside
from bdq.laws.described import entry

Vector = tuple[sp.Expr, ...]
Matrix = tuple[Vector, ...]

_ENVIRONMENT = re.compile(r"\\begin\{(array\}\s*\{[^}]*|[pbBvV]?matrix\*?\}\[\w\]|(?:small|[pbBvV])?matrix)\}?")


def _from_latex(cell: str) -> str:
    cell = re.sub(r"\\phantom\{[^}]*\}|\\(left|right|displaystyle|hline|quad|[,;:! ])|[$~]", "", cell)
    cell = re.sub(r"_\{(\w+)\}", r"_\1", cell).replace("{,}", ".").replace("{-}", "-")
    cell = re.sub(r"\\(times|cdot)", "*", cell)
    group = r"\s*(\{(?:[^{}]|\{[^{}]*\})*\}|\w)"
    for _ in range(3):
        cell = re.sub(r"\\[dt]?frac" + group * 2, r"((\1)/(\2))", cell)
    return cell.replace("{", "(").replace("}", ")").replace("\\", " ").strip()


_split = partial(split_outside, opening="(")


def _cells(row: str) -> list[str]:
    """Commas or tabs part the entries; otherwise spaces do, but as in MATLAB, ``1 - a`` is one and ``1 -a`` two."""
    for mark in ",\t":
        if len(cells := _split(row.strip().rstrip(","), mark)) > 1:
            return [cell for cell in cells if cell or mark == ","]
    return [x for x in _split(re.sub(r"\s*([*/^])\s*|\s*([-+−])\s+", r"\1\2", row), " ") if x]


def _text_rows(text: str, what: str) -> list[list[str]]:
    if starts := list(_ENVIRONMENT.finditer(text)):
        if len(starts) > 1 or r"\end" not in text:
            raise ModelError(rf"Cannot read {what}: give one LaTeX matrix, from its \begin to its \end.")
        text = text[starts[0].end() : text.index(r"\end")]
    if starts or "&" in text:
        rows = re.split(r"\\\\(?:\[[^]]*\])?|\\cr\b", re.sub(r"%.*", "", text))
        return [[_from_latex(cell) for cell in row.split("&")] for row in rows if _from_latex(row)]
    text = re.sub(r"^\s*\w+\s*=", "", re.sub(r"\.\.\..*\n", " ", re.sub(r"[%#].*", "", text.lstrip("\ufeff"))))
    text = re.sub(r"\]\s*,?\s*\[", ";", text.replace("\xa0", " "))
    return [_cells(row) for row in _split(text.replace("[", " ").replace("]", " "), ";\n\r") if row]


def _is_list(value: Any) -> bool:
    return isinstance(value, Iterable) and not isinstance(value, str | Mapping | set) and getattr(value, "ndim", 1) > 0


def _rows(value: Any, what: str) -> list[list[Any]]:
    if isinstance(value, str):
        return _text_rows(value, what)
    for method in ("toarray", "to_numpy"):
        value = getattr(value, method)() if hasattr(value, method) else value
    if hasattr(value, "dtype") and hasattr(value, "__array__"):
        value = value.__array__()  # tolist would turn the float32 0.1 into 0.10000000149.
    elif hasattr(value, "tolist"):
        value = value.tolist()
    if not _is_list(value):
        return [[value]]
    rows = list(value)
    return [list(row) if _is_list(row) else [row] for row in rows] if any(map(_is_list, rows)) else [rows]


def _size(rows: list[list[Any]], what: str) -> tuple[int, int]:
    if not rows or not rows[0]:
        raise ModelError(f"{what} is empty.")
    for index, row in enumerate(rows, 1):
        if len(row) != len(rows[0]):
            raise ModelError(f"In {what}, row {index} has {len(row)} entries and row 1 has {len(rows[0])}.")
    return len(rows), len(rows[0])


def read_matrix(value: Any, what: str, order: int | None = None) -> Matrix:
    """A square matrix, of this order if one is given."""
    rows = _rows(value, what)
    height, width = _size(rows, what)
    if height != width or order not in (None, height):
        shape = "square" if order is None else f"{order}×{order}, to match the other arguments"
        raise ModelError(f"The shape of {what} is {height}×{width}; it must be {shape}.")
    return tuple(
        tuple(entry(x, f"{what}, row {i}, column {j}") for j, x in enumerate(row, 1)) for i, row in enumerate(rows, 1)
    )


def read_vector(value: Any, what: str, length: int | None = None) -> Vector:
    """A row or a column."""
    rows = _rows(value, what)
    height, width = _size(rows, what)
    if min(height, width) > 1 or length not in (None, height * width):
        shape = "a vector" if length is None else f"a vector of length {length}, to match the other arguments"
        raise ModelError(f"The shape of {what} is {height}×{width}; it must be {shape}.")
    return tuple(entry(x, f"{what}, entry {k}") for k, x in enumerate((x for row in rows for x in row), 1))
