import datetime
import gzip
import zipfile

import numpy as np
import pytest
from numpy import inf, nan
from pandas.testing import assert_frame_equal

from skmort.io import _regular, read_table

CLEAN = "sex,year,age,deaths,exposure\nfemale,2020,0,12,3400.5\nmale,2020,1-4,1234,1250000\n"
BODY = CLEAN.partition("\n")[2]


def assert_columns(frame, **expected):
    for name, values in expected.items():
        if isinstance(values[0], str):
            assert frame[name].fillna("").tolist() == values
        else:
            np.testing.assert_allclose(frame[name], values, rtol=1e-14, err_msg=name)


def test_clean_file(write):
    frame = read_table(write(CLEAN))
    assert frame.to_dict("list") == {
        "sex": ["female", "male"],
        "year": [2020, 2020],
        "age": [0, 1],
        "age_width": [1, 4],
        "deaths": [12, 1234],
        "exposure": [3400.5, 1250000],
    }
    assert [dtype.kind for dtype in frame.dtypes[1:]] == list("iifff")


@pytest.mark.parametrize(
    "text",
    [
        "Gender;YEAR;Age group;Dx;Ex\nF;2020;<1;12;3.400,5\nM;2020;1 - 4;1.234;1.250.000\n",
        "sex\tyear\tage\tNumber of deaths\tPerson-years\nWomen\t2020\t0\t12\t3 400,5\nMen\t2020\t1-4\t1 234\t1 250 000",
        'sex,year,age,deaths,population\nfemale,2020,0,12,"3,400.5"\nmale,2020,1-4,"1,234","12,50,000"\n',
        "Geschlecht|Jahr|Alter|Sterbefälle|Bevölkerung\nw|2020|unter 1|12|3'400.5\nm|2020|1 bis unter 5|1234|1.25E6\n",
        "sex  year  age  deaths  exposure\nfemale  2020  under 1  12  3400.5\nmale  2020  1 to 4 years  1234  1250000",
        "sex,year,age,deaths,Population (thousands)\nfemale,2020,0,12,3.4005\nmale,2020,1-4,1234,1250\n",
        'sex,year,age,"Deaths\n(number)",exposure\n' + BODY,
        "sex,year,age,deaths,exposure\n,,(years),(count),\n" + BODY,
        "Deaths, by age, sex and year\n\n" + CLEAN + "\n,,,,\nSource: Statistical Office, 2021\n* provisional\n",
        "sep=;\n" + CLEAN.replace(",", ";"),
        CLEAN + "Compiled in spring,,,,\n",
        CLEAN.replace("\n", ",\n"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace(",", " , "),
        CLEAN.replace("\nmale", "\n\n# revised\nsex,year,age,deaths,exposure\nmale"),
        CLEAN.replace("3400.5", "\uff13\uff14\uff10\uff10\uff0e\uff15"),
    ],
)
def test_saved_forms_equal_the_clean_file(write, text):
    assert_frame_equal(read_table(write(text)), read_table(write(CLEAN)))


def test_packed_files(write, tmp_path):
    with zipfile.ZipFile(tmp_path / "a.zip", "w") as archive:
        archive.writestr("a.csv", CLEAN)
    for path in (tmp_path / "a.zip", write(gzip.compress(CLEAN.encode()), "a.csv.gz")):
        assert_frame_equal(read_table(path), read_table(write(CLEAN)))


def test_code_pages_are_not_guessed_silently(write):
    path = write("region,age,deaths\nPlzeň,0,1\n", encoding="cp1250")
    with pytest.warns(UserWarning, match="Windows-1252.*line 2.*encoding="):
        read_table(path)
    assert read_table(path, encoding="cp1250")["region"][0] == "Plzeň"
    with pytest.raises(ValueError, match=r"line 3.*encoding="):
        read_table(write("region,age,deaths\nZürich,0,1\n".encode() + b"Gen\xe8ve,0,1\n"))


@pytest.mark.parametrize(
    ("labels", "age", "width"),
    [
        ("<1|1 - 4|5 to 9 years|80+", [0, 1, 5, 80], [1, 4, 5, inf]),
        ("Under 5|05\u201309|Aged 10-14|85 and over", [0, 5, 10, 85], [5, 5, 5, inf]),
        ("0-1|1-5|5-10|10-15", [0, 1, 5, 10], [1, 4, 5, 5]),
        ("0-1|1-4|5-9", [0, 1, 5], [1, 4, 5]),
        ("0-1|1-2|2-3|3 years and older", [0, 1, 2, 3], [1, 1, 1, inf]),
        ("[0,5)|[5,10)|\u226510", [0, 5, 10], [5, 5, inf]),
        ("0|1|5|10|15+", [0, 1, 5, 10, 15], [1, 4, 5, 5, inf]),
        ("0|5-9", [0, 5], [1, 5]),
        ("60|61|62", [60, 61, 62], [1, 1, 1]),
        ("< 1 year|1 year|2 years|Not Stated", [0, 1, 2, nan], [1, 1, 1, nan]),
    ],
)
def test_age_labels(write, labels, age, width):
    text = "age;deaths\n" + "".join(f"{label};1\n" for label in labels.split("|"))
    assert_columns(read_table(write(text)), age=age, age_width=width)


@pytest.mark.parametrize("ages", [[0, 1, 5, 10], [60, 70, 80], [0.5, 1.5]])
def test_widths_are_not_invented(write, ages):
    frame = read_table(write("age,deaths\n" + "".join(f"{age},1\n" for age in ages)))
    assert frame.to_dict("list") == {"age": ages, "deaths": [1] * len(ages)}


@pytest.mark.parametrize("label", ["4-Jan", "01. Apr", "2024-01-04", "1/4/2024", "Oct-14", "45295"])
def test_an_age_group_turned_into_a_date(write, label):
    path = write(f"age,deaths\n0,1\n{label},2\n")
    with pytest.raises(ValueError, match=r"line 3, column 'age'.*into a date.*replace="):
        read_table(path)
    assert_columns(read_table(path, replace={"age": {label: "1-4"}}), age=[0, 1], age_width=[1, 4])


@pytest.mark.parametrize(("separator", "cell"), [(";", "1.234"), (";", "1,234"), (",", "1.234"), (",", '"1,234"')])
def test_an_ambiguous_number(write, separator, cell):
    path = write(f"age{separator}deaths\n0{separator}12\n1{separator}{cell}\n")
    with pytest.raises(ValueError, match=r"line 3, column 'deaths'.*decimal="):
        read_table(path)
    assert read_table(path, decimal=".")["deaths"][1] == (1.234 if "." in cell else 1234)
    assert read_table(path, decimal=",")["deaths"][1] == (1234 if "." in cell else 1.234)


@pytest.mark.parametrize(
    "text",
    [
        "age,mx\n60,0.012\n61,0.015\n",
        "age,Death rate\n60,0.012\n61,0.015\n",
        "age,rate_per_1000\n60,12.000\n61,15.000\n",
        'age,"Deaths per 100,000 population"\n60,1200\n61,1500\n',
        "age;Rate (\u2030)\n60;12\n61;15\n",
        "age,1000mx\n60,12\n61,15\n",
        "age,rate\n60,1.2%\n61,1.5%\n",
        "Death rates per 1,000 persons\nage,rate\n60,12\n61,15\n",
    ],
)
def test_rate_units(write, text):
    frame = read_table(write(text))
    assert list(frame.columns) == ["age", "age_width", "rate"]
    assert_columns(frame, rate=[0.012, 0.015])


@pytest.mark.parametrize(
    "text",
    [
        "age,rate\n60,12\n61,15\n",
        "age,rate\n20,0.45\n21,0.5\n",
        "age,qx\n60,12\n61,15\n",
        "age,rate,deaths,exposure\n20,0.02,2,100000\n",
        "age,rate\n60,0.012\nInfant deaths are per 1,000 births\n",
    ],
)
def test_an_unstated_unit(write, text):
    with pytest.raises(ValueError, match="rate_per="):
        read_table(write(text))
    column = "qx" if "qx" in text else "rate"
    assert read_table(write(text), rate_per=1000)[column][0] == float(text.split("\n")[1].split(",")[1]) / 1000


def test_counts_that_a_title_puts_in_thousands(write):
    path = write("Population in thousands\nage,deaths,pop\n0,5,2.5\n")
    with pytest.raises(ValueError, match=r"in thousands.*columns="):
        read_table(path)
    frame = read_table(path, columns={"deaths": "deaths", "pop": "exposure (thousands)"})
    assert_columns(frame, deaths=[5], exposure=[2500])


@pytest.mark.parametrize("header", ["Age,2019,2020", ",2019,2020", "age,X2019,X2020"])
def test_years_across_the_columns(write, header):
    path = write(f"{header}\n0,1,2\n1+,3,4\n")
    with pytest.raises(ValueError, match="values="):
        read_table(path)
    frame = read_table(path, values="deaths")
    assert_columns(frame, year=[2019, 2019, 2020, 2020], age=[0, 1, 0, 1], deaths=[1, 3, 2, 4])


@pytest.mark.parametrize(
    "header", ["Age,Male deaths,Male population,deaths_f,exposure_f", "Age,Males,,Females,\n,Dx,Ex,Dx,Ex"]
)
def test_sexes_across_the_columns(write, header):
    frame = read_table(write(f"{header}\n0,1,20,3,40\n"))
    assert_columns(frame, sex=["male", "female"], deaths=[1, 3], exposure=[20, 40])


@pytest.mark.parametrize(
    ("text", "values"), [("year,age,mx\n1900,60,0.02\n", None), ("age,1900,1901\n60,0.02,0.03\n", "rate")]
)
def test_years_that_may_be_birth_years(write, text, values):
    path = write("Cohort death rates\n" + text)
    with pytest.raises(ValueError, match="'year': 'cohort'"):
        read_table(path, values=values)
    assert_columns(read_table(path, values=values, columns={"year": "cohort"})[:1], cohort=[1900], year=[1960])
    assert read_table(path, values=values, columns={"year": "year"})["year"][0] == 1900


@pytest.mark.parametrize(
    ("header", "names"),
    [
        ("DX,EX", ["deaths", "exposure"]),
        ("dx,ex", ["deaths", "exposure"]),
        ("mx,ex", ["rate", "mx", "ex"]),
        ("lx,dx,Lx,ex", ["lx", "dx", "Lx", "ex"]),
        ("LX,DX,LX,EX", ["lx", "dx", "Lx", "ex"]),
        ("Dx,Ex,qx,lx", ["deaths", "exposure", "qx", "lx"]),
        ("Dx,Other", ["deaths", "Other"]),
        ("Deaths (n),% of Total Deaths", ["deaths", "% of Total Deaths"]),
        ("Chance of dying (qx),Survivors (lx),Expectation (ex)", ["qx", "lx", "ex"]),
        ("deaths,exposure,population", ["deaths", "exposure", "population"]),
    ],
)
def test_symbols(write, header, names):
    row = ",0.01" * len(header.split(","))
    assert list(read_table(write(f"x,{header}\n60{row}\n")).columns) == ["age", "age_width", *names]


def test_wonder_export(write):
    text = (
        '"Notes"\t"Sex"\t"Sex Code"\t"Five-Year Age Groups"\tDeaths\tPopulation\tCrude Rate\n'
        '\t"Male"\t"M"\t"< 1 year"\t50\t10000\t500.0\n'
        '\t"Male"\t"M"\t"1-4 years"\t12\t40000\t30.0 (Unreliable)\n'
        '\t"Male"\t"M"\t"5-9 years"\tSuppressed\t50000\tSuppressed\n'
        '\t"Male"\t"M"\t"Not Stated"\t10\tNot Applicable\tNot Applicable\n'
        '"Total"\t"Male"\t"M"\t\t75\t100000\t75.0\n'
        '"---"\n"Calculate Rates Per: 100,000"\n'
    )
    with pytest.warns(UserWarning, match=r"left out 1 of 5 rows.*line 6"):
        frame = read_table(write(text))
    assert_columns(frame, age=[0, 1, 5, nan], deaths=[50, 12, nan, 10], rate=[0.005, 0.0003, nan, nan])
    assert_columns(frame, rate_flag=["", "Unreliable", "Suppressed", "Not Applicable"])
    assert frame.attrs["notes"] == ["Calculate Rates Per: 100,000"]


def test_totals(write):
    path = write("sex,age,deaths\nf,0,1\nm,0,2\nboth,0,3\n")
    with pytest.warns(UserWarning, match="total=True"):
        assert read_table(path)["deaths"].sum() == 3
    assert read_table(path, total=True)["sex"].tolist() == ["female", "male", "total"]
    for last in ("f,All ages,3", "Total,,3"):
        with pytest.warns(UserWarning, match="line 4"):
            assert read_table(write(f"sex,age,deaths\nf,0,1\nf,1,2\n{last}\n"))["deaths"].sum() == 3


@pytest.mark.parametrize("footer", ["", "The end\n"])
def test_other_columns_keep_their_values(write, footer):
    text = "age,deaths,zip,iso,Income,n,ok,population,Area code\n0,1,01234,NA,1.5,3,True,urban,7\n"
    frame = read_table(write(text + "1,2,99999,DK,,4,False,rural,8\n" + footer))
    assert_columns(frame, zip=["01234", "99999"], iso=["NA", "DK"], Income=[1.5, nan], ok=["True", "False"])
    assert_columns(frame, population=["urban", "rural"], **{"Area code": ["7", "8"]})
    assert frame["n"].dtype == np.int64


def test_arguments_that_settle_labels(write):
    path = write("Køn,Alder,Antal\n1,0,5\n,1,-\n2,0,7\n")
    columns = {"køn": "sex", "Alder": "age", "Antal": "deaths"}
    replace = {"sex": {1: "male", 2: "female"}, "Antal": {"-": 0}}
    with pytest.raises(ValueError, match=r"line 3.*fill_down=True"):
        read_table(path, columns=columns, replace=replace)
    frame = read_table(path, columns=columns, replace=replace, fill_down=True)
    assert_columns(frame, sex=["male", "male", "female"], deaths=[5, 0, 7])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "is empty"),
        ("age,deaths\n", "no data rows"),
        ("0,1\n1,2\n", "columns="),
        ("age,amount\n0,1\n", "columns={'<header>': 'deaths'}"),
        ("age,deaths,exposure\n0,1,2\n1,2\n2,3,4\n", "line 3: 2 fields"),
        ("age,deaths,exposure\n0,1,2\n1,2,3,400\n", "line 3: 4 fields.*quotes"),
        ('age,deaths,note\n0,1,"a\n1,2,b\n2,3,c\n', "line 2: a quote"),
        ("age,deaths\n0,1\nMales\n0,2\n", "line 3: 'Males' is no data row"),
        ("sex,age,deaths\nmale,0,1\nmale", "line 3.*cut short"),
        ("age,deaths\n0,1\n1,about 5\n", "line 3, column 'deaths': 'about 5' is not a number"),
        ("age,deaths\n0,-\n", "zero in some tables"),
        ("age,deaths\n0,1\n1,-999\n", "line 3.*'-999' is negative"),
        ("age,deaths\n0,inf\n", "line 2.*'inf'"),
        ("age;deaths\n0;1.5\n1;2,5\n", "line 3.*decimal mark"),
        ("age,rate\n60,1%\n61,0.02\n", "line 3.*mixes percentages"),
        ("age,deaths\n1-6 months,1\n", "line 2.*not an age"),
        ("age,deaths\n999,1\n", "line 2.*not an age"),
        ("age,deaths\n" + "".join(f"{age},1\n" for age in [*range(9), *range(0, 40, 5)]), "steps of five"),
        ("year,age,deaths\n2001-03,0,1\n", "line 2.*not a year"),
        ("sex,age,deaths\n1,0,1\n", "replace={'sex': {'1': '<female, male or total>'}}"),
        ("age,deaths,Deaths\n0,1,2\n", "both hold deaths"),
        ("age,qx,dx,ex\n0,0.1,1,2\n", "columns={'dx': 'deaths'}"),
        ("age,male deaths,female deaths,population\n0,1,2,3\n", "'population' does not"),
        ("<html><table></table></html>", "web page"),
        (b"\xd0\xcf\x11\xe0\xa1\xb1", "damaged"),
        (b"PK\x03\x04 cut short", "damaged"),
        (gzip.compress(CLEAN.encode())[:-12], "cannot be unpacked"),
    ],
    ids=lambda value: None if isinstance(value, str) else "bytes",
)
def test_bad_files(write, text, message):
    with pytest.raises(ValueError, match=message):
        read_table(write(text))


