"""Column headings as people write them, such as L_S, μW_S or λ*/λ, turned into formulas of measures."""

import re
from collections.abc import Collection, Iterator
from contextlib import suppress
from functools import cache, lru_cache

from bdq.core.errors import ModelError
from bdq.core.expressions import symbol
from bdq.core.measures import OTHER_NAMES, time_measures
from bdq.core.parameters import accepted, is_unlimited
from bdq.core.parsing.parser import FUNCTIONS
from bdq.core.parsing.tokens import canonical
from bdq.core.states import Variable
from bdq.models.base import Model
from bdq.results.query import Query
from bdq.study.audit.figures import is_number, plain

_ALIASES = {
    "p0": "pi0 po pidle",
    "p(#)": "pi# p# p(#) pi(#) p[#] p(n=#) p[n=#]",
    "Ls": "l lsys lsystem e[n] e(n) e[ls] e(ls) mean",
    "Lq": "lqueue e[nq] e(nq) e[q] e[lq] e(lq)",
    "Ws": "w wsys wsystem e[ws] e(ws)",
    "Wq": "wqueue e[wq] e(wq)",
    "var": "v(n) var[n] v[n] variance sigma^2 v",
    "lam_eff": "lam' lame barlam throughput",
    "mu_eff": "mu' mue barmu",
    "utilization": "rho' rhoeff rhoe u utilisation",
    "loss": "pb pblock pblocking pl blocking lossprobability blockingprobability",
    "p_wait": "pw pdelay p(wait) p(delay) p(w>0) p(wq>0)",
}
_SYNONYMS = {
    "lam": "arrivalrate",
    "mu": "servicerate",
    "rho": "lam/mu (lam)/(mu) rho(lam/mu) trafficintensity offeredload",
    "servers": "numberofservers no.ofservers channels numberofchannels",
    "capacity": "systemcapacity",
}
_LETTER = re.compile(r"(?!(?<=[\d.])[eE][-+]?\d)[^\W\d]")  # That of an exponent does not count.
MAX_WORDS = 2000  # The different texts in a file that may be tried as headings.
_LONGEST = 200  # Characters of a heading.
_ARGUMENTS = "nktzsq"  # As in p(n) and sf(t).
_TIMES = {
    "nanoseconds": "ns|nanosecond",
    "microseconds": "μs|μsec|microsecond",
    "milliseconds": "ms|msec|millisecond",
    "seconds": "s|sec|second",
    "minutes": "min|minute",
    "hours": "h|hr|hour",
    "days": "d|day",
    "weeks": "week",
    "months": "month",
    "years": "yr|year",
}
# A number in brackets may be that of an equation, a year or a scale, and "× 10^-3" is meant in both directions.
_ASIDE = re.compile(r"(?:[^\W\d]\w*|[)'])\*?\s*[(\[][-+^.\d\s]+[)\]]$|[×·]\s*10\s*\^\s*\(?-?\d+\)?$")
_CASE = re.compile(r"(?i)\(?\w{1,3}\)\s*|(?:case|panel|part|scenario|set) \w{1,4}\s*[-:.]\s*")
_COUNTS = (
    r"(?:in )?(?:%|per ?cent)|-|customers?|jobs?|packets?|calls?|erlangs?|units?|time(?: units?)?|per unit time|exact"
    r"|servers?|people|persons?|patients?|cars?|vehicles?|machines?|requests?"
)

_GLOSSED = re.compile(r"([^()]+?)\s*(?:\(([^()]+)\)|,\s+([^\s()]+))")  # Servers (c), or: Servers, c
# Words that make a symbol in brackets an argument, as in Var (N), or that speak of something else than the symbol.
_OPERATOR = re.compile(r"(?i)mean|average|expect\w*|prob\w*|var\w*")
_DERIVED = re.compile(
    r"(?i)simul|error|\bstd|deviation|varia|approx|\bmax|\bmin\b|minim|cost|\bdiff|bound|\blog|square|effective|inverse"
    r"|hundred|thousand|million"
)
_WORDS = re.compile(r"(?=.{4})[^\W\d_]+(?:(?:[ /-]|\. ?(?=of )|\. )[^\W\d_]+)*")
_DURATION = re.compile(r"(?i)\btime|interval|duration|wait|delay")
_MEASURE_WORDS = re.compile(
    r"(?i)queue|system|wait|time|length|number|customers|utili[sz]|throughput|block|loss|idle|delay|empty"
)


