"""What the tables in one of the Society of Actuaries' files hold, and how they make one frame.

The files come from many hands over many years. Their type of content, and their axes' names, are not always right.
"""

import difflib
import re
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from skmort._core.labels import EARLIEST_YEAR

from ._document import Document

_MORTALITY = re.compile("mortality|cso|life table|group life|ADB", re.I)
_NO_DEATHS = re.compile(r"remarriage|incidence rates|(adjustment|factoring out|selection) factors", re.I)
_PART_OF_A_YEAR = re.compile(r"\b(monthly|quarterly|quarter)\b[\w ,]*\brates\b", re.I)
_BY_ATTAINED_AGE = re.compile(r"q\[x ?- ?t\]|\b[AT][MF]92\b")  # as the CMI prints its "92" series
_BY_GENERATION = re.compile(r"generation table", re.I)
_AXES = ("age", "duration", "year")
_VALUE = "value"


@dataclass
class Table:
    """One of a file's tables. A cell is its line, its label on each axis, and its value."""

    description: str = ""
    scaling: str = "0"
    axes: list[str] = field(default_factory=list)
    lowest: list[str] = field(default_factory=list)  # label on each axis
    cells: list[tuple[int, list[str], str]] = field(default_factory=list)


def tidy(document: Document, name: str, content: str, tables: list[Table]) -> pd.DataFrame:
    document.notes += [name, *(table.description for table in tables)]
    if not tables or not all(table.cells for table in tables):
        raise ValueError(f"{document.name} has no table, or one without cells.")
    for table in tables:
        if table.scaling.strip() not in ("0", "0.0", ""):
            raise ValueError(f"{document.name} has the scaling factor {table.scaling}, which is not supported.")
    is_scale = "projection scale" in content.lower()
    if not is_scale:
        _check_content(document, name, content, tables)
    frames = [_as_frame(document, table, is_scale) for table in tables]
    frames = _as_select_and_ultimate(frames, tables, name)

    rows = pd.concat(frames)
    if rows.duplicated([column for column in rows if column != _VALUE]).any():
        rows = pd.concat([frame.assign(table=f"Table {number}") for number, frame in enumerate(frames, 1)])
    elif list(rows) == ["age", _VALUE] and ("abridged" in name.lower() or (len(tables) > 1 and _holds_survivors(rows))):
        rows = _with_widths(rows)
    known = "improvement" if is_scale else "lx" if _holds_survivors(rows) else "qx"
    rows = rows.rename(columns={_VALUE: document.measure(known)})
    if _BY_GENERATION.search(name):
        rows = rows.rename(columns={"year": "cohort"})
    sexes = set(re.findall(r"\b(?:fe)?male", name.lower())) if not re.search("%|blend|unisex", name, re.I) else ()
    return rows.assign(sex=min(sexes)) if len(sexes) == 1 else rows


def _check_content(document: Document, name: str, content: str, tables: list[Table]) -> None:
    """With `values`, the caller has said what they hold."""
    others = [_NO_DEATHS.search(f"{name}. {table.description}") for table in tables]
    if not document.values and (not _MORTALITY.search(content) or all(others)):
        held = others[0][0] if _MORTALITY.search(content) and others[0] else content
        raise ValueError(f"{document.name} holds {held!r}, not mortality. To read it as if it did, pass values='qx'.")
    for number, (table, other) in enumerate(zip(tables, others, strict=True), 1):
        where = f"{document.name}, Table {number}"
        if other and not document.values:
            document.notices.append(f"{where} holds {other[0].lower()}, not mortality. Leave out its rows.")
        if found := _PART_OF_A_YEAR.search(table.description):
            unit = "month" if found[1].lower() == "monthly" else "quarter"
            document.notices.append(
                f"{where} has rates for one {unit}, and they are returned as they are. Every model takes qx for a "
                f"year: convert them by 1 - (1 - qx) ** {12 if unit == 'month' else 4}."
            )


