"""Turn the bytes of a text file into UTF-8 with plain line ends, and refuse what is not a text table."""

import codecs
import re

# UTF-32 comes first because its little-endian mark starts with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_OTHER_FORMATS = {
    b"\xd0\xcf\x11\xe0": "a workbook",
    b"%PDF": "a PDF document",
    b"PAR1": "a Parquet file",
    b"\xfd7zXZ": "an xz archive",
    b"BZh9": "a bzip2 archive",
}
_WEB_PAGE = re.compile(rb"\s*(<\?xml[^>]*>\s*)?<(!doctype|!--|html|head|body|meta|script|table|form|div)", re.I)
_LOGIN = re.compile(rb"log ?[io]n|sign ?in|password|authori[sz]", re.I)
_UTF8_LETTER = re.compile(rb"[\xc2-\xc5][\x80-\xbf]|\xe2\x80[\x80-\xbf]")
# Every Windows code page for Latin scripts has these in the same place, so they need no guess.
_SHARED = str.maketrans("", "", "\u2013\u2014\u2018\u2019\u201c\u201d\xa0\xa9\u2030")


def _marked_encoding(data: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return encoding
    head = data[:2000]
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 4 > 10 * min(even, odd):
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def _decode(name: str, data: bytes, encoding: str) -> str:
    try:
        return data.decode(encoding)
    except LookupError:
        raise ValueError(f"encoding={encoding!r} is not an encoding that Python knows.") from None
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise ValueError(
            f"{name}, line {line}: the text is not valid {encoding}. "
            "Pass the file's encoding, such as encoding='cp1250' or encoding='shift_jis'."
        ) from None


def _decode_unmarked(name: str, data: bytes, notices: list[str]) -> str:
    try:
        return data.decode("utf-8")
    except UnicodeDecodeError as error:
        if _UTF8_LETTER.search(data):
            line = data.count(b"\n", 0, error.start) + 1
            raise ValueError(
                f"{name}, line {line}: the text is not valid UTF-8, though other parts look like it. "
                "Correct that line, or pass the file's encoding with encoding=."
            ) from None
        text = _decode(name, data, "cp1252")
    plain = text.translate(_SHARED)
    if found := re.search(r"[^\x00-\x7f]", plain):
        start = plain.rfind("\n", 0, found.start()) + 1
        line = plain.count("\n", 0, start) + 1
        excerpt = plain[max(start, found.start() - 15) : found.end() + 15].splitlines()[0]
        notices.append(
            f"{name} is not UTF-8 and was read as Windows-1252, so line {line} has {excerpt!r}. "
            "Pass encoding='cp1252' to confirm that, or the file's own encoding if the letters are wrong."
        )
    return text


def to_utf8(name: str, data: bytes, encoding: str | None, notices: list[str]) -> bytes:
    """Return ``data`` as UTF-8 with line feeds only. A guessed code page is reported in ``notices``."""
    for magic, kind in _OTHER_FORMATS.items():
        if data.startswith(magic):
            raise ValueError(f"{name} is {kind}. Save the table as CSV or .xlsx.")
    encoding = encoding or _marked_encoding(data)
    if b"\0" in data and encoding is None:
        line = data.count(b"\n", 0, data.index(b"\0")) + 1
        raise ValueError(f"{name}, line {line}: a zero byte, so it is not plain text. If it is UTF-16, pass encoding=.")
    if encoding or not data.isascii():
        text = _decode(name, data, encoding) if encoding else _decode_unmarked(name, data, notices)
        data = text.replace("\ufeff", "").encode()  # files joined end to end have marks in the middle
        if b"\0" in data:
            raise ValueError(f"{name} is not {encoding} text. Pass its encoding with encoding=.")
    if _WEB_PAGE.match(data):
        if _LOGIN.search(data):
            raise ValueError(
                f"{name} is a saved login page, not data. Sign in to the site and download the file again."
            )
        raise ValueError(f"{name} is a web page, not data. Download the data file itself, or save the table as CSV.")
    if b"\r" in data:
        data = data.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    return data.removesuffix(b"\x1a")  # the end-of-file mark of DOS programs
