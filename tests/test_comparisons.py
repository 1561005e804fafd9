"""What a backtest says of differences between models, of life expectancies, and of intervals."""

import pickle
import warnings
from functools import partial

import numpy as np
import pandas as pd
import pytest
import sklearn
from numpy.testing import assert_allclose
from scipy import stats
from sklearn.base import BaseEstimator, clone
from sklearn.dummy import DummyRegressor
from sklearn.model_selection import KFold, cross_val_score
from sklearn.pipeline import make_pipeline

import skmort
from skmort import AutoMortalityRegressor, LeeCarterRegressor, RandomWalkRegressor
from skmort.metrics import neg_interval_score_scorer
from skmort.model_selection import Backtest, YearSplit, backtest
from skmort.model_selection._difference import Pairs, judge
from tests.cases import COUNTS, denmark
from tests.equals import WORLDS, equally_good
from tests.test_meaning import MODELS, data, pairs

X, Y = denmark((60, 99), (1983, 2012))
NUMBERED = X.assign(sex=1 * (X.sex == "male"))
RIVALS = {"lc": LeeCarterRegressor(), "walk": RandomWalkRegressor(), "flat": RandomWalkRegressor(drift=False)}


@pytest.fixture(scope="module")
def result():
    return backtest(RIVALS, X, Y, life_expectancy_at=65)


@pytest.mark.parametrize("measure", ["log_mse", "deviance", "interval_score", "ex_mse"])
def test_differences_are_those_of_the_summary(result, measure):
    errors = result.summary().assign(ex_mse=lambda own: own.ex_rmse**2)[measure]
    table = result.compare("lc", measure)
    assert_allclose(table.difference, (errors - errors["lc"])[table.index])
    assert table.difference.is_monotonic_increasing and (table.periods == 3).all()
    other = result.compare("walk", measure).loc["lc"]
    assert_allclose([-other.upper, -other.lower, other.p_value], table.loc["walk", ["lower", "upper", "p_value"]])
    at_its_p = result.compare("lc", measure, level=1 - table.p_value["walk"]).loc["walk"]
    assert min(abs(at_its_p.lower), abs(at_its_p.upper)) < 1e-6 * abs(at_its_p.difference)


def test_separate_origins_get_students_test():
    means = np.array([1.0, 3.0, 2.5, 0.5, 2.0])
    origin, horizon = np.repeat(np.arange(5) * 5.0, 5), np.tile(np.arange(1, 6.0), 5)
    same = np.zeros(25, dtype=int)
    ours = judge(Pairs(np.repeat(means, 5) + horizon - 3, np.ones(25), origin, horizon, same, same), 0.9)
    theirs = stats.ttest_1samp(means, 0)
    assert_allclose(ours, [1.8, *theirs.confidence_interval(0.9), theirs.pvalue, 5])


def one_series(differences, step=1.0, horizon=1.0):
    """A row for each origin and population."""
    origin, own = np.indices(np.reshape(differences, (len(differences), -1)).shape).reshape(2, -1)
    ones = np.ones(len(origin))
    return Pairs(np.ravel(differences), ones, step * origin, horizon * ones, own, 0 * own)


def test_populations_that_disagree_widen_the_limits():
    by_population = np.array([-3.0, 5, 2, -1, 0, 4, 1, 2])
    ours = judge(one_series(np.tile(by_population, (4, 1)), step=5, horizon=5), 0.95)
    assert ours.p_value == pytest.approx(stats.ttest_1samp(by_population, 0).pvalue)
    of_two_periods = judge(one_series(np.tile(by_population, (2, 1)), step=5), 0.95)
    assert of_two_periods.upper - 1.25 == pytest.approx(stats.t.ppf(0.975, 1) * stats.sem(by_population))


def test_the_variance_is_right_on_average_where_horizons_overlap():
    steps = np.random.default_rng(0).normal(size=(1500, 15))
    sums = np.array([np.convolve(own, np.ones(5), "valid") for own in steps])
    results = pd.DataFrame([judge(one_series(own, horizon=5), 0.95) for own in sums])
    variance = ((results.upper - results.difference) / stats.t.ppf(0.975, 2)) ** 2
    assert variance.mean() == pytest.approx(results.difference.var(), rel=0.1)


def test_weights_count_as_in_the_summary():
    run = backtest(RIVALS, X, Y, level=None, sample_weight=1.0 + 9 * (X.age > 90))
    errors = run.summary().log_mse
    assert run.compare("lc").difference["walk"] == pytest.approx(errors["walk"] - errors["lc"])


