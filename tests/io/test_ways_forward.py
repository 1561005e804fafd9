"""Tables that the general reader needs help with."""

import ast
import re

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

from skmort.io import read_table, to_xy

LONG = "sex,year,age,deaths\n" + "".join(
    f"{sex},2019,{age},{10 * i + j}\n" for i, sex in enumerate("FM") for j, age in enumerate(["0", "1-4", "5+"])
)


@pytest.mark.parametrize(
    ("text", "arguments"),
    [
        ("Sex,Year,Total,0,1-4,5+\nF,2019,3,0,1,2\nM,2019,33,10,11,12\n", {"values": "deaths"}),
        ("Females,,,Males,\nAge,Deaths 2019,,Age,Deaths 2019\n0,0,,0,10\n1-4,1,,1-4,11\n5+,2,,5+,12\n", {}),
        (",Females,Males\n,Deaths,Deaths\nAge,2019,2019\n0,0,10\n1-4,1,11\n5+,2,12\n", {"header": [0, 1, 2]}),
        ("age,deaths\n9,9\n" + LONG.replace(",", ":"), {"header": 2, "sep": ":"}),
        (LONG.replace("\n", ",1\n").replace("deaths,1", "deaths,Deaths"), {"usecols": ["SEX", "year", 2, 3]}),
        (LONG.replace("\n", ",1\n").replace("deaths,1", "deaths,Deaths"), {"columns": {4: None}}),
        ("Axis:,Age\nDeaths by age, sex, year\n" + LONG, {}),
    ],
    ids=["ages across", "side by side", "three header rows", "header and sep", "usecols", "a dropped column", "prose"],
)
def test_layouts(write, text, arguments):
    assert_frame_equal(read_table(write(text), **arguments), read_table(write(LONG, "long.csv")))


def test_frames(write):
    expected, rows = read_table(write(LONG)), pd.read_csv(write(LONG))
    by_sex, by_age = rows.pivot(index="age", columns=["sex", "year"]), rows.pivot(index=["sex", "year"], columns="age")
    for frame in rows, pl.DataFrame(rows.to_dict("list")), rows.set_index(["sex", "age"]), by_sex, expected:
        assert_frame_equal(read_table(frame), expected)
    assert_frame_equal(read_table(by_age["deaths"], values="deaths"), expected)
    with pytest.raises(ValueError, match="row 1, column 'deaths'"):
        read_table(rows.assign(deaths=[1, -1, 1, 1, 1, 1]))


def test_tables_side_by_side_must_have_the_same_ages(write):
    with pytest.raises(ValueError, match=r"line 4.*other rows"):
        read_table(write("Females,,Males,\nAge,Deaths,Age,Deaths\n0,1,0,2\n1,1,2,2\n"))


def test_commutation_columns_are_no_deaths_or_rates(write):
    frame = read_table(write("x,q(x),l(x),D(x),M(x)\n0,0.01,100000,100000,21000.5\n1,0.001,99000,96117,20029.6\n"))
    assert list(frame) == ["age", "age_width", "qx", "lx", "D(x)", "M(x)"]
    assert read_table(write("x,Mx,qx\n0,0.0101,0.01\n")).rate[0] == 0.0101


def test_columns_that_contradict_each_other_get_a_warning(write):
    rows = "".join(f"{60 + i},0.001,{100_000 * 0.99**i:.0f}\n" for i in range(8))
    with pytest.warns(UserWarning, match="lx implies 10 times"):
        read_table(write("age,qx,lx\n" + rows))


@pytest.mark.parametrize("twin", ["north east", "North  East", "NorthEast", "North East."])
def test_labels_that_nearly_agree_get_a_warning(twin):
    rows = pd.DataFrame({"region": ["North East", twin], "age": 60, "rate": 0.01})
    for step in read_table, to_xy:
        with pytest.warns(UserWarning, match="differ only in case"):
            step(rows)


