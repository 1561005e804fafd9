"""A table written in a random dialect reads back as it was."""

import csv
import io

import numpy as np
import pandas as pd
from hypothesis import given, settings
from hypothesis import strategies as st

from skmort.io import read_table

from ..benchmarks.reading import write_clean_file

NAMES = {
    "region": ["region"],
    "sex": ["sex", "Gender"],
    "year": ["year", "Calendar year"],
    "age": ["age", "Age group"],
    "deaths": ["deaths", "Dx", "Number of deaths"],
    "exposure": ["exposure", "Ex", "Population"],
}
AGES = [
    ["0", "1-4", "5-9", "10+"],
    ["<1", "1 - 4", "5 - 9", "10 +"],
    ["Under 1 year", "1 to 4 years", "5 to 9 years", "10 years and over"],
    ["0\u20131", "1\u20135", "5\u201310", "\u226510"],
]
SEXES = [("female", "male"), ("F", "M"), ("Women", "Men")]
MARKS = [(".", ""), (".", ","), (".", "'"), (",", ""), (",", "."), (",", " "), (",", "\u202f")]


@settings(max_examples=150)
@given(data=st.data(), seed=st.integers(0, 1000))
def test_round_trip(tmp_path_factory, data, seed):
    def pick(options):
        return data.draw(st.sampled_from(options))

    rng = np.random.default_rng(seed)
    expected = pd.DataFrame(
        {
            "sex": np.repeat(["female", "male"], 8),
            "year": np.tile(np.repeat([1999, 2000], 4), 2),
            "age": np.tile([0, 1, 5, 10], 4),
            "age_width": np.tile([1, 4, 5, np.inf], 4),
            "deaths": np.where(rng.random(16) < 0.1, np.nan, rng.integers(0, 5000, 16)),
            "exposure": rng.integers(1, 10**9, 16) / 100,
            "region": pick(["North", "Zürich; Stadt", 'Côte "d\'Or", est']),
        }
    )
    decimal, thousands = pick(MARKS)
    marks = str.maketrans({".": decimal, ",": thousands})
    missing, sexes = pick(["", "NA", ".", "n/a"]), pick(SEXES)
    cells = {
        "region": expected["region"],
        "sex": np.repeat(sexes, 8),
        "year": expected["year"],
        "age": pick(AGES) * 4,
        "deaths": [missing if np.isnan(n) else f"{n:,.0f}".translate(marks) for n in expected["deaths"]],
        "exposure": [f"{n:,.2f}".translate(marks) for n in expected["exposure"]],
    }
    order, case = data.draw(st.permutations(list(NAMES))), pick([str, str.upper, str.lower])
    header = [name if name == "region" else case(pick(NAMES[name])) for name in order]
    rows = [list(row) for row in zip(*(cells[name] for name in order), strict=True)]
    if pick([False, True]):
        rows.insert(pick(range(17)), pick([[], [""] * 6]))
    titles = pick([[], [["Deaths by age, sex and year"], []], [["Table 3", "", "", "", "", ""]]])
    footers = pick([[], [[], ["Source: Statistical Office, 2001"]], [["1) Provisional", "", "", "", "", ""]]])

    stream = io.StringIO()
    csv.writer(
        stream,
        delimiter=pick(",;\t|"),
        lineterminator=pick(["\n", "\r\n", "\r"]),
        quoting=pick([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    ).writerows([*titles, header, *rows, *footers])
    path = tmp_path_factory.getbasetemp() / "dialect.csv"
    path.write_bytes(stream.getvalue().encode(pick(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32"])))
    pd.testing.assert_frame_equal(read_table(path), expected, check_exact=True)


def test_the_benchmark_file_reads_as_in_pandas(tmp_path):
    write_clean_file(tmp_path / "clean.csv", 25_000)
    frame = read_table(tmp_path / "clean.csv").drop(columns="age_width")
    pd.testing.assert_frame_equal(frame, pd.read_csv(tmp_path / "clean.csv"), check_dtype=False)
