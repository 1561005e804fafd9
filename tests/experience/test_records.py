"""Records as registers and spreadsheets have them."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

from skmort.experience import exposures

DATES = {
    "birth": ["1950-07-01", "1948-02-29", "1939-12-13"],
    "entry": ["2019-01-01", "2019-05-20", "2018-11-02"],
    "exit": ["2020-03-15", "2020-12-01", None],
}
RECORDS = pd.DataFrame({name: pd.to_datetime(own) for name, own in DATES.items()}).assign(died=[True, False, False])
EXPECTED = exposures(RECORDS, end="2021-01-01")


def rewritten(change):
    return RECORDS.assign(**{name: change(RECORDS[name]) for name in DATES})


@pytest.mark.parametrize(
    "form",
    [
        "%B %d, %Y",
        "%a, %d %b %Y",
        "%d%b%Y:00:00:00",
        "%Y%m%d",
        "%d%m%Y",
        "%d.%m.%Y 00:00",
        "%m/%d/%Y 12:00:00 AM",
        "%Y-%m-%dT00:00:00+01:00",
        "%Y/%m/%d 00:00:00.000",
        " %Y-%b-%d ",
    ],
)
def test_dates_as_text(form):
    assert_allclose(exposures(rewritten(lambda own: own.dt.strftime(form)), end="January 1st, 2021"), EXPECTED)


@pytest.mark.parametrize(
    "change",
    [
        lambda own: own.dt.strftime("%Y%m%d").astype(float),
        lambda own: own.dt.strftime("%d%m%Y").astype(float).astype("Int64"),
        lambda own: own.dt.strftime("%Y-%m-%d").fillna("NA").astype("category"),
        lambda own: own.dt.strftime("%Y-%m-%d").where(own.index > 0, own.dt.strftime("%d %B %Y")),
        lambda own: own.astype("timestamp[us][pyarrow]"),
        lambda own: own.astype("timestamp[ns][pyarrow]").astype("date32[pyarrow]"),
        lambda own: own.dt.tz_localize("Asia/Tokyo").convert_dtypes(dtype_backend="pyarrow"),
        lambda own: own.dt.strftime("%Y-%m-%d").convert_dtypes(dtype_backend="pyarrow"),
    ],
)
def test_dates_in_other_types(change):
    assert_allclose(exposures(rewritten(change), end=20210101), EXPECTED)


def test_a_time_of_day_counts():
    text = rewritten(lambda own: own.dt.strftime("%d/%m/%Y 6:30 PM"))
    later = rewritten(lambda own: own + pd.Timedelta("18h30min"))
    assert_allclose(*(exposures(own, end="2021-01-01") for own in (text, later)))


@pytest.mark.parametrize(
    "flags", [("1", "0"), ("Y", "N"), (" yes", "No"), ("TRUE", "FALSE"), ("dead", "alive"), (1.0, 0)]
)
@pytest.mark.parametrize("dtype", [object, "category"])
def test_flags(flags, dtype):
    died = pd.Series([flags[0], flags[1], flags[1]]).astype(dtype)
    assert_allclose(exposures(RECORDS.assign(died=died), end="2021-01-01"), EXPECTED)


def test_an_empty_flag_is_named():
    with pytest.raises(ValueError, match="whether the person died in row 1"):
        exposures(RECORDS.assign(died=["Y", " ", "N"]), end="2021-01-01")


def test_deaths_on_the_first_and_last_day_of_a_study():
    records = RECORDS.assign(exit=["2020-01-01", "2020-12-31", "2021-01-01"], died=True)
    study = {"start": "2020-01-01", "end": "2020-12-31"}
    with pytest.warns(UserWarning, match="very start of the study.*row 0.*precision='day'"):
        assert exposures(records, **study).deaths.sum() == 1
    by_day = exposures(records, **study, precision="day")
    assert (by_day.deaths.sum(), by_day.exposure.sum()) == pytest.approx((2, (0.5 + 365.5 + 366) / 366))
    same_day = exposures(records.assign(entry=records.exit), precision="day")
    assert same_day.deaths.sum() == 3


def register(n=60_000):
    """Under Gompertz's law, with entries in 2005-2014 and exits by the end of 2019."""
    random = np.random.default_rng(0)
    entry, age = random.uniform(2005, 2015, n), random.uniform(60, 95, n)
    death = entry + 10 * np.log1p(random.exponential(size=n) / np.exp(0.1 * (age - 85)))
    times = {"birth": entry - age, "entry": entry, "exit": np.minimum(death, 2020.5)}
    return pd.DataFrame(times).assign(died=death < 2020.5)


