"""Formulas and categories, on every regression."""

import pickle
import pickletools

import numpy as np
import pandas as pd
import polars as pl
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import GridSearchCV, KFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import SplineTransformer

import skmort
from skmort import BetaBinomialRegressor, BinomialMixtureRegressor, LogLinearRegressor, QuasiBinomialRegressor
from tests.cases import denmark, regression_case
from tests.truth import regroup, true_rate, years_lived

MODELS = [
    BetaBinomialRegressor(rate="m"),
    QuasiBinomialRegressor(rate="m"),
    BinomialMixtureRegressor(rate="m"),
    LogLinearRegressor(family="quasi"),
]
X, y = regression_case((2008, 2012))


@pytest.fixture(params=MODELS, ids=lambda model: type(model).__name__)
def fit(request):
    return lambda formula, X=X, y=y: clone(request.param).set_params(formula=formula).fit(X, y)


def quasi(formula, X=X, y=y):
    return LogLinearRegressor(formula, family="quasi").fit(X, y)


def test_a_formula_text_columns_and_dummies_agree(fit):
    columns = X[["sex", "band", "age"]]
    by_hand = fit(None, pd.get_dummies(columns, drop_first=True).iloc[:, [1, 2, 3, 0]])
    for model in (fit("sex + band + age"), fit(None, columns), fit("deaths ~ .", columns)):
        assert list(model.ratios().index) == ["intercept", "sex[T.male]", "band[T.70s]", "band[T.80s]", "age"]
        assert_allclose(model.ratios(), by_hand.ratios(), rtol=1e-5, atol=1e-100)


def test_the_reference_changes_ratios_but_no_rate_or_test(fit):
    first = fit("sex * band + age")
    for other in (
        fit("sex * C(band, contr.treatment('70s')) + age"),
        fit("sex * band + age", X.assign(band=pd.Categorical(X.band, ["70s", "60s", "80s", "unused"]))),
    ):
        assert_allclose(other.predict_interval(X), first.predict_interval(X), rtol=1e-6)
        assert other.ratios().ratio.iloc[2] == pytest.approx(1 / first.ratios().ratio["band[T.70s]"])
        assert_allclose(other.summary().tests, first.summary().tests, rtol=1e-4, atol=1e-100)


@pytest.mark.parametrize(
    "formula", ["sex * cr(age, df=4)", "bs(age, df=5) + poly(year, 2)", "C(age // 10) + scale(age) + cc(year, df=2)"]
)
def test_a_stored_formula_keeps_its_knots_for_any_rows(fit, formula):
    model = fit(formula)
    stored = pickle.dumps(model)
    names = {text for _, text, _ in pickletools.genops(stored) if str(text).startswith(("skmort", "formulaic"))}
    assert names == {"skmort"}
    some = X.iloc[[200, 7]]
    for asked in (some, some.iloc[:, ::-1].rename(columns=str.upper), pl.DataFrame(some.to_dict("list"))):
        assert_allclose(pickle.loads(stored).predict(asked), model.predict(X)[[200, 7]], rtol=1e-12)


@pytest.mark.parametrize("formula", ["sex * bs(age, df=4) + C(year)", "0 + sex + sex:age10", "0 + age10 + t"])
def test_statsmodels_agrees(formula):
    peer = sm.GLM.from_formula(f"deaths ~ {formula}", X.join(y), family=sm.families.Poisson(), exposure=y.exposure)
    peer, model = peer.fit(scale="X2", tol=1e-12), quasi(formula)
    assert_allclose(model.predict(X) * y.exposure, peer.fittedvalues, rtol=1e-7)
    assert_allclose(np.sort(model.summary().table.std_error), np.sort(peer.bse), rtol=1e-6)


