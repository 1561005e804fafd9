"""Periods whose last year is written with two digits."""

import pandas as pd
import pytest

from skmort import GroupedRegressor, TableRegressor
from skmort.io import read_table

PERIODS = [
    (["1868/71", "1878/81"], [1868, 1878], [4, 4]),
    (["1891/00", "1901/10", "1924/26"], [1891, 1901, 1924], [10, 10, 3]),
    (["1901-10", "1924-26"], [1901, 1924], [10, 3]),
    (["1998/02", "2003/07"], [1998, 2003], [5, 5]),
    (["2001/03", "2004/06"], [2001, 2004], [3, 3]),
    (["1871/1880", "1881/1890"], [1871, 1881], [10, 10]),
]


@pytest.mark.parametrize(("labels", "years", "widths"), PERIODS)
@pytest.mark.parametrize("layout", ["down", "across", "across with a name"])
def test_periods_in_a_file(write, labels, years, widths, layout):
    if layout == "down":
        frame = read_table(write("year;age;deaths\n" + "".join(f"{label};60;5\n" for label in labels)))
    else:
        headers = labels if layout == "across" else [f"Deaths {label}" for label in labels]
        rows = "".join(f"{age}{';5' * len(labels)}\n" for age in (60, 61))
        values = "deaths" if layout == "across" else None
        frame = read_table(write(f"age;{';'.join(headers)}\n{rows}"), values=values).query("age == 60")
    assert frame.year.tolist() == years
    assert frame.year_width.tolist() == widths


@pytest.mark.parametrize(
    "labels", [["2001/03"], ["2001/03", "2001/04"], ["2001/03", "2002/03"], ["1871/68"], ["2000-01", "2000-13"]]
)
def test_what_may_be_a_month_is_refused(write, labels):
    with pytest.raises(ValueError, match=labels[0]):
        read_table(write("year;age;deaths\n" + "".join(f"{label};60;5\n" for label in labels)))


@pytest.mark.parametrize("model", [TableRegressor(), GroupedRegressor(TableRegressor(), by="year")])
def test_periods_in_x(model):
    X = pd.DataFrame({"age": [60, 61] * 2, "year": ["1901/10"] * 2 + ["1924/26"] * 2})
    model.fit(X, [0.03, 0.04, 0.02, 0.025])
    assert model.predict(pd.DataFrame({"age": 60, "year": [1909, 1926]})) == pytest.approx([0.03, 0.02])