@lru_cache(maxsize=4096)
def _compact(text: str) -> str:
    text = re.sub(r"\blamb?da", "lam", canonical(plain(text).translate(str.maketrans("ΡΜ", "ρμ"))))
    return re.sub(r"[\s_]|\^(?=[*'+-])", "", text)


def folded(text: str) -> str:
    """One spelling for all letter cases: Λ, LAMBDA and λ are lam."""
    return _compact(_compact(text).lower())


@lru_cache(maxsize=256)
def time_unit(unit: str) -> str | None:
    """The unit of time in a unit such as min, 1/h or calls per day."""
    pattern = r"(?i)(?:in |(?:\w*\s*/|(?:\w+ )?per)\s*)?(?:{})s?\.?(?:\^-?[12])?"
    return next((name for name, x in _TIMES.items() if re.fullmatch(pattern.format(x), unit.strip("()[] "))), None)


def is_count(unit: str) -> bool:
    """Whether a unit, such as customers, leaves a figure as it is."""
    return bool(re.fullmatch(_COUNTS, unit, re.IGNORECASE)) and not is_percent(unit)


def is_rate(unit: str) -> bool:
    """Whether a unit of time divides, as in 1/h or calls per day."""
    return bool(re.search(r"(?i)/|\bper\b|\^-1", unit))


def is_percent(unit: str) -> bool:
    return bool(re.fullmatch(r"(?i)(?:in )?(?:%|per ?cent)", unit))


def without_unit(heading: str) -> tuple[str, str]:
    """``("Ws", "min")`` for Ws (min). A single letter is a unit only after a space, since lst(s) has an argument."""
    if len(heading) > _LONGEST:
        return heading, ""
    match = re.fullmatch(r"(.+?)(?:(?:\s+|(?=.[^])]{2}|.%))[(\[]([^()]+)[)\]]|(?:,\s*| in |\s+(?=%))(.+))", heading)
    unit = (match[2] or match[3]) if match else ""
    return (match[1], unit) if match and (time_unit(unit) or re.fullmatch(_COUNTS, unit, re.I)) else (heading, "")


@lru_cache(maxsize=8)
def _spellings(model: Model) -> dict[str, str]:
    """Each compact lower-case spelling, with # for an argument, and the formula that it stands for."""
    found: dict[str, str] = {}
    for name, words in _ALIASES.items():
        if name.removesuffix("(#)") in model._measures:
            found |= dict.fromkeys(words.split(), name)
    if "tail" in model._measures:
        found |= {"p(n>=#)": "tail(#)", "p(n≥#)": "tail(#)", "p(n>#)": "tail(floor(#)+1)"}
    if "waiting" in model._questions:
        found |= {"p(wq>#)": "waiting.sf(#)", "p(wq<=#)": "waiting.cdf(#)", "p(wq≤#)": "waiting.cdf(#)"}
    families = [("", model._measures)]
    questions = (("sojourn", "T"), ("waiting", "W"))
    families += [(f"{x}.", time_measures(letter)) for x, letter in questions if x in model._questions]
    for prefix, measures in reversed(families):
        for measure in (x for x in measures.values() if not x.of_state):
            call = prefix + measure.name + ("(#)" if measure.argument else "")
            found |= {_compact(x).lower(): call for x in (call, measure.latex, measure.latex.replace("(t)", ""))}
    definitions = [x.lower() for x in model._definitions]
    return found | {_compact(x).lower(): x for x in model._definitions if definitions.count(x.lower()) == 1}


def _one_of(heading: str, names: Collection[str]) -> str | None:
    """The name that is spelt so, or else the only one that is in another letter case."""
    for fold in (_compact, folded):
        if len(found := [x for x in names if fold(x) == fold(heading)]) > 1:
            raise ModelError(f"The heading '{heading}' may mean {' or '.join(found)}. Write it in the same letters.")
        if found:
            return found[0]
    return None


def _has_stranger(text: str, model: Model, parameters: Collection[str]) -> bool:
    """Whether a text begins with an unknown name. Most words in a file do, and this is far quicker than parsing."""
    first = re.match(r"[A-Za-z][A-Za-z0-9_]*(?=$|[ ,:;])", text)
    if first is None or "$" in text or "\\" in text:
        return False
    name = canonical(first[0])
    known = (parameters, model._measures, model._definitions, model._questions, OTHER_NAMES, ("pi", "e", "diff"))
    return name.lower() not in FUNCTIONS and not any(name in names for names in known)


