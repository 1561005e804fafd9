"""Deaths that vary more than independent counts do: limits allow for it, or the user is told."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import signal
from sklearn.base import clone
from sklearn.linear_model import PoissonRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

import skmort
from skmort.experience import actual_vs_expected
from tests.cases import denmark
from tests.truth import true_rate

AGES = pd.DataFrame({"age": range(55, 95)})
TABLE = skmort.TableRegressor().fit(AGES, true_rate(AGES.age, 2000))
CURVES = [skmort.ParametricLawRegressor(), skmort.WhittakerRegressor(), skmort.WhittakerRegressor(1, standard=TABLE)]


def members(seed=0):
    random = np.random.default_rng(seed)
    X = AGES.sample(20_000, replace=True, random_state=seed)
    y = pd.DataFrame({"deaths": random.poisson(TABLE.predict(X)), "exposure": 1.0}, X.index)
    return X, y, random.lognormal(9, 1, len(X))


def by_age(X, y):
    return AGES, y.groupby(X.age.to_numpy()).sum()


@pytest.mark.parametrize("shape", [by_age, lambda X, y: (X, y)], ids=["ages", "members"])
@pytest.mark.parametrize("use", [*(clone(model).fit for model in CURVES), lambda X, y: actual_vs_expected(TABLE, X, y)])
def test_amounts_in_y_get_a_warning_and_lives_do_not(shape, use):
    X, y, pension = members()
    use(*shape(X, y))
    with pytest.warns(UserWarning, match="scatter far more than counts of people"):
        use(*shape(X, y.mul(pension, axis=0)))


@pytest.mark.parametrize("model", CURVES[:2])
def test_the_remedy_gives_limits_that_cover_the_truth(model):
    covered = []
    for seed in range(20):
        X, y, pension = members(seed)
        X, y = by_age(X, y.mul(pension, axis=0))
        fitted = clone(model).set_params(weights="relative").fit(X, y.deaths / y.exposure, y.exposure)
        low, high = fitted.predict_interval(X, kind="confidence").T
        covered.append((low < TABLE.predict(X)) & (TABLE.predict(X) < high))
    assert np.mean(covered) > 0.85


def test_misfit_repeated_rows_and_a_changing_mix_of_sexes_are_no_overdispersion():
    X, y = denmark((30, 95), (2012, 2012))
    men = X.sex == "male"
    skmort.ParametricLawRegressor("weibull").fit(pd.concat([X[men]] * 9), pd.concat([y[men]] * 9))
    table, in_turn = skmort.TableRegressor().fit(X, y), men == (X.age % 2 == 0)
    assert actual_vs_expected(table, X[in_turn], y[in_turn]).ratio[0] == pytest.approx(1)
    skmort.WhittakerRegressor(1, standard=table).fit(X[in_turn], y[in_turn])


def weeks(correlation, seed):
    """Five years whose risk wanders about a level, by 6%."""
    random = np.random.default_rng(seed)
    wander = signal.lfilter([np.sqrt(1 - correlation**2)], [1, -correlation], random.normal(0, 0.06, 360))[100:]
    y = pd.DataFrame({"deaths": random.poisson(2000 * np.exp(wander)), "exposure": 10**7})
    return pd.DataFrame({"time": np.arange(260) / 52}), y


@pytest.mark.parametrize("correlation", [0, 0.7])
@pytest.mark.parametrize("model", [skmort.QuasiBinomialRegressor(), skmort.QuasiBinomialRegressor("constant")])
def test_a_quiet_years_excess_is_covered_although_its_weeks_move_together(model, correlation):
    covered = []
    for seed in range(300):
        X, y = weeks(correlation, seed)
        result = actual_vs_expected(clone(model).fit(X[:208], y[:208]), X[208:], y[208:], n_paths=500).iloc[0]
        covered.append(result.excess_lower < 0 < result.excess_upper)
    assert 0.89 < np.mean(covered) < 0.99


@pytest.mark.parametrize("model", [skmort.BetaBinomialRegressor(), skmort.RateRegressor(PoissonRegressor())])
def test_single_weeks_keep_their_limits_and_the_order_of_rows_does_not_matter(model):
    X, y = weeks(0.7, 0)
    ordered, shuffled = (
        clone(model).fit(X.loc[rows], y.loc[rows]) for rows in (X.index, X.sample(frac=1, random_state=0).index)
    )
    year = [actual_vs_expected(own, X[:52], y[:52]).iloc[0] for own in (ordered, shuffled)]
    assert_allclose(*(own.excess_upper - own.excess_lower for own in year), rtol=0.1)
    week = actual_vs_expected(ordered, X[:52], y[:52], by="time")
    width = np.diff(ordered.predict_interval(X[:52]))[:, 0] * 10**7
    assert_allclose((week.excess_upper - week.excess_lower).mean(), width.mean(), rtol=0.05)
    assert year[0].excess_upper - year[0].excess_lower > 1.7 * np.sqrt(52) * width.mean()


def width_for_a_year(model, X, y):
    result = actual_vs_expected(clone(model).fit(X, y), X[:52], y[:52]).iloc[0]
    return result.excess_upper - result.excess_lower


def test_arrays_groups_and_dates_get_the_same_limits():
    (X, y), quasi = weeks(0.7, 0), skmort.QuasiBinomialRegressor()
    dates = pd.DataFrame({"date": pd.date_range("2015-01-01", periods=len(X), freq="7D")})
    in_years = FunctionTransformer(lambda rows: (pd.to_datetime(rows.date) - dates.date[0]).dt.days.to_frame() / 364)
    widths = [
        width_for_a_year(quasi, X.to_numpy(), y),
        width_for_a_year(skmort.GroupedRegressor(quasi, "state"), X.assign(state="a"), y),
        width_for_a_year(make_pipeline(FunctionTransformer(lambda rows: rows[["time"]]), quasi), X.assign(age=65), y),
        width_for_a_year(skmort.RateRegressor(make_pipeline(in_years, PoissonRegressor())), dates, y),
    ]
    assert_allclose(widths, width_for_a_year(quasi, X, y), rtol=0.15)
    with pytest.warns(UserWarning, match="Successive rows"):
        as_objects = dates.assign(date=dates.date.dt.date)
        width_for_a_year(skmort.RateRegressor(make_pipeline(in_years, PoissonRegressor())), as_objects, y)


def test_weeks_without_a_feature_that_counts_them_get_a_warning_if_they_move_together():
    (X, calm), (_, wandering) = weeks(0, 0), weeks(0.7, 0)
    whole_years = np.floor(X)
    assert width_for_a_year(skmort.QuasiBinomialRegressor(), whole_years, calm) > 0
    with pytest.warns(UserWarning, match="Successive rows of the fit miss the model together"):
        width_for_a_year(skmort.QuasiBinomialRegressor(), whole_years, wandering)


def test_each_series_of_a_grouped_fit_keeps_its_own_limits():
    (X, calm), (_, wandering), quasi = weeks(0, 0), weeks(0.7, 0), skmort.QuasiBinomialRegressor()
    both, y = pd.concat([X.assign(state="a"), X.assign(state="b")]), pd.concat([calm, wandering])
    year = (both.time < 1).to_numpy()
    result = actual_vs_expected(skmort.GroupedRegressor(quasi).fit(both, y), both[year], y[year], by="state")
    alone = [width_for_a_year(quasi, X, own) for own in (calm, wandering)]
    assert_allclose(result.excess_upper - result.excess_lower, alone, rtol=0.08)


def test_a_strong_season_or_a_text_column_keeps_the_wider_limits():
    X, y = weeks(0.7, 0)
    X, glm = X.assign(cos=np.cos(2 * np.pi * X.time)), skmort.RateRegressor(PoissonRegressor())
    plain = width_for_a_year(glm, X, y)
    seasonal = y.assign(deaths=np.round(y.deaths * np.exp(X.cos) / np.exp(X.cos).mean()))
    assert width_for_a_year(glm, X, seasonal) > 0.9 * plain
    as_objects = make_pipeline(FunctionTransformer(lambda rows: rows.to_numpy()), glm)
    assert width_for_a_year(as_objects, X.assign(state="a"), y) == pytest.approx(plain, rel=0.05)