def test_a_term_is_tested_without_the_interactions_that_hold_it():
    def height(formula):
        return LogLinearRegressor(formula, family="negative_binomial").fit(X, y).log_likelihood_

    tests = LogLinearRegressor("sex * age + band", family="negative_binomial").fit(X, y).summary().tests
    assert tests.chi2["sex"] == pytest.approx(2 * (height("sex + age + band") - height("age + band")))
    assert tests.chi2["band"] == pytest.approx(2 * (height("sex * age + band") - height("sex * age")))
    assert tests.df.tolist() == [1, 1, 2, 1]


def test_a_quasi_likelihood_has_f_tests_and_t_limits():
    from scipy import stats

    rows = (X.year == 2012) & (X.age % 5 == 0)
    full, less = (quasi(formula, X[rows], y[rows]) for formula in ("band + age", "age"))
    f_ratio = (less.deviance_ - full.deviance_) / 2 / full.scale_
    assert full.summary().tests.p_value["band"] == pytest.approx(stats.f.sf(f_ratio, 2, 8))
    assert np.log(full.ratios(0.9).upper["age"]) == pytest.approx(full.coef_[-1] + 1.859548 * full.coef_se_[-1])


def test_a_formula_gives_life_tables_and_needs_only_its_own_columns(fit):
    ages, counts = denmark((60, 99), (2008, 2012))
    model = fit("sex * cr(age, df=4)", ages.assign(remark=np.arange(len(ages)), born=ages.year - ages.age), counts)
    asked = pd.DataFrame({"sex": ["female", "male"], "age": 65})
    crude = skmort.TableRegressor().fit(*(own.reset_index(drop=True) for own in pooled(ages, counts)))
    for result in (skmort.life_expectancy, lambda model, X: skmort.annuity(model, X, 0.03)):
        assert_allclose(result(model, asked).iloc[:, -1], result(crude, asked).iloc[:, -1], rtol=0.005)


def pooled(X, y):
    totals = y.groupby([X.sex, X.age]).sum()
    return totals.index.to_frame(), totals


def test_results_warn_of_columns_that_the_formula_left_out():
    rows = X[["sex", "age"]]
    with pytest.warns(UserWarning, match="do not differ by region"):
        skmort.life_expectancy(quasi("age", rows.rename(columns={"sex": "region"})), rows[["age"]].assign(region="a"))
    with pytest.warns(UserWarning) as raised:
        skmort.life_expectancy(quasi("sex", rows), rows)
    assert any("do not differ by age" in str(own.message) for own in raised)


@pytest.fixture(scope="module")
def grouped():
    return regroup(pd.concat(denmark((60, 99), (2003, 2012)), axis=1), range(60, 86, 5))


def test_with_an_open_group_no_rate_depends_on_how_the_formula_is_written(grouped):
    assert_allclose(quasi("sex + age + year", *grouped).coef_, quasi(None, *grouped).coef_)
    centred = quasi("sex * I(age - 75) + I(year - 2000)", *grouped).predict(grouped[0])
    assert_allclose(quasi("sex * age + year", *grouped).predict(grouped[0]), centred, rtol=1e-8)


@pytest.mark.parametrize("open_age", [65, 75, 85])
def test_ratios_that_a_wide_open_group_draws_toward_one_get_a_warning(open_age):
    ages = np.arange(50, 111)
    sexes = []
    for sex, ratio in {"female": 1, "male": 1.5}.items():
        m = ratio * true_rate(ages, 2012)
        exposure = 1e6 * years_lived(m)
        sexes.append(
            pd.DataFrame({"sex": sex, "age": ages, "year": 2012, "deaths": m * exposure, "exposure": exposure})
        )
    model = quasi("sex + C(age)", *regroup(pd.concat(sexes), range(50, open_age + 1, 5)))
    if open_age == 85:  # within the 6% from which the door warns of a wide group
        assert model.ratios().ratio["sex[T.male]"] == pytest.approx(1.5, rel=0.06)
    else:
        with pytest.warns(UserWarning, match=rf"open group {open_age}\+ is wide"):
            assert model.ratios().ratio["sex[T.male]"] < 1.4