@pytest.mark.parametrize(
    "arguments",
    [
        {"columns": {"absent": "age"}},
        {"columns": ["age"]},
        {"replace": {"absent": {"a": "b"}}},
        {"replace": {"a": "b"}},
        {"values": "deaths"},
        {"rate_per": 1000},
        {"rate_per": 0},
        {"decimal": ";"},
        {"sheet": 0},
        {"usecols": ["absent"]},
        {"usecols": "age"},
        {"columns": {99: "age"}},
        {"header": -1},
        {"sep": ";;"},
        {"encoding": "runes"},
    ],
)
def test_an_argument_is_never_ignored(write, arguments):
    with pytest.raises(ValueError, match=next(iter(arguments))):
        read_table(write(CLEAN), **arguments)


@pytest.mark.parametrize(
    "last",
    [
        "007,9,5,1.5",
        '"a, b",9+,5,1.5',
        '"a\nb",9,5,1.5',
        "a,9.5,5,0.1234567890123456789",
        "a,9,Suppressed,NA",
        "a,9,,",
        "Provisional figures,,,",
    ],
)
def test_the_quick_route_agrees_with_the_careful_one(write, monkeypatch, last):
    monkeypatch.setattr(_regular, "BLOCK_BYTES", 500)
    rows = "".join(f"r{row // 100},{row % 9},{row},{row}.25\n" for row in range(300))
    text = f"region,age,deaths,exposure\n{rows}{last}\n"
    assert_frame_equal(read_table(write(text)), read_table(write(text + "The end\n")), check_exact=True)


