"""A rate means the same to every part: one suite for every estimator, bare and wrapped, on data with a known truth."""

import pickle
from functools import cache

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.compose import make_column_transformer
from sklearn.ensemble import StackingRegressor, VotingRegressor
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import LinearRegression, PoissonRegressor
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, StandardScaler

import skmort
from skmort import life_expectancy, life_table
from skmort.model_selection import YearSplit
from tests.cases import COUNTS, denmark
from tests.truth import as_lives, regroup, single_ages, true_expectancy, true_rate

FORECASTERS = {
    "auto": skmort.AutoMortalityRegressor(),
    "lee_carter": skmort.LeeCarterRegressor(),
    "svd": skmort.LeeCarterRegressor("svd"),
    "renshaw_haberman": skmort.LeeCarterRegressor(cohort=True),
    **{name: skmort.AgePeriodCohortRegressor(name) for name in ("apc", "cbd", "m6", "m7", "plat")},
    "li_lee": skmort.LiLeeRegressor(),
    "random_walk": skmort.RandomWalkRegressor(),
    "gee": skmort.GEEMortalityRegressor("ar1", degree=1, cohort=False),
    "arma": skmort.GEEMortalityRegressor("arma", degree=1, jump_off="correlated"),
}
BINOMIALS = {
    "beta": skmort.BetaBinomialRegressor(link="cloglog"),
    "quasi": skmort.QuasiBinomialRegressor(link="cloglog"),
}
GLM = skmort.RateRegressor(PoissonRegressor(alpha=0, solver="newton-cholesky", tol=1e-12))
WITH_YEARS = {**FORECASTERS, **BINOMIALS, "glm": GLM, "surface": skmort.WhittakerRegressor(year="year")}
LAWS = {
    "smooth": skmort.WhittakerRegressor(),
    "law": skmort.ParametricLawRegressor(),
    "laws": skmort.GroupedRegressor(skmort.ParametricLawRegressor(), "year"),
}
MODELS = {**WITH_YEARS, **LAWS}
SHAPES = {
    "single": {"starts": range(50, 100), "end": 100, "widths": False},
    "to 84": {"starts": range(50, 85), "end": 85, "widths": False},
    "85+": {"starts": range(50, 86)},
    "85+ unstated": {"starts": range(50, 86), "widths": False},
    "five": {"starts": range(50, 86, 5)},
    "five closed": {"starts": range(50, 91, 5), "end": 95},
    "five unstated": {"starts": range(50, 86, 5), "widths": False},
    "periods": {"starts": range(50, 100), "end": 100, "widths": False, "period": 5},
    "five by five": {"starts": range(50, 86, 5), "period": 5},
}
pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")  # there are no cohort effects
surfaces_go_on = pytest.mark.filterwarnings("ignore:.*it is no forecaster")  # door/test_scope.py checks that warning


def data(name, shape):
    X, y = regroup(single_ages(50), **SHAPES[shape])
    if name in ("law", "smooth"):  # one curve has no trend
        X, y = X[X.year == X.year.max()], y[X.year == X.year.max()]
    return X, as_lives(y) if name in BINOMIALS else y


@cache
def fitted(name, shape):
    return clone(MODELS[name]).fit(*data(name, shape))


def ask(year, ages=(65,)):
    return pd.DataFrame({"age": ages, "year": year})


def expect(model, X, **options):
    return life_expectancy(model, X, **options).life_expectancy.to_numpy()


def pairs(models, shapes=SHAPES):
    # A linear model takes X as it is, and says so where that gives an open group a wrong rate.
    unable = [(name, shape) for name in (*BINOMIALS, "glm") for shape in ("five unstated", "85+ unstated")]
    return pytest.mark.parametrize(("name", "shape"), [(m, s) for m in models for s in shapes if (m, s) not in unable])


