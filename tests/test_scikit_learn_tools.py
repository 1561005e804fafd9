"""Each recipe in docs/scikit-learn.md gives the right numbers, and the uses that cannot work name theirs."""

import re
import warnings
from pathlib import Path

import matplotlib
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.compose import TransformedTargetRegressor
from sklearn.ensemble import BaggingRegressor, StackingRegressor, VotingRegressor
from sklearn.experimental import enable_halving_search_cv  # noqa: F401
from sklearn.frozen import FrozenEstimator
from sklearn.inspection import PartialDependenceDisplay, partial_dependence, permutation_importance
from sklearn.linear_model import LinearRegression
from sklearn.metrics import PredictionErrorDisplay, get_scorer, make_scorer
from sklearn.model_selection import (
    GridSearchCV,
    HalvingGridSearchCV,
    HalvingRandomSearchCV,
    KFold,
    cross_val_predict,
    cross_val_score,
    learning_curve,
    validation_curve,  # noqa: F401 (a recipe uses it)
)
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

from skmort import (
    GEEMortalityRegressor,
    GroupedRegressor,
    LeeCarterRegressor,
    LogLinearRegressor,
    ParametricLawRegressor,
    RandomWalkRegressor,
    RateRegressor,
    life_expectancy,
)
from skmort.datasets import load_denmark
from skmort.metrics import mean_poisson_deviance, neg_mean_poisson_deviance_scorer  # noqa: F401
from skmort.model_selection import YearSplit, backtest

matplotlib.use("Agg")
PAGE = (Path(__file__).parents[1] / "docs" / "scikit-learn.md").read_text(encoding="utf-8")
RECIPES = dict(re.findall(r"^\| (.+?) \| .+ \| `(.+?)`.*\|$", PAGE, re.M))
NAMES = dict(globals())
exec(re.search(r"```python\n(.*?)^print", PAGE, re.S | re.M)[1], NAMES)
X, Y, MODEL, MEMBERS, CV, VOTE = (NAMES[name] for name in ("X", "y", "model", "members", "cv", "vote"))
RATES = Y.deaths / Y.exposure
LATER = X[X.year == 2012].assign(year=2035)
FOLDS = [(X.year <= 2006, X.year.between(2007, 2009)), (X.year <= 2009, X.year >= 2010)]
CHECKS = {}


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


def checks(tool):
    return lambda check: CHECKS.setdefault(tool, check)


def held_out_scores(model):
    return [clone(model).fit(X[train], Y[train]).score(X[test], Y[test]) for train, test in FOLDS]


def held_out_rates():
    return [clone(MODEL).fit(X[train], Y[train]).predict(X[test]) for train, test in FOLDS]


@checks("scorers named by a string")
def check_scorer(scores):
    for score, predicted, (_, test) in zip(scores, held_out_rates(), FOLDS, strict=True):
        deaths, expected = Y.deaths[test], predicted * Y.exposure[test]
        deviance = 2 * (deaths * np.log(deaths / expected) - deaths + expected).sum()
        assert score == pytest.approx(-deviance / Y.exposure[test].sum())


@checks("`VotingRegressor`")
def check_vote(vote):
    assert_allclose(vote.predict(LATER), np.mean([clone(own).fit(X, Y).predict(LATER) for _, own in MEMBERS], axis=0))


@checks("`StackingRegressor`")
def check_learnt_weights(search):
    alone = [np.mean(held_out_scores(own)) for _, own in MEMBERS]
    assert_allclose(search.cv_results_["mean_test_score"][[0, 2]], alone)
    refitted = [clone(own).fit(X, Y).predict(LATER) for _, own in MEMBERS]
    weights = search.best_params_["estimator__weights"]
    assert_allclose(search.predict(LATER), np.average(refitted, axis=0, weights=weights))


@checks("`BaggingRegressor`")
def check_bag(bag):
    assert_allclose(bag.predict(X), LogLinearRegressor("sex + age + year").fit(X, Y).predict(X), rtol=0.02)


@checks("`TargetEncoder`")
def check_encoder(model):
    assert_allclose(model.estimator_[0].transformers_[0][1].encodings_[0], RATES.groupby(X.sex).mean(), rtol=0.01)
    assert_allclose(model.predict(X), LogLinearRegressor("sex + age + year").fit(X, Y).predict(X), rtol=0.03)


@checks("`TransformedTargetRegressor`")
def check_transform(model):
    features = X.assign(sex=X.sex == "male")
    on_logs = LinearRegression().fit(features, np.log(RATES), sample_weight=Y.exposure)
    assert_allclose(model.predict(X), np.exp(on_logs.predict(features)), rtol=1e-6)


