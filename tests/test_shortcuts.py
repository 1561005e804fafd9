"""Each fast route gives what the plain one does."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from skmort import AutoMortalityRegressor, GEEMortalityRegressor
from skmort._core.noise import _poisson_quantiles
from skmort._core.once import remembered
from skmort._input.table import ranks
from skmort.forecasting.classical import _family
from skmort.forecasting.errors import _calibration
from tests.cases import COUNTS, denmark, family_model


@pytest.mark.parametrize("level", [0.01, 0.5, 0.8, 0.95, 0.999, 1 - 1e-9])
def test_poisson_quantiles_are_scipys(level):
    mean, tails = np.append(0, np.geomspace(1e-4, 1e7, 4000))[:, None], np.array([1 - level, 1 + level]) / 2
    gap = np.abs(_poisson_quantiles(tails, mean) - stats.poisson.ppf(tails, mean))
    assert (gap <= (mean > 1e6)).all()  # among millions, SciPy 1.12 is now and then one death short


@given(st.integers(0, 600), st.sampled_from([1, 1.0, 0.5, 0.1, 5, 10**6]), st.sampled_from([0, -3, 1950.5]))
def test_ranks_are_numpys(n_rows, step, lowest):
    values = lowest + step * np.random.default_rng(n_rows).integers(0, 90, n_rows)
    for ours, theirs in zip(ranks(values), np.unique(values, return_inverse=True)[::-1], strict=True):
        assert_array_equal(ours, theirs, strict=True)


def test_remembered_results_follow_the_content_shape_and_type_of_arrays():
    describe, values = remembered(lambda array: (array.tolist(), array.dtype.kind)), np.zeros(4)
    assert describe(values) is describe(values.copy())
    assert describe(values.reshape(2, 2)) == ([[0, 0], [0, 0]], "f")
    assert describe(values.astype(np.int64))[1] == "i"
    values[1] = 1
    assert describe(values.reshape(2, 2).T)[0] == [[0, 0], [1, 0]]


def test_the_automatic_models_rows_are_those_of_its_paths():
    rows = pd.concat(denmark((60, 99), (1995, 2012)), axis=1)
    rows = rows.assign(age=rows.age.clip(upper=75)).groupby(["sex", "age", "year"], as_index=False).sum()
    rows["deaths"] *= np.where(rows.year == 2011, 1.4, 1)
    rows = rows.query("sex == 'male' or year < 2006")
    model = AutoMortalityRegressor().fit(rows.drop(columns=COUNTS), rows[COUNTS])
    assert len(model.shock_years_) and np.isinf(model.ages_.max())
    errors, years = model._estimates_with_shocks(model._panel), np.array([1990, 2000, 2011, 2013, 2030.0])
    for population in (0, 1):
        sources = [source.at_ages(np.array([1, 7, 15])) for source in errors(population, years)]
        assert len(sources) == 2
        for source in sources:
            forward = source.apply(np.eye(source.size))
            assert_allclose(source.variance(), (forward**2).sum(axis=0), rtol=1e-7)
            age, year = np.array([2, 0, 2]), np.array([4, 2, 0])
            assert_allclose(source.at_cells(age, year), forward[:, age, year].T, atol=1e-9)


@pytest.mark.parametrize("name", ["lee_carter", "plat", "auto"])
def test_rough_refits_and_sampled_ages_hardly_move_an_interval(name, monkeypatch):
    X, y = denmark((0, 90), (1993, 2012), "male")
    later = X[X.year == 2012].assign(year=2022)
    model = AutoMortalityRegressor() if name == "auto" else family_model(name)
    quick = np.diff(np.log(model.fit(X, y).predict_interval(later, exposure=1e12)))
    monkeypatch.setattr(_family, "_ENOUGH_TO_FORECAST", 0.0)
    monkeypatch.setattr(_calibration, "_sampled_ages", lambda panel, population: np.arange(len(panel.ages)))
    exact = np.diff(np.log(model.fit(X, y).predict_interval(later, exposure=1e12)))
    assert 0 < np.abs(quick / exact - 1).max() < 0.02


@pytest.mark.parametrize("corstr", ["exchangeable", "ar1", "arma", "unstructured"])
def test_clusters_with_even_weights_are_fitted_as_the_others_are(corstr):
    X, y = denmark((60, 75), (1998, 2012))
    barely_uneven = 1 + 1e-11 * (X.year == 2000) * (X.age % 2)
    even, mixed = (GEEMortalityRegressor(corstr).fit(X, y, weights) for weights in (None, barely_uneven))
    assert_allclose(even.coef_, mixed.coef_, rtol=1e-5)
    assert_allclose(even.coef_se_, mixed.coef_se_, rtol=1e-5)