@pytest.mark.parametrize("precision", ["year", "month", {"birth": "year"}, {"exit": "year", "birth": "month"}])
def test_vague_dates_lose_no_death_and_bias_no_rate(precision):
    records = register()
    steps = {"year": 1, "month": 12}
    units = precision if isinstance(precision, dict) else dict.fromkeys(DATES, precision)
    vague = records.assign(
        **{name: np.floor(records[name] * steps[unit]) / steps[unit] for name, unit in units.items()}
    )
    exact, ours = exposures(records, end=2020), exposures(vague, end=2020 - 1e-7, precision=precision)
    assert ours.groupby("year").deaths.sum().tolist() == exact.groupby("year").deaths.sum().tolist()
    assert not ((ours.deaths > 0) & (ours.exposure == 0)).any()

    def ratio(cells):  # half a year of age would be 5%
        return cells.deaths.sum() / (cells.exposure @ np.exp(0.1 * cells.age))

    assert ratio(ours) == pytest.approx(ratio(exact), rel=0.007)


@given(
    st.lists(st.tuples(*[st.integers(0, 500)] * 3), min_size=1),
    st.lists(st.sampled_from("DMY"), min_size=4, max_size=4),
)
def test_no_mix_of_precisions_loses_a_death(days, units):
    dates = pd.DataFrame(np.datetime64("2000-01-01") + np.cumsum(days, axis=1), columns=list(DATES))
    dates["died"] = dates.exit
    records = pd.DataFrame({name: dates[name].dt.to_period(unit) for name, unit in zip(dates, units, strict=True)})
    cells = exposures(records)
    assert cells.deaths.sum() == len(days)
    assert (cells.exposure > 0).all() and (cells.age >= 0).all()
    assert cells.year.repeat((2 * cells.deaths).astype(int)).sum() == 2 * dates.exit.dt.year.sum()


def test_months_and_years_that_are_written_as_such_need_no_argument():
    text = RECORDS.assign(birth=[1950, 1948, 1939], exit=["2020-03", "Dec 2020", "12/2020"])
    declared = exposures(
        RECORDS.fillna({"exit": pd.Timestamp("2020-12-09")}), precision={"birth": "year", "exit": "month"}
    )
    assert_allclose(exposures(text), declared)


@pytest.mark.parametrize("as_dates", [False, True])
def test_whole_years_keep_their_deaths(as_dates):
    year = np.repeat([2018, 2020, 2022], [10, 16, 50])
    records = pd.DataFrame({"birth": 1940 + np.arange(76) % 15, "entry": 2015, "exit": year})
    records = records.apply(lambda own: pd.to_datetime(own.astype(str))) if as_dates else records
    for died in (year < 2022, records.exit.where(year < 2022)):
        with pytest.warns(UserWarning, match="they and the births are taken as known only to the year"):
            by_year = exposures(records.assign(died=died)).groupby("year").deaths.sum()
        assert by_year[by_year > 0].to_dict() == {2018: 10, 2020: 16}
    assert exposures(records.assign(died=year < 2022), precision="exact").query("deaths > 0").year.max() == 2019