@checks("`PredictionErrorDisplay`")
def check_display(display):
    assert_allclose(display.y_true, RATES)
    assert_allclose(display.y_pred, MODEL.predict(X))


@checks("`learning_curve`")
def check_curve(curve):
    for scores, years in zip(curve[2], (8, 16), strict=True):
        assert_allclose(scores, cross_val_score(MODEL, X, Y, cv=YearSplit(2, 3, window=years)))


@checks("halving searches")
def check_halving(search):
    assert search.n_resources_ == [len(X) // 2, len(X)]
    assert (search.cv_results_["mean_test_score"] > 0.8).all()
    assert search.best_score_ == pytest.approx(np.mean(held_out_scores(search.best_estimator_)))


@checks("`partial_dependence` and its display")
def check_dependence(result):
    assert list(result.grid_values[0]) == list(range(60, 80))
    by_hand = [np.average(MODEL.predict(X.assign(age=age)), weights=Y.exposure) for age in range(60, 80)]
    assert_allclose(result.average[0], by_hand)


@checks("`permutation_importance`")
def check_importance(result):
    sex, age, year = result.importances_mean
    assert age > sex > year > 0


@checks("`cross_val_predict`")
def check_forecasts(forecasts):
    assert_allclose(np.sort(forecasts.predicted), np.sort(np.concatenate(held_out_rates())))


@checks("`validation_curve` and other uses of folds")
def check_validation(curve):
    assert_allclose(curve[1], [held_out_scores(LeeCarterRegressor(jump_off=own)) for own in ("fitted", "observed")])


def test_every_row_of_the_table_is_checked():
    assert list(RECIPES) == list(CHECKS)
    assert len(RECIPES) == PAGE.count("\n| ") - 1


@pytest.mark.parametrize("tool", RECIPES)
def test_recipe(tool):
    np.random.seed(0)  # noqa: NPY002 (the recipes leave out random_state)
    CHECKS[tool](eval(RECIPES[tool], NAMES))


def test_the_display_of_partial_dependence_on_year_and_sex():
    rows = X[X.age == 70].astype({"year": float})
    display = PartialDependenceDisplay.from_estimator(
        MODEL, rows, ["year", "sex"], categorical_features=["sex"], grid_resolution=200
    )
    rates = pd.Series(MODEL.predict(rows), rows.index)
    for result, column in zip(display.pd_results, ("year", "sex"), strict=True):
        assert_allclose(result.average[0], rates.groupby(rows[column]).mean())


def test_a_random_halving_search_takes_the_same_settings():
    settings = {"min_resources": len(X) // 2, "factor": 2, "error_score": "raise", "random_state": 0}
    check_halving(HalvingRandomSearchCV(MODEL, {"jump_off": ["fitted", "observed"]}, cv=CV, **settings).fit(X, Y))


def test_least_squares_in_a_vote_weighs_by_exposure():
    vote = RateRegressor(VotingRegressor([("gee", GEEMortalityRegressor())])).fit(X, Y)
    assert_allclose(vote.predict(X), GEEMortalityRegressor().fit(X, RATES, Y.exposure).predict(X))


def spread(model, kind="prediction"):
    return np.log(model.predict_interval(LATER, 0.9, 1e15, kind)[:, 1] / model.predict(LATER))


@pytest.mark.parametrize("kind", ["prediction", "confidence"])
def test_a_vote_is_as_uncertain_as_its_forecasters(kind):
    members = [
        ("gone", "drop"),
        ("lee_carter", make_pipeline(FunctionTransformer(), LeeCarterRegressor())),
        ("walk", RandomWalkRegressor()),
    ]
    model = RateRegressor(VotingRegressor(members, weights=[5, 3, 1])).fit(X, Y)
    first, last = model.estimator_.estimators_
    of_first = 0.75 * first.predict(LATER) / model.predict(LATER)
    assert_allclose(spread(model, kind), of_first * spread(first[-1], kind) + (1 - of_first) * spread(last, kind), 1e-5)


def test_the_misfit_of_other_members_stays_in_a_vote():
    members = [("lee_carter", LeeCarterRegressor()), ("regression", LogLinearRegressor("age"))]
    without, barely = (RateRegressor(VotingRegressor(members, weights=[own, 1])).fit(X, Y) for own in (0, 1e-3))
    assert_allclose(spread(barely), np.hypot(spread(without), spread(MODEL)), rtol=0.01)
    assert_allclose(1.645 * np.log(barely.simulate(LATER, 2000, 0)).std(axis=0), spread(barely), rtol=0.08)


def test_a_vote_of_textbook_members_has_no_noise_either():
    member = LeeCarterRegressor(intervals="random_walk")
    vote = RateRegressor(VotingRegressor([("only", member)])).fit(X, Y)
    assert_allclose(vote.predict_interval(LATER), member.fit(X, Y).predict_interval(LATER), rtol=1e-5)


@pytest.mark.filterwarnings("ignore")
def test_a_member_with_a_rate_near_zero_does_not_blow_up_a_votes_limit():
    X, y = load_denmark(return_X_y=True)
    X, y = (own[(X.year > 1997) & (X.age < 30) & (X.sex == "female")] for own in (X, y))
    town = y.assign(deaths=np.random.default_rng(0).binomial(y.deaths, 0.05), exposure=y.exposure / 20)
    vote, later = RateRegressor(VotingRegressor(MEMBERS)).fit(X, town), X[X.year == 2012].assign(year=2013)
    upper = [own.predict_interval(later, exposure=1600)[:, 1] for own in (vote, *vote.estimator_.estimators_)]
    assert (upper[0] < 2 * np.maximum(*upper[1:]) + 1 / 1600).all()


@pytest.mark.parametrize("weight", [0, 1])
def test_a_forecaster_does_not_silence_the_warning_of_another_members_trend(weight):
    members = [("regression", LogLinearRegressor("sex + age + year")), ("walk", RandomWalkRegressor())]
    vote = RateRegressor(VotingRegressor(members, weights=[1, weight])).fit(X, Y)
    messages = messages_of(lambda: life_expectancy(vote, LATER.head(1), level=0.9, n_paths=100, random_state=0))
    assert any("trend of the regression goes on unchanged" in own for own in messages)


def test_a_forecaster_does_not_hide_a_member_that_cannot_forecast():
    members = [("law", GroupedRegressor(ParametricLawRegressor(), "sex")), ("walk", RandomWalkRegressor())]
    vote = RateRegressor(VotingRegressor(members, weights=[9, 1])).fit(X, Y)
    assert any("no forecaster" in own for own in messages_of(lambda: life_expectancy(vote, LATER.head(1))))
    assert not any("no forecaster" in own for own in messages_of(lambda: life_expectancy(vote, X.head(1))))


def test_a_stack_is_as_uncertain_as_the_forecasters_that_it_relies_on():
    fitted = [("lee_carter", FrozenEstimator(MODEL)), ("walk", FrozenEstimator(RandomWalkRegressor().fit(X, Y)))]
    stack = RateRegressor(StackingRegressor(fitted, LinearRegression(fit_intercept=False), cv="prefit")).fit(X, Y)
    stack.estimator_.final_estimator_.coef_[:] = 1, 0
    assert_allclose(stack.predict_interval(LATER, exposure=5000), MODEL.predict_interval(LATER, exposure=5000), 1e-5)


def test_the_paths_of_a_vote_spread_as_its_limits_do():
    def log_paths(model):
        return np.log(model.simulate(LATER, 2000, random_state=0) / model.predict(LATER))

    paths = log_paths(VOTE)
    assert_allclose(1.645 * paths.std(axis=0), spread(VOTE), rtol=0.08)
    assert_allclose(paths[:1000].var(axis=0).mean(), paths[1000:].var(axis=0).mean(), rtol=0.2)
    assert VOTE.simulate(LATER, 1, random_state=0).shape == (1, len(LATER))


def test_life_expectancy_and_backtests_take_a_vote_for_a_forecaster():
    X, y = load_denmark(return_X_y=True)
    X, y = X[X.age >= 80], y[X.age >= 80]
    vote = RateRegressor(VotingRegressor(MEMBERS[:1])).fit(X, y)
    asked = pd.DataFrame({"sex": ["male"], "age": 80, "year": 2040})
    own, members = (
        life_expectancy(model, asked, kind="cohort", level=0.9, n_paths=4000, random_state=0).iloc[0, -3:].astype(float)
        for model in (vote, vote.estimator_.estimators_[0])
    )
    assert_allclose(own, members, rtol=0.03)
    summary = backtest({"vote": vote, "member": MODEL}, X, y, cv=YearSplit(1, 10)).summary()
    assert_allclose(summary.loc["vote"], summary.loc["member"], rtol=1e-6)


def messages_of(action):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        action()
    return [str(own.message) for own in caught]


@pytest.mark.parametrize("scoring", ["r2", ["r2", "neg_mean_poisson_deviance"]])
def test_a_string_scorer_names_skmorts_once_for_each_fold(scoring):
    nested = make_pipeline(FunctionTransformer(), RateRegressor(VotingRegressor(MEMBERS[:1])))
    search = GridSearchCV(nested, {}, cv=CV, scoring=scoring, refit=False)
    assert sum("use a scorer from skmort.metrics" in own for own in messages_of(lambda: search.fit(X, Y))) == 2


def test_scorers_that_can_work_are_silent():
    assert get_scorer("r2")(MODEL, X, RATES) > 0.9
    assert make_scorer(mean_poisson_deviance)(MODEL, X, Y) == mean_poisson_deviance(Y, MODEL.predict(X))


def test_the_error_display_asks_for_rates():
    with pytest.warns(UserWarning, match="deaths / exposure"), pytest.raises(ValueError):
        PredictionErrorDisplay.from_estimator(MODEL, X, Y)


def test_transformed_counts_get_a_warning():
    with pytest.warns(UserWarning, match="their ratio is no rate"):
        TransformedTargetRegressor(MODEL, func=np.sqrt, inverse_func=np.square).fit(X, Y + 1e4)
    TransformedTargetRegressor(MODEL).fit(X, Y)
    TransformedTargetRegressor(MODEL, func=np.sqrt, inverse_func=np.square).fit(X, RATES)


def test_a_stack_warns_that_its_folds_leak_only_to_a_forecaster():
    def fit(member):
        folds = KFold(3, shuffle=True, random_state=0)
        RateRegressor(StackingRegressor([("a", member)], LinearRegression(fit_intercept=False), cv=folds)).fit(X, Y)

    with pytest.warns(UserWarning, match="see later years"):
        fit(LeeCarterRegressor())
    fit(LogLinearRegressor("sex + age + year"))


def test_a_stack_warns_of_an_intercept_that_swamps_low_rates():
    X, y = load_denmark(return_X_y=True)
    fitted = [("a", FrozenEstimator(LeeCarterRegressor().fit(X[X.year < 2000], y[X.year < 2000])))]
    X, y = X[X.year >= 2000], y[X.year >= 2000]
    with pytest.warns(UserWarning, match="intercept turns a rate of zero"):
        RateRegressor(StackingRegressor(fitted, cv="prefit")).fit(X, y)
    old = X.age >= 75
    RateRegressor(StackingRegressor(fitted, LinearRegression(), cv="prefit")).fit(X[old], y[old])


def test_tools_that_part_an_age_from_its_width_get_a_warning():
    X, y = load_denmark(return_X_y=True, age_width=True)
    X, y = X[X.age >= 94], y[X.age >= 94]
    model, closed = LeeCarterRegressor().fit(X, y), X.age_width == 1
    with pytest.warns(UserWarning, match="rows of one age_width"):
        partial_dependence(model, X, ["age"], categorical_features=["age"])
    with pytest.warns(UserWarning, match="rows of one age_width"):
        permutation_importance(model, X, y, n_repeats=1, random_state=0)
    partial_dependence(model, X, ["sex"], categorical_features=["sex"])
    permutation_importance(model, X[closed], y[closed], n_repeats=1, random_state=0)


GRID = {"jump_off": ["fitted", "observed"]}
FAILURES = {
    "grid_resolution above": lambda: partial_dependence(MODEL, X.astype({"age": float}), ["age"], grid_resolution=7),
    "drops the names": lambda: BaggingRegressor(LogLinearRegressor("age")).fit(X, Y),
    "latest year first": lambda: learning_curve(MODEL, X, Y, cv=CV, error_score="raise"),
    "min_resources": lambda: HalvingGridSearchCV(
        MODEL, GRID, cv=CV, min_resources=100, error_score="raise", random_state=0
    ).fit(X.assign(age_width=1), Y),
    "YearSplit keeps": lambda: cross_val_score(MODEL, X, Y, cv=2, error_score="raise"),
    "keeps years whole": lambda: cross_val_predict(VOTE, X, Y, cv=2),
}


@pytest.mark.parametrize("remedy", FAILURES)
def test_an_error_that_a_tool_brought_about_names_the_recipe(remedy):
    with pytest.raises(ValueError) as raised:
        FAILURES[remedy]()
    (note,) = raised.value.__notes__
    assert remedy in note


def test_the_recipe_reaches_the_warning_about_a_score_of_nan():
    messages = messages_of(lambda: learning_curve(MODEL, X, Y, cv=CV, train_sizes=[0.3, 1.0]))
    assert any("latest year first" in own for own in messages)


@pytest.mark.parametrize(
    "action",
    [
        lambda: MODEL.predict(X.assign(age=70.5)),
        lambda: learning_curve(LeeCarterRegressor(jump_off="last"), X, Y, cv=CV, error_score="raise"),
    ],
)
def test_other_errors_get_no_note(action):
    with pytest.raises(ValueError) as raised:
        action()
    assert not hasattr(raised.value, "__notes__")


def test_random_folds_of_single_ages_show_no_open_group():
    for seed in range(5):
        cross_val_score(MODEL, X, Y, cv=KFold(3, shuffle=True, random_state=seed), error_score="raise")
