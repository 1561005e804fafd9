import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from skmort.experience import exposures


def one(birth, entry, exit, died=False, **options):
    records = pd.DataFrame({"birth": [birth], "entry": [entry], "exit": [exit], "died": [died]})
    return exposures(records, **options).to_numpy()


def test_survivals_pyears(external):
    records = pd.read_csv(external / "records" / "diabetes_denmark.csv.gz")
    peer = pd.read_csv(external.parent / "reference" / "exposures.csv.gz")
    with pytest.warns(UserWarning, match=r"4 death\(s\) are not counted"):
        result = exposures(records, birth="dobth", entry="dodm", exit="dox", died="dodth", by="sex")
    both = result.merge(peer, "outer", ["sex", "age", "year"]).fillna(0)
    assert_allclose(both[["deaths_x", "exposure_x"]], both[["deaths_y", "exposure_y"]], atol=1e-7)


def test_a_record_is_split_at_birthdays_and_new_years():
    assert_allclose(
        one(1950.25, 2010.0, 2011.5, True),
        [[59, 2010, 0, 0.25], [60, 2010, 0, 0.75], [60, 2011, 0, 0.25], [61, 2011, 1, 0.25]],
    )


def test_a_death_on_a_boundary_counts_where_its_exposure_is():
    assert_allclose(one("1950-07-01", "2010-06-01", "2010-07-01", True), [[59, 2010, 1, 30 / 365]])
    assert_allclose(one("1950-07-01", "2010-12-01", "2011-01-01", True), [[60, 2010, 1, 31 / 365]])
    assert_allclose(one("1950-01-01", "2010-12-01", "2011-01-01", True), [[60, 2010, 1, 31 / 365]])


def test_the_29th_of_february():
    assert_allclose(one("1952-02-29", "2011-02-27", "2011-03-02")[:, [0, 3]], [[58, 2 / 365], [59, 1 / 365]])
    assert_allclose(one("1952-02-29", "2012-02-27", "2012-03-02")[:, [0, 3]], [[59, 2 / 366], [60, 2 / 366]])


def test_the_window_and_open_records():
    assert_allclose(one(1950.0, 2005.0, np.nan, start=2010, end=2010.5), [[60, 2010, 0, 0.5]])
    assert_allclose(one(1950.0, 2010.0, 2010.75, True, end=2010.5), [[60, 2010, 0, 0.5]])
    assert_allclose(one("1950-01-01", "2010-01-01", None, "2010-01-11"), [[60, 2010, 1, 10 / 365]])


@given(st.lists(st.tuples(st.integers(0, 3000), st.integers(0, 3000), st.integers(1, 1500), st.booleans()), min_size=1))
def test_dates_agree_with_counting_days_in_every_form(spells):
    days, died = np.cumsum([spell[:3] for spell in spells], axis=1), [spell[3] for spell in spells]
    dates = {
        name: np.datetime64("1996-02-25") + own for name, own in zip(("birth", "entry", "exit"), days.T, strict=True)
    }
    cells = []
    for birth, entry, exit, dies in zip(*map(pd.to_datetime, dates.values()), died, strict=True):
        day = pd.date_range(entry, exit, inclusive="left")
        age = day.year - birth.year - (day.month * 100 + day.day < birth.month * 100 + birth.day)
        cells.append(np.column_stack([age, day.year, (day == day[-1]) * dies, 1 / (365 + day.is_leap_year)]))
    expected = pd.DataFrame(np.vstack(cells)).groupby([0, 1], as_index=False).sum()
    text = {name: pd.to_datetime(own).strftime("%d %b %Y") for name, own in dates.items()}
    for records in pd.DataFrame(dates), pd.DataFrame(text), pl.DataFrame(dates):
        records = (
            records.assign(died=died) if hasattr(records, "assign") else records.with_columns(died=pl.Series(died))
        )
        assert_allclose(exposures(records), expected, atol=1e-9)


@pytest.mark.parametrize(
    ("record", "message"),
    [
        ((1950.0, 2010.0, 2009.0), "exit is before the entry in .*row"),
        ((2011.0, 2010.0, 2012.0), "entry is before the birth"),
        (("03/04/1950", "2010-01-01", "2011-01-01"), "two ways.*row"),
        (("1950-02-30", "2010-01-01", "2011-01-01"), "1950-02-30"),
        ((1950.5, "2010-01-01", "2011-01-01"), "one form"),
        ((18326, 40179, 40544), "no decimal year"),
        (("04-Mar-50", "2010-01-01", "2011-01-01"), "does not show its century"),
        ((1950.0, 2010.0, np.nan), "`end`"),
        ((1950.0, 2010.0, np.nan, True), "death has no date"),
        ((np.nan, 2010.0, 2011.0), "'birth' is empty"),
        ((1950.0, 2010.0, 2011.0, "perhaps"), "True and False"),
    ],
)
def test_bad_records_are_named(record, message):
    with pytest.raises(ValueError, match=message):
        one(*record)


def test_no_death_is_lost_silently():
    with pytest.warns(UserWarning, match="after the exit"):
        assert one(1950.0, 2010.0, 2011.0, 2011.5)[:, 2].sum() == 0
    records = pd.DataFrame({"birth": 1950.0, "entry": 2010.0, "exit": 2010.5, "died": True, "sex": ["m", None]})
    assert exposures(records, by="sex").deaths.tolist() == [1, 1]
