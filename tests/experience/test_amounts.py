"""Actual against expected by amounts."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from skmort import TableRegressor
from skmort.experience import actual_vs_expected, exposures
from tests.benchmarks.amounts import coverage
from tests.cases import COUNTS, danish_q, denmark, external_reference


@pytest.fixture(scope="module")
def records(external):
    records = pd.read_csv(external / "records" / "diabetes_denmark.csv.gz")
    sex = records.sex.str.lower().str[0].map({"f": "female", "m": "male"})
    return records.assign(sex=sex, pension=1000 * (1 + 7 * records.index % 10) ** 2)


@pytest.fixture(scope="module")
def peer(external):
    return external_reference(external, "amounts.json")["values"]


def policy_years(records):
    years = []
    for year in range(2005, 2009):
        rows = records.assign(age=np.floor(year - records.dobth), deaths=1 * (records.dodth <= year + 1), lives=1)
        is_in_force = (rows.dodm <= year) & (year < rows.dox) & ((rows.deaths == 1) | (rows.dox >= year + 1))
        years.append(rows[is_in_force & rows.age.between(50, 94)])
    rows = pd.concat(years)
    return rows[["sex", "age", "pension"]], rows[["deaths", "lives"]]


@pytest.mark.parametrize("by", [None, "sex"])
def test_member_rows_as_in_actxps(records, peer, by):
    table, (X, y) = TableRegressor("q").fit(*danish_q(2008)), policy_years(records)
    assert len(X) == peer["rows"]
    for name, amount in (("lives", None), ("amounts", "pension")):
        ours = actual_vs_expected(table, X, y, by, amount=amount)
        theirs = pd.DataFrame(peer[name if by is None else f"{name}_by_sex"])
        assert_allclose(ours[["deaths", "ratio"]], theirs[["claims", "ae_q"]], rtol=1e-8)
        # Theirs are binomial or normal, and ours Poisson.
        assert_allclose(ours[["ratio_lower", "ratio_upper"]], theirs[["ae_q_lower", "ae_q_upper"]], rtol=0.025)
    moments = pd.DataFrame(peer["moments"][:1] if by is None else peer["moments"][1:])
    assert_allclose(ours[["expected", "credibility"]], moments[["expected", "credibility_1082"]], rtol=1e-8)


@pytest.mark.filterwarnings("ignore:.*no time at risk")
def test_person_years_as_in_survival(records, peer):
    names = {"birth": "dobth", "entry": "dodm", "exit": "dox", "died": "dodth"}
    cells = exposures(records, **names, by=["sex", "pension"], start=2005, end=2009).query("50 <= age < 95")
    X, y = denmark(years=(2008, 2008))
    table, peer = TableRegressor().fit(X, y.deaths / y.exposure), peer["central"]
    ours = actual_vs_expected(table, cells.drop(columns=COUNTS), cells[COUNTS], amount="pension").iloc[0]
    assert_allclose(ours[["deaths", "expected", "ratio"]], [peer["actual"], peer["expected"], peer["ratio"]], 1e-8)
    dispersion = peer["expected_deaths"] * peer["expected_squared"] / peer["expected"] ** 2
    assert ours.credibility == pytest.approx(np.sqrt(peer["deaths"] / 1082 / dispersion), rel=1e-8)
    deviation = peer["sd_ratio_under_table"] * np.sqrt(peer["ratio"])
    assert ours.ratio_upper - ours.ratio_lower == pytest.approx(2 * 1.96 * deviation, rel=0.03)


def test_credibility_needs_more_deaths_for_unequal_amounts():
    table = TableRegressor().fit(pd.DataFrame({"age": [70, 71, 72]}), [0.02] * 3)
    X, y = pd.DataFrame({"age": 70, "pension": [1, 3, 0]}), pd.DataFrame({"deaths": [100] * 3, "exposure": 5000})

    def credibility(**terms):
        return actual_vs_expected(table, X, y, **terms).credibility[0]

    assert credibility() == credibility(amount=7, level=None) == pytest.approx(np.sqrt(300 / 1082))
    assert credibility(amount="pension") == pytest.approx(np.sqrt(200 / (1082 * 5 / 2**2)))
    assert credibility(full_credibility=200) == 1


def test_limits_cover_with_lognormal_pensions():
    assert 0.925 < coverage(spread=1, ratio=0.8, n_studies=1500) < 0.97