def _is_formula(text: str, model: Model, parameters: Collection[str], measures: bool) -> bool:
    if _has_stranger(text, model, parameters):
        return False
    try:
        query = Query(text, model, [symbol(x) for x in parameters])
    except ModelError:
        return False
    means = (x.args[0] for x in query.parts.values() if x.measure.name in ("E", "Pr"))
    is_known = {x.name for x in query.symbols} <= set(parameters) and (measures or not query.parts)
    return is_known and all(x.has(Variable) for x in means)  # E(N) is Ls, even where N is a parameter.


@lru_cache(maxsize=32)
def _symbol_patterns(model: Model, parameters: tuple[str, ...], measures: bool) -> list[tuple[re.Pattern[str], str]]:
    """A pattern for each way to write a parameter or a measure, and the formula that it stands for."""
    patterns = [(re.escape(_compact(name)), name) for name in parameters]
    argument = "|".join([r"\d+(?:\.\d+)?", *(x for x in parameters if x in _ARGUMENTS)])
    for spelling, formula in _spellings(model).items() if measures else ():
        pattern = re.escape(spelling).replace(r"\#", f"({argument})")
        pattern += r"(?![\w(])" if spelling.endswith("*") else ""
        patterns.append((f"(?i:{pattern})", formula))
    if measures and "K" in parameters and "p" in model._measures:
        patterns.append(("[Pp]K", "p(K)"))
    folds = [folded(x) for x in parameters]
    patterns += [(f"(?i:{re.escape(folded(x))})", x) for x in parameters if folds.count(folded(x)) == 1]
    return [(re.compile(pattern), formula) for pattern, formula in patterns]


def _typeset(heading: str, model: Model, parameters: Collection[str], measures: bool) -> str | None:
    """The formula for symbols that stand side by side, as in μW_S. The longest fits first, then the exact case."""
    patterns = _symbol_patterns(model, tuple(parameters), measures)
    text, after_measure, is_word = _compact(heading), False, heading.isascii() and heading.isalpha()
    if not any("lambda" in x.lower() for x in parameters):
        text = re.sub(r"(?i)lamb?da", "lam", text)
    parts: list[str] = []
    while text:
        matches = [(match, formula) for pattern, formula in patterns if (match := pattern.match(text))]
        if matches:
            match, formula = max(matches, key=lambda pair: pair[0].end())
            is_measure = formula not in parameters
            is_plain = is_word and not (is_measure and (match.end() > 1 or heading[-2:].swapcase().istitle()))
            if parts and (is_plain or (after_measure and is_measure)):  # muu is a slip, and UL is not U times L.
                return None
            parts.append(f"({formula.replace('#', ''.join(match.groups()).lower())})")
        elif after_measure and text[0] == "(":  # In p0 (1 - rho) the bracket explains, and is no factor.
            return None
        elif match := re.match(r"\d+(\.\d+)?|[-+*/^()·×]", text):
            parts.append(match.group())
        else:
            return None
        text, after_measure = text[match.end() :], bool(matches) and formula not in parameters
    return "".join(parts).replace(")(", ")*(")


def formula_of(heading: str, model: Model, parameters: Collection[str], *, measures: bool = True) -> str | None:
    """The formula that a heading stands for, if any. ``parameters`` are the names that have values."""
    if _is_formula(heading, model, parameters, measures):
        return heading
    if (text := _typeset(heading, model, parameters, measures)) and _is_formula(text, model, parameters, measures):
        return text
    vocabulary = getattr(model, "_vocabulary", None)
    states = [name for x in vocabulary.coordinates for name in (x.symbol.name, *x.labels)] if vocabulary else []
    names = {*parameters, *model._measures, *model._definitions, *states}
    with suppress(ModelError):
        text = re.sub(r"[^\W\d]\w*", lambda x: _one_of(x[0], names) or x[0].lower(), heading)
        return text if _is_formula(text, model, parameters, measures) else None
    return None