@pairs(WITH_YEARS)
@pytest.mark.parametrize("kind", ["period", "cohort"])
@surfaces_go_on
def test_every_shape_gives_the_true_life_expectancy(name, shape, kind):
    year = 2030 if kind == "period" else 2015
    # A regressor on features can follow an open group only roughly. The truth rises faster than Kannisto's curve,
    # which closes the table. The automatic model does not expect a trend to go on undiminished.
    is_approximate = (name not in FORECASTERS and "end" not in SHAPES[shape]) or name == "auto"
    tolerance = 0.5 if is_approximate else 0.27 if SHAPES[shape].get("end", 100) < 100 else 0.2
    assert expect(fitted(name, shape), ask(year), kind=kind) == pytest.approx(
        true_expectancy(65, year, kind), abs=tolerance
    )


@pairs(LAWS)
def test_every_shape_gives_a_law_the_true_life_expectancy(name, shape):
    X, _ = data(name, shape)
    middle = 2017 if "year_width" in X else 2019
    assert expect(fitted(name, shape), X[X.year == X.year.max()], age=65) == pytest.approx(
        true_expectancy(65, middle), abs=0.2 if shape == "to 84" else 0.06
    )


@pytest.mark.parametrize("name", ["auto", "lee_carter", "apc", "plat", "li_lee", "random_walk", "gee", "siler"])
@pytest.mark.parametrize("widths", [True, False])
def test_an_abridged_table_gives_the_true_life_expectancy_at_birth(name, widths):
    X, y = regroup(single_ages(), [0, 1, *range(5, 86, 5)], widths=widths)
    if name == "siler":
        model = skmort.ParametricLawRegressor("siler").fit(X[X.year == 2019], y[X.year == 2019])
    else:
        model = clone(MODELS[name]).fit(X, y)
        assert expect(model, ask(1940, [0]), kind="cohort") == pytest.approx(
            true_expectancy(0, 1940, "cohort"), abs=0.4
        )
    last = X[X.year == 2019]
    assert expect(model, ask(2019, [0])) == pytest.approx(true_expectancy(0, 2019), abs=0.1)
    assert life_table(last.age, model.predict(last)).ex[0] == pytest.approx(true_expectancy(0, 2019), abs=0.1)


def test_a_cohort_meets_each_group_in_the_year_of_its_middle():
    """A trend of 10% a year makes a diagonal that is one year off plain."""
    X = pd.MultiIndex.from_product([range(60, 110, 5), range(2000, 2010)], names=["age", "year"]).to_frame(index=False)

    def rate(age, year):
        return 0.01 * np.exp(0.2 * (age - 60) - 0.1 * (year - 2000))

    model = skmort.RandomWalkRegressor().fit(X.assign(age_width=5), np.minimum(rate(X.age, X.year), 1e3) / 100)
    ages = np.arange(65, 110, 5)
    diagonal = life_table(ages, rate(ages, 2005 + ages + 2 - 65) / 100, age_width=5, closing="constant")
    assert expect(model, ask(2005), kind="cohort", closing="constant") == pytest.approx(diagonal.ex[0], rel=1e-9)


@pytest.mark.parametrize("name", ["apc", "m6", "plat"])
def test_cohorts_of_grouped_ages_are_dated_by_their_middle(name):
    rows = single_ages(50)
    bump = np.exp(0.2 * np.exp(-(((rows.year - rows.age - 1930) / 4) ** 2)))
    model = clone(MODELS[name]).fit(*regroup(rows.assign(deaths=rows.deaths * bump), range(50, 86, 5)))
    assert model.cohort_effect_.loc[1915:1945].idxmax() == 1930


@pytest.mark.parametrize("name", ["auto", "lee_carter", "apc", "m6"])
def test_denmarks_forecast_hardly_depends_on_the_grouping(name):
    rows, asked = (
        pd.concat(denmark((55, 99)), axis=1),
        pd.DataFrame({"sex": ["female", "male"], "age": 65, "year": 2032}),
    )
    groupings = [range(55, 100), range(55, 91), range(55, 86), range(55, 81), range(55, 96, 5), range(55, 86, 5)]
    results = [expect(clone(MODELS[name]).fit(*regroup(rows, starts)), asked) for starts in groupings]
    assert np.ptp(results, axis=0).max() < 0.8


