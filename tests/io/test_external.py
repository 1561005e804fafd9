"""Real downloads, against values read off the files."""

import json

import numpy as np
import pandas as pd
import pytest

from skmort.io import read_hmd, read_table, to_xy
from tests.cases import EXTERNAL

LIFE_TABLE = ["mx", "qx", "ax", "lx", "dx", "Lx", "Tx", "ex"]


def cell(frame, columns, **where):
    rows = frame[np.logical_and.reduce([frame[name] == value for name, value in where.items()])]
    assert len(rows) == 1
    return rows[columns].iloc[0].tolist()


@pytest.mark.parametrize(
    ("folder", "country", "years", "n_ages", "year", "column", "female_male_total"),
    [
        ("hmd-aut-1x1", "Austria", (1947, 2019), 111, 2000, "deaths", [288, 583, 871]),
        ("hmd-aut-1x1", "Austria", (1947, 2019), 111, 2000, "exposure", [35349.86, 30806.02, 66155.88]),
        ("hmd-bel-missing-years", "Belgium", (1841, 1964), 111, 1900, "deaths", [744.70, 849.26, 1593.96]),
        ("hmd-bel-missing-years", "Belgium", (1841, 1964), 111, 1900, "exposure", [19872.73, 18296.36, 38169.10]),
        ("hmd-can-5x1", "Canada", (1921, 2011), 24, 2000, "deaths", [6792, 11086, 17878]),
        ("hmd-can-5x1", "Canada", (1921, 2011), 24, 2000, "rate", [0.011464, 0.020163, 0.015651]),
        ("hmd-population", "Denmark", (1835, 1957), 111, 1900, "population", [7675.70, 6815.47, 14491.17]),
        ("jmd-japan", "Japan", (1947, 2024), 111, 2000, "deaths", [4840.10, 10635.62, 15475.72]),
        ("jmd-japan", "Japan", (1947, 2024), 111, 2000, "exposure", [772949.92, 708575.35, 1481525.27]),
    ],
)
def test_period_files(external, folder, country, years, n_ages, year, column, female_male_total):
    frame = read_hmd(external / "files" / folder, total=True)
    assert set(frame["country"]) == {country}
    assert (frame["year"].min(), frame["year"].max()) == years
    assert len(frame) == 3 * n_ages * (years[1] - years[0] + 1)
    assert frame.query("year == @year and age == 65")[column].tolist() == female_male_total
    assert (np.isinf(frame["age_width"]) == (frame["age"] == 110)).all()


def test_belgian_war_years_are_missing(external):
    frame = read_hmd(external / "files/hmd-bel-missing-years")
    assert set(frame.loc[frame["deaths"].isna(), "year"]) == set(range(1914, 1919))
    with pytest.warns(UserWarning, match="Left out 1,110 of 27,528 rows"):
        assert len(to_xy(frame)[0]) == 27_528 - 1110


def test_danish_border_change(external):
    frame = read_hmd(external / "files/hmd-population")
    assert cell(frame, ["population", "population_before"], sex="female", year=1921, age=0) == [38677, 36677.64]
    assert set(frame.dropna()["year"]) == {1921}


def test_portuguese_cohorts(external):
    frame = read_hmd(external / "files/hmd-prt-cohort")
    assert cell(frame, ["year", "rate"], sex="male", cohort=1900, age=65) == [1965, 0.027762]
    assert frame.dropna()["year"].min() == 1940  # when the Portuguese series starts


def test_greek_life_tables_without_titles(external):
    frame = read_hmd(external / "files/hmd-grc-lifetable-5x5", country="Greece")
    assert len(frame) == 2 * 168
    assert cell(frame, ["year_width", "age_width", "ex"], sex="female", year=1981, age=1) == [4, 4, 78.22]
    expected = [0.01927, 0.09219, 2.66, 82832, 7636, 396276, 1388282, 16.76]
    assert cell(frame, LIFE_TABLE, country="Greece", sex="male", year=2000, age=65) == expected


@pytest.mark.parametrize("read", [read_hmd, read_table])
def test_californian_life_table(external, read):
    frame = read(external / "files/usmdb/CA_bltper_1x1.csv")
    assert len(frame) == 6882
    expected = [0.01405, 0.01405, 0.01395, 0.5, 84380, 1177, 83792, 1546696, 18.33]
    assert cell(frame, ["rate", *LIFE_TABLE], country="CA", sex="total", year=2000, age=65) == expected