def _as_frame(document: Document, table: Table, is_scale: bool) -> pd.DataFrame:
    """An axis with one label may have none on its cells."""
    axes = [next(iter(difflib.get_close_matches(axis.lower(), _AXES, 1, 0.85)), axis) for axis in table.axes]
    kept = [cell for cell in table.cells if cell[2]]
    only_labels = dict(zip(axes, table.lowest, strict=False))
    records = [only_labels | dict(zip(axes, labels, strict=False)) | {_VALUE: value} for _, labels, value in kept]
    frame = pd.DataFrame(records, [line for line, _, _ in kept], dtype=object)
    if "age" in frame and "year" in frame and _numbers(frame["age"]).min() >= EARLIEST_YEAR:
        frame = frame.rename(columns={"age": "year", "year": "age"})
    counts_years = "year" in frame and _numbers(frame["year"]).max() < EARLIEST_YEAR
    if counts_years and is_scale:
        raise ValueError(f"{document.name} counts its years from a base year that it does not give, so it is not read.")
    unknown = [axis for axis in axes if axis not in _AXES]
    if unknown and not document.values:
        raise ValueError(
            f"{document.name} has rates by {unknown[0]!r}, which are not yearly rates by age or policy year. To read "
            "them as they stand, pass values='qx'."
        )
    return frame.rename(columns={"year": "duration"}) if counts_years and "duration" not in frame else frame


def _as_select_and_ultimate(frames: list[pd.DataFrame], tables: list[Table], name: str) -> list[pd.DataFrame]:
    """Select rows get the age at selection and a duration from 1, and ultimate rows only the attained age."""
    *select, ultimate = frames
    if len(select) == 1 and "Select Age" in tables[0].description and "Ultimate Age" in tables[1].description:
        select = [frame if "duration" in frame else frame.assign(duration="1") for frame in select]
    if not select and "duration" in ultimate:
        return [_counted_from_one(ultimate)]
    if not select or not all("duration" in frame and "age" in frame for frame in select):
        return frames
    period = max(_numbers(frame["duration"]).max() for frame in select)
    if "duration" in ultimate:
        if set(_numbers(ultimate["duration"])) != {period + 1}:
            return list(map(_counted_from_one, frames))
        ultimate = ultimate.drop(columns="duration")

    select = list(map(_counted_from_one, select))
    if _BY_ATTAINED_AGE.search(f"{name} {tables[0].description}"):
        select = [_older(frame, 1 - _numbers(frame["duration"])) for frame in select]
    elif "age" in ultimate and period > 2 and set(ultimate["age"]) == set(select[0]["age"]):
        # It is the select table's last column, and so by age at selection too.
        ultimate = _older(ultimate, _numbers(select[0]["duration"]).max())
    return [*select, ultimate]


def _counted_from_one(frame: pd.DataFrame) -> pd.DataFrame:
    duration = _numbers(frame["duration"])
    return frame.assign(duration=_as_labels(duration + 1)) if duration.min() == 0 else frame


def _older(frame: pd.DataFrame, years: float | np.ndarray) -> pd.DataFrame:
    return frame.assign(age=_as_labels(_numbers(frame["age"]) + years))


def _with_widths(rows: pd.DataFrame) -> pd.DataFrame:
    """Each group of an abridged table reaches to the next. The last is open if all die in it."""
    widths = np.diff(_numbers(rows["age"]))
    if not len(widths) or not (widths > 0).all():
        return rows
    last = np.inf if _numbers(rows[_VALUE])[-1] == 1 else widths[-1]
    return rows.assign(age_width=_as_labels(np.append(widths, last)))


def _holds_survivors(rows: pd.DataFrame) -> bool:
    """They fall with age, from 1 or more. Probabilities of dying never do that, in any unit."""
    if "age" not in rows:
        return False
    series = [rows[name].to_numpy() for name in rows if name not in ("age", "age_width", _VALUE)]
    values = pd.Series(_numbers(rows[_VALUE]))
    steps = (values.groupby(series).diff() if series else values.diff()).dropna()
    return bool(values.max() >= 1 and (steps > 0).mean() < 0.05 < (steps < 0).mean())


def _numbers(labels: pd.Series) -> np.ndarray:
    return pd.to_numeric(labels, errors="coerce").to_numpy(dtype=float)


def _as_labels(numbers: np.ndarray) -> np.ndarray:
    return np.array([f"{number:g}" for number in numbers], dtype=object)
