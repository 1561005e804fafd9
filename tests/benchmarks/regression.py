"""The regressions: their speed beside glmmTMB and statsmodels, their scale, and the coverage of their ratios."""

from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context

import numpy as np
import pandas as pd
import statsmodels.api as sm

from skmort import BetaBinomialRegressor, LogLinearRegressor, QuasiBinomialRegressor
from tests.benchmarks.scale import peak_memory
from tests.benchmarks.speed import best_time, show, time_in_r
from tests.cases import EXTERNAL, area_case, denmark, overdispersed, regression_case, whole_lives

BY_YEAR, BY_AREA = "sex + age10 + year10", "sex + age10 + I(age10**2)"
MIXED = {
    "poisson_years": LogLinearRegressor(BY_YEAR, random="year"),
    "negbin_years": LogLinearRegressor(BY_YEAR, family="negative_binomial", random="year"),
    "beta_years": BetaBinomialRegressor(formula=BY_YEAR, random="year"),
    "beta_dispersion": BetaBinomialRegressor(formula=BY_YEAR, dispersion="sex + age10"),
    "beta_both": BetaBinomialRegressor(formula=BY_YEAR, dispersion="sex + age10", random="year"),
    "poisson_areas": LogLinearRegressor(BY_AREA, random="id"),
    "beta_areas": BetaBinomialRegressor(formula=BY_AREA, random="id"),
}


def mixed():
    cases = {"years": regression_case()} | ({"areas": area_case(EXTERNAL)} if EXTERNAL.is_dir() else {})
    peer = time_in_r(
        "glmmTMB", {name: X.join(y).assign(lives=whole_lives(y).exposure) for name, (X, y) in cases.items()}
    )
    for name, model in MIXED.items():
        if case := cases.get("areas" if "areas" in name else "years"):
            y = whole_lives(case[1]) if "beta" in name else case[1]
            show(name, best_time(partial(model.fit, case[0], y), 10), "glmmTMB", peer.get(name))


def by_statsmodels(formula, X, y):
    """To the errors and the likelihood, which it leaves until they are asked for."""
    settings = {"family": sm.families.Poisson(), "exposure": y.exposure}
    if formula is None:
        fit = sm.GLM(y.deaths, sm.add_constant(X), **settings).fit()
    else:
        fit = sm.GLM.from_formula(f"deaths ~ {formula}", X.join(y), **settings).fit()
    return fit.bse, fit.llf


def poisson():
    small, large = regression_case((2003, 2012)), many_groups(1_000_000)
    for name, formula, (X, y) in (
        ("600, formula", "sex + band + t", small),
        (
            "600, numbers",
            None,
            (pd.get_dummies(small[0][["sex", "band", "t"]], drop_first=True, dtype=float), small[1]),
        ),
        ("7,800, by age", "sex + C(age) + year", denmark()),
        ("a million", "sex + age + year", large),
    ):
        repeats = 3 if len(X) > 1000 else 30
        ours = best_time(partial(LogLinearRegressor(formula).fit, X, y), repeats)
        show(name, ours, "statsmodels", best_time(partial(by_statsmodels, formula, X, y), repeats))


def many_groups(n_rows):
    random = np.random.default_rng(0)
    area, age, year = (random.integers(*span, n_rows) for span in ((0, 3000), (50, 100), (2000, 2020)))
    X = pd.DataFrame({"area": area, "sex": random.choice(["female", "male"], n_rows), "age": age, "year": year})
    log_rate = -11.5 + 0.1 * age - 0.02 * (year - 2000) + 0.4 * (X.sex == "male") + random.normal(0, 0.1, 3000)[area]
    lives, risk = random.integers(50, 500, n_rows), np.exp(log_rate) * random.gamma(50, 1 / 50, n_rows)
    return X, pd.DataFrame({"deaths": random.binomial(lives, risk / (1 + risk)), "exposure": lives})


def fit_many_groups(model, n_rows):
    X, y = many_groups(n_rows)
    seconds = best_time(partial(model.set_params(formula="sex + age + year", random="area").fit, X, y), 2)
    return seconds, peak_memory() / 1e9


def groups():
    models = {
        "Poisson": LogLinearRegressor(),
        "negative binomial": LogLinearRegressor(family="negative_binomial"),
        "beta-binomial": BetaBinomialRegressor(),
    }
    for name, model in models.items():
        with ProcessPoolExecutor(1, get_context("spawn")) as fresh:  # so that the peak of memory is this model's
            (small, _), (large, peak) = (fresh.submit(fit_many_groups, model, n).result() for n in (10**5, 10**6))
        print(f"  {name:20}{small:7.2f} s, then{large:7.2f} s: {large / small:.1f} times as long; {peak:.2f} GB")


def ratios():
    for truth, model in (
        ("quasi", LogLinearRegressor(family="quasi")),
        ("negative_binomial", LogLinearRegressor(family="negative_binomial")),
        ("quasi", QuasiBinomialRegressor("constant", "cloglog", rate="m")),
        ("negative_binomial", BetaBinomialRegressor(link="cloglog", rate="m")),
        ("negative_binomial", LogLinearRegressor()),
    ):
        limits = pd.DataFrame([model.fit(*overdispersed(truth, seed)).ratios().loc["exposed"] for seed in range(2000)])
        print(f"  {((limits.lower < 1.3) & (limits.upper > 1.3)).mean():6.1%}  {model}, on data of {truth}")
    for n_groups in (12, 30, 100):
        hits = [covers_between_groups(n_groups, np.random.default_rng(seed)) for seed in range(2000)]
        print(f"  {np.mean(hits):6.1%}  a ratio between {n_groups} random groups")


def covers_between_groups(n_groups, random):
    area = np.repeat(np.arange(n_groups), 3)
    deaths = random.poisson(30 * 1.3 ** (area % 2) * random.lognormal(0, 0.2, n_groups)[area])
    X, y = pd.DataFrame({"area": area, "exposed": area % 2}), pd.DataFrame({"deaths": deaths, "exposure": 3000})
    ratio = LogLinearRegressor(random="area").fit(X, y).ratios().loc["exposed"]
    return ratio.lower < 1.3 < ratio.upper