@pairs(MODELS)
def test_a_table_of_the_predictions_agrees_whichever_rows_are_asked(name, shape):
    model, (X, _) = fitted(name, shape), data(name, shape)
    last = X[X.year == X.year.max()]
    whole, rate = expect(model, last, age=65), model.predict(last)
    rate = rate / (1 - rate / 2) if name in BINOMIALS else rate
    for width in (None, last.get("age_width")):
        if width is not None or shape != "five closed":  # 90-94 and 90+ look alike
            table = life_table(last.age, rate, age_width=width).set_index("age")
            assert table.ex[65] == pytest.approx(whole, abs=0.06 if name in (*LAWS, "surface") else 0.005)
    for rows in (last[last.age == 65], last[last.age.isin([65, 80])], last[last.age >= 65][::-1]):
        assert_allclose(expect(model, rows), whole, rtol=1e-12)
        assert_allclose(expect(model, rows.drop(columns="age_width", errors="ignore")), whole, rtol=1e-12)
    assert expect(model, X, age=[65, 70])[-2] == pytest.approx(whole, rel=1e-12)


WRAPPERS = {
    "pipeline": lambda model: make_pipeline(FunctionTransformer(), model),
    "columns": lambda model: make_pipeline(
        make_column_transformer(("passthrough", slice(None))).set_output(transform="pandas"), model
    ),
    "search": lambda model: GridSearchCV(model, {}, cv=YearSplit(1, 1), scoring=lambda *_: 0),
    "grouped": lambda model: skmort.GroupedRegressor(model, by=[]),
    "vote": lambda model: VotingRegressor([("a", model), ("b", clone(model))]),
    "stack": lambda model: StackingRegressor([("a", model)], LinearRegression(fit_intercept=False), cv="prefit"),
    "rates": lambda model: skmort.RateRegressor(VotingRegressor([("a", model)])),
    "frozen": FrozenEstimator,
}


@pytest.mark.parametrize("wrapper", WRAPPERS)
@pairs(["auto", "m6", "gee", "beta", "glm", "laws", "surface"], ["to 84", "85+", "five by five"])
@surfaces_go_on
def test_a_wrapper_changes_no_meaning(name, shape, wrapper):
    if (name, shape) == ("surface", "85+") and wrapper != "frozen":
        pytest.skip("each refit takes seconds, and 'five by five' has an open group too")
    (X, y), bare = data(name, shape), fitted(name, shape)
    model = WRAPPERS[wrapper](bare if wrapper in ("stack", "frozen") else clone(bare))
    if wrapper in ("vote", "stack"):
        model.fit(X, y.deaths / y.exposure, sample_weight=y.exposure)
    else:
        model.fit(X, y)
    if wrapper == "stack":
        model.final_estimator_.coef_[:] = 1
    if wrapper in ("vote", "rates"):  # their members get rates and weights
        bare = clone(bare).fit(X, y.deaths / y.exposure, y.exposure)
    rows = X[(X.year == X.year.max()) & X.age.isin([65, 80])]
    tolerance = 0.2 if (name, wrapper) == ("surface", "rates") else 1e-3  # which asks it in groups, not single ages
    for kind in ["period", "cohort"][: 1 + (name != "laws")]:
        assert_allclose(expect(model, rows, kind=kind), expect(bare, rows, kind=kind), atol=tolerance)


def test_a_vote_of_a_law_and_a_forecaster_is_asked_in_the_forecasters_groups():
    X, y = data("auto", "five")
    recent = X.year > 2014
    members = [("law", skmort.ParametricLawRegressor()), ("auto", skmort.AutoMortalityRegressor())]
    model = VotingRegressor(members).fit(X[recent], (y.deaths / y.exposure)[recent], sample_weight=y.exposure[recent])
    assert expect(model, ask(2017)) == pytest.approx(true_expectancy(65, 2017), abs=0.05)


def test_a_vote_of_different_kinds_of_rate_is_refused():
    X, y = data("auto", "single")
    members = [("law", skmort.ParametricLawRegressor()), ("beta", skmort.BetaBinomialRegressor())]
    y = as_lives(y)
    with pytest.raises(ValueError, match="mixes different kinds of rate"):
        life_expectancy(VotingRegressor(members).fit(X, y.deaths / y.exposure, sample_weight=y.exposure), ask(2019))