def test_deaths_and_population_are_joined(write):
    deaths, people = write(LONG), write("age,Males 2019,Females 2019\n5+,900,800\n1-4,90,80\n0,19,18\n", "people.csv")
    frame = read_table({"deaths": deaths, "exposure": people})
    assert frame[["deaths", "exposure"]].to_numpy().tolist() == [
        [0, 18],
        [1, 80],
        [2, 800],
        [10, 19],
        [11, 90],
        [12, 900],
    ]
    alone = read_table(people, values="exposure")
    assert_frame_equal(read_table(deaths, alone), frame)
    with pytest.warns(UserWarning, match="1 of 6 rows have deaths or exposure"):
        read_table([deaths, alone[1:]])
    for other, message in (
        (alone.replace({"age_width": {np.inf: 5}}), "age 5 is inf wide"),
        (alone[:3].drop(columns="sex"), "sex"),
    ):
        with pytest.raises(ValueError, match=message):
            read_table(deaths, other)


def test_joins_mind_widths_that_only_one_table_states():
    pooled = pd.DataFrame({"year": "2018-2020", "age": [0, 5, 10], "deaths": 30})
    people = pd.DataFrame({"year": 2018, "age": range(11), "population": 1000})
    with pytest.raises(ValueError, match="year 2018 is 3 wide"):
        read_table(pooled, people[::5])
    with pytest.raises(ValueError, match="may start groups"):
        read_table(pooled.assign(year=2018), people)
    assert read_table(pooled, pooled.assign(year=2021)).year_width.tolist() == [3] * 3 + [1] * 3


def test_an_index_is_the_age_only_of_a_matrix():
    matrix = pd.DataFrame({2019: [0.01, 0.02], 2020: [0.01, 0.02]}, range(60, 62))
    assert read_table(matrix, values="rate").age.tolist() == [60, 61] * 2
    assert list(read_table(matrix.assign(x=[70, 71]), values="rate")) == ["year", "age", "age_width", "rate"]


def test_the_exposure_is_derived_also_where_there_are_no_deaths():
    rows = pd.DataFrame({"age": 60, "year": [2002, 2000, 2001], "deaths": [4, 1, 0], "rate": [0.01, 0.01, 0]})
    assert_allclose(to_xy(rows, derive_exposure=True)[1].exposure, [400, 100, 200])
    assert_allclose(to_xy(rows.assign(exposure=[None, None, 5.0]), derive_exposure=True)[1].exposure, [400, 100, 5])
    assert to_xy(rows)[1].name == "rate"


def follow(read, message):
    """The first argument that a message spells out, unless the reader has to fill in what only they know."""
    for name, text in re.findall(r"(\w+)=(\{.*?\}+|'[^']*'|True)", message):
        if "<" not in text:
            return read(**{name: ast.literal_eval(text)})
    return None


@pytest.mark.parametrize(
    ("text", "deaths"),
    [
        ("age,VALUE,DECIMALS\n0,7,0\n", None),
        ("age,deaths\nOn 1st year,7\n1,2\n", None),
        ("sex,age,deaths\n2,0,7\n", None),
        ("age,deaths\nInfants\n1,2\n", None),
        ("sex,age,deaths\nmale,0,7\n,1,2\n", [7, 2]),
        ("age,deaths,Deaths\n0,7,7\n1,2,2\n", [7, 2]),
        ("age,male deaths,population\n0,7,100\n1,2,100\n", [7, 2]),
        ("age,deaths\n0,7\n1,-\n", [7, 0]),
    ],
)
def test_advice_is_safe_to_follow(write, text, deaths):
    with pytest.raises(ValueError, match="read_table") as raised:
        read_table(path := write(text))
    assert "delete" not in str(raised.value)
    frame = follow(lambda **arguments: read_table(path, **arguments), str(raised.value))
    assert (frame if frame is None else frame.deaths.tolist()) == deaths


def test_the_sheet_that_is_suggested_has_data(workbook):
    table = [["age", "deaths"], [0, 7]]
    path = workbook(Notation=[["age", "is the age"], ["qx", "is a probability"]], Women=table, Men=table)
    with pytest.raises(ValueError, match="sheets") as raised:
        read_table(path)
    assert follow(lambda **arguments: read_table(path, **arguments), str(raised.value)).deaths[0] == 7
