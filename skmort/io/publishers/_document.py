"""A file as a publisher's entry sees it, and the steps that entries share.

An entry gives a frame of text under tidy headers, indexed by the file's rows from 0. The general steps then read its
labels and numbers. It raises a LookupError for a layout that it does not know, which passes to the general reader.
"""

import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import TypeVar

import pandas as pd

from skmort._core.labels import parse_age

from .._headers import VALUES, parse_header
from .._hints import Renames

Item = TypeVar("Item")

_SYMBOL = re.compile(r"(?<![\w.])n?([mMqlLdTea])(?:\(x(?:, ?n)?\)|x\b)")
_WORDS = {
    "qx": r"probability of dying",
    "ex": r"life expectanc|expectation of life|lebenserwartung",
    "rate": r"(death|mortality) rates?\b",
    "deaths": r"^(number of )?deaths\b|^gestorbene",
    "population": r"^population\b|^bev.{1,2}lkerung",
}


@dataclass
class Document:
    name: str
    head: str  # the first lines
    split: Callable[[str], list[list[str]]]  # into cells, by a separator
    values: str | None  # what the caller says that they are
    data: bytes = b""
    notes: list[str] = field(default_factory=list)
    notices: list[str] = field(default_factory=list)

    def matches(self, signature: str) -> bool:
        return re.search(signature, "\n".join(line[:1000] for line in self.head.split("\n", 12)[:12])) is not None

    @property
    def file_name(self) -> str:
        return re.split(r"[/\\]", self.name)[-1]

    def rows(self, separator: str | None = None) -> list[list[str]]:
        separator = separator or max("\t;|,", key=self.head.count)
        return [[cell.strip() for cell in row] for row in self.split(separator)]

    def frame(self, header: str, separator: str | None = None) -> pd.DataFrame:
        """The rows below the first that has this cell, under its cells."""
        rows = self.rows(separator)
        at = first(number for number, row in enumerate(rows[:50]) if any(re.fullmatch(header, cell) for cell in row))
        self.notes += [text for row in rows[:at] if (text := " ".join(filter(None, row)))]
        body = {number: row for number, row in enumerate(rows[at + 1 :], at + 1) if any(row)}
        for number, row in body.items():
            self.require_width(number, row, len(rows[at]))
        frame = pd.DataFrame(list(body.values()), list(body), rows[at], dtype=object)
        if frame.empty:
            raise ValueError(f"{self.name} has a header but no data rows.")
        return frame

    def require_width(self, number: int, row: list[str], width: int) -> None:
        if not self.data:  # a workbook stores no trailing empty cells
            row += [""] * (width - len(row))
        if len(row) != width:
            raise ValueError(
                f"{self.name}, line {number + 1}: {len(row)} fields, but the header has {width}. Compare that line "
                "with the publisher's file."
            )

    def measure(self, known: str | None) -> str:
        """The header for a file's one kind of value."""
        if known is None and self.values is None:
            raise ValueError(
                f"{self.name} does not say what its cells hold. Pass values= with that: 'deaths', 'exposure', 'rate', "
                "'qx' or 'ex'."
            )
        return self.values or str(known)


@dataclass(frozen=True)
class Publisher:
    name: str
    signature: str  # a pattern in the first lines
    read: Callable[[Document], pd.DataFrame] | None = None  # None leaves it to the general reader
    decimal: str | None = "."
    encoding: str | None = None  # of its files that are not UTF-8
    renames: Renames = field(default_factory=dict)
    count_unit: float | None = None  # the persons that one count stands for
    finish: Callable[[pd.DataFrame, list[str]], pd.DataFrame] | None = None  # on the tidy frame; may add notices


def first(found: Iterable[Item]) -> Item:
    for item in found:
        return item
    raise LookupError("The layout is another one.")


def measure_in(text: str) -> str | None:
    """The tidy header for a description such as "Number of survivors at age x (lx)"."""
    if re.search(r"margin of error|standard error|standardi[sz]ed|percent|uncertainty", text, re.I):
        return None
    if symbol := _SYMBOL.search(text):
        return f"{symbol[1].replace('M', 'm')}x"
    role = next((role for role, words in _WORDS.items() if re.search(words, text, re.I)), None)
    unit = re.search(r"\b(?:per|je) (1[\d, ]*0)", text)
    return f"{role} per {unit[1]}" if unit and role in ("rate", "qx", "deaths") else role