def test_a_model_that_cannot_tell_its_ages_needs_them_all():
    X, y = data("beta", "single")
    model = clone(GLM.estimator).fit(X, y.deaths / (y.exposure - y.deaths / 2), y.exposure)
    assert expect(model, ask(2030, range(65, 100))) == pytest.approx(true_expectancy(65, 2030), abs=0.05)
    for ages in ([65, 85], [80]):
        with pytest.raises(ValueError, match="a row of X for every age"):
            life_expectancy(model, ask(2030, ages))
    with pytest.warns(UserWarning, match="taken as groups|may not have been fitted on"):
        life_expectancy(model, ask(2030, range(65, 85, 5)))


def test_features_that_follow_from_the_age_or_year_are_not_copied_to_others():
    X, y = data("beta", "single")
    X = X.assign(bend=(X.age - 75) ** 2, late=(X.year > 2000) * 1)
    model, last = skmort.QuasiBinomialRegressor(link="cloglog").fit(X, y), X[X.year == 2019]
    assert expect(model, last, age=65) == pytest.approx(true_expectancy(65, 2019), abs=0.05)
    with pytest.raises(ValueError, match="a row of X for every age"):
        life_expectancy(model, last[last.age == 65])
    with pytest.raises(ValueError, match="late of X varies with the year"):
        life_expectancy(model, last, kind="cohort")


@pytest.mark.parametrize("widths", [True, False])
@pytest.mark.parametrize("ends_in_one", [True, False])
def test_a_probability_over_a_group_is_converted_over_its_width(widths, ends_in_one):
    starts = np.array([0, 1, *range(5, 91, 5)])
    hazard = true_rate(np.arange(95), 2019)
    q = np.where(ends_in_one & (starts == 90), 1, -np.expm1(-np.add.reduceat(hazard, starts)))
    X = pd.DataFrame({"age": starts, "age_width": np.diff(starts, append=np.inf if ends_in_one else 95)})
    X = X if widths else X[["age"]]
    law = skmort.ParametricLawRegressor("siler", "chi2", rate="q").fit(X, q)
    assert expect(law, X[:1]) == pytest.approx(true_expectancy(0, 2019), abs=0.05)
    for values in (q, np.where(q == 1, 1, law.predict(X))):
        table = life_table(starts, qx=values, age_width=X.get("age_width"))
        assert table.ex[0] == pytest.approx(true_expectancy(0, 2019), abs=0.12 if ends_in_one else 0.07)
        assert table.mx[15] == pytest.approx(hazard[72], rel=0.02)


@pytest.mark.parametrize("loss", ["auto", "binomial"])
def test_the_noise_of_a_probability_is_binomial(loss):
    X = pd.DataFrame({"age": range(85, 105, 2), "age_width": 2})
    q = -np.expm1(-0.3 * np.exp(0.1 * (X.age - 85)) * (1 + np.exp(0.1)))
    random, fits = np.random.default_rng(0), []
    for _ in range(100):
        y = np.column_stack([random.binomial(400, q), np.full(len(X), 400)])
        fits.append(skmort.ParametricLawRegressor(loss=loss, rate="q").fit(X, y))
    spread = np.std([fit.params_["B"] for fit in fits])
    assert np.mean([fit.params_se_["B"] for fit in fits]) == pytest.approx(spread, rel=0.2)
    width = np.median([np.diff(fit.predict_interval(X))[4, 0] for fit in fits])
    assert 1 < width / (2 * 1.96 * np.sqrt(q[4] * (1 - q[4]) / 400)) < 1.45  # Poisson noise would give 2


