import re
from functools import partial

import joblib
import numpy as np
import pandas as pd
import pytest
import sklearn
import statsmodels.api as sm
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.compose import make_column_transformer
from sklearn.ensemble import HistGradientBoostingRegressor, RandomForestRegressor, StackingRegressor
from sklearn.linear_model import LinearRegression, PoissonRegressor
from sklearn.model_selection import GridSearchCV
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import FunctionTransformer, OneHotEncoder, StandardScaler
from tqdm import tqdm

from skmort import (
    BetaBinomialRegressor,
    GEEMortalityRegressor,
    GroupedRegressor,
    LeeCarterRegressor,
    ParametricLawRegressor,
    RateRegressor,
    WhittakerRegressor,
    life_expectancy,
    life_table,
)
from skmort.laws import compare_laws
from skmort.model_selection import YearSplit, backtest
from tests.cases import denmark

X, Y = denmark((50, 80), (2001, 2012))


def test_each_group_gets_its_own_fit():
    model = GroupedRegressor(ParametricLawRegressor("makeham"), by=["sex", "year"], n_jobs=2).fit(X, Y)
    rows = (X.sex == "male") & (X.year == 2005)
    own = ParametricLawRegressor("makeham").fit(X[rows], Y[rows])
    assert model.params_.shape == (24, 3)
    assert_allclose(model.params_.loc["male", 2005], own.params_)
    assert_allclose(model.estimators_["male", 2005].params_se_, own.params_se_)
    assert_allclose(
        model.predict_interval(X, exposure=Y.exposure)[rows], own.predict_interval(X[rows], exposure=Y.exposure[rows])
    )
    with pytest.raises(ValueError, match=r"group female/2013.*not seen"):
        model.predict(X.assign(year=X.year + 1))


def test_grouped_regressions_list_their_coefficients():
    model = GroupedRegressor(BetaBinomialRegressor(rate="m"), by="sex").fit(X, Y)
    assert list(model.params_.columns) == ["intercept", "age", "year", "theta"]
    assert_allclose(model.params_.loc["male", ["age", "year"]], model.estimators_["male"].coef_)


def test_errors_and_warnings_name_the_group_even_from_workers():
    model = GroupedRegressor(ParametricLawRegressor(), by="sex", n_jobs=2)
    with pytest.warns(UserWarning, match="In sex=female: A zero rate"):
        model.fit(X, (Y.deaths / Y.exposure).where(X.index != 3, 0))
    short = (X.sex == "female") | (X.age == 50)
    with pytest.raises(ValueError, match=r"group sex=male.*more parameters than rows"):
        model.fit(X[short], Y[short])


@pytest.mark.parametrize("routing", [False, True])
def test_the_exposure_reaches_a_wrapped_pipeline(routing):
    inner = make_pipeline(make_column_transformer((OneHotEncoder(), ["sex"])), PoissonRegressor(alpha=0, tol=1e-10))
    with sklearn.config_context(enable_metadata_routing=routing), pytest.warns(UserWarning, match="where age is"):
        model = RateRegressor(inner).fit(X, Y)
    totals = Y.groupby(X.sex).transform("sum")
    assert_allclose(model.predict(X), totals.deaths / totals.exposure, rtol=1e-5)


def test_boosting_competes_in_the_same_search():
    rivals = [GEEMortalityRegressor(degree=1), RateRegressor(HistGradientBoostingRegressor(loss="poisson"))]
    search = GridSearchCV(Pipeline([("model", rivals[0])]), {"model": rivals}, cv=YearSplit(2, 1)).fit(X, Y)
    assert search.cv_results_["mean_test_score"].min() > 0.95


def test_unsuitable_regressors_are_flagged():
    with pytest.warns(UserWarning, match="does not follow the rates"):
        linear = RateRegressor(LinearRegression()).fit(X, Y)
    with pytest.warns(UserWarning, match="rates of zero or less"):
        assert linear.predict(X).min() > 0
    with pytest.warns(UserWarning, match="takes no sample_weight"):
        RateRegressor(KNeighborsRegressor()).fit(X, Y)


