"""Every estimator, by every shape of training data, by every result and shape of question, on a known truth.

The truth has two sexes, a trend, and cohorts of unequal size. To add an estimator, a shape or a result, add a line.
"""

import warnings
from functools import cache, partial

import numpy as np
import pandas as pd
from sklearn.base import clone
from sklearn.compose import make_column_transformer
from sklearn.ensemble import HistGradientBoostingRegressor, RandomForestRegressor
from sklearn.linear_model import PoissonRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, SplineTransformer, StandardScaler

import skmort
from skmort._core.cells import Rate
from skmort._door.wrapped import describe
from skmort.experience import actual_vs_expected, graduation_tests
from tests.cases import COUNTS
from tests.truth import PACE, as_lives, regroup, true_rate, years_lived

SEXES = {"female": 1.0, "male": 1.5}
NOW, LATER, TOLERANCE = 2017, 2027, 0.04


def rate(sex, age, year):
    return SEXES[sex] * true_rate(age, year)


@cache
def people(first, last):
    """Poisson deaths at ages 50 to 110. Births grow by 1% a year, with a boom around 1947."""
    ages, frames = np.arange(50, 111), []
    for sex in SEXES:
        for year in range(first, last + 1):
            born, m = year - ages, rate(sex, ages, year)
            births = 2e6 * np.exp(0.01 * (born - 1950)) * (1 + 0.25 * np.exp(-(((born - 1947) / 4) ** 2)))
            exposure = births * years_lived(m)
            frames.append(
                pd.DataFrame({"sex": sex, "age": ages, "year": year, "deaths": m * exposure, "exposure": exposure})
            )
    rows = pd.concat(frames, ignore_index=True)
    return rows.assign(deaths=np.random.default_rng(0).poisson(rows.deaths))


def by(columns, model):
    return skmort.GroupedRegressor(model, columns)


ESTIMATORS = {
    "auto": skmort.AutoMortalityRegressor(),
    "lee_carter": skmort.LeeCarterRegressor(),
    "apc": skmort.AgePeriodCohortRegressor(),
    "cbd": skmort.AgePeriodCohortRegressor("cbd"),
    "li_lee": skmort.LiLeeRegressor(),
    "random_walk": skmort.RandomWalkRegressor(),
    "gee": skmort.GEEMortalityRegressor("ar1", degree=1, cohort=False, slopes="population"),
    "beta": skmort.BetaBinomialRegressor(link="cloglog", rate="m"),
    "quasi": skmort.QuasiBinomialRegressor(link="cloglog", rate="m"),
    "quasi of q": skmort.QuasiBinomialRegressor(link="cloglog"),
    "formula": skmort.LogLinearRegressor("sex + cr(age, df=4) + year", family="quasi"),
    "mixture": skmort.BinomialMixtureRegressor(link="cloglog", rate="m"),
    "rated": skmort.LogLinearRegressor("sex", skmort.LeeCarterRegressor(), "quasi"),
    "boosted standard": skmort.RateRegressor(
        HistGradientBoostingRegressor(loss="poisson", max_iter=5), standard=skmort.LeeCarterRegressor()
    ),
    "glm": skmort.RateRegressor(PoissonRegressor()),
    "boosting": skmort.RateRegressor(
        HistGradientBoostingRegressor(loss="poisson", min_samples_leaf=2, max_iter=60, learning_rate=0.2)
    ),
    "forest": skmort.RateRegressor(RandomForestRegressor(15, random_state=0)),
    "laws": by(["sex", "year"], skmort.ParametricLawRegressor()),
    "surfaces": by("sex", skmort.WhittakerRegressor(smoothing=1e4, year="year")),
    "scheme": skmort.WhittakerRegressor(order=1, standard=skmort.LeeCarterRegressor()),
    "table": skmort.TableRegressor(),
    "table of q": skmort.TableRegressor("q"),
    "projected table": skmort.ProjectedRegressor(skmort.TableRegressor(), -np.expm1(PACE)),
    "projected laws": skmort.ProjectedRegressor(
        by(["sex", "year"], skmort.ParametricLawRegressor()), skmort.LeeCarterRegressor(), base_year=2012
    ),
}
SHAPES = {
    "single ages": {"starts": range(50, 100), "end": 100, "widths": False},
    "85+": {"starts": range(50, 86)},
    "85+ unstated": {"starts": range(50, 86), "widths": False},
    "five": {"starts": range(50, 91, 5)},
    "five unstated": {"starts": range(50, 86, 5), "widths": False},
    "five by five": {"starts": range(50, 91, 5), "period": 5},
    "rates alone": {"starts": range(50, 96), "form": "rates"},
    "weighted rates": {"starts": range(50, 91, 5), "form": "weights"},
}
GROUPINGS = {
    "single ages": {"starts": range(50, 85), "end": 85},
    "five": {"starts": range(50, 86, 5)},
    "five unstated": {"starts": range(50, 86, 5), "widths": False},
    "ten": {"starts": range(55, 86, 10)},
    "90+ unstated": {"starts": range(50, 91), "widths": False},
    "65+": {"starts": [50, 65]},
}


