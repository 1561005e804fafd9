"""Work out what each column of a table holds from its header."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import pairwise
from numbers import Integral

from skmort._core.labels import SEXES, fold, parse_age, parse_year, spell_out_periods

from ._hints import Renames

KEYS = ("country", "sex", "cohort", "cohort_width", "year", "year_width", "age", "age_width")
LIFE_TABLE = ("mx", "qx", "ax", "lx", "dx", "Lx", "Tx", "ex")
VALUES = ("deaths", "exposure", "population", "population_before", "rate", *LIFE_TABLE, "improvement")
RATES = ("rate", "mx", "qx")
NOTE = re.compile(r"(?<![a-z])((foot)?notes?|flags?|comments?|remarks?|sources?)(?![a-z])", re.I)
_CODE = re.compile(r"(?<![a-z])(code|id|fips)$", re.I)

# Spelled without spaces, punctuation or the words in _FILLERS.
_NAMES = {
    "country": "countryname popname",
    "sex": "gender sexe sexo geschlecht",
    "cohort": "birthcohort birthyear yearbirth yob",
    "cohort_width": "",
    "year": "years calendaryear yeardeath yr annee jahr ano",
    "year_width": "",
    "age": "ages agex agegroup agegroups agegrp ageband ageclass agerange ageinterval ageyears agegroupyears agedeath "
    "exactage agelastbirthday singleyearages fiveyearagegroups tenyearagegroups alter altersgruppe edad",
    "age_width": "",
    "deaths": "death ndeaths deathsdx deces sterbefalle gestorbene defunciones",
    "exposure": "exposures exposureex exposurerisk exposedrisk centralexposure personyears personyearsrisk pyears pyrs",
    "population": "pop populationsize populationrisk midyearpopulation populationestimate bevolkerung poblacion",
    "rate": "rates deathrate deathrates mortalityrate mortalityrates cruderate crudedeathrate centraldeathrate asdr "
    "asmr agespecificdeathrate agespecificmortalityrate deathratemx ratemx",
    "mx": "nmx",
    "qx": "nqx probabilitydying probabilitydeath deathprobability",
    "ax": "nax",
    "lx": "nlx",
    "dx": "ndx",
    "Tx": "",
    "ex": "lifeexpectancy",
}
_ROLES = {name: role for role, names in _NAMES.items() for name in [role.lower().replace("_", ""), *names.split()]}
_WEAK = {"x": "age", "period": "year", "time": "year", "timeperiod": "year", "mortality": "rate"}
_FILLERS = {"number", "num", "no", "count", "counts", "of", "in", "at", "to", "the"}

_POWERS = {"person": 1, "hundred": 100, "cent": 100, "thousand": 1000, "mille": 1000, "mil": 1000, "million": 10**6}
_PER = re.compile(
    r"(?:(?<![a-z])(?:per|pour|pro|je|por)|/)[ _:]*"
    r"(10{0,2}(?:[ ,._']?000)+|10{2,6}|1|10{0,2}k|(?:ten |hundred )?thousand|hundred|cent|mille|million|person(?!s|.y))"
    r"(?![a-z0-9]|[,.]\d)"
)
_PER_WHOM = re.compile(r"^[ _]*(population|pop|people|persons?|inhabitants|residents)?([ _-]*years?)?(?![a-z])")
_SCALE = re.compile(r"(?<![a-z0-9])(?:(?:x ?)?1[ ,.]?000s?|'?000'?s?|thousands?|(millions?)|(units))(?![a-z0-9])")
_TIMES = re.compile(r"^(10{2,5}) ?(?=n?[mq]\(?x)|(?<=[x)]) ?[x\xd7] ?(10{2,5})\b")
_GLOSSED = re.compile(r"([^()]+)\((n?[mqal]x|n?dx|tx|ex)\)\s*")  # as in "Survivors (lx)"
_YEARS = re.compile(r"(?<![0-9])\d{4}(\.0|( ?[-/] ?\d{4}|[-/]\d\d))?(?![0-9])")


@dataclass(frozen=True)
class Header:
    """What a column's header says."""

    text: str
    role: str | None = None  # a name from KEYS or VALUES; None for any other column
    sex: str | None = None
    years: tuple[int, int] | None = None  # first year and span
    unit: float | None = None  # persons that a rate refers to, or that one count stands for
    rank: int = 2  # the lowest wins a contested role: given by the caller, tidy name, usual name, weak hint
    is_age: bool = False  # the text is an age, of those that run across the columns
    is_dropped: bool = False
    twin: int | None = None  # the column that this one must repeat, as the ages of tables side by side do

    @property
    def across(self) -> bool:
        """Whether the column belongs to one sex, year or age."""
        return bool(self.sex or self.years or self.is_age)

    @property
    def known(self) -> bool:
        """Whether anything in the header was recognised."""
        return bool(self.role or self.across)

    @property
    def holds_text(self) -> bool:
        """Whether the cells are notes or codes, even if they look like numbers."""
        return bool(NOTE.search(self.text) or _CODE.search(self.text))

    @property
    def holds_values(self) -> bool:
        """Whether the cells are counts or rates."""
        return self.role in VALUES or self.across


