import numpy as np
import pandas as pd
import pytest

from skmort.io import read_table, to_xy


@pytest.fixture
def frame():
    return pd.DataFrame(
        {
            "sex": ["female", "female", "male", "male"],
            "year": 2000,
            "age": [0, 1, 0, 1],
            "age_width": [1, np.inf, 1, np.inf],
            "deaths": [1.0, 0.0, 3.0, 0.0],
            "exposure": [100.0, 200.0, 300.0, 0.0],
            "rate": [0.01, 0.0, 0.01, 0.0],
        },
        index=[10, 11, 12, 13],
    )


def test_counts(frame):
    X, y = to_xy(frame)
    pd.testing.assert_frame_equal(X, frame[["sex", "age", "year", "age_width"]])
    pd.testing.assert_frame_equal(y, frame[["deaths", "exposure"]])


def test_rates(frame):
    pd.testing.assert_series_equal(to_xy(frame.drop(columns="exposure"))[1], frame["rate"])
    pd.testing.assert_series_equal(to_xy(frame, target="rate")[1], frame["rate"])


def test_unusable_rows_are_counted(frame):
    frame = frame.assign(age=[np.nan, 1, 0, 1], deaths=[np.nan, np.nan, 3, 2])
    before = frame.copy()
    with pytest.warns(UserWarning, match="3 of 4 rows: 1 without age, 1 without deaths, 1 with deaths but zero exp"):
        X, y = to_xy(frame)
    assert X.index.tolist() == y.index.tolist() == [12]
    assert X["age"].dtype == np.int64
    pd.testing.assert_frame_equal(frame, before)


def test_only_populations_are_labels(frame):
    extras = {
        "Island": "North",
        "Island Code": "N",
        "Gender Code": list("FFMM"),
        "Notes": list("abcd"),
        "rate_flag": ["Unreliable", None, None, None],
        "Age group": ["<1", "1+"] * 2,
        "aside": [None, "check", None, None],
        "income": [1.0, 2.0, 3.0, 4.0],
    }
    assert list(to_xy(frame.assign(**extras))[0].columns) == ["sex", "Island", "age", "year", "age_width"]


def test_a_doubtful_label_needs_a_decision(frame):
    frame = frame.assign(quality=list("ABAA"))
    with pytest.raises(ValueError, match=r"'quality'.*labels=\['sex'\]"):
        to_xy(frame)
    assert "quality" not in to_xy(frame, labels="sex")[0]


def test_a_numeric_label(frame):
    frame = frame.drop(columns="sex").assign(district=[1, 1, 2, 2])
    with pytest.raises(ValueError, match=r"Rows \[10, 12\].*'district'.*labels="):
        to_xy(frame)
    assert to_xy(frame, labels=["district"])[0]["district"].tolist() == ["1", "1", "2", "2"]


def test_cohorts_get_calendar_years(frame):
    X, _ = to_xy(frame.rename(columns={"year": "cohort"}))
    assert X["year"].tolist() == [2000, 2001, 2000, 2001]
    assert "cohort" not in X


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda f: f.drop(columns="age"), "no column 'age'"),
        (lambda f: f.assign(age="1-4"), "'age' is not numeric"),
        (lambda f: f.assign(deaths=[1, -1, 1, 0]), r"'deaths' is negative or infinite in rows \[11\]"),
        (lambda f: f.assign(exposure=np.nan), "None of the 4 rows can be used: 4 without exposure"),
        (lambda f: pd.concat([f, f]), "Drop the repeats"),
        (lambda f: f.assign(age=0), "groups overlap"),
        (lambda f: f[["age"]].assign(qx=0.1), "target='qx'"),
        (lambda f: f[["age", "deaths"]].assign(population=5), "Exposures file"),
    ],
)
def test_bad_frames(frame, change, message):
    with pytest.raises(ValueError, match=message):
        to_xy(change(frame))


@pytest.mark.parametrize("arguments", [{"labels": ["absent"]}, {"labels": "age"}, {"target": "absent"}])
def test_bad_arguments(frame, arguments):
    with pytest.raises(ValueError, match=next(iter(arguments))):
        to_xy(frame, **arguments)


def test_periods_longer_than_a_year_keep_their_width(tmp_path):
    path = tmp_path / "rates.csv"
    for header in ("1950-1955,1955-1960", "1950-1954,1955-1959"):
        path.write_text(f"age,{header}\n60,0.020,0.019\n61,0.022,0.021\n")
        frame = read_table(path, values="rate")
        assert to_xy(frame)[0].year_width.tolist() == [5] * 4
    assert "year_width" not in to_xy(frame.assign(year_width=1))[0]