@pytest.mark.parametrize("world", WORLDS)
@pytest.mark.parametrize(("n_populations", "n_splits", "horizon", "step"), [(2, 3, 5, 5), (8, 11, 5, 1), (1, 15, 1, 1)])
def test_equally_good_models_are_seldom_told_apart(world, n_populations, n_splits, horizon, step):
    random, cv = np.random.default_rng(0), YearSplit(n_splits, horizon, step=step)
    p_values = [judge(equally_good(world, n_populations, cv, random), 0.95).p_value for _ in range(300)]
    assert np.mean(np.less(p_values, 0.05)) <= 0.1


def test_the_automatic_model_beats_lee_carter_in_twelve_countries(external):
    rows = pd.read_csv(external / "hmd" / "panel.csv.gz").query("year <= 2019 and age <= 90")
    models = {"auto": AutoMortalityRegressor(), "lc": LeeCarterRegressor(shock_years=[])}
    run = backtest(models, rows.drop(columns=COUNTS), rows[COUNTS], YearSplit(3, 5, window=30), None, progress=False)
    assert run.compare("lc").upper["auto"] < 0


def test_a_comparison_ignores_row_order_and_the_unit_of_weights(result):
    order = np.random.default_rng(0).permutation(len(X))
    shuffled = backtest(RIVALS, X.iloc[order], Y.iloc[order], level=None, sample_weight=np.full(len(X), 7))
    assert_allclose(shuffled.compare("lc"), result.compare("lc"), rtol=1e-5)
    sorted_by_error = Backtest(result.forecasts.sort_values("predicted"), result.fits, result.level, result.populations)
    assert_allclose(sorted_by_error.compare("lc"), result.compare("lc"))


def test_a_comparison_does_not_depend_on_the_name_of_the_age(result):
    renamed = {name: clone(model).set_params(age="alder") for name, model in RIVALS.items()}
    run = backtest(renamed, X.rename(columns={"age": "alder"}), Y, level=None)
    assert_allclose(run.compare("lc"), result.compare("lc"))


def test_a_comparison_keeps_to_the_origins_that_both_models_have(result):
    rows = result.forecasts
    without = Backtest(rows.query("model != 'walk' or origin > 1997"), result.fits, result.level, result.populations)
    with pytest.warns(UserWarning, match="with walk rests on 2 separate"):
        table = without.compare("lc")
    errors = result.summary("origin").log_mse
    assert table.difference["walk"] == pytest.approx((errors["walk"] - errors["lc"])[[2002, 2007]].mean())
    assert table.p_value["flat"] == pytest.approx(result.compare("lc").p_value["flat"])


@pytest.mark.parametrize("cv", [YearSplit(1, 5), YearSplit(5, 5, step=1), YearSplit(2, 2, gap=5)])
def test_one_period_gives_no_limits(cv):
    with pytest.warns(UserWarning, match="1 separate period"):
        table = backtest(RIVALS, X, Y, cv, level=None).compare("lc")
    assert table.difference.notna().all() and table[["lower", "upper", "p_value"]].isna().all(axis=None)


def test_folds_that_are_no_forecasts_give_no_limits():
    with pytest.warns(UserWarning, match="leaks the future"):
        run = backtest(RIVALS, X, Y, KFold(4, shuffle=True, random_state=0), level=None)
    with pytest.warns(UserWarning, match="follow their training years"):
        assert run.compare("lc").p_value.isna().all()


def test_the_same_model_twice_and_bad_questions():
    run = backtest({"a": RandomWalkRegressor(), "b": RandomWalkRegressor()}, X, Y, level=None)
    assert run.compare("a").loc["b"].tolist() == [0, 0, 0, 1, 3]
    for arguments, message in {
        ("c",): "none of the models 'a', 'b'",
        ("a", "bias"): "measure='bias' is not known",
        ("a", "interval_score"): "has no intervals",
        ("a", "ex_mse"): "life_expectancy_at",
    }.items():
        with pytest.raises(ValueError, match=message):
            run.compare(*arguments)


def test_splitters_and_results_that_were_stored_without_the_newer_fields_work(result):
    cv, old = YearSplit(), pickle.loads(pickle.dumps(result))
    del vars(cv)["step"], vars(old)["life_expectancies"]
    assert len(list(cv.split(X))) == 3 and list(old.summary())[-1] == "rows"