@pytest.mark.parametrize("open_age", [pytest.param(65, marks=pytest.mark.filterwarnings("ignore:The open group")), 85])
def test_an_open_group_counts_in_a_ratio_as_any_row_does(open_age):
    rows, counts = regroup(pd.concat(denmark((50, 99), (2012, 2012), "male"), axis=1), range(50, open_age + 1, 5))
    rows = pd.concat([rows.assign(year=2012), rows.assign(year=2013)], ignore_index=True).drop(columns="sex")
    counts = pd.concat([counts, counts.assign(deaths=1.2 * counts.deaths)], ignore_index=True)
    for formula in ("age + year", "cr(age, df=3) + C(year)", None):
        assert quasi(formula, rows, counts).ratios().ratio.filter(like="year").item() == pytest.approx(1.2)
    binomial = QuasiBinomialRegressor("constant", "cloglog", rate="m", formula="age + year")
    assert binomial.fit(rows, counts).ratios().ratio["year"] == pytest.approx(1.2, abs=1e-3)
    with pytest.warns(UserWarning, match="Without a formula, the open age group"):
        binomial.set_params(formula=None).fit(rows, counts).ratios()


def test_classes_of_age_keep_their_first_ages_and_labels(grouped):
    rows, counts = grouped
    by_number = quasi("C(age, contr.treatment(70)) + sex", rows, counts)
    assert by_number.ratios().index[1].endswith("[T.60]")
    labels = rows.age.map(lambda age: f"{age}-{age + 4}" if age < 85 else "85+")
    by_label = quasi("age + sex", rows.drop(columns="age_width").assign(age=labels), counts)
    assert by_label.ratios().index[1] == "age[T.65-69]"
    asked = pd.DataFrame({"sex": ["male"], "age": 65})
    assert_allclose(*(skmort.life_expectancy(model, asked).life_expectancy for model in (by_label, by_number)))
    open_apart = quasi("age + I(age == 85)", rows, counts).predict(rows)[rows.age == 85]
    assert_allclose(open_apart, counts.deaths[rows.age == 85].sum() / counts.exposure[rows.age == 85].sum())


def test_a_search_chooses_among_formulas():
    formulas = ["age", "sex + age", "sex * cr(age, df=4) + year"]
    search = GridSearchCV(LogLinearRegressor(), {"formula": formulas}, cv=KFold(3, shuffle=True, random_state=0))
    assert search.fit(X, y).best_params_["formula"] == formulas[-1]


def test_names_and_labels_stay_text(fit):
    expected = fit("sex + bs(age10, df=4)").predict(X)
    odd = pd.DataFrame({"sex (m/f)": X.sex + "'s `+1", "age [decades]": X.age10})
    for formula in ("`sex (m/f)` + bs(`age [decades]`, df=4)", "C(Q('sex (m/f)')) + bs(Q('age [decades]'), df=4)"):
        assert_allclose(fit(formula, odd).predict(odd), expected, rtol=1e-6)
    odd.columns = ["1/0", "exit()`"]
    assert_allclose(fit(None, odd).predict(odd), fit("sex + age10").predict(X), rtol=1e-6)


def test_columns_that_sum_to_one_are_accepted(fit):
    columns = X[["age"]].assign(noise=np.sin(X.index))
    with_bias, without = (SplineTransformer(include_bias=own).fit_transform(columns) for own in (True, False))
    assert_allclose(fit(None, with_bias).predict(with_bias), fit(None, without).predict(without), rtol=1e-5)
    piped = make_pipeline(SplineTransformer(), BetaBinomialRegressor(rate="m")).fit(X[["age"]], y)
    assert piped[-1].coef_.sum() == pytest.approx(0, abs=1e-9)