def survivors(sex, age, year, kind):
    """At each whole number of years from now."""
    ages = np.arange(age, 130)
    return np.append(1, np.exp(-np.cumsum(rate(sex, ages, year + (ages - age) * (kind == "cohort")))))


def members(age, year):
    return pd.DataFrame({"sex": list(SEXES), "age": age, "year": year})


def expectancy(age, year, kind="period"):
    truth = [survivors(sex, age, year, kind).sum() - 0.5 for sex in SEXES]
    return lambda ask: ask(skmort.life_expectancy, members(age, year), kind=kind).life_expectancy / truth


def value(age, year, kind="period"):
    truth = [(own := survivors(sex, age, year, kind)) @ 1.03 ** -np.arange(len(own)) for sex in SEXES]
    return lambda ask: ask(skmort.annuity, members(age, year), 0.03, kind=kind).annuity / truth


def pension(age, year):
    """With half for a spouse of the other sex who is three years younger, and increases of 2%, on a curve."""
    curve, truth = pd.Series({1: 0.02, 30: 0.04}), []
    for sex, other in zip(SEXES, reversed(SEXES), strict=True):
        own, spouse = survivors(sex, age, year, "cohort"), survivors(other, age - 3, year, "cohort")[:-3]
        times = np.arange(len(own))
        truth.append((own + spouse * (1 - own) / 2) @ (1.02 / (1 + np.interp(times, curve.index, curve))) ** times)

    def compute(model, X):
        spouses = X.assign(sex=X.sex.to_numpy()[::-1], age=age - 3)
        return skmort.annuity(model, X, curve, kind="cohort", growth=0.02, spouse=spouses)

    return lambda ask: ask(compute, members(age, year)).annuity / truth


def cover(age, year):
    truth = [-np.diff(survivors(sex, age, year, "period")[:26]) @ 1.03 ** -np.arange(1.0, 26) for sex in SEXES]
    return lambda ask: ask(skmort.assurance, members(age, year), 0.03, term=25, kind="period").assurance / truth


def payments(age, year):
    truth = np.concatenate([survivors(sex, age, year, "period")[:15] for sex in SEXES])
    return lambda ask: ask(skmort.cash_flows, members(age, year), term=15, kind="period").cash_flow / truth


def spread(age, year):
    def by_hand(alive):
        deaths, times = -np.diff(alive), np.arange(len(alive) - 1) + 0.5
        median = age + np.interp(-0.5, -alive, np.arange(len(alive)))
        return np.sqrt(deaths @ (times - deaths @ times) ** 2), median - age, 1 - alive[25]

    def compute(model, X):
        measures = skmort.life_measures(model, X, ["sd", "median", "qx"], until=age + 25)
        return measures[["sd", "median", "qx"]].to_numpy() - [0, age, 0]

    truth = [by_hand(survivors(sex, age, year, "period")) for sex in SEXES]
    return lambda ask: ask(compute, members(age, year)) / truth


def gap_between_the_sexes(age, year):
    """The part that arises before 80, by Arriaga's formula in both directions. It is held against life expectancy."""
    women, men = (survivors(sex, age, year, "period") for sex in SEXES)

    def replaced(young, old):
        return np.append(young[: 80 - age], old[80 - age :] * young[80 - age] / old[80 - age]).sum()

    def compute(model, X):
        parts = skmort.decompose(model, X[1:], X[:1])
        return parts.contribution[parts.age < 80].sum()

    truth = (replaced(women, men) - men.sum() + women.sum() - replaced(men, women)) / 2
    return lambda ask: 1 + (ask(compute, members(age, year)) - truth) / (men.sum() - 0.5)


def deaths_by(age, year):
    def share(ask):
        table = ask(skmort.predict_life_table, members(50, year).drop(columns="age"), radix=1)
        return 1 - table.lx[table.age == age].to_numpy()

    return lambda ask: share(ask) / [1 - survivors(sex, 50, year, "period")[age - 50] for sex in SEXES]


def expected_deaths(year, grouping):
    X, y = regroup(people(year, year).query(f"age >= {grouping['starts'][0]}"), **grouping)
    return lambda ask: ask(actual_vs_expected, X, y, "sex", None, exposure="central").ratio


def cumulative_deviation(year, grouping):
    """The statistic is (A - E) / sqrt(E), or nearly so, which tells A / E."""
    X, y = regroup(people(year, year), **grouping)
    tests = partial(graduation_tests, y=y, exposure="central", n_params=0)
    return lambda ask: 1 + ask(tests, X).statistic["cumulative_deviation"] / np.sqrt(y.deaths.sum())


