"""Parse XML within limits."""

import io
from xml.etree import ElementTree

MAX_DEPTH = 20
MAX_XML_BYTES = 2 * 2**20  # three times the largest of the Society of Actuaries' tables


def refuse_declarations(name: str, data: bytes) -> None:
    """No table needs a document type, and its entities can expand without end."""
    if any("<!DOCTYPE".encode(encoding) in data for encoding in ("utf-8", "utf-16-le", "utf-16-be")):
        raise ValueError(f"{name} declares a document type or entities, which are not read. Save the table as CSV.")


def parse_xml(name: str, data: bytes) -> ElementTree.Element:
    """The root of UTF-8 XML, whatever encoding it declares."""
    if len(data) > MAX_XML_BYTES:
        raise ValueError(f"{name} holds more than the limit of {MAX_XML_BYTES // 2**20} MiB for XML.")
    refuse_declarations(name, data)
    depth, parser = 0, ElementTree.XMLParser(encoding="utf-8")
    try:
        for event, element in ElementTree.iterparse(io.BytesIO(data), ("start", "end"), parser):
            depth += 1 if event == "start" else -1
            if depth > MAX_DEPTH:
                raise ValueError(f"{name} is nested deeper than the limit of {MAX_DEPTH} levels.")
            root = element  # the last to end
    except ElementTree.ParseError as error:
        raise ValueError(f"{name} is damaged or cut short ({error}). Download it again.") from error
    return root
