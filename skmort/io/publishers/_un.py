"""The United Nations' Data Portal, and the World Health Organization's Global Health Observatory."""

import html

import pandas as pd

from skmort._core.labels import parse_sex

from ._cross import period_in, unstack
from ._document import Document, first, spread


def _pick(rows: pd.DataFrame, **choices: tuple[str, ...]) -> pd.DataFrame:
    """Under each new name, the first of its columns that is there."""
    return pd.DataFrame(
        {new: rows[first(name for name in old if name in rows)].to_numpy() for new, old in choices.items()}, rows.index
    )


def read_portal(document: Document) -> pd.DataFrame:
    rows = document.frame("IndicatorId", "|" if document.head.startswith("sep") else None)
    result = _pick(
        rows,
        country=("Location",),
        sex=("Sex",),
        year=("TimeLabel", "Time"),
        age=("AgeLabel", "Age"),
        measure=("Indicator", "IndicatorName"),
        value=("Value",),
    )
    varied = [name for name in ("Variant", "Category", "Source") if name in rows and rows[name].nunique() > 1]
    return spread(document, result.assign(**{name.lower().replace("source", "study"): rows[name] for name in varied}))


def read_who_table(document: Document) -> pd.DataFrame:
    def describe(row: list[str], cell: str) -> tuple[str, str]:
        return (
            ("year", period) if (period := period_in(cell)) else ("sex", cell) if parse_sex(cell) else ("country", cell)
        )

    rows = [list(map(html.unescape, row)) for row in document.rows()]
    return spread(document, unstack(document, rows, 1, describe, ("measure",)))


def read_who_rows(document: Document) -> pd.DataFrame:
    rows = document.frame("IndicatorCode")
    result = _pick(rows, country=("Location",), year=("Period",), measure=("Indicator",), value=("FactValueNumeric",))
    for name in ("Dim1", "Dim2", "Dim3"):
        if name in rows and (kind := rows[f"{name} type"].iloc[0]):
            result["age" if kind.lower().startswith("age") else kind.lower()] = rows[name].map(html.unescape)
    return spread(document, result)
