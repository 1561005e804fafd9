import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from sklearn.compose import ColumnTransformer
from sklearn.pipeline import make_pipeline

from skmort import GroupedRegressor, TableRegressor, life_expectancy
from tests.cases import denmark
from tests.truth import years_lived

AGES = pd.DataFrame({"age": range(60, 100)})
Q = np.append(0.01 * np.exp(0.09 * np.arange(39)), 1)


def test_it_predicts_what_it_was_given_in_any_order_and_container():
    X, y = denmark((60, 74), (2008, 2012))
    rate, shuffled = (y.deaths / y.exposure).to_numpy(), np.random.default_rng(0).permutation(len(X))
    keep = ColumnTransformer([("keep", "passthrough", ["age", "year", "sex"])]).set_output(transform="pandas")
    for model in TableRegressor(), GroupedRegressor(TableRegressor()), make_pipeline(keep, TableRegressor()):
        model.fit(X.iloc[shuffled], y.iloc[shuffled])
        assert_allclose(pickle.loads(pickle.dumps(model)).predict(X), rate)
    model = TableRegressor().fit(pl.DataFrame(X.to_dict("list")), rate, y.exposure)
    assert_allclose(model.predict(X), rate)
    assert model.rates_.shape == (30, 5)
    assert "Table of rates" in str(model.summary())


def test_a_table_of_one_year_holds_for_all():
    X, y = denmark((60, 74), (2012, 2012))
    model = TableRegressor().fit(X, y)
    for asked in X.assign(year=2040), X.drop(columns="year"):
        assert_allclose(model.predict(asked), y.deaths / y.exposure)


def test_what_it_lacks_is_named():
    X, y = denmark((60, 74), (2011, 2012))
    model = TableRegressor().fit(X, y)
    for change, message in (
        ({"age": 59}, "age 59"),
        ({"age": 75}, "age 75"),
        ({"year": 2013}, "year 2013"),
        ({"age_width": np.inf}, "age 75"),
        ({"year": 2011, "year_width": 2}, "spans several"),
    ):
        with pytest.raises(ValueError, match=message):
            model.predict(X.assign(**change))
    with pytest.raises(ValueError, match="per 1,000"):
        TableRegressor("q").fit(AGES, 1000 * Q)


def test_other_groups_than_its_own():
    model = TableRegressor("q").fit(AGES, Q)
    assert model.predict(pd.DataFrame({"age": [60], "age_width": [5]})) == pytest.approx(1 - np.prod(1 - Q[:5]))
    groups = pd.DataFrame({"age": [60, 65, 70], "age_width": 5})
    single = pd.DataFrame({"age": range(65, 70), "age_width": 1})
    assert np.prod(1 - TableRegressor("q").fit(groups, [0.1, 0.2, 0.3]).predict(single)) == pytest.approx(0.8)
    split = TableRegressor().fit(groups, [0.01, 0.02, 0.04]).predict(single)
    assert np.average(split, weights=years_lived(split)) == pytest.approx(0.02)
    assert_allclose(np.diff(np.log(split)), np.log(2) / 5, rtol=0.05)


@pytest.mark.parametrize("padding", [0, 5])
def test_a_table_that_reaches_one_ends_there(padding):
    ages, q = pd.DataFrame({"age": range(60, 100 + padding)}), np.append(Q, np.ones(padding))
    result = life_expectancy(TableRegressor("q").fit(ages, q), ages, age=[60, 99]).life_expectancy
    assert_allclose(result, [np.cumprod(1 - Q).sum() + 0.5, 0.5], atol=0.002)


def test_counts_have_a_sampling_error_and_rates_have_none():
    X, y = denmark((60, 64), (2012, 2012), "male")
    model = TableRegressor().fit(X, y)
    assert_allclose(model.simulate(X, 20_000, 0).std(axis=0), np.sqrt(y.deaths) / y.exposure, rtol=0.03)
    exact = np.column_stack([stats.gamma.ppf(0.025, y.deaths), stats.gamma.ppf(0.975, y.deaths + 1)])
    assert_allclose(model.predict_interval(X, kind="confidence"), exact / y[["exposure"]].to_numpy())
    fixed = TableRegressor().fit(X, y.deaths / y.exposure)
    assert_array_equal(fixed.simulate(X, 3, 0), np.tile(fixed.predict(X), (3, 1)))
