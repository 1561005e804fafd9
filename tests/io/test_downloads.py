"""Downloads with the options that publishers offer, and the choice of rows before a join."""

import warnings
import zipfile

import numpy as np
import pandas as pd
import pytest

from skmort.io import read_table, to_xy
from tests.io.layouts import LAYOUTS

pytestmark = pytest.mark.filterwarnings("ignore:.*(left out|Y_OPEN|taken as the year's exposure)")
AGES = ["Less than 1 year", *(f"{age} years" for age in range(1, 100))]


def labelled(data_set, open_ages):
    """Eurostat's download with labels in place of codes."""
    head = "DATAFLOW,LAST UPDATE,freq,unit,age,sex,geo,TIME_PERIOD,OBS_VALUE,OBS_FLAG\n"
    return head + "".join(
        f"ESTAT:{data_set}(1.0),23/05/25 23:00:00,Annual,Number,{age},Females,{geo},2015,{1000 - at},\n"
        for geo, open_age in open_ages.items()
        for at, age in enumerate([*AGES[:open_age], "Open-ended age class"])
    )


def test_each_country_has_its_own_open_age(write):
    frame = read_table(write(labelled("DEMO_PJAN", {"Albania": 85, "Denmark": 100})))
    last = frame[np.isinf(frame.age_width)]
    assert last[["geo", "age", "exposure"]].to_numpy().tolist() == [["Albania", 85, 915], ["Denmark", 100, 900]]


def test_a_join_names_the_country_that_stops_it(write):
    deaths = write(labelled("DEMO_MAGEC", {"Albania": 100, "Denmark": 100}), "deaths.csv")
    people = write(labelled("DEMO_PJAN", {"Albania": 85, "Denmark": 100}), "people.csv")
    with pytest.raises(ValueError, match=r"geo is '?Albania.*where=\{'geo': \['Denmark'\]\}"):
        read_table([deaths, people])
    frame = read_table([deaths, people], where={"geo": ["Denmark"]})
    assert len(frame) == 101
    assert frame.deaths.tolist() == frame.exposure.tolist()


@pytest.mark.parametrize(
    ("where", "message"),
    [({"land": "AT"}, "names 'land'"), ({"geo": "DK"}, "'DK', but there is only"), ("AT", "must map")],
)
def test_a_choice_that_cannot_be_met(write, where, message):
    name, text = LAYOUTS["eurostat bulk"][:2]
    with pytest.raises(ValueError, match=message):
        read_table(write(text, name), where=where)


def test_an_unknown_week_is_no_week(write):
    text = "unit,sex,geo\\time\t2020W99 \t2020W02 \t2020W01 \nNR,F,SE\t724 \t900 \t910 \n"
    with pytest.warns(UserWarning, match="unknown week"):
        frame = read_table(write(text, "demo_r_mwk_ts.tsv"))
    assert frame.loc[frame.week.isna(), "deaths"].tolist() == [724]
    assert frame.week.max() == 2


def test_destatis_with_labels_at_the_side(write):
    text = (
        "GENESIS-Tabelle: 12411-0012\nBevölkerung: Bundesländer, Stichtag, Altersjahre;;;\n"
        "Bevölkerungsstand (Anzahl);;;\n"
        ";;Bundesländer;Bundesländer\n;;Bayern;Berlin\n"
        "31.12.2020;unter 1 Jahr;120;30\n31.12.2020;1-Jährige;121;31\n31.12.2020;2 Jahre und mehr;9000;2000\n"
        '__________\n"Ab 2011:\nZensus."\nStand: 2023\n'
    )
    frame = read_table(write(text, encoding="cp1252")).query("region == 'Berlin'")
    assert frame[["year", "age", "age_width", "exposure"]].to_numpy().tolist() == [
        [2020, 0, 1, 30],
        [2020, 1, 1, 31],
        [2020, 2, np.inf, 2000],
    ]


def test_a_legend_of_symbols_is_no_data(write):
    name, text, _, columns = LAYOUTS["statcan table"]
    text = text.replace("Footnotes:", "Symbol legend:\n..,not available\nx,suppressed\n\nFootnotes:")
    frame = read_table(write(text + '2,"For "1 year", see the guide."\n', name))
    assert frame.lx.tolist() == pytest.approx(columns["lx"], nan_ok=True)


