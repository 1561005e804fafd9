import numpy as np
import pandas as pd
import pytest
import sklearn
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from sklearn.model_selection import GridSearchCV, GroupKFold, KFold, cross_val_score, cross_validate
from sklearn.pipeline import make_pipeline

from skmort import (
    AutoMortalityRegressor,
    GEEMortalityRegressor,
    LeeCarterRegressor,
    ParametricLawRegressor,
    RandomWalkRegressor,
)
from skmort.metrics import mean_squared_log_error
from skmort.model_selection import YearSplit, backtest
from tests.cases import denmark
from tests.truth import regroup, single_ages

X, Y = denmark((5, 14), (1993, 2012))


@given(
    st.lists(st.integers(1950, 1990), min_size=60, max_size=200).filter(lambda years: len(set(years)) >= 16),
    st.integers(1, 3),
    st.integers(1, 3),
    st.none() | st.integers(1, 5),
    st.integers(0, 2),
    st.none() | st.integers(1, 3),
)
def test_splits_are_whole_years_in_order(years, n_splits, horizon, window, gap, step):
    years, distinct = np.array(years), sorted(set(years))
    splitter = YearSplit(n_splits, horizon, window, gap, step=step)
    splits = list(splitter.split(pd.DataFrame({"Year": years})))
    assert len(splits) == splitter.get_n_splits()
    for back, (train, test) in enumerate(reversed(splits)):
        start = len(distinct) - horizon - back * (step or horizon)
        assert list(test) == list(np.flatnonzero(np.isin(years, distinct[start : start + horizon])))
        assert list(train) == list(np.flatnonzero(np.isin(years, distinct[: start - gap][-(window or 99) :])))


@pytest.mark.parametrize("routing", [False, True])
def test_years_from_groups(routing):
    expected = cross_val_score(RandomWalkRegressor(), X, Y, cv=YearSplit(2, 3))
    arguments = {"params": {"groups": X.year}} if routing else {"groups": X.year}
    renamed = X.rename(columns={"year": "t"})
    with sklearn.config_context(enable_metadata_routing=routing):
        assert_allclose(
            cross_val_score(RandomWalkRegressor(year="t"), renamed, Y, cv=YearSplit(2, 3), **arguments), expected
        )


def test_test_years_reach_nothing_in_fit():
    poisoned = Y.assign(deaths=Y.deaths * np.where(X.year > 2007, 50, 1))
    clean, dirty = (
        cross_validate(GEEMortalityRegressor(), X, y, cv=YearSplit(1, 5), return_estimator=True)["estimator"][0]
        for y in (Y, poisoned)
    )
    assert dirty.period_index_.index.max() == 2007
    assert_allclose(dirty.predict_interval(X), clean.predict_interval(X))


def test_bad_splits_are_named():
    with pytest.raises(ValueError, match=r"Too few years.*needs 25, and the data have 20"):
        next(YearSplit(window=10).split(X))
    with pytest.raises(ValueError, match="horizon must be a whole number"):
        YearSplit(horizon=0)


def test_backtest_equals_a_hand_computation():
    result = backtest({"lc": LeeCarterRegressor()}, X, Y, YearSplit(1, 4), level=0.8)
    test = X.year > 2008
    model, y = LeeCarterRegressor().fit(X[~test], Y[~test]), Y[test]
    rate, (low, high) = model.predict(X[test]), model.predict_interval(X[test], 0.8, y.exposure).T
    assert (y.deaths == 0).any()
    assert_allclose(result.forecasts[["horizon", "predicted", "upper"]].T, [X.year[test] - 2008, rate, high])
    inside = (y.deaths / y.exposure).between(low, high)
    seen, low, high = (np.log(np.maximum(r, 0.5 / y.exposure)) for r in (y.deaths / y.exposure, low, high))
    expected = {
        "log_mse": mean_squared_log_error(y, rate),
        "bias": np.mean(np.log(rate) - seen),
        "deviance": sklearn.metrics.mean_poisson_deviance(y.deaths, rate * y.exposure),
        "coverage": inside.mean(),
        "interval_score": np.mean(high - low + 10 * ((low - seen).clip(0) + (seen - high).clip(0))),
        "rows": 80,
    }
    assert result.summary().loc["lc"].to_dict() == pytest.approx(expected)
    assert result.summary("horizon").log_mse.mean() == pytest.approx(expected["log_mse"])
    assert result.summary(["population", "age"]).index.names == ["model", "sex", "age"]