def spread(document: Document, rows: pd.DataFrame, names: Mapping[str, str] | None = None) -> pd.DataFrame:
    """From the columns `measure` and `value` to a column for each measure. All others must tell the rows apart."""
    headers = {own: (names or {}).get(own) or measure_in(own) or own for own in rows["measure"].unique()}
    if len(headers) == 1:
        ((own, header),) = headers.items()
        headers[own] = document.measure(header if header in VALUES or parse_header(header).known else None)
    elif document.values:
        raise ValueError(f"values={document.values!r} was given, but {document.name} names its own: {list(headers)}.")
    keys = [name for name in rows.columns if name not in ("measure", "value", "flag")]
    rows = rows.assign(measure=rows["measure"].map(headers))
    if (repeated := rows.duplicated([*keys, "measure"])).any():
        raise ValueError(
            f"{document.name}, line {rows.index[repeated][0] + 1}: this {rows['measure'][repeated].iloc[0]} has the "
            f"same {keys} as an earlier one."
        )
    if series := [name for name in keys if name != "age"]:
        rows = rows.iloc[rows.groupby(series, sort=False).ngroup().to_numpy().argsort(kind="stable")]
    if len(headers) == 1:
        return rows.drop(columns="measure").rename(columns={"value": rows["measure"].iloc[0]})
    cell = rows.groupby(keys, sort=False).ngroup().to_numpy()
    cells = rows[~pd.Series(cell).duplicated().to_numpy()][keys]
    values = rows.assign(cell=cell).pivot(index="cell", columns="measure", values="value").fillna("")
    return cells.assign(**{name: values[name].to_numpy() for name in rows["measure"].unique()})


def age_spans(rows: pd.DataFrame) -> dict[str, tuple[float, float]]:
    """For each label that is an age or a group: its first age, and the first beyond it."""
    spans = {}
    for label in rows["age"].unique():
        if parsed := parse_age(label):
            form, low, high = parsed
            spans[label] = low, low + 1 if form == "single" else high + (form == "range")
    return spans


def with_single_years(rows: pd.DataFrame) -> pd.DataFrame:
    """For publishers whose plain age is always one year, even among a few chosen ones such as 20, 40 and 65."""
    spans = age_spans(rows)
    ranges = {label: f"{start:g}-{start:g}" for label, (start, end) in spans.items() if end == start + 1}
    return rows.assign(age=rows["age"].map(lambda label: ranges.get(label, label)))


def finest_groups(document: Document, rows: pd.DataFrame, series: list[str]) -> pd.DataFrame:
    """Where a series has age groups that overlap, such as 80+ beside 80-84 and 85+, keep one finest set of them."""
    spans = age_spans(rows)
    number = rows.groupby(series, sort=False).ngroup() if series else pd.Series(0, rows.index)
    patterns = rows["age"].groupby(number.to_numpy()).agg(frozenset)
    needless = {own: _needless({label: spans[label] for label in own & spans.keys()}) for own in set(patterns)}
    by_series = [needless[own] for own in patterns]
    dropped = pd.Series([label in by_series[own] for own, label in zip(number, rows["age"], strict=True)]).to_numpy()
    if dropped.any():
        labels = list(rows["age"][dropped].unique()[:5])
        document.notices.append(
            f"{document.name}: left out {dropped.sum():,} rows, of groups that overlap others: {labels}."
        )
    return rows[~dropped]


def _needless(spans: dict[str, tuple[float, float]]) -> set[str]:
    """The groups that others fill exactly, and then those that lie inside one that is left."""
    ordered, kept = sorted(spans.values()), {}
    for label, (start, end) in spans.items():
        reached = {start}
        for low, high in ordered if end - start > 1 else ():
            if low in reached and (low, high) != (start, end):
                reached.add(high)
        if end not in reached:
            kept[label] = start, end
    wide = {span for span in kept.values() if span[1] - span[0] > 1}
    inside = {
        label for label, own in kept.items() if any(a <= own[0] and own[1] <= b and own != (a, b) for a, b in wide)
    }
    return (spans.keys() - kept.keys()) | inside