def test_a_dask_cluster_gives_the_serial_results():
    from distributed import Client, LocalCluster

    def run(n_jobs):
        year, cv = X.year == 2012, YearSplit(2, 2)
        search = GridSearchCV(GEEMortalityRegressor(), {"corstr": ["ar1", "exchangeable"]}, cv=cv, n_jobs=n_jobs)
        return [
            GroupedRegressor(ParametricLawRegressor(), ["sex", "year"], n_jobs).fit(X, Y).params_,
            compare_laws(X[year], Y[year], ["gompertz", "makeham"], n_jobs=n_jobs),
            backtest([LeeCarterRegressor(), GEEMortalityRegressor()], X, Y, cv, n_jobs=n_jobs).forecasts,
            pd.DataFrame(search.fit(X, Y).cv_results_).filter(like="test_score"),
        ]

    with (
        LocalCluster(n_workers=2, threads_per_worker=2, host="127.0.0.1", dashboard_address=None) as cluster,
        Client(cluster) as client,
        joblib.parallel_config(backend="dask"),
    ):
        distributed = run(-1)
        assert np.sum(list(client.run(lambda dask_worker: dask_worker.state.executed_count).values())) >= 4
    for remote, serial in zip(distributed, run(None), strict=True):
        pd.testing.assert_frame_equal(remote, serial, rtol=1e-7)


@pytest.mark.parametrize("routing", [False, True])
def test_the_exposure_reaches_a_stack_of_pipelines(routing):
    with sklearn.config_context(enable_metadata_routing=True):
        final = LinearRegression().set_fit_request(sample_weight=True)
    stack = StackingRegressor([("law", make_pipeline(FunctionTransformer(), ParametricLawRegressor()))], final)
    with sklearn.config_context(enable_metadata_routing=routing):
        law = RateRegressor(stack).fit(X, Y).estimator_.estimators_[0][-1]
    assert_allclose(law.params_, ParametricLawRegressor().fit(X, Y).params_, rtol=1e-6)


def test_ages_as_categories_stay_categories():
    labelled = X.assign(age=X.age.astype(str), year=X.year - 2006)
    model = RateRegressor(PoissonRegressor(alpha=1e-12, solver="newton-cholesky")).fit(labelled, Y)
    assert "age=65" in model.estimator_.feature_names_in_
    last = labelled[(X.year == 2012) & (X.sex == "male")]
    by_hand = life_table(X.age[last.index], model.predict(last), closing="kannisto").ex[0]
    assert life_expectancy(model, last).life_expectancy[0] == pytest.approx(by_hand)


@pytest.mark.parametrize(
    "law",
    [
        ParametricLawRegressor("makeham"),
        ParametricLawRegressor("heligman_pollard", "chi2", bounds={"F": (15, 35)}),
        ParametricLawRegressor("siler", "squared", init={"B": 1.0}),
        ParametricLawRegressor("gompertz", "absolute", "q"),
    ],
    ids=lambda law: law.law,
)
@pytest.mark.parametrize("form", ["counts", "rates"])
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_sweep_fits_each_table_as_it_is_fitted_alone(law, form):
    X, y = denmark((0, 90), (2007, 2012))
    kept = ~((X.year == 2008) & (X.age > 80))  # tables with other ages
    X, y = X[kept], (y if form == "counts" else y.deaths / y.exposure)[kept]
    sweep = GroupedRegressor(law, ["sex", "year"], n_jobs=2 if law.law == "makeham" else None).fit(X, y)
    for key, rows in X.groupby(["sex", "year"]).groups.items():
        own, alone = sweep.estimators_[key], clone(law).fit(X.loc[rows, ["age"]], y.loc[rows])
        assert vars(own).keys() == vars(alone).keys()
        assert own.loss_ == pytest.approx(alone.loss_, rel=1e-9)
        assert_allclose(own.predict_interval(X[["age"]][:900:50]), alone.predict_interval(X[["age"]][:900:50]), 1e-4)
        assert sweep.ages_[key].equals(alone.ages_)