def middle_of_limits(year):
    X, y = regroup(people(year, year).query("age >= 60"), range(60, 85), end=85)
    X = X.assign(year_width=1)

    def ratio(model, rows):
        middle = np.sqrt(skmort.predict_interval(model, rows, kind="confidence").prod(axis=1))
        central = middle if describe(model)[0].rate is Rate.CENTRAL else -np.log1p(-middle)
        return (central * y.exposure).groupby(X.sex).sum() / y.deaths.groupby(X.sex).sum()

    return lambda ask: ask(ratio, X)


RESULTS = {
    "e65": expectancy(65, NOW),
    "e67": expectancy(67, NOW),
    "e65 later": expectancy(65, LATER),
    "e65 of a cohort": expectancy(65, NOW, "cohort"),
    "annuity at 62": value(62, NOW),
    "annuity at 80": value(80, NOW),
    "annuity of a cohort": value(65, NOW, "cohort"),
    "pension of a cohort": pension(65, NOW),
    "assurance": cover(60, NOW),
    "cash flows": payments(65, NOW),
    "measures": spread(50, NOW),
    "decomposition": gap_between_the_sexes(65, NOW),
    "life table": deaths_by(75, NOW),
    **{f"A/E, {name}": expected_deaths(NOW, grouping) for name, grouping in GROUPINGS.items()},
    "graduation tests": cumulative_deviation(NOW, GROUPINGS["five"]),
    "limits of single ages": middle_of_limits(NOW),
    "A/E later": expected_deaths(NOW + 5, GROUPINGS["five"]),
}


def has_features(model):
    return hasattr(model, "formula") or isinstance(model, skmort.RateRegressor)


def takes_any_features(model):
    """A formula and a standard need the columns by name."""
    return has_features(model) and getattr(model, "formula", None) is getattr(model, "standard", None) is None


def in_a_pipeline(model):
    """A model that takes any features gets its age as splines; any other gets its columns under a prefix."""
    if takes_any_features(model):
        steps = (SplineTransformer(3, include_bias=False), ["age"]), (StandardScaler(), ["year"])
        return make_pipeline(make_column_transformer(*steps, (OneHotEncoder(drop="first"), ["sex"])), model)
    return make_pipeline(make_column_transformer(("passthrough", slice(None))).set_output(transform="pandas"), model)


def training_data(model, shape):
    grouping = dict(SHAPES[shape])
    form = grouping.pop("form", "counts")
    X, y = regroup(people(2000, 2019), **grouping)
    if getattr(model, "rate", "m") == "q" and hasattr(model, "link"):
        y = as_lives(y)
    elif getattr(model, "rate", "m") == "q":  # as tables are published
        width = X.get("age_width", X.age.map(X.age.drop_duplicates().diff(-1).abs().set_axis(X.age.unique())))
        width = width.fillna(np.inf if X.age.max() < 99 else 1)
        return X, -np.expm1(-width * y.deaths / y.exposure), None
    if form == "counts":
        return X, y[COUNTS], None
    return X, y.deaths / y.exposure, y.exposure if form == "weights" else None


def attempt(compute, *args, **options):
    """The result, or None if it was refused; and anything that the user was told."""
    with warnings.catch_warnings(record=True, action="always") as raised:
        try:
            result = compute(*args, **options)
        except ValueError as error:
            return None, str(error)
    return result, next((str(own.message) for own in raised if not issubclass(own.category, DeprecationWarning)), "")


def ask(model, coded, function, X, *args, **options):
    return function(model, coded(X), *args, **options)


def run(name, is_piped):
    """One row for each shape and result, with its `outcome`: "right", "told" or "wrong"."""
    bare, outcomes = ESTIMATORS[name], []

    def coded(X):
        return X.assign(sex=1 * (X.sex == "male")) if hasattr(bare, "link") and not is_piped else X

    for shape in SHAPES:
        model, (X, y, weight) = clone(in_a_pipeline(bare) if is_piped else bare), training_data(bare, shape)
        prefix = f"{model.steps[-1][0]}__" if is_piped else ""
        fitted, told_in_fit = attempt(model.fit, coded(X), y, **{f"{prefix}sample_weight": weight})
        for result, compute in RESULTS.items():
            ratio, told = (None, "") if fitted is None else attempt(compute, partial(ask, fitted, coded))
            error = np.inf if ratio is None else np.abs(np.asarray(ratio) - 1).max()
            outcome = "told" if told or told_in_fit else "right" if error <= TOLERANCE else "wrong"
            outcomes.append((name, is_piped, shape, result, outcome, error, told or told_in_fit))
    return pd.DataFrame(outcomes, columns=["estimator", "piped", "shape", "result", "outcome", "error", "message"])
