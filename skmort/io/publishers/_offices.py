"""National offices: the UK's ONS, the US Social Security Administration, Statistics Canada and Destatis."""

import re

import pandas as pd

from skmort._core.labels import SEXES, parse_age

from ._cross import period_in, unstack
from ._document import Document, finest_groups, first, spread

_SYMBOLS = r"^(x|F|\.+)$|(?<=\d) ?[A-Eprst]$"  # in place of a value that is withheld, or after one for its quality
_AGE_AT_DEATH = r"^Age at (?:the )?time of death, "


def _sexes_in(text: str) -> list[str]:
    return [SEXES[word] for word in re.findall(r"\b(?:fe)?males?\b", text.lower())]


def read_ons(document: Document) -> pd.DataFrame:
    """A block of columns for each sex, beside each other."""
    rows = document.rows()
    at = first(number for number, row in enumerate(rows) if "mx" in row and "qx" in row)
    starts = [position for position, cell in enumerate(rows[at]) if cell == "mx"]
    named = ([sex for cell in row if len(cell) < 40 for sex in _sexes_in(cell)] for row in reversed(rows[:at]))
    sexes = first(own for own in named if len(own) == len(starts))
    document.notes += [row[0] for row in rows[:at] if len(row) == 1]
    dated = " ".join(re.findall(r"years? \d{4}.*", document.head)) or document.name.rpartition("sheet")[2]
    period = first(re.findall(r"\b\d{4}(?: ?(?:-|to) ?\d{4})?\b", dated))
    body = {number: row for number, row in enumerate(rows[at + 1 :], at + 1) if len(row) > 1 and any(row[1:])}
    for number, row in body.items():
        document.require_width(number, row, len(rows[at]))
    if not body or len(rows[at]) < starts[-1] + 5:
        raise LookupError(rows[at])
    cells = pd.DataFrame(list(body.values()), list(body), dtype=object)
    return pd.concat(
        cells.iloc[:, start : start + 5]
        .set_axis(rows[at][start : start + 5], axis=1)
        .assign(age=cells[0], sex=sex, year=period)
        for start, sex in zip(starts, sexes, strict=True)
    )


def read_ssa(document: Document) -> pd.DataFrame:
    """The columns after e(x) are commutation functions and annuities, at the interest rate of the title."""
    rows = document.frame(r"q\(x\)")
    names = {"x": "age", **{f"{letter}(x)": f"{letter}x" for letter in "qldLTe"}}
    title = " ".join(document.notes)
    is_cohort = re.search("cohlife|cohort|birth", f"{document.file_name} {title}", re.I)
    names["Year"] = "cohort" if is_cohort else "year"
    sex = {"sex": sexes[0]} if len(sexes := _sexes_in(title)) == 1 else {}
    return rows[list(names)].rename(columns=names).assign(**sex)


def _canadian(document: Document, rows: pd.DataFrame) -> pd.DataFrame:
    """Rows such as "Median age" are no age group."""
    age = rows["age"].str.replace(_AGE_AT_DEATH, "", regex=True)
    rows = rows.assign(age=age, value=rows["value"].replace(_SYMBOLS, "", regex=True))
    if "sex" in rows:
        rows["sex"] = rows["sex"].replace(r"^Total - .*", "total", regex=True).str.rstrip("+")
    rows = rows[~age.str.contains("^(?:Median|Average) age").to_numpy()]
    rows = rows[~rows["measure"].str.contains(r"Margin of error|\(px\)").to_numpy()]
    result = spread(document, rows)
    return finest_groups(document, result, [name for name in rows if name not in ("age", "measure", "value")])


def read_statcan_rows(document: Document) -> pd.DataFrame:
    """The download "for database loading": one value in a row."""
    rows = document.frame("REF_DATE", ",")
    headers = list(rows.columns)
    roles = {"age": r"Age\b.*", "sex": "Sex|Gender", "measure": "Element|Characteristics|Estimates|Statistics"}
    dimensions = {
        name: next((role for role, pattern in roles.items() if re.fullmatch(pattern, name)), name)
        for name in headers[3 : rows.columns.get_loc("UOM")]
    }
    result = rows[list(dimensions)].rename(columns=dimensions)
    result = result.assign(
        year=rows["REF_DATE"].map(lambda own: period_in(own) or own), region=rows["GEO"], value=rows["VALUE"]
    )
    if rows["REF_DATE"].str.isdigit().all():
        result["REF_DATE"] = rows["REF_DATE"]
    if "measure" not in result:
        result["measure"] = rows["UOM"].replace({"Persons": "population"})
    if set(rows["SCALAR_FACTOR"].str.lower()) != {"units"} and not document.values:
        raise ValueError(f"{document.name} has a SCALAR_FACTOR. Pass values= with it, as in 'exposure (thousands)'.")
    return _canadian(document, result)


def read_statcan_table(document: Document) -> pd.DataFrame:
    """The download "as displayed". Numbers after a label point to footnotes."""

    def bare(label: str) -> str:
        return re.sub(r"(?<=\S)( \d\d?)+$", "", label)

    def describe(row: list[str], cell: str) -> tuple[str, str] | None:
        if period := period_in(bare(cell)):
            return "year", period
        names = {
            "Geography": "region",
            "Sex": "sex",
            "Gender": "sex",
            "Element": "measure",
            "Characteristics": "measure",
        }
        return (names.get(bare(row[0]).partition(",")[0], bare(row[0])), bare(cell)) if row[0] else None

    def label(cell: str) -> str:
        cell = re.sub(_AGE_AT_DEATH, "", cell)
        return bare(cell) if re.search("[a-z]", cell) and not parse_age(cell) else cell

    rows = [[label(row[0]), *row[1:]] if row else row for row in document.rows(",")]
    result = unstack(document, rows, 0, describe)
    return _canadian(document, result if "measure" in result else result.assign(measure=document.notes[0]))