def test_deaths_that_are_set_to_the_first_of_their_month_stay_in_it():
    exit = pd.date_range("2020-01-01", periods=12, freq="MS")
    records = pd.DataFrame({"birth": "1940-06-15", "entry": "2010-01-01", "exit": exit, "died": True})
    with pytest.warns(UserWarning, match="they are taken as known only to the month"):
        assert exposures(records, start="2020-01-01", end="2020-12-31").deaths.sum() == 12


def test_other_doubts_get_a_warning():
    records = register(200)
    with pytest.warns(UserWarning, match="Everyone is born on 1 January"):
        exposures(records.assign(birth=np.floor(records.birth)))
    with pytest.raises(ValueError, match="Did you mean 'month'"):
        exposures(records, precision="months")


def test_empty_rows_are_no_records():
    records = pd.DataFrame({"birth": "1950-07-01", "entry": "2019-01-01", "exit": ["2020-03-15"], "died": "Y"})
    records = records.assign(sex="female")
    assert_frame_equal(exposures(records.reindex([-1, 0, 1]), by="sex"), exposures(records, by="sex"))
    with pytest.warns(UserWarning, match="'died' is empty"):
        exposures(records.assign(died=np.nan))


def yearly_rates(cells):
    totals = cells.groupby("year")[["deaths", "exposure"]].sum()
    return totals.deaths / totals.exposure


@pytest.mark.parametrize(("unit", "steps"), [("year", 1), ("month", 12)])
def test_those_who_are_there_at_the_start_and_the_end_have_the_whole_period(unit, steps):
    records = register().query("exit > 2010")
    records = records.assign(entry=records.entry.clip(2010), died=records.exit < 2015)
    records = records.assign(exit=records.exit.clip(upper=2015 - 1e-5))
    vague = records.assign(**{name: np.floor(records[name] * steps) / steps for name in DATES})
    with (
        pytest.warns(UserWarning, match="enter in the first period"),
        pytest.warns(UserWarning, match="survivors leave in the last period"),
    ):
        ours = exposures(vague, precision=unit)
    assert_allclose(yearly_rates(ours), yearly_rates(exposures(records)), rtol=0.015)
    ended = exposures(records.assign(exit=vague.exit), precision={"exit": unit}, end=2015)
    assert yearly_rates(ended)[2014] == pytest.approx(yearly_rates(exposures(records))[2014], rel=0.01)


@pytest.mark.parametrize("goes_on", [True, False])
@pytest.mark.parametrize("end", [2015.05, 2015.5])
def test_a_study_that_ends_amid_a_vague_period(end, goes_on):
    records = register()
    if not goes_on:
        records = records.assign(died=records.exit < end, exit=records.exit.clip(upper=end))
    with pytest.warns(UserWarning, match="reaches beyond the study"):
        ours = exposures(records.assign(exit=np.floor(records.exit)), end=end, precision={"exit": "year"})
    assert yearly_rates(ours)[2015] == pytest.approx(yearly_rates(exposures(records, end=end))[2015], rel=0.12)


ONE = pd.DataFrame({"birth": ["1950-07-01"], "entry": "2019-01-01", "exit": "2021-12-31", "died": True})


@pytest.mark.parametrize(
    ("columns", "arguments", "years"),
    [
        ({"died": 2020}, {"precision": {"exit": "exact"}}, [2020]),
        ({"died": 2020}, {"precision": "day"}, [2020]),
        ({"died": 2020, "exit": "2020-01-01"}, {}, [2020]),
        ({"died": 2021, "exit": "2020-01-01"}, {"end": "2020-01-01"}, []),
        ({"exit": "2020-01-01"}, {"precision": {"died": "year"}}, [2020]),
        ({"exit": None, "died": "2020-12-31"}, {"precision": {"died": "day"}, "end": "2020-12-31"}, [2020]),
        ({"exit": "2020-03-05", "died": "2020-03-05 2:00 Pm"}, {}, [2020]),
    ],
)
def test_the_year_of_a_death(columns, arguments, years):
    by_year = exposures(ONE.assign(**columns), **arguments).groupby("year").deaths.sum()
    assert by_year[by_year > 0].to_dict() == dict.fromkeys(years, 1)


