"""Understand the labels of ages, years and sexes."""

import math
import re
import unicodedata
from collections.abc import Sequence
from itertools import pairwise

MAX_AGE = 150

_PUNCTUATION = str.maketrans(
    dict.fromkeys("\u2010\u2011\u2012\u2013\u2014\u2212~", "-")
    | dict.fromkeys("\u200b\xb9\xb2\xb3\u2074*\u2020", "")  # footnote marks would turn into digits below
    | {"\u2265": ">=", "\u2264": "<=", "\u2019": "'"}
)

SEXES = {
    word: sex
    for sex, words in {
        "female": "f,female,females,woman,women,girls,w,femme,femmes,frauen,weiblich,mujer,mujeres",
        "male": "m,male,males,man,men,boys,homme,hommes,manner,mannlich,hombre,hombres",
        "total": "t,b,total,both,both sexes,all,all sexes,persons,all persons,combined,ensemble,insgesamt",
    }.items()
    for word in words.split(",")
}
_UNKNOWN = {"unknown", "unk", "not stated", "ns", "not specified", "unspecified", "not reported", "age unknown"}
_TOTAL = re.compile(r"(grand |sub-? ?)?totals?\b.*|all( ages| age groups| years)?|sum|overall|insgesamt|gesamt")
_ALL_CAUSES = re.compile(
    r"(all|any)[ _-]*(causes?|deaths)( of deaths?| combined| mortality)?( \(.*\))?( excluding s00-t98)?"
    r"|any|a00-[yz]\d\d|a-r_v-y"
)

_AGE_WORDS = re.compile(r"(?<![a-z])(years?|yrs?|y|ages?d?|old|of|from|ans?|jahren?|jahre?|anos?)(?![a-z])\.?")
_SINGLE = re.compile(r"(\d{1,3})|((?:0|[1-9]\d{0,2})[.,]\d{1,2}|\d+\.0+)")
_RANGE = re.compile(r"(\d+) ?(?:--?|to|through|bis|a|_|\.\.) ?(\d+)")
_HALF_OPEN = re.compile(r"\[(\d+) ?[,;-] ?(\d+|inf) ?[)\[]|(\d+) ?(?:to|-|bis) ?(?:under|unter|less than|<) ?(\d+)")
_UNDER = re.compile(r"(?:<|under|less than|below|lt|unter|moins de|menos de) ?(\d+)")
_UP_TO = re.compile(r"<= ?(\d+)|(\d+) ?(?:and|or|&) ?(?:under|less|younger)")
_OPEN = re.compile(
    r"(\d+) ?(?:\+|plus|(?:and|or|&|et|ou|und) ?(?:over|older|above|more|up|plus|mehr|alter|\+)|mas)|(?:>=|ge) ?(\d+)"
)
_MONTHS = "jan|feb|fev|mar|mrz|apr|avr|abr|ma[iy]|jun|jul|aug|sep|o[ck]t|nov|de[cz]|ene|dic"
_DATE = re.compile(rf".*(?<![a-z])({_MONTHS}).*|\d+([-/.])\d+\2\d+.*|\d+/\d+|0\d\.\d\d\.?|[3-6]\d{{4}}(\.0)?")
_SHORT_PERIOD = re.compile(r"(?<![\d/-])(\d{4}) ?[-/\u2013] ?(\d\d)(?![\d/-])")
_LONGEST_SHORT_PERIOD = 25
EARLIEST_YEAR, LATEST_YEAR = 1500, 2300  # other numbers are no calendar years
_YEAR = re.compile(r"(\d{4})(?:[.,]0+)?(?: ?(?:-|to|/) ?(\d{4}|\d\d))?(?: ?\((?:provisional(?: and partial)?|p)\))?")


def fold(text: str) -> str:
    """Lower the case, drop accents and footnote marks, and use one kind of dash and space."""
    if not text.isascii() or "*" in text or "~" in text:
        text = unicodedata.normalize("NFKD", text.translate(_PUNCTUATION))
        text = "".join(letter for letter in text if not unicodedata.combining(letter))
    return " ".join(text.lower().split())


def _bare(text: str) -> str:
    # People write '1-4 or ="1-4" to stop a spreadsheet from making a date of it.
    return fold(text).lstrip("='").strip('"')


def is_total(text: str) -> bool:
    """Tell whether a label marks a sum of other rows."""
    return _TOTAL.fullmatch(fold(text)) is not None


def is_all_causes(text: str) -> bool:
    """Tell whether a label of a cause of death stands for them all."""
    return is_total(text) or _ALL_CAUSES.fullmatch(fold(text)) is not None


def is_unknown(text: str) -> bool:
    """Tell whether a label says that the age or sex was not recorded."""
    return fold(text) in _UNKNOWN