def test_numerals_are_categories_but_the_binomials_keep_them_as_numbers():
    coded = pd.DataFrame({"band": pd.Categorical(X.age // 10)})
    assert len(quasi(None, coded).coef_) == 2
    assert len(BetaBinomialRegressor(formula="C(band, contr.treatment(7))", rate="m").fit(coded, y).coef_) == 2
    with pytest.warns(UserWarning, match="'band' of X holds labels, but they are taken as numbers"):
        assert len(BetaBinomialRegressor(rate="m").fit(coded, y).coef_) == 1


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("sex + agee", "names 'agee'.*Did you mean 'age'"),
        ("sex + cr(yaer, df=3)", "names 'yaer'.*Did you mean 'year'"),
        ("sex + (1 | year)", "`random`"),
        ("rate ~ sex", "right side alone"),
        ("sex +* age", "cannot be read"),
        ("age + age**2", r"Write I\(age\*\*2\)"),
        ("ns(age, 3)", "'ns' is not defined.*cr"),
        ("C(band, contr.treatment('90s'))", "90s"),
        ("log(t)", r"log\(t\) is not a finite number in rows 0, 1"),
        ("I(age - age.mean())", "depends on the other rows"),
        ("I(sex == 'Male')", "is 0 in every row"),
        ("sex + sex:year + sex:I(year**2) + sex:I(year**3)", "collinear.*centre any powers"),
        ("age + age10", "Features age, age10 are collinear"),
        ("np.where(age > 70, 'old', 'young')", r"C\(\) for labels"),
        (["sex"], "must be a formula"),
    ],
)
def test_a_bad_formula_is_named(formula, message):
    with pytest.raises(ValueError, match=message):
        quasi(formula)


@pytest.mark.parametrize("formula", [None, "band + t", "C(band) + t", "band:t"])
def test_an_unseen_level_is_named(fit, formula):
    with pytest.raises(ValueError, match=r"level 90s .*band.*row 1\) was not seen in fit"):
        fit(formula, X[["band", "t"]]).predict(pd.DataFrame({"band": ["60s", "90s"], "t": 0}))


def test_an_unseen_number_of_a_category_is_named():
    with pytest.raises(ValueError, match=r"level 2013 of C\(year\) \(rows 120, 121"):
        quasi("C(year)").predict(X.assign(year=X.year + 1))


@pytest.mark.parametrize("level", ["60s", "80s"], ids=["the reference", "another"])
@pytest.mark.filterwarnings("ignore:The components collapse")
def test_a_level_without_deaths_is_named(fit, level):
    with pytest.warns(ConvergenceWarning, match=f"nobody dies in the level {level} of band"):
        model = fit("band + sex", X, y.assign(deaths=y.deaths * (X.band != level)))
    assert model.predict(X)[X.band == level].max() < 1e-8


@pytest.mark.parametrize("absent", ["60s", "80s"])
def test_an_interaction_with_an_empty_cell_fits_the_rest(absent):
    kept = (X.band != absent) | (X.sex == "male")
    model = quasi("sex * band", X[kept], y[kept])
    totals = y[kept].groupby([X.sex, X.band]).transform("sum")
    assert_allclose(model.predict(X[kept]), totals.deaths / totals.exposure)
    known = model.ratios().ratio.dropna()  # all are set against women in their 60s
    assert len(known) == (4 if absent == "80s" else 0)
    assert model.summary().tests.df.tolist() == [1, 2, 1]
    with pytest.raises(ValueError, match=r"combination in rows.*not seen in fit"):
        model.predict(X)


def test_rows_without_exposure_give_no_level_and_move_no_knot():
    kept, formula = X.age < 80, "band + cr(age, df=4)"
    absent = quasi(formula, X, y.mul(kept, axis=0))
    assert_array_equal(absent.coef_, quasi(formula, X[kept], y[kept]).coef_)


def test_a_b_spline_warns_beyond_its_knots():
    with pytest.warns(UserWarning, match=r"bs\(\) was fitted from 60 to 89\. At 90"):
        quasi("bs(age, df=4)").predict(X.assign(age=X.age + 1))
