"""The Society of Actuaries' tables, as XTbML or CSV."""

import re
from xml.etree.ElementTree import Element

import pandas as pd

from .._xml import parse_xml
from ._document import Document
from ._soa_tables import Table, tidy


def read_csv(document: Document) -> pd.DataFrame:
    tables: list[Table] = []
    facts, columns, last = {}, None, ""
    for number, row in enumerate(document.rows(",")):
        key, rest = row[0] if row else "", [cell for cell in row[1:] if cell]
        if key == "Table #":
            tables, columns, last = [*tables, Table()], None, ""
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
        elif key.endswith("MinScaleValue:"):
            tables[-1].lowest = rest
        elif key.endswith("MaxScaleValue:"):
            last = rest[0]
    if tables:
        _check_the_end(document, tables[-1], last)
    promises_ultimate = "Ultimate Age" in facts.get("Table Description:", "")
    if promises_ultimate and len(tables) == 1 and "Ultimate Age" not in tables[0].description:
        document.notices.append(f"{document.name} describes ultimate rates, but has no table of them.")
    return tidy(document, facts["Table Name:"], facts["Content Type:"], tables)


def _check_the_end(document: Document, table: Table, last: str) -> None:
    """Unlike XML, a CSV file does not show that it is whole. Some headers give a wrong last row, though."""
    _, labels, value = table.cells[-1] if table.cells else (0, ["none"], "")
    is_described = re.search(rf"(Maximum[A-Za-z ]*: *|Ages \d+-){re.escape(labels[0])}\b", table.description)
    is_reached = labels[0] == last or (labels[0].isdigit() and last.isdigit() and int(labels[0]) > int(last))
    if not is_reached and not is_described and not re.fullmatch(r"1(\.0*)?", value):
        raise ValueError(
            f"{document.name}: a table does not reach its last row, which its header gives as {last}. If the header is "
            "wrong, correct its MaxScaleValue, or use the XTbML file."
        )


def read_xml(document: Document) -> pd.DataFrame:
    root = parse_xml(document.name, document.data)

    def cells(axis: Element, labels: list[str]) -> list[tuple[int, list[str], str]]:
        labels = [*labels, axis.attrib["t"].strip()] if "t" in axis.attrib else labels
        if axis.tag == "Y":
            return [(0, labels, (axis.text or "").strip())]
        return [cell for child in axis for cell in cells(child, labels)]

    def of_axes(table: Element, fact: str) -> list[str]:
        return [axis.findtext(fact, "").strip() for axis in table.iterfind("MetaData/AxisDef")]

    tables = [
        Table(
            table.findtext("MetaData/TableDescription", ""),
            table.findtext("MetaData/ScalingFactor", "0"),
            of_axes(table, "AxisName"),
            of_axes(table, "MinScaleValue"),
            [cell for values in table.iterfind("Values") for cell in cells(values, [])],
        )
        for table in root.iterfind("Table")
    ]
    return tidy(document, root.findtext("*/TableName", ""), root.findtext("*/ContentType", ""), tables)