def looks_like_date(text: str) -> bool:
    """Tell whether a label is what spreadsheets make of ``1-4``, ``5-9`` or ``10-14``."""
    return len(text) < 40 and _DATE.fullmatch(fold(text)) is not None


def parse_age(text: str) -> tuple[str, float, float] | None:
    """Return the form of an age label, its first age and its upper limit, or None if it is no age.

    The form is ``"single"``, ``"range"`` (the limit as written, which may or may not belong to the group) or
    ``"bounded"`` (the limit is the first age beyond the group).
    """
    if len(text) > 60:
        return None
    text = " ".join(_AGE_WORDS.sub(" ", _bare(text)).split()).lstrip("_")
    if _SINGLE.fullmatch(text):
        form, low, high = "single", float(text.replace(",", ".")), math.nan
    elif found := _RANGE.fullmatch(text):
        form, low, high = "range", float(found[1]), float(found[2])
    elif found := _HALF_OPEN.fullmatch(text):
        form, low, high = "bounded", float(found[1] or found[3]), float(found[2] or found[4])
    elif found := _UNDER.fullmatch(text):
        form, low, high = "bounded", 0.0, float(found[1])
    elif found := _UP_TO.fullmatch(text):
        form, low, high = "bounded", 0.0, float(found[1] or found[2]) + 1
    elif found := _OPEN.fullmatch(text):
        form, low, high = "bounded", float(found[1] or found[2]), math.inf
    else:
        return None
    if low > MAX_AGE or high < low + (form == "bounded") or MAX_AGE < high < math.inf:
        return None
    return form, low, high


def range_widths(labels: list[tuple[str, float, float]]) -> dict[tuple[float, float], float]:
    """Return the width of each range. 1-5, 5-10 leave their limits out; 1-4, 5-9 include them."""
    ranges = sorted({(low, high) for form, low, high in labels if form == "range"})
    starts = {low for form, low, _ in labels if form != "single"}
    touching = [high > low and high in starts for low, high in ranges]
    exclusive = all(touching[:-1]) and any(touching[ranges[:1] == [(0, 1)] :])
    widths = {(low, high): high - low + (not exclusive or high == low) for low, high in ranges}
    if (0, 1) in widths and any(low == 1 for _, low, _ in labels):
        widths[0, 1] = 1  # 0-1, 1-4, 5-9 is a common mixture
    return widths


def parse_year(text: str) -> tuple[int, int] | None:
    """Return the first year of a label and the number of years it spans, or None if it is no year."""
    found = _YEAR.fullmatch(_bare(text))
    if not found:
        return None
    first = last = int(found[1])
    if found[2]:
        last = int(found[2])
        if len(found[2]) == 2:
            if 1 <= last <= 12:  # 2001-03 is as likely to be a month
                return None
            last = next_ending_in(last, first)
            if last // 100 > first // 100 and last - first > _LONGEST_SHORT_PERIOD:
                return None
    return (first, last - first + 1) if EARLIEST_YEAR <= first <= last <= LATEST_YEAR else None


def spell_out_periods(texts: Sequence[str]) -> list[str]:
    """Write 1901/10 as 1901-1910, where the labels beside it show that it is no month.

    They do so if one cannot be a month, as 1924/26, or if all span the same years, as 2001/03 and 2002/04.
    """
    ends = [(int(first), int(last)) for text in texts for first, last in _SHORT_PERIOD.findall(text)]
    spans = {next_ending_in(last, first) - first for first, last in ends}
    has_no_month = any(not 1 <= last <= 12 for _, last in ends)
    is_regular = len(spans) == 1 and len(set(ends)) > 1
    share_a_year = len(dict(ends)) < len(set(ends))  # as weeks do
    if share_a_year or not (has_no_month or is_regular) or not spans <= set(range(1, _LONGEST_SHORT_PERIOD + 1)):
        return list(texts)

    def in_full(found: re.Match[str]) -> str:
        return f"{found[1]}-{next_ending_in(int(found[2]), int(found[1]))}"

    return [_SHORT_PERIOD.sub(in_full, text) for text in texts]


def next_ending_in(digits: int, year: int) -> int:
    return year + (digits - year) % 100


def period_widths(periods: Sequence[tuple[int, int]]) -> list[int]:
    """Return the widths of parsed periods. 1950-1955, 1955-1960 leave their last year out; 1950-1954 includes it."""
    spans = sorted({(first, span) for first, span in periods if span > 1})
    shared = len(spans) > 1 and all(first + span - 1 == following for (first, span), (following, _) in pairwise(spans))
    return [span - (shared and span > 1) for _, span in periods]


def parse_sex(text: str) -> str | None:
    """Return "female", "male", "total" or "unknown", or None if the label is none of them."""
    return "unknown" if is_unknown(text) else SEXES.get(fold(text).rstrip("."))