def _amount(text: str) -> int:
    if text[0].isdigit():
        return int(re.sub(r"\D", "", text.replace("k", "000")))
    factor, _, word = text.rpartition(" ")
    return {"ten": 10, "hundred": 100}.get(factor, 1) * _POWERS[word]


def stated_units(text: str) -> set[int]:
    """Find every "per 1,000" and the like in a piece of prose."""
    text = fold(text).replace("\u2030", " per 1000 ")
    return {_amount(found[1]) for found in _PER.finditer(text) if not found[0].startswith("/")}


def _take_unit(text: str) -> tuple[str, float | None, bool]:
    """Return the header without its unit, the unit, and whether the unit is that of a rate."""
    text = text.replace("\u2030", " per 1000 ").replace("%", " per 100 ")
    if found := _PER.search(text):
        return f"{text[: found.start()]} {_PER_WHOM.sub('', text[found.end() :])}", _amount(found[1]), True
    if found := _TIMES.search(text):
        return _TIMES.sub(" ", text), int(found[1] or found[2]), True
    if found := _SCALE.search(text):
        return _SCALE.sub(" ", text), 10**6 if found[1] else 1 if found[2] else 1000, False
    return text, None, False


def _words(text: str) -> list[str]:
    return [word for word in re.findall(r"[^\W_]+", text) if word not in _FILLERS]


@lru_cache(maxsize=4096)
def parse_header(text: str) -> Header:
    """Split a header such as "Male deaths 2019" or "Rate per 1,000" into its parts."""
    if len(text) > 100:
        return Header(text)
    rest, unit, per = _take_unit(fold(text))
    rest = rest.replace("(n)", " ")
    if (glossed := _GLOSSED.fullmatch(rest)) and not any(
        word in SEXES or word.isdigit() for word in _words(glossed[1])
    ):
        rest = rest if "".join(_words(rest)) in _ROLES else glossed[2]
    sex = years = None
    name = "".join(_words(rest))
    if name not in _ROLES and name not in _WEAK:
        if (found := _YEARS.search(rest)) and (years := parse_year(found[0])):
            rest = rest[: found.start()] + " " + rest[found.end() :]
        words = _words(rest.replace("both sexes", "total"))
        sexes = [word for word in words if word in SEXES and word not in ("b", "w")]
        if sexes and "".join(words) not in _ROLES:
            sex = SEXES[sexes[0]]
            words.remove(sexes[0])
        name = "".join(words)
        if years and name in ("x", "y", "yr", "year"):  # R and others prefix a name that starts with a digit
            name = ""
    role = _ROLES.get(name) or _WEAK.get(name)
    if per and role == "deaths" and "%" not in text and "cent" not in text.lower():  # "% of deaths" is a share
        role = "rate"
    fits_unit = unit is None or role in (RATES if per else ("deaths", "exposure", "population"))
    if (name and not role) or not fits_unit or (role in KEYS and (sex or years)):
        return Header(text)
    rank = 3 if name in _WEAK else 1 if role and name == role.lower().replace("_", "") else 2
    return Header(text, role, sex, years, unit, rank)


