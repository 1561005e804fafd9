"""The many ways in which the Society of Actuaries' files are filled in."""

import numpy as np
import pytest

from skmort.io import read_table
from tests.io.layouts import SOA


def axis(values):
    if not isinstance(next(iter(values.values())), dict):
        return "<Axis>" + "".join(f'<Y t="{label}">{value}</Y>' for label, value in values.items()) + "</Axis>"
    return "".join(f'<Axis t="{label}">{axis(inner)}</Axis>' for label, inner in values.items())


def table(values, axes=("Age",), description=""):
    definitions = "".join(f"<AxisDef><AxisName>{name}</AxisName></AxisDef>" for name in axes)
    facts = f"<TableDescription>{description}</TableDescription>{definitions}"
    return f"<Table><MetaData>{facts}</MetaData><Values>{axis(values)}</Values></Table>"


@pytest.fixture
def read(write):
    def read(*tables, name="Toy", content="Insured Lives Mortality", **arguments):
        facts = f"<ContentType>{content}</ContentType><TableName>{name}</TableName>"
        text = f"<XTbML><ContentClassification>{facts}</ContentClassification>{''.join(tables)}</XTbML>"
        return read_table(write(text, "t.xml"), **arguments)

    return read


@pytest.mark.parametrize("first", [0, 1])
@pytest.mark.parametrize("spelling", ["Duration", " duration ", "Duation", "Year"])
def test_durations_count_from_one(read, first, spelling):
    frame = read(table({60: {first: 0.01, first + 1: 0.02}}, ("Age", spelling)), table({62: 0.03}))
    np.testing.assert_array_equal(frame[["age", "duration", "qx"]], [[60, 1, 0.01], [60, 2, 0.02], [62, np.nan, 0.03]])


def test_a_select_table_by_attained_age_is_turned_to_the_age_at_selection(read):
    select = table({61: {1: 0.011, 2: 0.02}}, ("Age", "Duration"), "Values of q[x-t]+t")
    frame = read(select, table({62: 0.03})).dropna(subset="duration")
    assert set(zip(frame.age, frame.duration, frame.qx, strict=True)) == {(61, 1, 0.011), (60, 2, 0.02)}


def test_an_ultimate_column_by_age_at_selection_is_turned_to_the_attained_age(read):
    select = table({age: {1: 0.01, 2: 0.02, 3: 0.03} for age in (60, 61)}, ("Age", "Duration"))
    frame = read(select, table({60: 0.04, 61: 0.05}))
    assert frame[frame.duration.isna()].set_index("age").qx.to_dict() == {63: 0.04, 64: 0.05}


def test_labels_with_stray_spaces(read):
    assert read(table({" 60": 0.01, " 61  ": 0.02})).age.tolist() == [60, 61]


def test_monthly_rates_are_named_as_such(read):
    with pytest.warns(UserWarning, match=r"one month.*\*\* 12"):
        read(table({60: 0.001, 61: 0.002}, description="Monthly death rates"))


@pytest.mark.parametrize("radix", [1, 1000])
def test_survivors_are_not_taken_for_rates(read, radix):
    frame = read(table({age: radix * share for age, share in enumerate([1, 0.9, 0.7, 0.2])}))
    assert "qx" not in frame
    assert frame.lx.iloc[-1] == 0.2 * radix


def test_an_abridged_table_in_two_parts_is_one(read):
    frame = read(table({0: 0.05, 1: 0.01}), table({5: 0.004, 10: 0.003, 15: 1}), name="Abridged life table")
    assert "table" not in frame
    assert frame.age_width.tolist() == [1, 4, 5, 5, np.inf]


def test_other_content_is_refused_until_the_caller_says_what_it_is(read):
    rates = table({60: 0.1, 61: 0.2}, description="Remarriage rates")
    with pytest.raises(ValueError, match="'Remarriage', not mortality"):
        read(rates)
    assert read(rates, values="qx").qx.tolist() == [0.1, 0.2]


def test_a_padded_file_is_refused_by_its_size(read):
    with pytest.raises(ValueError, match="limit of 2 MiB for XML"):
        read(table({60: 0.1}), "<Table/>" * 300_000)


def test_survivors_in_parts_with_wider_steps(read):
    frame = read(table({0: 1000, 1: 900}), table({5: 850, 10: 800}), table({20: 700, 30: 600}))
    assert frame.age_width.tolist() == [1, 4, 5, 10, 10, 10]


def test_a_csv_file_that_lacks_its_ultimate_table(write):
    text = SOA[: SOA.index("Table # ,2")].replace("Content Type", "Table Description:,Ultimate Age: 62\nContent Type")
    with pytest.warns(UserWarning, match="has no table of them"):
        read_table(write(text))
