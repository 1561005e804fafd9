"""Destatis's GENESIS tables. Users arrange these themselves, so any dimension may be at the side or along the top."""

import re
from itertools import pairwise

import pandas as pd

from skmort._core.labels import is_total, parse_age, parse_sex

from ._cross import period_in, unstack
from ._document import Document, first, measure_in, spread, with_single_years

_MOST_AT_THE_SIDE = 5
# A copy may have lost its umlauts.
_SPELLINGS = {r"-J.{1,2}hrige": " Jahre", r"^m.{1,2}nnlich$": "male", r"^(Alter )?unbekannt$|^ohne Angabe$": "unknown"}
_UNITS = re.compile(r"Ziffer|Anzahl|Jahre|absolut|number|years?|1 ?000", re.I)
_THOUSANDS = re.compile(r"(^|\()(in )?(1 ?000|Tsd\.?)(\)|$)")
_PLACES = re.compile(r"Bundesl|Kreise|Gemeinden|Regierungsbezirke|L.{1,2}nder|districts", re.I)


def read(document: Document) -> pd.DataFrame:
    """Each column of values may have one of quality marks after it, and a dash is 0."""
    rows = [[*map(_respelled, row[:_MOST_AT_THE_SIDE]), *row[_MOST_AT_THE_SIDE:]] for row in document.rows(";")]
    top, age = first(
        (number, position)
        for number, row in enumerate(rows)
        for position, cell in enumerate(row[:_MOST_AT_THE_SIDE])
        if re.search("jahr|year|unter", cell, re.I) and parse_age(cell) and any(row[position + 1 :])
    )
    body = [row for row in rows[top:] if len(row) > age + 1 and row[age] and any(row[age + 1 :])]
    for row, below in pairwise(body):  # a label at the side may stand only in its first row
        below[:age] = [cell or above for cell, above in zip(below[:age], row, strict=False)]
    headers = [row for row in rows[:top] if any(row[age + 1 :])]
    for row in headers:
        row[age + 1 :] = map(_respelled, row[age + 1 :])

    title = " ".join(row[0] for row in rows[1:3] if row)
    others = iter(["region"] * bool(_PLACES.search(title)) + [f"group_{number}" for number in range(1, 20)])
    side = tuple(_kind(list(dict.fromkeys(row[at] for row in body))) or next(others) for at in range(age))
    lacks_place = bool(_PLACES.search(title)) and "region" not in side
    along = {id(row): _kind_along_the_top(row[age + 1 :], title, lacks_place) for row in headers}
    along = {key: next(others) if kind == "" else kind for key, kind in along.items()}

    def describe(row: list[str], cell: str) -> tuple[str, str] | None:
        return None if (kind := along[id(row)]) is None else (kind, period_in(cell) or cell)

    result = unstack(document, rows, age, describe, side)
    if "year" in side:
        result["year"] = result["year"].map(period_in)
    if "measure" not in result:
        result["measure"] = document.notes[1].partition(":")[0]
    if "31.12." in document.head:
        document.notices.append(f"{document.name}: the population on 31 December is taken as the year's exposure.")
    keys = [name for name in result if name != "value"]
    is_mark = result.duplicated(keys).to_numpy() & result["value"].str.fullmatch(r"[a-z()]*").to_numpy(dtype=bool)
    result = result[~is_mark & ~result["measure"].str.contains(r"p\(x\)").to_numpy(dtype=bool)]
    result = spread(document, result.assign(value=result["value"].replace({"-": "0", "x": "", "/": ""})))
    if any(_THOUSANDS.search(cell) for row in rows[1:top] for cell in row):
        result = result.rename(columns={name: f"{name} (thousands)" for name in ("deaths", "population", "exposure")})
    return with_single_years(result)


def _respelled(cell: str) -> str:
    for pattern, spelling in _SPELLINGS.items():
        cell = re.sub(pattern, spelling, cell)
    return cell


def _kind(labels: list[str]) -> str:
    """Of a dimension, by all its labels, since "Insgesamt" may be the total of any. Empty for an unknown one."""
    if all(map(period_in, labels)):
        return "year"
    if all(map(parse_sex, labels)):
        return "sex"
    return "code" if all(re.fullmatch(r"\d+|DG", label) for label in labels) else ""


def _kind_along_the_top(cells: list[str], title: str, lacks_place: bool) -> str | None:
    """None for a row that only names dimensions or units."""
    labels = list(dict.fromkeys(filter(None, cells)))
    if kind := _kind(labels):
        return kind
    if any(measure_in(label) for label in labels):
        return "measure"
    names = [label for label in labels if label in title or _UNITS.fullmatch(label)]
    if names and any(map(is_total, labels)):  # a total beside a dimension's name has no labels of its own below it
        raise LookupError(labels)
    if len(names) == len(labels):
        return None
    return "" if len(labels) > 1 or (lacks_place and not _PLACES.search(labels[0])) else None
