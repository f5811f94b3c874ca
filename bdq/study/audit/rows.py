"""The rows beneath the headings of a published table: data, settings, or what is left unchecked."""

import re

from bdq.core.errors import ModelError
from bdq.core.parameters import is_unlimited
from bdq.laws.system import ADMISSIONS
from bdq.study.audit.figures import is_dash, is_number
from bdq.study.audit.headings import Headings
from bdq.study.audit.layout import TableLayout, cell_at
from bdq.study.audit.sheets import Row

DITTO = ('"', "''", "〃", ",,", "do.", "-do-", "ditto")
_TOTAL = re.compile(r"(?i)(sub|grand )?(totals?|sum|mean|average|avg|median|Σ|∑)\W*")


def is_value(cell: str) -> bool:
    """A row that was typed with another separator counts too, so that it is refused and not passed over."""
    is_formula = bool(re.match(r"[( ]*(?:√|sqrt\()|[\d.]+[,;| ]+[\d.]", cell))
    return is_number(cell) or is_unlimited(cell) or cell in ADMISSIONS or is_formula


def _words(cells: list[str]) -> list[str]:
    return list(dict.fromkeys(filter(None, cells)))


class Body:
    """The rows from the ``first`` on. ``keys`` and ``measures`` are the places of the columns that are understood.

    ``data`` holds the rows with claims and the settings among them, ``beneath`` the settings that follow the last
    claim, and ``unchecked`` the numbers of the rows that are passed over and might have mattered.
    """

    def __init__(
        self, layout: TableLayout, first: int, headings: Headings, keys: list[int], measures: list[int]
    ) -> None:
        self.layout, self.headings, self.keys, self.measures = layout, headings, keys, measures
        self.rows = layout.rows[first:]
        others = (x for _, x in [*layout.above, *layout.rows[:first]] if not any(map(is_value, x)))
        self.heads = [_words(x) for x in (layout.headings, *others)]
        self.data: list[Row] = []
        self.beneath: list[Row] = []
        self.unchecked = [line for line, cells in layout.above if sum(map(is_number, cells)) > 1]
        for line, cells in reversed(self.rows):
            own = [cell_at(cells, k) for k in sorted(keys + measures)] or cells
            if self.is_section(cells):
                (self.data if self.data else self.beneath).append((line, cells))
            elif _words(cells) in self.heads:  # The headings are repeated on a new page.
                continue
            elif not any(map(is_value, own)) and (keys or len(self.rows) > 1):
                self._pass_over(line, cells, own)
            elif self._is_summary(line, cells) or (not self.data and self._is_note(cells)):
                self.unchecked.append(line)
            else:
                self.data.append((line, cells))
        self.data.reverse()

    def is_section(self, cells: list[str]) -> bool:
        """Whether a row holds nothing but settings."""
        return all(self.headings.settings(x) for x in cells if x)

    def _pass_over(self, line: int, cells: list[str], own: list[str]) -> None:
        """A row of words. New headings are refused, or the rows beneath would be judged by the old ones."""
        words = [x for x in _words(cells) if not is_dash(x)]
        known = sum(map(self.headings.is_known, words))
        is_full = len(words) == len(self.heads[0]) > 1 and all(own)
        is_label = bool(known) and (len(words) <= len(self.heads[0]))
        if known > max(1, len(words) / 2) or (self.data and (is_full or is_label)):
            raise ModelError(f"A second table begins in row {line}. Put each in a file of its own.")
        if (self.data and words) or len({x for x in own if x and not is_dash(x)}) > 1:
            self.unchecked.append(line)

    def _is_summary(self, line: int, cells: list[str]) -> bool:
        """Whether a row is no case of its own: a total in any language, or the numbers of the columns."""
        place, word = next((k, x) for k, x in enumerate(cells) if x)
        if _TOTAL.fullmatch(word):
            return True
        if line == self.rows[0][0]:
            return len(cells) > 2 and len(self.rows) > 1 and cells == [str(k + 1) for k in range(len(cells))]
        if self.keys and not any(cell_at(cells, k) for k in self.keys) and not self.headings.settings(word):
            return True  # It would repeat every parameter of the row above.
        is_word = place not in self.keys + self.measures and not (is_value(word) or word in DITTO or is_dash(word))
        return is_word and cell_at(self.rows[0][1], place).rstrip(".").isdigit()  # It stands among serial numbers.

    def _is_note(self, cells: list[str]) -> bool:
        """Whether a row begins with words where a number belongs, or is a page number."""
        place, word = next((k, x) for k, x in enumerate(cells) if x)
        is_wordy = bool(re.match(r"[*†(]|[^\W\d]{3}", word)) and not (is_value(word) or word in DITTO)
        is_page = cells == [word] and word.isdigit()
        return place in self.keys and (is_wordy or is_page or bool(re.match(r"\d[.)]? [^\W\d]+ [^\W\d]", word)))
