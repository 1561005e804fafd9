"""Tell what a file of the Human Mortality Database holds, from its title line or its name."""

import re
import unicodedata
from dataclasses import dataclass
from pathlib import PurePath

KINDS = (
    *("Deaths", "Exposures", "Mx", "Population", "cExposures", "cMx"),
    *(f"{sex}lt{basis}" for basis in ("per", "coh") for sex in "fmb"),
)

_QUANTITIES = {"deaths": "deaths", "exposures": "exposure", "mx": "rate", "population": "population"}
_TITLES = {
    "deaths": "deaths",
    "exposure": r"exposures?(?:[ -]to[ -]risk)?",
    "rate": r"(?:death|mortality) rates?",
    "population": r"population(?: size| estimates?|(?= *(?:\(|last mod|$)))",
    "life table": r"life ?tables?",
}
_TITLE = re.compile(r"(.*?)(?:^|[,;\t-])[ \"]*\b(?:" + "|".join(f"({t})" for t in _TITLES.values()) + r")\b(.*)", re.I)
_NAME = re.compile(
    r"(?<![a-z])(?:(c?)(deaths|exposures|mx|population)(5?)|([fmb])lt(per|coh))(?=_\d+x\d+|\.|$| ?\(\d)", re.I
)
_GRID = re.compile(r"(?<!\d)([15]x(?:10|[15]))(?!\d)")
_CODE = re.compile(r"[A-Z]{2,3}(?:[A-Z]{0,4}|_[A-Z]{2,3})")
_OTHER_PRODUCT = re.compile(r"lexis|(?<![a-z])(births|e0(per|coh)?)(?![a-z])", re.I)
_SEXES = {"f": "female", "m": "male", "b": "total", "t": "total"}


@dataclass(frozen=True)
class Kind:
    """What is known about a file. None stands for what its title or name leaves open."""

    quantity: str | None = None
    cohort: bool | None = None
    sex: str | None = None  # of a life table
    grid: str | None = None
    country: str | None = None


def from_title(titles: list[str]) -> Kind:
    """Read a title such as "Austria, Life tables (period 1x1), Females"."""
    for title in titles:
        if found := _TITLE.match(unicodedata.normalize("NFKC", title[:300]).lstrip("# ")):
            country, *named, rest = found.groups()
            quantity = next(name for name, text in zip(_TITLES, named, strict=True) if text)
            rest = re.split("last modified", rest, flags=re.I)[0].lower()
            basis = re.search(r"\b(cohort|period)\b", rest)
            sex = re.search(r"\b(females?|males?|total|both)\b", rest)
            grid = _GRID.search(rest)
            return Kind(
                quantity,
                basis[1] == "cohort" if basis else None,
                _SEXES[sex[1][0]] if sex else None,
                grid[1] if grid else None,
                country.strip(' ,;"-') or None,
            )
    return Kind(cohort=True if any("cohort" in title.lower() for title in titles) else None)


def from_name(name: str) -> Kind:
    """Read a file name such as ``AUT.fltper_1x1.txt``."""
    found = _NAME.search(name)
    if not found:
        return Kind()
    prefix, quantity, five, sex, basis = (part and part.lower() for part in found.groups())
    grid = size[1] if (size := _GRID.search(name)) else "5x1" if five else None
    if sex:
        return Kind("life table", basis == "coh", _SEXES[sex], grid)
    return Kind(_QUANTITIES[quantity], bool(prefix) or "cohort" in name.lower(), None, grid)


def country_code(path: PurePath) -> str | None:
    """Return the code in ``AUT.Deaths_1x1.txt`` or ``AUT/STATS/Deaths_1x1.txt``."""
    candidates = [re.split(r"\.|_(?=[fmb]lt|c?[A-Z][a-z])", path.name)[0]]
    if path.parent.name == "STATS":
        candidates.append(path.parent.parent.stem)
    return next((code for code in candidates if _CODE.fullmatch(code)), None)


def is_other_product(text: str) -> bool:
    """Tell whether a name or title is that of births, life expectancy at birth or Lexis triangles."""
    return _OTHER_PRODUCT.search(text) is not None