def by_position(cells: Sequence[str], names: Iterable[object]) -> dict[object, list[int]]:
    """The columns that each name means. A number is a position, unless it heads a column that is no age."""
    has_ages = any(header.is_age for header in _with_ages_across(list(map(parse_header, cells))))
    result: dict[object, list[int]] = {}
    for name in names:
        exact = [at for at, cell in enumerate(cells) if cell == str(name)]
        if isinstance(name, Integral) and (has_ages or not exact):
            result[name] = [int(name)] * (0 <= int(name) < len(cells))
        else:
            result[name] = exact or [at for at, cell in enumerate(cells) if fold(cell) == fold(str(name))]
    return result


def read_headers(cells: Sequence[str], renames: Renames, unused: Iterable[int] = ()) -> list[Header]:
    """Parse a row of headers, after renaming those that the caller has named."""
    headers = [
        parse_header(cell) if cell == full else replace(parse_header(full), text=cell)
        for cell, full in zip(cells, spell_out_periods(cells), strict=True)
    ]
    places = by_position(cells, renames) if renames else {}
    renamed = {at: renames[name] for name, own in places.items() for at in own} | dict.fromkeys(unused)
    for at, new in renamed.items():
        if new is None:
            headers[at] = Header(cells[at], rank=0, is_dropped=True)
        else:
            header = Header(new, new) if new in KEYS + VALUES else parse_header(new)
            headers[at] = replace(header, text=cells[at] if header.known and cells[at] else new, rank=0)
    return _with_ages_across(headers)


def _with_ages_across(headers: list[Header]) -> list[Header]:
    """Take headers for ages if at least three join up, and no other is a number or names the age."""
    ages = {at: age for at, header in enumerate(headers) if header.rank and (age := parse_age(header.text))}
    if len(ages) < 3 or any(header.role == "age" or header.role in VALUES for header in headers):
        return headers
    if any(
        header.rank and re.fullmatch(r"[\d.,]+", header.text) for at, header in enumerate(headers) if at not in ages
    ):
        return headers
    for (form, low, high), (_, following, _) in pairwise(ages.values()):
        steps = (1, 5 - low % 5) if form == "single" else (high - low, high - low + 1)
        if following - low not in steps:
            return headers
    # A column of totals would count each death twice.
    return [
        Header(header.text, is_age=True)
        if at in ages
        else Header(header.text, is_dropped=True)
        if header.sex == "total"
        else header
        for at, header in enumerate(headers)
    ]


def _without_commutation(headers: list[Header], sample: Sequence[Sequence[object]]) -> list[Header]:
    """Beside a life table's q(x), an actuary's D(x), M(x), A(x) and a(x) are discounted sums, not deaths and rates."""
    symbols = {re.sub(r"[()_ ]", "", header.text): at for at, header in enumerate(headers) if header.rank}
    if not any(header.role == "qx" for header in headers):
        return headers
    first = sample[0][symbols["Mx"]] if "Mx" in symbols and sample and symbols["Mx"] < len(sample[0]) else ""
    if {"Nx", "Cx"} & symbols.keys() or re.match(r"[1-9]\d{3}|[1-9]\d*[, ]\d{3}[.,]", str(first)):
        return [
            Header(own.text) if at in map(symbols.get, ("Dx", "Mx", "Ax", "ax")) else own
            for at, own in enumerate(headers)
        ]
    return headers


