import shutil

import numpy as np
import pytest
from pandas.testing import assert_frame_equal

from skmort.io import read_hmd

ROWS = "2000 0 10.50 12.00 22.50\n2000 1 1.00 2.00 3.00\n2000 2+ 30.00 . 30.00\n"
GROUPED = "2000-2004 0 1 2 3\n2000-2004 1-4 4 5 9\n2000-2004 5+ 6 7 13\n2005-2007 0 1 1 2\n"
LIFE_TABLE = (
    "Year Age mx qx ax lx dx Lx Tx ex\n"
    "2000 0 0.01005 0.01000 0.50 100000 1000 99500 297500 2.98\n"
    "2000 1+ 0.50000 1.00000 2.00 99000 99000 198000 198000 2.00\n"
)


def hmd(title="Deaths (period 1x1)", rows=ROWS, country="Utopia"):
    heading = f"{country}, {title}, \tLast modified: 01 Jan 2020;  Methods Protocol: v6 (2017)\n\n" if title else ""
    return f"{heading}  Year     Age     Female     Male     Total\n{rows}"


def test_files_join_into_one_frame(write):
    exposures = hmd("Exposure to risk (period 1x1)", "2000 0 900 950 1850\n2000 1 800 850 1650\n2000 2+ 70 60 130\n")
    frame = read_hmd(write(hmd(), "a.txt"), write(exposures, "b.txt"))
    np.testing.assert_equal(
        frame.to_dict("list"),
        {
            "country": ["Utopia"] * 6,
            "sex": ["female"] * 3 + ["male"] * 3,
            "year": [2000] * 6,
            "age": [0, 1, 2] * 2,
            "age_width": [1, 1, np.inf] * 2,
            "deaths": [10.5, 1, 30, 12, 2, np.nan],
            "exposure": [900, 800, 70, 950, 850, 60],
        },
    )


def test_totals_come_on_request(write):
    assert read_hmd(write(hmd()), total=True).query("sex == 'total'")["deaths"].tolist() == [22.5, 3, 30]


def test_a_table_for_both_sexes_is_kept_when_alone(write):
    both, female = write(LIFE_TABLE, "UTO.bltper_1x1.txt"), write(LIFE_TABLE, "UTO.fltper_1x1.txt")
    assert set(read_hmd(both)["sex"]) == {"total"}
    with pytest.warns(UserWarning, match="total=True"):
        assert set(read_hmd(both, female)["sex"]) == {"female"}


@pytest.mark.parametrize(
    ("title", "country", "column"),
    [
        ("Japan, Deaths (1x1) Last modified:2020-01-01", "Japan", "deaths"),
        ("France, Civilian Population, Death rates (period 1x1)", "France, Civilian Population", "rate"),
        ("France, Total Population, Population size (1-year)", "France, Total Population", "population"),
        ("New Zealand -- Maori, Exposure to risk (period 1x1)", "New Zealand -- Maori", "exposure"),
        ("Canada-Québec,\xa0Deaths\xa0(1x1)", "Canada-Québec", "deaths"),
    ],
)
def test_titles(write, title, country, column):
    frame = read_hmd(write(f"{title}\r\n\r\n{hmd(None)}"))
    assert (frame["country"][0], frame.columns[-1]) == (country, column)


def test_grouped_ages_and_years(write):
    frame = read_hmd(write(hmd("Deaths (period 5x5)", GROUPED))).query("sex == 'male'")
    assert frame[["year", "year_width", "age", "age_width", "deaths"]].to_numpy().tolist() == [
        [2000, 5, 0, 1, 2],
        [2000, 5, 1, 4, 5],
        [2000, 5, 5, np.inf, 7],
        [2005, 3, 0, 1, 1],
    ]


