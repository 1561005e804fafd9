"""Whittaker-Henderson: speed, growth with the grid, and what a standard does for a small population."""

import tracemalloc
from functools import partial

import numpy as np
import pandas as pd
from scipy.special import kl_div

from skmort import WhittakerRegressor, life_expectancy, life_table
from skmort.datasets import make_mortality
from tests.benchmarks.speed import best_time, show, time_in_r
from tests.cases import COUNTS, EXTERNAL, denmark
from tests.truth import regroup


def growth():
    costs = []
    for n_years in (40, 400):
        X, y = make_mortality(1, range(50, 90), range(n_years), exposure=1e6, random_state=0)
        fit = partial(WhittakerRegressor(year="year").fit, X, y)
        seconds = best_time(fit, 3)
        tracemalloc.start()
        fit()
        costs.append((seconds, tracemalloc.get_traced_memory()[1]))
        tracemalloc.stop()
    time, memory = np.divide(costs[1], costs[0])
    print(f"  40 x 400 over 40 x 40: {time:.1f} times the time, {memory:.1f} times the memory")


def ungrouping(panel):
    ratios = []
    for peer in pd.read_csv(EXTERNAL.parent / "reference" / "ungrouping.csv").itertuples():
        rows = panel[(panel.country == peer.country) & (panel.sex == peer.sex) & (panel.year == peer.year)]
        rate = WhittakerRegressor().fit(*regroup(rows, [0, 1, *range(5, 86, 5)])).predict(rows)
        ratios.append(2 * kl_div(rows.deaths, rate * rows.exposure)[rows.age < 95].sum() / peer.peer_deviance)
    print(f"  ungrouping, deviance over pclm's: {np.exp(np.mean(np.log(ratios))):.2f}; at worst {max(ratios):.2f}")


def small_populations(panel):
    """Each country's rates of 2013-2017 are the truth, and the next country's are the standard."""
    totals = panel.query("2013 <= year <= 2017 and age < 100").groupby(["sex", "country", "age"])[COUNTS].sum()
    tables, ages = (
        [rows.droplevel([0, 1]) for _, rows in totals.groupby(["sex", "country"])],
        pd.DataFrame({"age": range(100)}),
    )
    random = np.random.default_rng(0)
    for people in (5_000, 50_000):
        covered, errors = [], []
        for i, own in enumerate(tables * 10):
            other = tables[i % 24 // 12 * 12 + (i + 1) % 12]
            truth, exposure = own.deaths / own.exposure, own.exposure * people / own.exposure.sum()
            y = np.column_stack([random.poisson(truth * exposure), exposure])
            standard = other.deaths / other.exposure
            models = [
                WhittakerRegressor(*settings).fit(ages, y)
                for settings in ((2, "reml", standard), (1, "reml", standard), ())
            ]
            errors.append([np.mean(np.log(model.predict(ages) / truth) ** 2) for model in models])
            e0 = life_table(ages.age, truth, age_width=1).ex[0]
            results = [life_expectancy(model, ages[:1], level=0.95, random_state=i).iloc[0] for model in models]
            covered.append([result.lower < e0 < result.upper for result in results])
        figures = {"e0 covered": np.mean(covered, axis=0), "log error": np.sqrt(np.mean(errors, axis=0))}
        print(f"  {people:,} people\n{pd.DataFrame(figures, ['standard', 'standard, order 1', 'none']).round(3)}")


def smoothing():
    X, y = denmark(sex="female")
    peer = time_in_r("WH", {"surface": pd.concat([X, y], axis=1)})
    show("100 x 39, REML", best_time(partial(WhittakerRegressor(year="year").fit, X, y)), "WH", peer.get("surface"))
    growth()
    if EXTERNAL.is_dir():
        panel = pd.read_csv(EXTERNAL / "hmd" / "panel.csv.gz")
        ungrouping(panel)
        small_populations(panel)
