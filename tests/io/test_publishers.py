import io
import re
import warnings
import zipfile

import pandas as pd
import pytest
import xlwt
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from pandas.testing import assert_frame_equal

from skmort.io import read_table, to_xy
from tests.io.layouts import LAYOUTS, SOA

pytestmark = pytest.mark.filterwarnings("ignore:.*(left out|Restored|Y_OPEN)")
ROWS = [["age", "rate (%)", "note"], [60, 1.5, "a"], ["61+", 2.5, "b"]]


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize(("encoding", "line_end"), [("utf-8", "\n"), ("utf-8-sig", "\r\n"), ("utf-16", "\r\n")])
def test_each_layout_is_read_exactly(write, layout, encoding, line_end):
    name, text, publisher, columns = LAYOUTS[layout]
    frame = read_table(write(text.replace("\n", line_end), name, encoding))
    assert frame.attrs["publisher"] == publisher
    for column, values in columns.items():
        assert frame[column].tolist() == pytest.approx(values, nan_ok=True)
    target = next(name for name in ("rate", "qx", "deaths", "lx") if name in frame)
    assert len(to_xy(frame.dropna(subset=target), target=target)[0]) == frame[target].count()


def test_an_improvement_scale_may_be_negative(write):
    scale = SOA.replace("Annuitant Mortality", "Projection Scale")
    rates, frame = read_table(write(SOA)).qx, read_table(write(scale.replace("61,0.011", "61,-0.011")))
    assert "qx" not in frame
    assert frame.improvement.tolist() == rates.where(rates != 0.011, -0.011).tolist()
    with pytest.warns(UserWarning, match="turn the sign"):
        read_table(write(scale.replace(",0.0", ",-0.0")))


def test_arguments_apply_to_a_publishers_frame(write):
    name, text = LAYOUTS["eurostat bulk"][:2]
    frame = read_table(write(text, name), columns={"geo": "country", "flag": None}, replace={"geo": {"AT": "Austria"}})
    assert list(frame) == ["country", "sex", "year", "age", "age_width", "deaths"]
    assert set(frame.country) == {"Austria"}
    with pytest.raises(ValueError, match="values="):
        read_table(write(text, "renamed.tsv"))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (SOA.replace("Annuitant Mortality", "Termination Voluntary"), "not mortality"),
        (SOA.replace("Factor:,0", "Factor:,3"), "scaling factor"),
        (SOA[: SOA.index("61,0.011")], "does not reach its last row"),
        (LAYOUTS["ssa"][1][:-30], "line 5: 8 fields"),
    ],
    ids=["lapses", "scaled", "soa cut", "ssa cut"],
)
def test_what_would_be_misread_is_refused(write, text, message):
    with pytest.raises(ValueError, match=message):
        read_table(write(text))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (("Suppressed: True", "Suppressed: False"), "fewer than 10"),
        (('"---"', '\t"2020"\t"25-34 years"\t"Fall"\t"W1"\t11\t5100\n"---"'), "with no deaths"),
    ],
)
def test_wonders_hidden_rows_that_are_not_certain_get_a_warning(write, change, message):
    with pytest.warns(UserWarning, match=f"{message}.*not missing at random"):
        read_table(write(LAYOUTS["wonder"][1].replace(*change)))


def test_what_a_publisher_means_survives_the_general_reader(write):
    path = write(LAYOUTS["wpp"][1])
    for arguments in {"sep": ","}, {"usecols": ["AgeGrp", "DeathMale"], "columns": {"DeathMale": "deaths"}}:
        assert read_table(path, **arguments).deaths[0] == 250
    with pytest.raises(ValueError, match="years of birth"):
        read_table(write(*LAYOUTS["ssa"][1::-1]), usecols=["Year", "x", "q(x)"])
    with pytest.warns(UserWarning, match=r"Y_OPEN.*as 1\+"):
        read_table(write(*LAYOUTS["eurostat bulk"][1::-1]))


def old_workbook():
    book, content = xlwt.Workbook(), io.BytesIO()
    sheet = book.add_sheet("Data")
    for number, row in enumerate(ROWS):
        for position, cell in enumerate(row):
            if cell == 2.5 or cell == 1.5:
                sheet.write(number, position, cell / 100, xlwt.easyxf(num_format_str="0.0%"))
            else:
                sheet.write(number, position, cell)
    book.save(content)
    return content.getvalue()


def rewritten(path, change):
    content = io.BytesIO()
    with zipfile.ZipFile(path) as usual, zipfile.ZipFile(content, "w") as copy:
        for member in usual.namelist():
            copy.writestr(member, change(usual.read(member)))
    return content.getvalue()


def test_old_and_strict_workbooks(write, workbook):
    usual = workbook(Data=ROWS)
    names = rb"http://schemas.openxmlformats.org/(spreadsheetml|officeDocument)/2006/"
    strict = rewritten(usual, lambda xml: re.sub(names, rb"http://purl.oclc.org/ooxml/\1/", xml))
    for content in old_workbook(), strict:
        assert_frame_equal(read_table(write(content, "book.xls")), read_table(usual))
    with pytest.raises(ValueError, match="entities"):
        read_table(write(rewritten(usual, lambda xml: b"<!DOCTYPE a []>" + xml), "other.xlsx"))


EDITS = st.lists(
    st.tuples(st.floats(0, 1), st.integers(0, 40), st.sampled_from([*b'\t\n",;:|<>x 0-.\\', 0, 200])), max_size=4
)


@pytest.mark.parametrize("layout", [*LAYOUTS, "ages across", "xls", "xlsx"])
@settings(max_examples=60, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(edits=EDITS, kept=st.just(1) | st.floats(0, 1))
def test_a_damaged_file_gives_a_frame_or_names_the_cause(write, workbook, layout, edits, kept):
    def damage(content):
        for place, length, byte in edits:
            at = int(place * len(content))
            content = (
                content[:at] + bytes([byte] * (length % 3)) + content[at + length % 2 * length // 4 + length % 3 // 2 :]
            )
        return content[: int(kept * len(content))]

    arguments = {"values": "deaths"} if layout == "ages across" else {}
    if layout in LAYOUTS:
        path = write(damage(LAYOUTS[layout][1].encode()), LAYOUTS[layout][0])
    elif layout == "xlsx":
        path = write(rewritten(workbook(Data=ROWS), lambda xml: damage(xml) if b"<sheetData" in xml else xml))
    else:
        path = write(damage(old_workbook() if layout == "xls" else b"year,0,1-4,5+\n2019,7,1,90\n2020,8,2,95\n"))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        try:
            assert isinstance(read_table(path, **arguments), pd.DataFrame)
        except ValueError as error:
            assert str(path) in str(error)