@pytest.mark.parametrize("name", [*FORECASTERS, *LAWS, "glm", "surface"])
@pytest.mark.parametrize("ages", [(20, 40), (90, 98)])
def test_weights_that_say_nothing_of_exposure_leave_rates_alone(name, ages):
    X, y = denmark(ages, (1990, 2012), "male")
    X, rate = X[["age", "year"]], y.deaths / y.exposure
    kept = (X.index % 7 > 0) | ~X.year.between(1993, 1999)

    def band(rows, weight):
        return clone(MODELS[name]).fit(X[rows], rate[rows], weight).predict_interval(X[X.year == 2012])

    everything, plain = slice(None), band(slice(None), None)
    assert_array_equal(band(everything, np.ones(len(X))), plain)
    assert_allclose(band(everything, 1.0 * kept), band(kept, None), rtol=1e-6)
    assert_allclose(band(everything, 0.9999 ** (2012 - X.year)), plain, rtol=0.02)


@pytest.mark.parametrize("name", [name for name, model in FORECASTERS.items() if "jump_off" in model.get_params()])
@pytest.mark.parametrize("period", [1, 5])
def test_an_observed_jump_off_starts_at_the_observed_rates(name, period):
    X, y = regroup(pd.concat(denmark((55, 99), (1978, 2012)), axis=1), range(55, 86), period)
    kept = (X.age != 70) | (X.year < X.year.max())  # this age ends early
    X, y = X[kept], y[kept]
    model, last = clone(MODELS[name]).set_params(jump_off="observed").fit(X, y), X.groupby(["sex", "age"]).year.idxmax()
    moment_later = X.loc[last].assign(year=X.year[last] + 1e-5)
    assert_allclose(model.predict(moment_later), (y.deaths / y.exposure)[last], rtol=1e-4)


@pytest.mark.parametrize("name", MODELS)
def test_a_fitted_model_shares_no_memory_with_its_input(name):
    X, y = data(name, "five by five")
    arrays = X.to_numpy(dtype=float), y.to_numpy(dtype=float), np.linspace(1, 2, len(X))
    frames = [
        pd.DataFrame(array, columns=like.columns, copy=False) for array, like in zip(arrays, (X, y), strict=False)
    ]
    model = clone(MODELS[name]).fit(*frames, arrays[2])
    stored = pickle.dumps(model)
    for array in arrays:
        array.setflags(write=True)
        array[:] = 7
    assert pickle.dumps(model) == stored


YEARS = {
    "Period": lambda year: pd.PeriodIndex(year.astype(str), freq="Y"),
    "category of Periods": lambda year: pd.Categorical(pd.PeriodIndex(year.astype(str), freq="Y")),
    "datetime": lambda year: pd.to_datetime(year.astype(str) + "-07-01"),
    "zoned": lambda year: pd.to_datetime(year.astype(str) + "-12-31").dt.tz_localize("UTC"),
    "date": lambda year: pd.to_datetime(year.astype(str)).dt.date,
}


@pytest.mark.parametrize("name", ["auto", "m6", "gee", "beta", "glm"])
@pytest.mark.parametrize("form", YEARS)
def test_years_as_dates_are_calendar_years(name, form):
    X, y = data(name, "five")
    dated, asked = X.assign(year=YEARS[form](X.year)), ask(2030)
    model = clone(MODELS[name]).fit(dated, y)
    assert_allclose(model.predict(dated), fitted(name, "five").predict(X))
    for rows in (asked, asked.assign(year=YEARS[form](asked.year))):
        assert_allclose(expect(model, rows, kind="cohort"), expect(fitted(name, "five"), asked, kind="cohort"))
    assert_array_equal(next(YearSplit().split(dated))[1], next(YearSplit().split(X))[1])


@pytest.mark.parametrize("name", ["lee_carter", "beta"])
@pytest.mark.parametrize("to_months", [lambda dates: dates, lambda dates: dates.dt.to_period("M")])
def test_months_are_refused_with_a_remedy_that_works(name, to_months):
    X, y = data(name, "five")
    dates = pd.concat([pd.to_datetime(X.year.astype(str) + month) for month in ("-01", "-07")], ignore_index=True)
    halves = pd.concat([X.join(y / 2)] * 2, ignore_index=True).assign(year=to_months(dates))
    with pytest.raises(ValueError, match=r"column\.dt\.year"):
        clone(MODELS[name]).fit(halves[X.columns], halves[COUNTS])
    yearly = halves.assign(year=halves.year.dt.year).groupby(list(X), as_index=False).sum()
    assert_allclose(
        clone(MODELS[name]).fit(yearly[X.columns], yearly[COUNTS]).predict(X), fitted(name, "five").predict(X)
    )