def test_backtest_takes_pipelines_and_searches_and_survives_a_failure():
    models = {
        "pipeline": make_pipeline("passthrough", RandomWalkRegressor()),
        "search": GridSearchCV(RandomWalkRegressor(), {"drift": [True]}, cv=YearSplit(1, 2)),
        "greedy": GridSearchCV(RandomWalkRegressor(drift=False), {}, cv=YearSplit(1, 10)),
    }
    with pytest.warns(UserWarning, match="greedy at 2002"):
        result = backtest(models, X, Y, YearSplit(2, 5), level=None, n_jobs=2)
    assert result.failures[["model", "origin"]].to_numpy().tolist() == [["greedy", 2002]]
    assert "Too few years" in repr(result)
    pd.testing.assert_series_equal(result.summary().loc["pipeline"], result.summary().loc["search"], check_names=False)


def test_backtest_on_arrays_rates_and_other_splitters():
    X, y = denmark((60, 64), (1993, 2012), "male")
    rate = y.deaths / y.exposure
    plain = backtest([RandomWalkRegressor()], X[["age", "year"]].to_numpy(), rate.to_numpy()).summary("age")
    pd.testing.assert_frame_equal(plain, backtest(RandomWalkRegressor(), X, rate).summary("age"))
    with pytest.warns(UserWarning, match="leaks the future"):
        assert backtest(RandomWalkRegressor(), X, y, GroupKFold(4)).summary().rows.item() == 100


def test_backtest_knows_numbered_populations_and_weighs_rates_as_the_metrics_do():
    X, y = denmark((60, 64), (1993, 2012))
    coded, rate = X.assign(sex=(X.sex == "male") * 1).rename(columns={"age": "Age"}), y.deaths / y.exposure
    result = backtest(RandomWalkRegressor(population=["sex"]), coded, rate, sample_weight=y.exposure, level=None)
    assert len(result.summary(["population", "age"])) == 10
    rows = result.forecasts
    assert result.summary().log_mse.item() == pytest.approx(
        mean_squared_log_error(rows.observed, rows.predicted, sample_weight=rows.weight)
    )


@pytest.mark.parametrize("cv", [4, KFold(3, shuffle=True, random_state=0)])
def test_backtest_warns_of_splits_that_leak_the_future(cv):
    order = X.year.argsort(kind="stable")
    with pytest.warns(UserWarning, match="leaks the future"):
        backtest(LeeCarterRegressor(), X.iloc[order], Y.iloc[order], cv, level=None)


def test_backtest_counts_horizons_in_years_and_sees_overlapping_periods():
    X, y = regroup(single_ages(60), range(60, 86, 5), period=5)
    run = backtest(LeeCarterRegressor(), X, y, YearSplit(1, 2), level=None)
    assert set(run.forecasts.horizon) == {5, 10}
    with pytest.warns(UserWarning, match="leaks the future"):
        backtest(LeeCarterRegressor(), X.assign(year_width=7), y, YearSplit(1, 2), level=None)


def rare_cause():
    X = pd.MultiIndex.from_product([range(20, 80), range(1990, 2020)], names=["age", "year"]).to_frame(index=False)
    expected = 0.1 * np.exp(0.02 * (X.age - 50))
    return X, pd.DataFrame({"deaths": np.random.default_rng(0).poisson(expected), "exposure": 1e5})


@pytest.mark.parametrize(
    "model",
    [
        GEEMortalityRegressor(degree=1),
        RandomWalkRegressor(),
        LeeCarterRegressor("svd"),
        ParametricLawRegressor(loss="log"),
    ],
)
def test_models_and_scores_on_logs_warn_of_many_zeros(model):
    X, y = rare_cause()
    with pytest.warns(UserWarning, match="cells have no deaths"):
        rate = model.fit(X, y).predict(X)
    with pytest.warns(UserWarning, match="cells have no deaths"):
        mean_squared_log_error(y, rate)


def test_among_many_zeros_backtest_ranks_by_deviance():
    models = {"walk": RandomWalkRegressor(), "auto": AutoMortalityRegressor()}
    with pytest.warns(UserWarning, match="cells have no deaths"):
        summary = backtest(models, *rare_cause(), YearSplit(1, 5), level=None).summary()
    assert list(summary.index) == ["auto", "walk"]
    assert summary.log_mse["walk"] < summary.log_mse["auto"]