@pytest.mark.parametrize(
    ("title", "name", "kind"),
    [
        ("Death rates (cohort 1x1)", "Mx_1x1.txt", None),
        ("Cohort mortality", "Mx_1x1.txt", None),
        (None, "UTO.cMx_1x1.txt", None),
        (None, "download.txt", "cMx"),
    ],
)
def test_a_birth_year_is_no_calendar_year(write, title, name, kind):
    frame = read_hmd(write(hmd(title), name), kind=kind)
    assert frame["cohort"].tolist() == [2000] * 6
    assert frame["year"].tolist() == [2000, 2001, 2002] * 2


def test_territorial_change(write):
    rows = "1920 0+ 1 2 3\n1921- 0+ 4 5 9\n1921+ 0+ 6 7 13\n"
    frame = read_hmd(write(hmd("Population size (1-year)", rows))).query("sex == 'female'")
    np.testing.assert_equal(
        frame[["year", "population", "population_before"]].to_numpy(), [[1920, 1, np.nan], [1921, 6, 4]]
    )


@pytest.mark.parametrize(
    ("title", "name"), [("Utopia, Life tables (period 1x1), Males\n\n", "a"), ("", "mltper_1x1.txt")]
)
def test_life_table(write, title, name):
    row = read_hmd(write(title + LIFE_TABLE, name)).iloc[0]
    assert row["sex"] == "male"
    assert list(row.index[5:]) == ["rate", "mx", "qx", "ax", "lx", "dx", "Lx", "Tx", "ex"]
    assert row.iloc[5:].tolist() == [0.01005, 0.01005, 0.01, 0.5, 100000, 1000, 99500, 297500, 2.98]


def test_us_life_table(write):
    header, *rows = LIFE_TABLE.replace(" ", ",").splitlines()
    frame = read_hmd(write("\n".join([f"PopName,Sex,{header}", *(f"NY,f,{row}" for row in rows)])))
    assert frame[["country", "sex", "ex"]].to_numpy().tolist() == [["NY", "female", 2.98], ["NY", "female", 2]]


def test_observed_rates_are_not_filled_from_a_life_table(write):
    rates = write(hmd(None, "2000 0 0.011 0.012 0.0115\n2000 1+ . 0.6 0.6\n"), "Mx_1x1.txt")
    frame = read_hmd(rates, write(LIFE_TABLE, "fltper_1x1.txt")).query("sex == 'female'")
    np.testing.assert_equal(frame[["rate", "mx"]].to_numpy(), [[0.011, 0.01005], [np.nan, 0.5]])


def test_country_of_a_file_without_title(write):
    deaths, coded = write(hmd(), "UTO.Deaths_1x1.txt"), write(hmd(None), "UTO.Exposures_1x1.txt")
    bare = write(hmd(None), "Exposures_1x1.txt")
    assert set(read_hmd(coded)["country"]) == {"UTO"}
    assert set(read_hmd(bare)["country"]) == {"unknown"}
    assert set(read_hmd(deaths, coded)["country"]) == {"Utopia"}
    with pytest.raises(ValueError, match="country='Utopia'"):
        read_hmd(deaths, bare)
    assert_frame_equal(read_hmd(deaths, bare, country="Utopia"), read_hmd(deaths, coded))


@pytest.fixture(params=["folder", "zip"])
def download(request, write, tmp_path):
    """A whole download: two countries, several groupings, and files that are not read."""
    for country in ("Utopia", "Arcadia"):
        stats = f"all/{country[:3].upper()}/STATS"
        write(hmd(country=country), f"{stats}/Deaths_1x1.txt")
        write(hmd("Population size (1-year)", country=country), f"{stats}/Population.txt")
        write(hmd("Deaths (period 5x5)", GROUPED, country), f"{stats}/Deaths_5x5.txt")
        write(hmd("Death rates (cohort 1x1)", country=country), f"{stats}/cMx_1x1.txt")
        write(f"{country}, Births\n\nYear Female Male Total\n2000 1 2 3\n", f"{stats}/Births.txt")
        write("Year Age Cohort Female Male Total\n2000 0 1999 1 2 3\n", f"{stats}/Deaths_lexis.txt")
    write("Please cite the database.", "all/readme.txt")
    write(b"\0\5\26\7", "all/__MACOSX/._Deaths_1x1.txt")
    folder = tmp_path / "all"
    return folder if request.param == "folder" else shutil.make_archive(str(folder), "zip", folder)