LABELS = {
    "inclusive": lambda age: np.where(age < 85, age.astype(str) + "-" + (age + 4).astype(str), "85+"),
    "touching": lambda age: np.where(age < 85, age.astype(str) + " to " + (age + 5).astype(str), "85 and over"),
    "intervals": lambda age: pd.cut(age, [*range(50, 86, 5), np.inf], right=False),
}


@pytest.mark.parametrize("name", ["auto", "m6", "gee", "beta", "surface", *LAWS])
@pytest.mark.parametrize("form", LABELS)
def test_ages_and_periods_as_labels_carry_their_widths(name, form):
    X, y = data(name, "five by five")
    labelled = pd.DataFrame({"age": LABELS[form](X.age), "year": X.year.astype(str) + "-" + (X.year + 4).astype(str)})
    model, last = clone(MODELS[name]).fit(labelled, y), (X.year == 2015).to_numpy()
    assert_allclose(model.predict(labelled), fitted(name, "five by five").predict(X), rtol=1e-6)
    assert_allclose(expect(model, labelled[last], age=65), expect(fitted(name, "five by five"), X[last], age=65))


def test_labels_that_cannot_be_read_are_named():
    X, y = data("auto", "five")
    for age, message in (
        (X.age.astype(str).replace("85", "Total"), "'Total' in rows 280"),
        (pd.cut(X.age, range(45, 86, 5)), "right=False"),
    ):
        with pytest.raises(ValueError, match=message):
            skmort.LeeCarterRegressor().fit(X.assign(age=age), y)