def test_life_expectancies_are_those_that_users_get(result):
    rows, is_test = result.life_expectancies.query("model == 'lc' and origin == 2007"), X.year > 2007
    model = LeeCarterRegressor().fit(X[~is_test], Y[~is_test])
    true = skmort.life_expectancy(model, X[is_test], 65, level=0.95, random_state=1).set_index(["sex", "year"])
    rows = rows.set_index(["sex", "year"]).loc[true.index]
    assert_allclose(rows.predicted, true.life_expectancy)
    assert_allclose(rows.upper - rows.lower, true.upper - true.lower, rtol=0.15)
    men = (X.sex == "male") & (X.year == 2010)
    crude = skmort.TableRegressor().fit(X[men], Y[men])
    assert rows.observed["male", 2010] == pytest.approx(skmort.life_expectancy(crude, X[men], 65).life_expectancy[0])

    error, summary = rows.predicted - rows.observed, result.summary("origin").loc["lc", 2007]
    expected = np.sqrt(np.mean(error**2)), error.mean(), rows.observed.between(rows.lower, rows.upper).mean()
    assert_allclose(summary[["ex_rmse", "ex_bias", "ex_coverage"]], expected)
    assert rows.horizon["male", 2010] == 3 and "ex_rmse" not in result.summary("age")


@pytest.mark.parametrize(
    ("model", "dispersion"),
    [
        (skmort.ParametricLawRegressor("gompertz"), 1),
        (skmort.LogLinearRegressor("age", family="quasi"), 4),
        (skmort.QuasiBinomialRegressor(formula="age"), 4),
        (skmort.BetaBinomialRegressor(formula="age"), 1),
    ],
)
def test_a_small_populations_observed_life_expectancy_is_covered(model, dispersion):
    cells = pd.MultiIndex.from_product([range(1870, 2020), range(60, 91)], names=["year", "age"]).to_frame(False)
    expected = 400 * 0.005 * np.exp(0.09 * (cells.age - 60))
    y = pd.DataFrame({"deaths": dispersion * np.random.default_rng(0).poisson(expected / dispersion), "exposure": 400})
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*cells have no deaths")
        run = backtest(model, cells, y, YearSplit(1, 100), 0.8, life_expectancy_at=65)
    assert 0.7 <= run.summary().ex_coverage.item() <= 0.9


def test_a_last_group_without_deaths_has_half_of_one():
    last, run = (X.year == 2012) & (X.age == 99), partial(backtest, RandomWalkRegressor(), X, cv=YearSplit(1, 1))
    none, half = (run(Y.assign(deaths=np.where(last, own, Y.deaths)), life_expectancy_at=65) for own in (0, 0.5))
    assert_allclose(none.life_expectancies.observed, half.life_expectancies.observed)