class Headings:
    """What words in a table mean for a model. ``given`` names the values that stand beside the table."""

    def __init__(self, model: Model, given: Collection[str]) -> None:
        self.model, self.given = model, given
        self.symbols = list(dict.fromkeys([*sorted(x.name for x in accepted(model._symbols)), *given]))
        self.parameters = list(dict.fromkeys([*self.symbols, *model._options]))
        self.is_known = cache(self._is_known)
        self.words_tried = 0

    def _in_place_of(self, option: str) -> str:
        """The parameter that gives an option its value and that the rates need too, as c does in M/M/c."""
        if option not in self.model._options or option in self.symbols:
            return option
        value = self.model._arguments().get(option)
        if not getattr(value, "is_Symbol", False) or str(value) in self.given:
            return option
        with suppress(ModelError):
            if value in self.model._with(**{option: 1})._symbols:
                return str(value)
        return option

    @staticmethod
    def synonyms(name: str) -> list[str]:
        return _SYNONYMS.get(name, "").split()

    def parameter(self, heading: str, taken: Collection[str] = ()) -> str | None:
        """The parameter that a heading names, also as ρ = λ/μ or as Servers (c)."""
        if len(heading) > _LONGEST or not _LETTER.search(heading):
            return None
        name = self._glossed_parameter(heading, taken) or self._plain_parameter(heading, taken)
        if name is None or self._in_place_of(name) in taken:
            return name
        return self._in_place_of(name)

    def _glossed_parameter(self, heading: str, taken: Collection[str] = ()) -> str | None:
        """The parameter in a heading that has both words and a symbol, as Servers (c) and μ (service rate) have."""
        match = _GLOSSED.fullmatch(heading) or _GLOSSED.fullmatch(without_unit(heading)[0])
        if match is None or "=" in heading:
            return None
        words, letter = match[1], match[2] or match[3]
        free = [x for x in self.parameters if x not in taken]
        if name := _one_of(words, [x for x in free if x in self.symbols]):
            # The symbol comes first. Unless bdq knows the words after it, they may be a unit.
            explained = self._plain_parameter(letter, ())
            return name if explained and self._in_place_of(explained) == name else None
        if not _WORDS.fullmatch(words) or _OPERATOR.fullmatch(words) or _DERIVED.search(words):
            return None
        name = _one_of(letter, free)
        if name is None:  # The model may have another letter for it, as in Servers (s).
            option = self._plain_parameter(words, taken) if re.fullmatch("[A-Za-z]", letter) else None
            return option if option in self.model._options else None
        if name != "rho" and (words in FUNCTIONS or words.lower() in self.model._measures or self.formula(words)):
            return None  # In tail (K) the bracket holds an argument.
        if _DURATION.search(words) and (name in ("lam", "mu") or time_unit(letter)):
            return None  # A service time is no rate, and in Delay (s) the letter is a unit.
        return name

    def unit(self, heading: str) -> str:
        """The unit in a heading: after it, or among its words, as in Arrivals per hour (λ)."""
        unit = without_unit(heading)[1]
        if len(unit) == 1 and unit.isalpha() and _GLOSSED.fullmatch(heading) and self._glossed_parameter(heading):
            unit = ""  # In Servers (s), the letter is a symbol.
        phrases = re.findall(r"(?i)(?:\bper |\bin |/)[a-z]{2,}|\b[a-z]{4,}s\b", heading)
        return unit or next(filter(time_unit, phrases), "")

    def _plain_parameter(self, heading: str, taken: Collection[str]) -> str | None:
        text, _, value = without_unit(heading)[0].partition("=")
        if is_number(value.strip()):
            return None
        free = [x for x in self.parameters if x not in taken or _compact(x) == _compact(text)]
        if name := _one_of(text, free):
            return name
        for name in free:
            words = re.sub(rf"^{name}(?=.{{8}})|(?<=.{{8}})[,(]?{name}\)?$", "", folded(text))
            if {folded(text), words.strip("(),")} & set(self.synonyms(name)):
                return name
        return None

    def formula(self, heading: str, arguments: Collection[str] = ()) -> str | None:
        """A heading may also give its symbol in brackets after words, as in Mean queue length (Lq)."""
        text = without_unit(self.qualified(heading)[0])[0]
        worded = re.fullmatch(r"(?i)(?:mean|average|expected|probability) [a-z. ]+ \((.+)\)", text)
        text, names = worded[1] if worded else self._without_gloss(text), [*self.symbols, *arguments]
        if len(text) > _LONGEST or not _LETTER.search(text):
            return None
        return None if self._has_aside(text, names) else formula_of(text, self.model, names)

    def _without_gloss(self, text: str) -> str:
        """The symbol in a heading such as Queue length (Lq) or Wq (waiting time), and otherwise the heading."""
        match = _GLOSSED.fullmatch(text)
        if match is None:
            return text
        outside, inside = match[1], match[2] or match[3]
        for words, letters in ((outside, inside), (inside, outside)):
            is_gloss = re.fullmatch(r"[A-Za-z. ]+", words) and _MEASURE_WORDS.search(words) and " " in text
            is_measure = _spellings(self.model).get(_compact(letters).lower()) and letters not in self.parameters
            if is_gloss and is_measure and not _DERIVED.search(words):
                return letters
        return text

    def _has_aside(self, text: str, names: list[str]) -> bool:
        """Whether a heading ends in a scale, or in a number in brackets that is no argument as that of p(2) is."""
        if not _ASIDE.search(text) or re.sub(r"\d+", "#", folded(text)) in _spellings(self.model):
            return False
        rest = re.sub(r"\s*\([^(]*$", "", text)
        measure = self.model._measures.get(re.split(r"\W", rest)[-1])
        return text[-1] != ")" or (not (measure and measure.argument) and bool(formula_of(rest, self.model, names)))

    def qualified(self, heading: str) -> tuple[str, dict[str, str]]:
        """``("Ls", {"c": "2"})`` for Ls (c = 2)."""
        match = re.fullmatch(r"(.+?)\s*[(\[]([^()]+=[^()]+)[)\]]", heading)
        if match and (fixed := self.settings(match[2])) and not self.parameter(match[1]) and self.formula(match[1]):
            return match[1], fixed
        return heading, {}

    def _is_known(self, heading: str) -> bool:
        if len(heading) > _LONGEST or not _LETTER.search(heading):
            return False
        self.words_tried += 1
        if self.words_tried > MAX_WORDS:
            raise ModelError(
                f"The file has more than {MAX_WORDS:,} different texts that may be headings. Copy the table out."
            )
        with suppress(ModelError):
            return bool(self.parameter(heading) or self.formula(heading, _ARGUMENTS if "(" in heading else ""))
        return True  # It is one of two parameters.

    def meanings(self, headings: list[str]) -> Iterator[tuple[str | None, str | None]]:
        """Each heading's parameter or formula. Beside a parameter w, the heading W is the measure."""
        exact = {_compact(without_unit(x)[0]) for x in headings}
        taken = [x for x in self.parameters if _compact(x) in exact or x in self.given]
        names = [self.parameter(x, taken) for x in headings]
        rest = [x for x, name in zip(headings, names, strict=True) if not name and not self.formula(x)]
        letters = {without_unit(x)[0] for x in rest} & set(_ARGUMENTS)
        arguments = [x for x in letters if any(self.formula(y, [x]) for y in rest if without_unit(y)[0] != x)]
        for heading, name in zip(headings, names, strict=True):
            name = name or next((x for x in arguments if x == without_unit(heading)[0]), None)
            formula = None if name else self.formula(heading, arguments)
            if formula and formula.strip("()") in self.parameters:  # A parameter again, in another letter case.
                name, formula = formula.strip("()"), None
            yield name, formula

    def settings(self, cell: str) -> dict[str, str]:
        """The values in a cell that holds nothing but settings, such as c = 2, μ = 0.5 or (b) c = 2."""
        if "=" not in cell:
            return {}
        found, label = {}, _CASE.match(cell)
        cell = cell[label.end() :] if label else cell
        for part in re.split(r"(?:[,;]| and)\s*(?=[^\W\d]\w*\s*=)", cell.strip("(),;: ")):
            name, _, value = (x.strip() for x in part.partition("="))
            if not (is_number(value) or is_unlimited(value)) or not (parameter := self.parameter(name)):
                return {}
            found[parameter] = value
        return found

    def settings_in(self, cells: list[str]) -> Iterator[tuple[int, str, str]]:
        """The settings in a row, with their places. A name and its value may stand in neighbouring cells."""
        for k, (cell, after, later) in enumerate(zip(cells, [*cells[1:], ""], [*cells[2:], "", ""], strict=False)):
            if not cell:
                continue
            if not is_number(after):
                yield from ((k, name, value) for name, value in self.settings(cell).items())
            elif not is_number(later) and (name := self.parameter(cell.rstrip(":= "))):
                yield 0, name, after

    def mentioned(self, cells: list[str]) -> set[str]:
        """The parameters to which a row seems to give values, in whatever words."""
        words = re.findall(r"(?<![^\W\d])([^\W\d]\w{0,99}+)\)?\s*[=:≈]\s*[-(]?[.,]?[\d∞]", " ".join(cells))
        names = {x for word in words for x in self.parameters if folded(x) == folded(word)}
        return names | {name for _, name, _ in self.settings_in(cells)}