def test_an_unknown_layout_is_not_called_damaged(write):
    text = 'GENESIS-Tabelle: 12613-0002\nGestorbene: Deutschland, Jahre;;\n;a;b\nx;1;2\n__________\n"Ab 2016:\nmehr."\n'
    with pytest.raises(ValueError, match="seems to come from Destatis, but its layout"):
        read_table(write(text))


def test_a_place_with_two_numbers_is_two_populations():
    frame = pd.DataFrame({"Location": "Latin America", "LocID": [904, 1830], "age": 0, "deaths": 1.0, "exposure": 9.0})
    assert to_xy(frame)[0].LocID.tolist() == ["904", "1830"]


def test_an_ods_file_is_named(tmp_path):
    with zipfile.ZipFile(tmp_path / "table.ods", "w") as archive:
        archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        archive.writestr("content.xml", "<office:document-content/>")
    with pytest.raises(ValueError, match=r"OpenDocument \(ODS\).*engine='odf'"):
        read_table(tmp_path / "table.ods")


@pytest.mark.parametrize(("number_format", "stored"), [("#,##0,", 41_200), ("0.0,", 41_200), ("#,##0.0", 41.2)])
def test_a_cell_shown_in_thousands_is_scaled_once(workbook, number_format, stored):
    rows = [["age", "deaths", "Population (thousands)"], [60, 400, stored]]
    assert read_table(workbook({"C2": number_format}, Data=rows)).exposure.tolist() == pytest.approx([41_200])


def genesis(title, unit, body):
    return f"GENESIS-Tabelle: 12411-0012\n{title};;\nStatistik;;\n{unit};;\n{body}\n__________\n"


@pytest.mark.parametrize(
    ("title", "unit", "column", "value"),
    [
        ("Bevölkerung: Deutschland, Altersjahre", "Bevölkerungsstand (1000)", "exposure", 3100),
        ("Gestorbene je 1000 Einwohner: Deutschland, Altersjahre", "Gestorbene (Anzahl)", "rate", 0.0031),
    ],
)
def test_destatis_units(write, title, unit, column, value):
    frame = read_table(write(genesis(title, unit, ";2020;2021\nunter 1 Jahr;3,1;3,0\n1-Jährige;0,2;0,2")))
    assert frame[column][0] == pytest.approx(value)


def test_one_land_and_a_few_chosen_ages(write):
    rows = "".join(f"\n31.12.2020;{age};100" for age in ("20-Jährige", "40-Jährige", "85 Jahre und mehr"))
    text = genesis("Bevölkerung: Bundesländer, Stichtag, Altersjahre", "Anzahl", f";;Bundesländer\n;;Bayern{rows}")
    frame = read_table(write(text))
    assert set(frame.region) == {"Bayern"}
    assert frame.age_width.tolist() == [1, 1, np.inf]


def test_an_open_group_after_ages_that_were_left_out(write):
    text = labelled("DEMO_MAGEC", {"Denmark": 85}).replace(
        "class,Females,Denmark,2015,915", "class,Females,Denmark,2015,{}"
    )
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        read_table(write(text.format(6000)))
    with pytest.warns(UserWarning, match=r"as 85\+. If the download left out ages"):
        read_table(write(text.format(60)))


def test_a_choice_does_not_hide_that_one_table_is_a_total():
    deaths = pd.DataFrame({"sex": ["female", "male"], "age": 60, "deaths": [5, 9]})
    with pytest.warns(UserWarning, match="has no sex, so all of it is taken to be of '?male"):
        read_table([deaths, pd.DataFrame({"age": [60], "population": 2000})], where={"sex": "male"})


def test_a_mark_of_quality_after_a_value(write):
    name, text, _, columns = LAYOUTS["statcan table"]
    frame = read_table(write(text.replace("99,510", "99,510E"), name))
    assert frame.lx.tolist() == pytest.approx(columns["lx"], nan_ok=True)


def test_formats_with_conditions(workbook):
    rows = [["age", "deaths", "Population (thousands)"], [60, 400, 800_000]]
    assert read_table(workbook({"C2": '[<500]"-";#,##0,'}, Data=rows)).exposure[0] == 800_000
    with pytest.raises(ValueError, match="several units"):
        read_table(workbook({"C2": '[>=1000000]0.0,,"M";0,"K"'}, Data=rows))
