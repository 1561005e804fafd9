"""The Society of Actuaries' tables, as XTbML or CSV."""

import re
from dataclasses import dataclass, field
from xml.etree.ElementTree import Element

import pandas as pd

from .._xml import parse_xml
from ._document import Document

_MORTALITY = re.compile("mortality|cso|life table|group life|ADB", re.I)
_AXES = {"age": "age", "duration": "duration", "year": "year"}


@dataclass
class Table:
    """One of a file's tables. A cell is its line, its label on each axis, and its value."""

    description: str = ""
    scaling: str = "0"
    axes: list[str] = field(default_factory=list)
    last: str = ""  # on the first axis
    cells: list[tuple[int, list[str], str]] = field(default_factory=list)


def read_csv(document: Document) -> pd.DataFrame:
    tables: list[Table] = []
    facts, columns = {}, None
    for number, row in enumerate(document.rows(",")):
        key, rest = row[0] if row else "", [cell for cell in row[1:] if cell]
        if key == "Table #":
            tables, columns = [*tables, Table()], None
        elif not tables:
            facts[key] = " ".join(rest)
        elif key == "Row\\Column":
            columns = rest
        elif columns and key:
            cells = zip(columns, row[1:], strict=False)
            tables[-1].cells += [(number, [key, column], cell) for column, cell in cells]
        elif key.endswith("AxisName:"):
            tables[-1].axes = rest
        elif name := {"Table Description:": "description", "Scaling Factor:": "scaling"}.get(key):
            setattr(tables[-1], name, " ".join(rest))
        elif key.endswith("MaxScaleValue:"):
            tables[-1].last = rest[0]
    return _tidy(document, facts["Table Name:"], facts["Content Type:"], tables)


def read_xml(document: Document) -> pd.DataFrame:
    root = parse_xml(document.name, document.data)

    def cells(axis: Element, labels: list[str]) -> list[tuple[int, list[str], str]]:
        labels = [*labels, axis.attrib["t"]] if "t" in axis.attrib else labels
        if axis.tag == "Y":
            return [(0, labels, (axis.text or "").strip())]
        return [cell for child in axis for cell in cells(child, labels)]

    tables = [
        Table(
            table.findtext("MetaData/TableDescription", ""),
            table.findtext("MetaData/ScalingFactor", "0"),
            [axis.findtext("AxisName", "") for axis in table.iterfind("MetaData/AxisDef")],
            table.findtext("MetaData/AxisDef/MaxScaleValue", ""),
            [cell for values in table.iterfind("Values") for cell in cells(values, [])],
        )
        for table in root.iterfind("Table")
    ]
    return _tidy(document, root.findtext("*/TableName", ""), root.findtext("*/ContentType", ""), tables)


def _tidy(document: Document, name: str, content: str, tables: list[Table]) -> pd.DataFrame:
    document.notes += [name, *(table.description for table in tables)]
    is_scale = "projection scale" in content.lower()
    if not _MORTALITY.search(content) and not is_scale and not document.values:
        raise ValueError(
            f"{document.name} holds {content!r}, not mortality. To read it as if it did, pass values='qx'."
        )
    frames, measure = [], document.measure("improvement" if is_scale else "qx")
    for table in tables:
        if table.scaling.strip() not in ("0", "0.0", ""):
            raise ValueError(f"{document.name} has the scaling factor {table.scaling}, which is not supported.")
        if table.last.strip() not in {labels[0] for _, labels, _ in table.cells if labels}:
            raise ValueError(f"{document.name}: a table does not reach its last row, {table.last}. Download it again.")
        axes = [_AXES.get(axis.lower(), axis) for axis in table.axes]
        kept = [cell for cell in table.cells if cell[2]]
        records = [dict(zip(axes, labels, strict=False)) | {measure: value} for _, labels, value in kept]
        frames.append(pd.DataFrame(records, [line for line, _, _ in kept], dtype=object))
    if not frames:
        raise ValueError(f"{document.name} holds no table. Download it again.")
    if len({tuple(table.axes) for table in tables}) < len(tables):
        frames = [frame.assign(table=f"Table {number}") for number, frame in enumerate(frames, 1)]
    sexes = set(re.findall(r"\b(?:fe)?male", name.lower())) if not re.search("%|blend|unisex", name, re.I) else ()
    return pd.concat(frames).assign(**{"sex": min(sexes)} if len(sexes) == 1 else {})