@pytest.mark.parametrize("name", ["auto", "apc", "gee"])
def test_a_column_that_words_the_age_or_year_is_no_population(name):
    X, y = data(name, "five")
    worded = X.assign(label=X.age.astype(str) + " years", band=pd.cut(X.age, [0, 64, 200]), era=X.year // 10 * 10)
    worded["era"] = worded.era.astype(str) + "s"
    model = clone(MODELS[name]).fit(worded, y)
    assert_allclose(model.predict(worded), fitted(name, "five").predict(X))
    assert_allclose(expect(model, worded[X.year == 2019]), expect(fitted(name, "five"), X[X.year == 2019]))
    with pytest.warns(UserWarning, match=r"'source'.*no age and year in common.*population=\[\]"):
        skmort.LeeCarterRegressor().fit(X.assign(source=np.where(X.year < 2000, "census", "register")), y)


def test_ages_at_even_steps_are_queried_by_a_law_until_settled():
    X, y = data("law", "five closed")
    X = X.drop(columns="age_width")[:-1]
    y = y[:-1]
    with pytest.warns(UserWarning, match=r"taken as single ones.*age_width"):
        guessed = skmort.ParametricLawRegressor().fit(X, y)
    assert_array_equal(skmort.ParametricLawRegressor(age_width=None).fit(X, y).params_, guessed.params_)


@pytest.mark.parametrize("name", ["auto", "lee_carter", "glm"])
@pytest.mark.parametrize("starts", [range(50, 91), range(50, 91, 5), [0, 1, *range(5, 91, 5)]])
def test_a_missing_age_is_never_absorbed_in_silence(name, starts):
    X, y = regroup(single_ages(starts[0]), starts, widths=False)
    model = clone(MODELS[name]).fit(X[X.age != 70], y[X.age != 70])
    with pytest.raises((ValueError, UserWarning), match=r"do not join up after age 6|all of 65-74"):
        life_expectancy(model, ask(2019))


@pytest.mark.parametrize("name", FORECASTERS)
def test_a_period_stands_at_its_middle_whatever_its_length(name):
    rows = single_ages(50).query("1983 <= year <= 2016")  # the first and last periods are cut short
    period = rows.groupby(rows.year // 5).year
    rows = rows.assign(year=period.transform("min"), year_width=period.transform("nunique"))
    X, y = regroup(rows, range(50, 91, 5), end=95)
    model, later = clone(MODELS[name]).fit(X, y), ask(2025, range(50, 91, 5))
    assert_allclose(model.predict(later.assign(year_width=5)), model.predict(later.assign(year=2027)))
    assert np.log(model.predict(later) / true_rate(later.age + 2, 2025)).mean() == pytest.approx(0, abs=0.02)
    assert model.summary().facts["years"] == "1983 to 2016"


def test_a_step_that_has_lasted_is_no_shock_in_periods_either():
    rows = single_ages(50)
    for period in (1, 2, 5):
        X, y = regroup(rows.assign(deaths=rows.deaths * np.where(rows.year >= 2014, 0.75, 1)), range(50, 86), period)
        model = skmort.AutoMortalityRegressor().fit(X, y)
        assert model.predict(ask(2020)) == pytest.approx(0.75 * true_rate(65, 2020), rel=0.08)


def test_a_years_interval_from_periods_has_a_years_noise():
    X, y = regroup(single_ages(50, 2e4), range(50, 86), 5)
    model, last = skmort.LeeCarterRegressor().fit(X, y), (X.year == 2015) & (X.age == 65)
    assert_allclose(model.predict_interval(ask(2025)), model.predict_interval(ask(2025), exposure=y.exposure[last] / 5))


@pytest.mark.parametrize("name", ["lee_carter", "law", "beta"])
@pytest.mark.parametrize("shift", [0.5, -45])
def test_a_pipeline_may_shift_the_ages(name, shift):
    X, y = data(name, "single")
    model = make_pipeline(FunctionTransformer(lambda X: X.assign(age=X.age + shift)), clone(MODELS[name])).fit(X, y)
    assert_allclose(expect(model, ask(2019)), expect(fitted(name, "single"), ask(2019)), atol=0.01)


@pytest.mark.parametrize("form", ["datetime", "zoned", "date", "Period", "polars"])
@pytest.mark.parametrize("kind", ["period", "cohort"])
def test_a_pipeline_is_asked_in_the_container_and_dates_of_its_input(form, kind):
    X, y = data("beta", "single")

    def calendar_years(X):
        if form == "polars":
            return X.select("age", pl.col("year").dt.year()).to_numpy()
        return np.column_stack([X.age, [date.year for date in X.year]])

    if form == "polars":
        dated = pl.DataFrame(X.to_dict("list")).with_columns(year=pl.date("year", 12, 31))
        last = dated.filter((X.year == 2019).to_numpy())
    else:
        dated = X.assign(year=YEARS[form](X.year))
        last = dated[X.year == 2019]
    model = make_pipeline(FunctionTransformer(calendar_years), clone(MODELS["beta"])).fit(dated, y)
    assert_allclose(expect(model, last, kind=kind), expect(fitted("beta", "single"), X[X.year == 2019], kind=kind))


@pytest.mark.parametrize("hides_widths", [True, False])
def test_an_open_group_that_a_linear_model_took_for_one_age_is_flagged(hides_widths):
    X, y = data("beta", "85+" if hides_widths else "85+ unstated")
    model = clone(MODELS["beta"])
    model = (
        make_pipeline(make_column_transformer((StandardScaler(), ["age", "year"])), model) if hides_widths else model
    )
    with pytest.warns(UserWarning, match="the rate of its first years"):
        assert expect(model.fit(X, y), X[X.year == 2019], age=65) == pytest.approx(true_expectancy(65, 2019), abs=1)


def test_a_law_asked_about_its_groups_without_their_widths_says_so():
    X, _ = data("law", "five")
    with pytest.warns(UserWarning, match="no widths, so the rates are those of single ages"):
        assert_array_equal(
            fitted("law", "five").predict(X[["age"]]), fitted("law", "five").predict(X.assign(age_width=1))
        )


def test_an_open_group_serves_as_an_age_where_the_others_are_too_sparse():
    X, y = data("cbd", "five")
    kept = (X.year != 2000) | X.age.isin([50, 85])
    assert expect(clone(MODELS["cbd"]).fit(X[kept], y[kept]), ask(2019)) == pytest.approx(
        true_expectancy(65, 2019), abs=0.4
    )
