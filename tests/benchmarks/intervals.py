"""Whether the automatic model's 95% intervals hold for what users compute from its paths."""

import numpy as np
import pandas as pd
from scipy.special import kl_div

from skmort import AutoMortalityRegressor
from skmort.model_selection import YearSplit, backtest
from tests.cases import COUNTS, EXTERNAL

N_AGES, N_PATHS = 91, 1000
CELL = ["country", "sex", "age", "year"]


def expectancy(rate, age=0):
    """The years lived from `age` to 91. Ages are on the last axis."""
    rate = np.maximum(rate[..., age:], 1e-9)
    entering = np.exp(-np.cumsum(rate, axis=-1) + rate)
    return np.sum(entering * (1 - np.exp(-rate)) / rate, axis=-1)


class Tally:
    """Coverage and interval score, by the name of what was asked."""

    def __init__(self):
        self.cases = []

    def add(self, name, paths, truth):
        low, high = (np.ravel(end) for end in np.percentile(paths, [2.5, 97.5], axis=0))
        outside = np.ravel(np.abs(np.clip(np.ravel(truth), low, high) - np.ravel(truth)))
        self.cases.append(pd.DataFrame({"name": name, "coverage": outside == 0, "score": high - low + 40 * outside}))

    def show(self):
        cases = pd.concat(self.cases).groupby("name", sort=False)
        print(cases.mean().assign(cases=cases.size()).round(3).to_string())


def observed_and_simulated(panel, origin, horizon, random):
    """Rates as they were observed (country, sex, age), as they might have been on each path, and their exposure."""
    complete = panel.groupby("country").year.transform(lambda year: year.max() >= origin + horizon)
    past = panel[complete & panel.year.between(origin - 29, origin)]
    later = panel[complete & (panel.year == origin + horizon)].sort_values(CELL)
    true_rates = AutoMortalityRegressor().fit(past[CELL], past[COUNTS]).simulate(later[CELL], N_PATHS, origin)
    deaths, exposure = (later[name].to_numpy().reshape(-1, 2, N_AGES) for name in COUNTS)
    return deaths / exposure, random.poisson(true_rates.reshape(-1, *deaths.shape) * exposure) / exposure, exposure


def forecasts(panel, tally):
    random, totals = np.random.default_rng(0), []
    for horizon, origins in {2: range(1979, 2010, 5), 10: range(1969, 2010, 5), 25: (1974, 1984, 1994)}.items():
        for origin in origins:
            seen, paths, exposure = observed_and_simulated(panel, origin, horizon, random)
            for age in (0, 65):
                tally.add(f"e{age}, {horizon} years ahead", expectancy(paths, age), expectancy(seen, age))
            if horizon == 10:
                tally.add("gap in e0 between the sexes", np.diff(expectancy(paths)), np.diff(expectancy(seen)))
                real, simulated = (np.log((rate * exposure).sum(axis=-1)).mean(axis=(-2, -1)) for rate in (seen, paths))
                totals.append((real - simulated.mean()) / simulated.std())
    print(f"all populations together: errors are {np.sqrt(np.mean(np.square(totals))):.2f} times the simulated spread")


def small_populations(panel, tally):
    random = np.random.default_rng(0)
    large = panel[panel.country.isin(["GBRTENW", "JPN", "USA"])].sort_values(["year", "age"])
    for people in (5_000, 50_000, 500_000):
        for last_year in (1999, 2009, 2019):
            for _, rows in large[large.year.between(last_year - 14, last_year)].groupby(["country", "sex"]):
                truth, latest = (rows.deaths / rows.exposure).to_numpy(), rows[CELL].tail(N_AGES)
                exposure = rows.exposure.to_numpy() / rows.exposure.tail(N_AGES).sum() * people
                for seed in range(24):
                    counts = np.column_stack([random.poisson(truth * exposure), exposure])
                    paths = AutoMortalityRegressor().fit(rows[CELL], counts).simulate(latest, N_PATHS, seed)
                    tally.add(f"e0 of {people:,} people", expectancy(paths), expectancy(truth[-N_AGES:]))


def municipalities(sex):
    """Held-out deviance of one fit to all areas, over that of the nation's rates times a shrunken ratio for each."""
    rows = pd.read_csv(EXTERNAL / "areas" / "denmark_municipalities.csv.gz")
    rows = rows[(rows.sex == sex) & (rows.age < N_AGES) & (rows.exposure > 0) & (rows.area != "Christiansø")]
    is_past, cell = rows.year < 2017, ["area", "age", "year"]
    nation = rows[is_past].groupby(["age", "year"])[COUNTS].sum().reset_index()
    national = AutoMortalityRegressor().fit(nation[["age", "year"]], nation[COUNTS]).predict(rows) * rows.exposure
    totals = rows.assign(national=national)[is_past].groupby("area")[["deaths", "national"]].sum() + 100
    joint = AutoMortalityRegressor().fit(rows.loc[is_past, cell], rows.loc[is_past, COUNTS]).predict(rows)
    rows = rows.assign(joint=joint * rows.exposure, simple=national * rows.area.map(totals.deaths / totals.national))
    decades = rows[~is_past].groupby(["area", rows.age // 10])[["deaths", "joint", "simple"]].sum()
    return kl_div(decades.deaths, decades.joint).sum() / kl_div(decades.deaths, decades.simple).sum()


def intervals():
    if not EXTERNAL.is_dir():
        print("  the panel of twelve countries is absent")
        return
    panel, restless = (
        pd.read_csv(EXTERNAL / "hmd" / f"{name}.csv.gz").query("age < 91") for name in ("panel", "turbulent")
    )
    tally = Tally()
    forecasts(panel, tally)
    small_populations(panel, tally)
    tally.show()
    print("98 municipalities:", *(f"{sex} {municipalities(sex):.2f}" for sex in ("female", "male")))
    restless = restless[restless.year <= 2019]
    run = backtest(
        AutoMortalityRegressor(), restless[CELL], restless[COUNTS], YearSplit(3, 10, window=30), progress=False
    )
    adults = run.forecasts.query("age >= 20")
    covered = adults.observed.between(adults.lower, adults.upper)
    print(
        f"Belarus, Estonia and Russia: {covered.mean():.1%} covered;",
        covered.groupby(adults.origin).mean().round(2).to_dict(),
    )