def test_a_download_gives_period_data_by_single_years(download):
    frame = read_hmd(download)
    assert list(frame.columns) == ["country", "sex", "year", "age", "age_width", "deaths", "population"]
    assert frame["country"].tolist() == ["Arcadia"] * 6 + ["Utopia"] * 6
    assert len(frame.attrs["files"]) == 4


def test_choosing_from_a_download(download):
    assert set(read_hmd(download, grid="5x5")["year_width"]) == {3, 5}
    assert list(read_hmd(download, cohort=True).columns[2:]) == ["cohort", "year", "age", "age_width", "rate"]
    with pytest.raises(ValueError, match="no HMD files with grid='1x10'"):
        read_hmd(download, grid="1x10")


def test_several_groupings_need_a_choice(write, tmp_path):
    write(hmd(None, GROUPED), "Deaths_5x5.txt")
    write(hmd(None, GROUPED), "Deaths_5x10.txt")
    with pytest.raises(ValueError, match="grid="):
        read_hmd(tmp_path)


@pytest.mark.parametrize(
    ("other", "message"),
    [
        (hmd("Deaths (period 5x5)", GROUPED), "period 5x5 data, which cannot join period 1x1"),
        (hmd("Death rates (cohort 1x1)"), "cohort 1x1 data, which cannot join"),
        (hmd(rows=ROWS.replace("10.50", "11.50")), "different deaths for country Utopia, sex female, year 2000, age 0"),
    ],
)
def test_files_that_do_not_fit_together(write, other, message):
    with pytest.raises(ValueError, match=message):
        read_hmd(write(hmd(), "a.txt"), write(other, "b.txt"))


def test_the_same_file_twice_counts_once(write):
    assert_frame_equal(read_hmd(write(hmd()), write(hmd())), read_hmd(write(hmd())))


def test_a_saved_login_page(write, tmp_path):
    path = write("\n<!DOCTYPE html><html><title>Log in</title><input type=password></html>", "Deaths_1x1.txt")
    for given in (path, tmp_path):
        with pytest.raises(ValueError, match="saved login page"):
            read_hmd(given)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (hmd(None), "kind='Deaths'"),
        (LIFE_TABLE, "kind='fltper'"),
        (hmd(rows=ROWS + "2001 0 5.00\n"), "line 7: 3 fields"),
        (hmd(rows=ROWS + "2001\n"), "line 7.*cut short"),
        (hmd(rows=ROWS + ROWS), "line 7: year 2000, age 0 occurs twice"),
        (
            hmd(rows=ROWS.replace("1.00", "1.0O")),
            "line 5, column 'Female': '1.0O' is not a number. Correct it, or down",
        ),
        ("Year Age Cohort Female Male Total\n2000 0 1999 1 2 3\n", "Lexis"),
        ("age,deaths\n0,1\n", "read_table"),
        ("Utopia, Deaths (period 1x1)\nYear;Age;Female;Male\n2000;0;1.234;12\n", "'1.234' may be 1234"),
        ("", "is empty"),
    ],
)
def test_bad_files(write, text, message):
    with pytest.raises(ValueError, match=message):
        read_hmd(write(text))


def test_a_download_that_stops_within_a_line(write):
    with pytest.warns(UserWarning, match="line 7.*cut short"):
        read_hmd(write(hmd(rows=ROWS + "2001 0 5.00 6.00 1")))


def test_bad_arguments(write, tmp_path):
    with pytest.raises(ValueError, match="at least one"):
        read_hmd()
    with pytest.raises(ValueError, match="grid must be"):
        read_hmd(write(hmd()), grid="2x2")
    with pytest.raises(ValueError, match="contradicts"):
        read_hmd(write(hmd(None), "Deaths_1x1.txt"), kind="Mx")
    with pytest.raises(FileNotFoundError):
        read_hmd(tmp_path / "absent.txt")