def test_a_short_row_far_down_is_found(write):
    with pytest.raises(ValueError, match="line 402: 2 fields"):
        read_table(write("age,deaths,exposure\n" + "0,1,2\n" * 400 + "1,2\n2,3,4\n"))


def test_workbook(workbook, write):
    header = [None, "Sex", "Year", "Age", "Dx", "Ex"]
    rows = [
        [],
        [None, "Table 1"],
        header,
        [None, "F", 2020, 0, 12, 3400.5],
        [],
        [None, "M", 2020, "1-4", "1 234", 1.25e6],
    ]
    path = workbook(About=[["Read me"]], Data=[*rows, [None, "Source: a survey"]])
    assert_frame_equal(read_table(path), read_table(write(CLEAN)))


def test_sheets(workbook):
    path = workbook(Women=[["age", "deaths"], [0, 1.234]], Men=[["age", "deaths"], [0, 2]])
    for sheet in (None, "Children"):
        with pytest.raises(ValueError, match="sheet="):
            read_table(path, sheet=sheet)
    assert [read_table(path, sheet=sheet)["deaths"][0] for sheet in ("Women", 1)] == [1.234, 2]


def test_workbook_cells(workbook):
    path = workbook({"B2": "0.0%"}, Data=[["age", "rate (%)"], [60, 0.012]])
    assert_columns(read_table(path), rate=[0.012])
    path = workbook(Data=[["age", "deaths"], [datetime.datetime(2024, 1, 4), 1]])
    with pytest.raises(ValueError, match="'2024-01-04' looks like an age group"):
        read_table(path)
    assert_columns(read_table(path, replace={"age": {"2024-01-04": "1-4"}}), age_width=[4])
    with pytest.raises(ValueError, match="B2: the formula has no stored result"):
        read_table(workbook(Data=[["age", "deaths"], [0, "=1+1"]]))
    with pytest.raises(ValueError, match="decimal="):
        read_table(workbook(Data=[["age", "deaths", "exposure"], [0, 1.5, "1.234"]]))