def test_a_column_that_only_describes_the_age_splits_no_table(result):
    run = backtest(
        LeeCarterRegressor(), X.assign(band=(X.age // 10).map("{}0s".format)), Y, None, None, life_expectancy_at=65
    )
    assert_allclose(run.life_expectancies.predicted, result.life_expectancies.query("model == 'lc'").predicted)


@pairs([name for name in MODELS if name not in ("law", "laws", "smooth")], ["85+", "five by five"])
@pytest.mark.filterwarnings("ignore")
def test_every_model_scores_the_life_expectancy_that_it_gives(name, shape):
    X, y = data(name, shape)
    is_test, model = X.year == X.year.max(), MODELS[name]
    rows = backtest({"model": model}, X, y, YearSplit(1, 1), None, life_expectancy_at=65).life_expectancies
    own = skmort.life_expectancy(clone(model).fit(X[~is_test], y[~is_test]), X[is_test], 65)
    assert_allclose(rows.predicted, own.life_expectancy, rtol=0.005)
    assert_allclose(rows.observed, crude_expectancy(shape), rtol=0.005)


def crude_expectancy(shape):
    X, y = data("lee_carter", shape)
    last = X.year == X.year.max()
    return skmort.life_expectancy(skmort.TableRegressor().fit(X[last], y[last]), X[last], 65).life_expectancy


def test_numbered_populations_get_their_own_tables(result):
    models = {
        "wrapped": skmort.RateRegressor(LeeCarterRegressor(population="sex")),
        "regression": skmort.LogLinearRegressor("age + year + C(sex)"),
        "law": skmort.ParametricLawRegressor(),
    }
    with pytest.warns(UserWarning, match="no life expectancies for law at 2007. An age comes twice"):
        run = backtest(models, NUMBERED, Y, YearSplit(1), level=None, life_expectancy_at=65)
    assert run.populations == ["sex"] and len(run.summary()) == 3
    expected = result.life_expectancies.query("model == 'lc' and origin == 2007").sort_values(["sex", "year"]).observed
    for _, rows in run.life_expectancies.groupby("model"):
        assert_allclose(rows.sort_values(["sex", "year"]).observed, expected)


def test_models_of_different_kinds_are_not_compared_in_silence():
    models = {"lc": LeeCarterRegressor(), "q": skmort.QuasiBinomialRegressor(formula="sex + age + year")}
    with pytest.warns(UserWarning, match="different kinds of rate"):
        run = backtest(models, X[X.age < 95], Y[X.age < 95].round(), level=None, life_expectancy_at=65)
    assert run.compare("lc", "ex_mse").periods.item() == 3


class WithoutPaths(BaseEstimator):
    def fit(self, X, y):
        return self

    def predict(self, X):
        return 1e-5 * np.exp(0.1 * X.age.to_numpy())

    def predict_interval(self, X, **options):
        return np.outer(self.predict(X), [0.5, 2])


def test_a_model_without_paths_or_intervals_keeps_its_other_scores():
    run = backtest({"own": WithoutPaths(), "plain": DummyRegressor()}, X, Y.deaths / Y.exposure, life_expectancy_at=65)
    own = run.summary().loc["own"]
    assert own.coverage > 0 and own.ex_rmse > 0 and np.isnan(own.ex_coverage)
    with pytest.warns(UserWarning, match="share no row with this measure"):
        run.compare("own", "interval_score")


def test_tables_that_cannot_be_made_are_named():
    run = partial(backtest, RandomWalkRegressor(), cv=YearSplit(1, 2), level=None)
    lacking = (X.sex == "male") & (X.year == 2012) & X.age.isin([62, 70])
    with pytest.warns(UserWarning, match="do not join up after age 69"):
        assert len(run(X[~lacking], Y[~lacking], life_expectancy_at=65).life_expectancies) == 3
    assert len(run(X[~lacking], Y[~lacking], life_expectancy_at=71).life_expectancies) == 4
    nobody = Y.mul(~((X.year == 2012) & (X.age == 97)), axis=0)
    cut, whole = (run(X, own, life_expectancy_at=65).life_expectancies.observed for own in (nobody, Y))
    assert_allclose(cut, whole, atol=0.05)
    with pytest.raises(ValueError, match=r"none of the age groups .* starts at 0"):
        run(X, Y, life_expectancy_at=0)
    with pytest.raises(ValueError, match="must be one age"):
        run(X, Y, life_expectancy_at=[0, 65])
    with pytest.raises(ValueError, match="An age comes twice"):
        backtest(skmort.ParametricLawRegressor(), NUMBERED, Y, level=None, life_expectancy_at=65)
    with pytest.warns(UserWarning, match="rates end at age 70"):
        run(X[X.age < 70], Y[X.age < 70], life_expectancy_at=65)
    rows = X.assign(age=X.age.clip(upper=65)).join(Y).groupby(["sex", "age", "year"], as_index=False).sum()
    with pytest.warns(UserWarning, match=r"rates end in the open group 65\+"):
        run(rows[list(X)], rows[COUNTS], life_expectancy_at=60)


@pytest.mark.parametrize("form", ["counts", "weighted counts", "rates with exposure", "rates"])
@pytest.mark.filterwarnings("ignore:.*will be left out", "ignore:.*too small for this")
def test_the_interval_scorer_gives_the_backtests_score(form):
    X, y = denmark((8, 22), (1993, 2012), "female")
    weights = {"weighted counts": 1.0 + X.age % 3, "rates with exposure": y.exposure}.get(form)
    y, cv = y if "counts" in form else y.deaths / y.exposure, YearSplit(2, 3)
    model = make_pipeline(AutoMortalityRegressor())
    run = backtest(model, X, y, cv, sample_weight=weights)
    assert form == "rates" or (run.forecasts.lower == 0).any()
    params = None if weights is None else {"sample_weight": weights}
    with sklearn.config_context(enable_metadata_routing=True):
        scores = cross_val_score(model, X, y, cv=cv, scoring=neg_interval_score_scorer, params=params)
    assert np.isfinite(scores).all()
    assert_allclose(-scores, run.summary("origin").interval_score)
