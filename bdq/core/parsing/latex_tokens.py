"""Splitting LaTeX into tokens. What only sets space, size or style is dropped."""

import re
from collections.abc import Collection, Iterator

from bdq.core.parsing.tokens import GREEK, Token, canonical, underline

_LETTERS = {f"\\{name}": name for name in GREEK.values() if name != "lam"} | {r"\lambda": "lam"}
_LETTERS |= {f"\\var{name}": name for name in ("epsilon", "theta", "rho", "phi")}
_SAME = {
    r"\frac": r"\dfrac \tfrac \cfrac",
    r"\binom": r"\dbinom \tbinom",
    "*": r"\cdot \times \ast · ⋅ ×",
    "/": r"\div",
    "-": "− –",
    "<": r"\lt",
    ">": r"\gt",
    "<=": r"\le \leq \leqslant ≤",
    ">=": r"\ge \geq \geqslant ≥",
    "!=": r"\ne \neq ≠",
    "and": r"\wedge \land",
    "or": r"\vee \lor",
    "[": r"\lbrack",
    "]": r"\rbrack",
    r"\{": r"\lbrace",
    r"\}": r"\rbrace",
    r"\infty": "∞",
    r"\dots": r"\ldots \cdots \dotsc \dotso ... …",
    r"\in": "∈",
    r"\lvert": r"\left|",
    r"\rvert": r"\right|",
    ";": r"\middle|",
    r"\atan": r"\arctan",
    r"\begin{cases}": r"\begin{dcases}",
    r"\end{cases}": r"\end{dcases}",
}
_MARKS = {spelling: mark for mark, spellings in _SAME.items() for spelling in spellings.split()}
_KEYWORDS = {"if": "if", "for": "if", "when": "if", "otherwise": "else", "else": "else", "and": "and", "or": "or"}
_FONT = r"\\(?:mathit|mathrm|mathbb|mathsf|text|textrm|textit|mbox|operatorname)"
_TOKEN = re.compile(
    rf"""(?P<space>\s+|~|\\[,;:!>\s]|\\(?:q?quad|(?:display|text)style|(?:no)?limits|nonumber|thinspace)(?![A-Za-z])
        |\\(?:hspace|label|tag)\{{[^{{}}]*\}}|\\(?:left|right|[bB]igg?[lr]?)(?![A-Za-z|]))
    |(?P<number>[0-9]+(?:\.[0-9]+)?|\.[0-9]+)
    |{_FONT}\s*\{{[\s,]*(?P<word>[A-Za-z](?:[A-Za-z0-9]|\\?_)*)[\s,.]*\}}
    |\{{\\rm\s+(?P<roman>[A-Za-z]+)\s*\}}
    |(?P<letter>[A-Za-z{"".join(GREEK)}µ])
    |(?P<mark>\\(?:begin|end)\{{[a-z*]+\}}|\\(?:left|right|middle)\||\\\\(?:\[[0-9.]+[a-z]{{2}}\])?|\\[A-Za-z]+|\.\.\.|\\?.)""",
    re.VERBOSE | re.DOTALL,
)
_DISPLAY = re.compile(
    r"\s*(?:\$\$(.*)\$\$|\$(.*)\$|\\\[(.*)\\\]|\\\((.*)\\\)|\\begin\{equation\*?\}(.*)\\end\{equation\*?\})\s*",
    re.DOTALL,
)
# What Python makes of \frac, \theta, \rho, \nu and their like in a string without r.
_SWALLOWED = re.compile(r"[\a\b\f\v]|\t(?:heta|imes|au|frac|ext|anh)|\r(?:ho|ight|floor|ceil)|\n(?:u|eq?)(?![A-Za-z])")
_WORDS = "lam lambda min max exp log ln sqrt floor ceil abs mod sin cos sinh cosh tanh erf frac sum prod if else and or"
_PLAIN_WORDS = {*GREEK.values(), *_WORDS.split(), "not", "inf", "Ls", "Lq", "Ws", "Wq", "Pr", "Var", "var", "loss"}


def latex_tokens(text: str, start: int, end: int, names: Collection[str] = ()) -> list[Token]:
    """The tokens of ``text[start:end]``, of the kinds number, letter, word and mark, and a last one, end.

    Letters that spell a plain word, or one of the ``names``, are refused: they would be read as a product.
    """
    if lost := _SWALLOWED.search(text, start, end):
        raise underline(text, *lost.span(), 'Python has swallowed a backslash here. Write LaTeX as r"...".')
    if display := _DISPLAY.fullmatch(text, start, end):
        start, end = display.span(display.lastindex or 0)
    tokens, letters = [], re.compile("[A-Za-z]+")
    for match in _TOKEN.finditer(text, start, end):
        kind = str(match.lastgroup)
        word = match[kind]
        if kind == "letter" and (run := letters.match(text, match.start(), end)):
            is_whole = not text[start : match.start()][-1:].isalpha()
            is_word = run[0] in _PLAIN_WORDS or (len(run[0]) > 1 and run[0] in names)
            if is_whole and is_word and not text.endswith("_{", 0, match.start()):
                message = f"In LaTeX, {run[0]} is a product of letters. Use its command, such as \\mu or \\min, "
                raise underline(text, *run.span(), message + f"or write \\mathit{{{run[0]}}} for one name.")
        if kind in ("word", "roman"):
            kind, word = ("mark", _KEYWORDS[word]) if word in _KEYWORDS else ("word", word.replace("\\", ""))
        elif kind == "letter" or word in _LETTERS:
            kind, word = "letter", _LETTERS.get(word) or canonical(word)
        elif kind == "mark":
            word = "\\\\" if word.startswith("\\\\") else _MARKS.get(word, word)
        if kind != "space":
            tokens.append(Token(kind, word, *match.span()))
    if tokens and tokens[-1].text in (".", ","):  # The punctuation of the sentence around a display.
        tokens.pop()
    return [*tokens, Token("end", "", end, end)]


def subscripted(tokens: list[Token], position: int) -> tuple[str, int] | None:
    """The subscript that starts here, if it can be part of a name, and the position after it."""
    if tokens[position].text != "_":
        return None
    if tokens[position + 1].text != "{":
        first = tokens[position + 1]
        is_one = first.kind in ("letter", "word") or (first.kind == "number" and len(first.text) == 1)
        return (first.text, position + 2) if is_one else None
    end = position + 2
    while tokens[end].kind in ("letter", "word", "number") or tokens[end].text == ",":
        end += 1
    index = "".join(x.text for x in tokens[position + 2 : end]).replace(",", "_")
    return (index, end + 1) if tokens[end].text == "}" and re.fullmatch(r"\w+", index) else None


def names_in(text: str, formula: Token) -> Iterator[Token]:
    """The names in a LaTeX formula, each with its subscript: ``mu_1``."""
    tokens, position = latex_tokens(text, formula.start, formula.end), 0
    while (token := tokens[position]).kind != "end":
        position += 1
        if token.kind in ("letter", "word") or token.text == r"\Pr":
            index, position = subscripted(tokens, position) or ("", position)
            name = token.text.lstrip("\\") + (f"_{index}" if index else "")
            yield Token("name", name, token.start, tokens[position - 1].end)