def test_austrian_and_czech_life_tables(external):
    frame = read_hmd(external / "hmd")
    assert len(frame) == 2 * (8103 + 7770)
    assert frame.query("year == 2000 and age == 65")[["country", "sex", "rate", "lx", "ex"]].to_numpy().tolist() == [
        ["Austria", "female", 0.00815, 90212, 19.48],
        ["Austria", "male", 0.01892, 80806, 15.95],
        ["Czechia", "female", 0.01252, 87636, 17.09],
        ["Czechia", "male", 0.02751, 73361, 13.62],
    ]


def test_gzipped_panel(external):
    frame = read_table(external / "hmd/panel.csv.gz")
    assert (len(frame), frame["country"].nunique()) == (189_144, 12)
    assert cell(frame, ["deaths", "exposure"], country="AUT", sex="male", year=2000, age=65) == [583, 30806.02]


def test_cdc_wonder(external):
    with pytest.warns(UserWarning, match="left out 89 of 3,709 rows|Restored 868 rows"):
        frame = read_table(external / "files/cdc-wonder/Underlying Cause of Death, 1999-2020.txt")
    cause = "Injury Mechanism & All Other Leading Causes"
    found = cell(frame, ["age_width", "deaths", "exposure", "rate"], year=1999, age=1, **{cause: "Drowning"})
    assert found == pytest.approx([4, 505, 15339782, 3.3e-5])
    assert (frame["rate_flag"] == "Unreliable").sum() == frame["rate"].isna().sum() == 1364
    X, y = to_xy(frame)
    assert list(X.columns) == [cause, "age", "year", "age_width"]
    assert y["deaths"].sum() == 926_061  # the file's grand total


def issued_files(folder=EXTERNAL / "publishers"):
    listing = folder / "cells.json"
    return json.loads(listing.read_text(encoding="utf-8")) if listing.exists() else []


def assert_cells(frame, cells):
    for own in cells:
        keys = {key: value for key, value in own.items() if key in frame and key != "column"}
        assert cell(frame, [own["column"]], **keys) == pytest.approx([own["value"]])


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("case", [own for own in issued_files() if "arguments" in own], ids=lambda own: own["file"])
def test_files_as_issued(external, case):
    frame = read_table(external / "publishers" / case["file"], **case["arguments"])
    assert_cells(frame, case["cells"])
    if "age" in frame and "rate" in frame and frame["rate"].notna().any():
        assert len(to_xy(frame)[0]) > 0.8 * len(frame)


AWKWARD = EXTERNAL.parent / "faults" / "files"


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("case", issued_files(AWKWARD), ids=lambda own: own["file"])
def test_awkward_files(case):
    assert_cells(read_table(AWKWARD / case["file"], **case["arguments"]), case["cells"])


WAYS = {
    "ons/populationbyimd": {"sheet": 1, "values": "exposure", "columns": {0: "sex", 1: "decile"}, "fill_down": True},
    "soa/research": {"sheet": 0, "header": 3, "usecols": [1, 4], "columns": {4: "male qx"}},
    "nchs/": {},
    "who/": {"usecols": ["Country", "Admin1", "SubDiv", "Year", "Sex", "Pop2"], "columns": {"Pop2": "exposure"}}
    | {"replace": {"sex": {1: "male", 2: "female", 9: "unknown"}}},
    "insee/fe_t68": {"sheet": "2019", "usecols": [0, 2], "columns": {2: "male qx per 100,000"}},
    "insee/fe_dod": {"sheet": "qmortf", "values": "qx"},
    "abs/": {"sheet": "Table_1.9", "header": [4, 5, 6]},
    "pxweb/deaths": {"values": "deaths"},
    "pxweb/MAN": {"values": "deaths", "replace": {"age": {"On 1st year": 0}}},
    "r_matrix/": {"values": "exposure"},
}


@pytest.mark.parametrize("case", [own for own in issued_files() if "arguments" not in own], ids=lambda own: own["file"])
def test_other_files_have_a_way_forward(external, case):
    path, cells = external / "publishers" / case["file"], case["cells"]
    arguments = next((own for start, own in WAYS.items() if case["file"].startswith(start)), None)
    if arguments != {}:
        with pytest.raises(ValueError, match="pandas"):
            read_table(path)
    if arguments is None:
        frame = read_table(pd.read_excel(path, "Data", header=1).dropna(subset="Sex"), values="deaths (thousands)")
        frame["deaths"] /= 1000
    else:
        frame = read_table(path, **arguments)
    assert_cells(frame, cells[:1] if "usecols" in (arguments or {}) else cells)
