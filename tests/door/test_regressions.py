"""A regression on features says where its ages and its trend end."""

import pandas as pd
import pytest
from sklearn.base import clone
from sklearn.compose import make_column_transformer
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.linear_model import PoissonRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import PolynomialFeatures, SplineTransformer, StandardScaler

import skmort
from skmort import annuity, life_expectancy
from skmort.experience import actual_vs_expected
from tests.cases import denmark

X, Y = denmark((40, 98), (1980, 2012), "male")
X = X[["age", "year"]]
QUASI, GLM = skmort.QuasiBinomialRegressor(rate="m"), skmort.RateRegressor(PoissonRegressor())
SPLINES = make_column_transformer((SplineTransformer(include_bias=False), ["age"]), (StandardScaler(), ["year"]))
BOOSTING = skmort.RateRegressor(HistGradientBoostingRegressor(loss="poisson"))


def at(year):
    return pd.DataFrame({"age": [65], "year": year})


@pytest.mark.parametrize("model", [make_pipeline(SPLINES, QUASI), BOOSTING])
@pytest.mark.parametrize("asked", [(60, 98), (40, 84)])
def test_rates_that_stand_still_beyond_the_fitted_ages_get_a_warning(model, asked):
    seen, rows = X.age.between(60, 84), X.age.between(*asked)
    fitted = clone(model).fit(X[seen], Y[seen])
    assert actual_vs_expected(fitted, X[seen], Y[seen], level=None).ratio[0] == pytest.approx(1, abs=0.01)
    with pytest.warns(UserWarning, match="from 60 to below 85, and its rates stand still"):
        actual_vs_expected(fitted, X[rows], Y[rows], level=None)


def test_a_line_goes_on_beyond_its_ages_in_silence():
    seen = X.age.between(60, 84)
    assert actual_vs_expected(clone(GLM).fit(X[seen], Y[seen]), X, Y, level=None).ratio[0] == pytest.approx(1, abs=0.03)


@pytest.mark.parametrize("model", [GLM, make_pipeline(SPLINES, QUASI)])
def test_limits_of_a_trend_that_is_taken_for_certain_get_a_warning(model):
    fitted = clone(model).fit(X, Y)
    assert len(life_expectancy(fitted, at(2014), level=0.95, n_paths=20))
    assert len(life_expectancy(fitted, at(2030)))
    with pytest.warns(UserWarning, match="assume that the trend of the regression goes on"):
        life_expectancy(fitted, at(2030), level=0.95, n_paths=20)


def test_powers_of_the_year_that_bend_the_trend_get_a_warning():
    model = make_pipeline(StandardScaler(), PolynomialFeatures(2, include_bias=False), clone(QUASI)).fit(X, Y)
    assert len(life_expectancy(model, at(2014)))
    with pytest.warns(UserWarning, match="bent .* away from the trend"):
        life_expectancy(model, at(2050))


def test_a_calendar_year_under_another_name_is_queried_by_an_annuity():
    def renamed(rows, name):
        return rows.rename(columns={"year": name})

    model = clone(GLM).fit(renamed(X, "calendar_year"), Y)
    with pytest.warns(UserWarning, match="calendar_year seems to hold the calendar year"):
        value = annuity(model, renamed(at(2012), "calendar_year"), 0.03)
    assert value.annuity[0] == pytest.approx(annuity(clone(GLM).fit(X, Y), at(2012), 0.03, kind="period").annuity[0])
    assert len(annuity(clone(GLM).fit(renamed(X, "entry_year"), Y), renamed(at(2012), "entry_year"), 0.03))
