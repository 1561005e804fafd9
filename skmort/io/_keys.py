"""Turn a table's label columns into country, sex, year, age and the widths of their groups."""

import math
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from skmort._core.labels import (
    fold,
    is_unknown,
    looks_like_date,
    parse_age,
    parse_sex,
    parse_year,
    period_widths,
    range_widths,
    spell_out_periods,
)

from ._cells import Cells, RawTable

_EMPTY = "the cell is empty. If empty cells repeat the label above them, as merged cells do, pass fill_down=True."


def _whole(values: NDArray[np.float64], cells: Cells) -> NDArray[Any]:
    return cells.spread(list(values), np.int64 if (values == np.floor(values)).all() else float)


def _refuse(table: RawTable, position: int, bad: list[bool], what: str, example: object) -> None:
    """Raise for the first row whose label is marked in ``bad``, if there is one."""
    if not any(bad):
        return
    cells = table.cells(position)
    rows = cells.spread(bad, bool)
    text = cells.texts[cells.codes[rows.argmax()]]
    hint = table.replace_hint(position, text, example)
    if not text:
        table.refuse(position, rows, _EMPTY)
    if table.headers[position].role == "age" and looks_like_date(text):
        table.refuse(
            position,
            rows,
            f"{text!r} looks like an age group that a spreadsheet turned into a date. "
            f"Say which group each such label was, as in {hint}.",
        )
    table.refuse(position, rows, f"{text!r} is not {what}. Correct it, or say what it means, as in {hint}.")


def _single_widths(
    table: RawTable, position: int, labels: list[tuple[str, float, float]], age: NDArray[Any]
) -> dict[float, float] | None:
    """Return the width of each plain age, or None if the file does not tell."""
    singles = sorted({low for form, low, _ in labels if form == "single"})
    if any(low != int(low) for low in singles):
        return None
    starts = sorted({low for _, low, _ in labels})
    gaps = dict(zip(starts, np.diff(starts).tolist(), strict=False))
    grouped = [low for low in singles if low >= 5]
    stated = {low for form, low, _ in labels if form != "single"}
    if not singles or (not grouped and any(high < math.inf and low >= 1 for _, low, high in labels)):
        return dict.fromkeys(singles, 1.0)
    if all(low % 5 == 0 or low == 1 for low in singles) and any(gaps.get(low, 1) > 1 for low in singles):
        # 0, 1, 5, 10 are the starts of groups if an open group ends them. Otherwise they may be chosen ages.
        return gaps if stated and singles[-1] < starts[-1] else None
    if not stated and len(singles) > 1 and 1 not in gaps.values():
        return None
    steps = np.diff(age) == 5
    if steps.any():
        plain = table.cells(position).where(lambda text: (parse_age(text) or "?")[0] == "single")
        steps &= plain[1:] & plain[:-1]
    run = steps[:-4] & steps[1:-3] & steps[2:-2] & steps[3:-1] & steps[4:] if len(steps) > 4 else steps[:0]
    if run.any() and (age[:-5][run] % 5 == 0).any():
        table.refuse(
            position,
            run,
            "ages go in steps of five here and of one elsewhere. Write the groups as 5-9, or add a column age_width.",
        )
    return dict.fromkeys(singles, 1.0)


def _ages(table: RawTable, position: int) -> dict[str, Any]:
    cells = table.cells(position)
    parsed = [parse_age(text) for text in cells.texts]
    bad = [label is None and not is_unknown(text) for label, text in zip(parsed, cells.texts, strict=True)]
    _refuse(table, position, bad, "an age or an age group", "<its ages>")
    age = _whole(np.array([label[1] if label else np.nan for label in parsed]), cells)
    if table.find("age_width") is not None:
        return {"age": age}
    labels = [label for label in parsed if label]
    ranges, singles = range_widths(labels), _single_widths(table, position, labels, age)
    if singles is None:
        if all(form == "single" for form, _, _ in labels):
            return {"age": age}
        singles = {}

    def width(form: str, low: float, high: float) -> float:
        return singles.get(low, np.nan) if form == "single" else ranges[low, high] if form == "range" else high - low

    return {"age": age, "age_width": cells.spread([width(*label) if label else np.nan for label in parsed])}


def _years(table: RawTable, position: int, role: str) -> dict[str, Any]:
    cells = table.cells(position)
    parsed = [parse_year(text) for text in spell_out_periods(cells.texts)]
    _refuse(table, position, [label is None for label in parsed], "a year or a span such as 2000-2004", "<its year>")
    periods = list(filter(None, parsed))
    columns, span = {role: cells.spread([first for first, _ in periods], np.int64)}, period_widths(periods)
    if max(span) > 1 and table.find(f"{role}_width") is None:
        columns[f"{role}_width"] = cells.spread(span, np.int64)
    return columns


def _width(text: str) -> float | None:
    if fold(text) in ("inf", "infinity", "open", "+", "\u221e"):
        return math.inf
    if fold(text) in ("", "na", "nan"):
        return math.nan
    try:
        width = float(text.replace(",", "."))
    except ValueError:
        return None
    return width if width > 0 else None


def _key(table: RawTable, position: int) -> dict[str, Any]:
    role = table.headers[position].role
    if role == "age":
        return _ages(table, position)
    if role in ("year", "cohort"):
        return _years(table, position, role)
    if role in ("country", "sex"):
        cells = table.cells(position)
        labels = [parse_sex(text) if role == "sex" else text for text in cells.texts]
        _refuse(table, position, [not label for label in labels], "a known label for a sex", "<female, male or total>")
        return {role: cells.spread_text(labels)}
    if role in ("age_width", "year_width", "cohort_width"):
        cells = table.cells(position)
        widths = [_width(text) for text in cells.texts]
        _refuse(table, position, [width is None for width in widths], "the width of a group", "<its width>")
        whole = role != "age_width" and all(width and width.is_integer() for width in widths)
        return {role: cells.spread(widths, np.int64 if whole else float)}
    return {}


def read_keys(table: RawTable) -> dict[str, Any]:
    """Return the label columns of ``table`` under their tidy names."""
    with ThreadPoolExecutor(4) as pool:  # on long files the time goes into array copies, which release the GIL
        found = pool.map(partial(_key, table), range(len(table.headers)))
        return {name: column for columns in found for name, column in columns.items()}
