import pandas as pd
import pytest

from skmort.datasets import load_denmark, load_pakistan, load_qatar, make_mortality


@pytest.mark.parametrize(
    ("load", "columns", "n_rows", "credit"),
    [
        (load_qatar, ["year", "month", "days"], 84, "Central Statistical Organization"),
        (load_pakistan, ["area", "age", "age_width"], 36, "National Institute of Population Studies"),
        (load_denmark, ["sex", "age", "year"], 7800, "Statistics Denmark"),
    ],
)
def test_bundled_data_come_with_their_credit(load, columns, n_rows, credit):
    X, y = load(return_X_y=True)
    assert (list(X), len(X), len(y)) == (columns, n_rows, n_rows)
    assert credit in load().DESCR


def test_pakistan_is_per_person():
    X, y = load_pakistan("rural", return_X_y=True)
    assert (list(X), y[0]) == (["age", "age_width"], pytest.approx(0.06639))
    with pytest.raises(ValueError, match="Did you mean 'urban'"):
        load_pakistan("Urban")


def test_simulated_panels_have_any_size_and_repeat():
    X, y = make_mortality(12, [0, 50, 110], range(2000, 2040, 5), random_state=1)
    assert X.nunique().tolist() == [12, 3, 8]
    pd.testing.assert_frame_equal(y, make_mortality(12, [0, 50, 110], range(2000, 2040, 5), random_state=1)[1])
    totals = y[X.age == 50].groupby(X.year).sum()
    assert 0.3 < (totals.deaths[2035] / totals.deaths[2000]) < 0.8


def test_denmarks_open_last_age_is_on_offer():
    plain, marked = load_denmark(), load_denmark(age_width=True)
    assert list(plain.data) == ["sex", "age", "year"]
    pd.testing.assert_frame_equal(marked.frame.drop(columns="age_width"), plain.frame)
    assert marked.data.groupby("age").age_width.max().tolist() == [1] * 99 + [float("inf")]
    assert "age 98" in plain.DESCR