@pytest.mark.parametrize("progress", [False, True])
def test_a_long_sweep_shows_progress(progress, monkeypatch, capsys):
    monkeypatch.setattr("skmort.wrappers._sweep._QUIET_SECONDS", 0)
    GroupedRegressor(ParametricLawRegressor(), progress=progress).fit(*denmark((60, 70), (2012, 2012)))
    assert ("Fitting groups" in capsys.readouterr().err) == progress


def test_progress_counts_groups_and_not_their_batches(monkeypatch, capsys):
    monkeypatch.setattr("skmort.wrappers._sweep._QUIET_SECONDS", 0)
    monkeypatch.setattr("skmort.wrappers._sweep._MOST_TOGETHER", 4)
    monkeypatch.setattr("skmort._estimator.parallel.tqdm", partial(tqdm, mininterval=0, miniters=1))
    GroupedRegressor(ParametricLawRegressor(), ["sex", "year"]).fit(*denmark((60, 70), (2008, 2012)))
    assert re.findall(r"(\d+)/10 ", capsys.readouterr().err) == ["0", "4", "8", "10"]


@pytest.mark.parametrize("model", [ParametricLawRegressor(), WhittakerRegressor()])
def test_a_sweep_keeps_the_weights_of_counts(model):
    weight, men = 1 + 9 * (X.year > 2008), X.sex == "male"
    sweep = GroupedRegressor(model, "sex").fit(X, Y, weight)
    assert_allclose(
        sweep.predict(X[men]), clone(model).fit(X[men], Y[men].mul(weight[men], axis=0)).predict(X[men]), 1e-3
    )


@pytest.mark.parametrize("regressor", [PoissonRegressor(), make_pipeline(StandardScaler(), PoissonRegressor(alpha=0))])
@pytest.mark.parametrize("unit", [1, 1e-3])
def test_a_poisson_glm_on_small_rates_is_the_maximum_likelihood(regressor, unit):
    X, y = denmark((5, 14))
    X, y = X.assign(sex=1 * (X.sex == "male")), y.assign(exposure=y.exposure / unit)
    peer = sm.GLM(y.deaths, sm.add_constant(X), sm.families.Poisson(), exposure=y.exposure).fit()
    assert_allclose(RateRegressor(regressor).fit(X, y).predict(X), peer.fittedvalues / y.exposure, rtol=1e-3)


@pytest.mark.parametrize(
    "regressor",
    [RandomForestRegressor(30, random_state=0), HistGradientBoostingRegressor(loss="poisson", min_samples_leaf=2)],
)
@pytest.mark.parametrize("form", ["counts", "shares", "rates"])
def test_trees_reach_the_youngest_and_the_oldest(regressor, form):
    X, y = denmark(years=(2008, 2012), sex="male")
    rate = y.deaths / y.exposure
    data = {"counts": [y], "shares": [rate, y.exposure / y.exposure.sum()], "rates": [rate]}[form]
    expected = RateRegressor(regressor).fit(X[["age"]], *data).predict(X[["age"]]) * y.exposure
    for rows in X.age.between(5, 14), X.age >= 90:
        assert expected[rows].sum() == pytest.approx(y.deaths[rows].sum(), rel=0.06)


def test_a_regressor_that_cannot_follow_the_rates_is_flagged():
    X, y = denmark(years=(2012, 2012), sex="male")
    with pytest.warns(UserWarning, match="does not follow the rates.*where age is"):
        RateRegressor(HistGradientBoostingRegressor(loss="poisson")).fit(X[["age"]], y)  # its leaves hold 20 ages


@pytest.mark.parametrize(
    "model",
    [RateRegressor(HistGradientBoostingRegressor(loss="poisson", max_iter=50)), BetaBinomialRegressor(rate="m")],
)
def test_default_intervals_hold_at_the_oldest_ages(model):
    X, y = denmark((60, 98), sex="male")
    X, held_out = X[["age", "year"]], X.year % 3 == 0
    model, oldest = clone(model).fit(X[~held_out], y[~held_out]), held_out & (X.age >= 93)
    assert 0.85 < (y.deaths / y.exposure)[oldest].between(*model.predict_interval(X[oldest]).T).mean() < 1
