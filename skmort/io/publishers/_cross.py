"""Tables with ages down the side, and years, sexes and measures in several rows along the top."""

import re
from collections.abc import Callable

import pandas as pd

from skmort._core.labels import is_total, is_unknown, next_ending_in, parse_age, parse_sex, parse_year

from ._document import Document, first

Describe = Callable[[list[str], str], tuple[str, str] | None]  # from a header row and a cell in it: (key, label)
_FOOTER = re.compile(r"Footnotes|Symbol legend|How to cite|_{5}")


def period_in(text: str) -> str | None:
    """A year or a span, in full, from text such as "2009/11"."""
    if not (found := re.fullmatch(r"(?:\d\d\.\d\d\.)?(\d{4})(?: ?(?:/|-|to) ?(\d\d|\d{4}))?", text)):
        return None
    first, last = int(found[1]), int(found[2] or found[1])
    label = f"{first}-{last if last > 99 else next_ending_in(last, first)}"
    return label if parse_year(label) else None


def unstack(
    document: Document, rows: list[list[str]], age_column: int, describe: Describe, side: tuple[str, ...] = ()
) -> pd.DataFrame:
    """One row for each cell, with its `value`, its `age`, the keys of the headers above it, and those at its `side`.

    A header reaches over the empty cells to its right. A line with only a period or a sex heads the rows below it.
    """

    def is_data(row: list[str]) -> bool:
        label = row[age_column] if len(row) > age_column + 1 else ""
        return bool(parse_age(label) or is_total(label) or is_unknown(label)) and any(row[age_column + 1 :])

    end = next((number for number, row in enumerate(rows) if row and _FOOTER.match(row[0])), len(rows))
    rows, footer = rows[:end], rows[end:]
    top = first(number for number, row in enumerate(rows) if is_data(row))
    width = max(len(row) for row in rows[: top + 1])
    above: list[dict[str, str]] = [{} for _ in range(width)]
    for row in rows[:top]:
        found = None
        for position, cell in list(enumerate(row + [""] * (width - len(row))))[age_column + 1 :]:
            if found := describe(row, cell) if cell else found:
                above[position][found[0]] = found[1]
    document.notes += [row[0] for row in rows[:top] if row and row[0] and not any(row[1:])]

    records, lines, heading = [], [], dict[str, str]()
    for number, row in enumerate(rows):
        if row and not any(row[1:]) and (period := period_in(row[0])):
            heading = heading | {"year": period}
        elif row and not any(row[1:]) and parse_sex(row[0]) and (number > top or parse_sex(row[0]) != "total"):
            heading = heading | {"sex": row[0]}
        elif number >= top and is_data(row):
            document.require_width(number, row, width)
            labels = heading | dict(zip(side, row, strict=False)) | {"age": row[age_column]}
            for keys, cell in zip(above[age_column + 1 :], row[age_column + 1 :], strict=True):
                records.append(keys | labels | {"value": cell})
                lines.append(number)
        elif number > top and any(row):
            if any(map(is_data, rows[number:])):
                raise LookupError(row)
            footer = rows[number:] + footer
            break
    document.notes += [" ".join(filter(None, row)) for row in footer if any(row)]
    result = pd.DataFrame(records, lines, dtype=object)
    if result.isna().any(axis=None):
        raise LookupError("a column lacks a header that the others have")
    return result