def test_an_end_that_may_be_meant_as_a_whole_day_or_year():
    with pytest.warns(UserWarning, match="start of its day"):
        exposures(ONE.assign(exit="2020-12-31 14:00"), end="2020-12-31")
    with pytest.warns(UserWarning, match="start of its year"):
        exposures(ONE.assign(birth=1950, entry=2018, exit=2020), end=2020, precision="year")
    with pytest.raises(ValueError, match="`end` is a year"):
        exposures(ONE, end=2020)


def test_a_few_years_of_death_with_blanks_are_years():
    records = pd.DataFrame({"birth": 1950, "entry": 2018, "exit": 2022, "died": [2019, 2020, None]})
    with pytest.warns(UserWarning, match="known only to the year"):
        assert set(exposures(records).query("deaths > 0").year) == {2019, 2020}


@pytest.mark.parametrize(
    ("birth", "exit", "deaths"),
    [("1949-03-01", "2020-02-29", {70: 1}), ("1948-03-01", "2019-03-01", {70: 0.5, 71: 0.5})],
)
def test_birthdays_at_noon_keep_their_day_in_leap_years(birth, exit, deaths):
    cells = exposures(ONE.assign(birth=birth, exit=exit), precision="day")
    assert cells.query("deaths > 0").set_index("age").deaths.to_dict() == deaths


@pytest.mark.parametrize("library", ["polars", "pyarrow"])
def test_other_frames_keep_the_local_day(library):
    records = ONE.assign(exit=pd.Timestamp("2020-01-01 00:30", tz="Europe/Berlin"))
    module = pytest.importorskip(library)
    records = module.from_pandas(records) if library == "polars" else module.table(records)
    assert exposures(records).query("deaths > 0").year.tolist() == [2020]


def test_lives_that_are_followed_from_a_vague_birth():
    random = np.random.default_rng(0)
    birth = random.uniform(2000, 2010, 50_000)
    death = birth + random.exponential(10, len(birth))
    records = np.floor(pd.DataFrame({"birth": birth, "entry": birth, "exit": np.minimum(death, 2100)}))
    totals = exposures(records.assign(died=death < 2100), precision="year").groupby("age").sum()
    assert_allclose((totals.deaths / totals.exposure)[:4], 0.1, rtol=0.05)


@pytest.mark.filterwarnings("ignore:.*(first|last) period")
@pytest.mark.parametrize("stray", [{"entry": 2014}, {"exit": 2020}, {"exit": np.nan}])
def test_neither_a_stray_record_nor_another_group_hides_a_crowd(stray):
    crowd = pd.DataFrame({"birth": 1950, "entry": [2015] * 1000, "exit": 2019, "died": False, "scheme": "a"})
    records = pd.concat([crowd, crowd[:1].assign(**stray), crowd.assign(entry=2017, exit=2018, scheme="b")])
    totals = exposures(records, by="scheme", end=2021, precision="year").groupby(["scheme", "year"]).exposure.sum()
    assert_allclose(totals[[("a", 2015), ("a", 2019), ("b", 2017), ("b", 2018)]], 1000, rtol=0.003)


def test_entries_in_the_year_in_which_a_study_ends():
    records = pd.DataFrame({"birth": 1950, "entry": [2018, 2019] * 4, "exit": None, "died": False})
    with pytest.warns(UserWarning, match="entries are known only to a period"):
        cells = exposures(records, end=2019.5, precision="year")
    assert cells.query("year == 2019").exposure.sum() == pytest.approx(4 * 0.5 + 4 * 0.25)


def test_an_exit_that_survivors_share_is_no_date_of_death():
    records = pd.concat([ONE, ONE]).assign(exit="2019-12-31", died=[2019, None])
    assert exposures(records).exposure.sum() == pytest.approx(1.5, abs=0.005)