def _settle_symbols(name: str, headers: list[Header]) -> list[Header]:
    """Tell Dx and Ex (deaths, exposure) from a life table's dx and ex, and lx from Lx."""
    roles = {header.role for header in headers}

    def symbol(header: Header) -> str:
        found = re.search(r"[dlemqat]\(?x(?![a-z])", header.text, re.I)
        return found[0].replace("(", "") if found else ""

    # Where all symbols share one case, as in LX or Qx, the case says nothing.
    cased = any(symbol(header).islower() for header in headers if header.role in LIFE_TABLE)
    life_table = not roles.isdisjoint({"lx", "Tx", "ax"})
    taken = {"dx": "deaths" in roles, "ex": not roles.isdisjoint({"exposure", "population"})}
    partner = {"dx": taken["ex"] or "ex" in roles, "ex": taken["dx"] or "dx" in roles}
    settled, seen = [], set()
    for header in headers:
        role, written = header.role, symbol(header)
        if header.rank and role == "lx":
            if written == "Lx" if cased else (header.sex, header.years) in seen:
                role = "Lx"
            seen.add((header.sex, header.years))
        elif header.rank and role in taken and not taken[role] and written[:1].lower() == role[0]:
            count = "deaths" if role == "dx" else "exposure"
            capital = written == role.capitalize()
            if life_table:
                role = count if capital and cased else role
            elif (capital and (cased or partner[role] or (role == "dx" and "qx" not in roles))) or (
                partner[role] and "qx" not in roles
            ):
                role = count
            elif partner[role] or not cased:
                raise ValueError(
                    f"{name}: column {header.text!r} may hold {count} or a life table's {role}. "
                    f"Pass columns={{{header.text!r}: {count!r}}} or columns={{{header.text!r}: {role!r}}}."
                )
        settled.append(replace(header, role=role))
    return settled


def _settle_across(headers: list[Header]) -> list[Header]:
    """Keep a sex or a year in a header only where the table really runs across the columns."""
    by_sex = any(header.sex in ("female", "male") for header in headers)
    if not by_sex and any(header.role in VALUES or header.years for header in headers):
        headers = [replace(header, sex=None) for header in headers]  # "Total deaths", or a sum over the years
    if any(header.role in VALUES for header in headers):
        bare = [header for header in headers if header.across and not header.role]
        if len(bare) == 1:  # such as a 0/1 column "male"
            headers = [Header(header.text) if header in bare else header for header in headers]
    return headers


def settle(name: str, headers: list[Header], sample: Sequence[Sequence[object]]) -> list[Header]:
    """Give each role to one column, judging the headers together and by the first rows."""
    headers = list(headers)
    for position, header in enumerate(headers):
        if header.role == "population" and not header.across:
            cells = [str(row[position]) for row in sample if position < len(row)]
            if any(cells) and not any(re.match(r"\W*(\d|suppr|not a|n/?a$)", cell, re.I) for cell in cells):
                headers[position] = Header(header.text)  # names of populations, not their sizes
    headers = _settle_across(_settle_symbols(name, _without_commutation(headers, sample)))
    if not headers[0].text and headers[0].rank:  # the empty corner of a table by age and year
        if not any(h.is_age for h in headers):
            if any(h.across for h in headers) and all(h.role != "age" for h in headers):
                headers[0] = Header("", "age")
        elif sample and sample[0] and parse_year(str(sample[0][0])) and all(h.role != "year" for h in headers):
            headers[0] = Header("", "year")
    winners: dict[tuple[object, ...], int] = {}
    for position in sorted(range(len(headers)), key=lambda position: headers[position].rank):
        header = headers[position]
        if not header.known or header.is_age:
            continue
        winner = winners.setdefault((header.role, header.sex, header.years), position)
        if winner == position:
            continue
        if header.role in KEYS and header.text == headers[winner].text and any(h.sex for h in headers):
            headers[position] = Header(header.text, header.role, is_dropped=True, twin=winner)
            continue
        if headers[winner].rank == header.rank:
            raise ValueError(
                f"{name}: columns {winner + 1} ({headers[winner].text!r}) and {position + 1} ({header.text!r}) both "
                f"hold {header.role or 'the same values'}. Drop one with columns={{{position}: None}}, or "
                "put a sex or a year into the new name of each."
            )
        headers[position] = Header(header.text)
    return headers
