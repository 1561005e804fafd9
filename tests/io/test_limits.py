import gzip
import sys
import zipfile

import pytest

from skmort.io import _excel, _files, read_hmd, read_table

TEXT = "Year Age Female Male Total\n" + "2000 0 1 2 3\n" * 5000


@pytest.mark.parametrize("read", [read_table, read_hmd])
def test_a_huge_file_is_refused_unread(tmp_path, read):
    path = tmp_path / "Deaths_1x1.txt"
    with path.open("wb") as stream:
        stream.truncate(_files.MAX_FILE_BYTES + 1)
    with pytest.raises(ValueError, match="limit of 512 MiB"):
        read(path)
    path.unlink()


@pytest.mark.parametrize("read", [read_table, read_hmd])
def test_the_limit_counts_the_unpacked_size(write, tmp_path, monkeypatch, read):
    monkeypatch.setattr(_files, "MAX_FILE_BYTES", 10_000)
    with zipfile.ZipFile(tmp_path / "a.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("Deaths_1x1.txt", TEXT)
    for path in (tmp_path / "a.zip", write(gzip.compress(TEXT.encode()), "Deaths_1x1.txt.gz")):
        assert path.stat().st_size < 10_000
        with pytest.raises(ValueError, match="limit"):
            read(path)


def test_the_limit_for_all_files(write, tmp_path, monkeypatch):
    monkeypatch.setattr(_files, "MAX_TOTAL_BYTES", len(TEXT) + 1)
    write(TEXT, "Deaths_1x1.txt")
    write(TEXT, "Exposures_1x1.txt")
    with pytest.raises(ValueError, match="in all"):
        read_hmd(tmp_path)


@pytest.mark.parametrize(("module", "name", "limit"), [(_files, "MAX_FILE_BYTES", 20_000), (_excel, "MAX_CELLS", 500)])
def test_workbook_limits(workbook, monkeypatch, module, name, limit):
    path = workbook(Data=[["age", "deaths"]] + [[0, 1]] * 500)
    monkeypatch.setattr(module, name, limit)
    with pytest.raises(ValueError, match="limit"):
        read_table(path)


def test_a_workbook_without_openpyxl(workbook, monkeypatch):
    path = workbook(Data=[["age", "deaths"], [0, 1]])
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    with pytest.raises(ImportError, match=r"pip install openpyxl"):
        read_table(path)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('<?xml version="1.0"?><!DOCTYPE XTbML [<!ENTITY a "aa">]><XTbML>&a;</XTbML>', "entities|web page"),
        ("<XTbML>" + "<Axis>" * 100_000, "nested deeper"),
    ],
    ids=["entities", "nesting"],
)
def test_xml_limits(write, text, message):
    with pytest.raises(ValueError, match=message):
        read_table(write(text, "t.xml"))
