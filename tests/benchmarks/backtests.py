"""Backtests: their speed beside release 0.2.0, the textbook interval's coverage, and how often `compare` errs."""

import numpy as np
import pandas as pd

import skmort
from skmort.model_selection import YearSplit, backtest
from skmort.model_selection._difference import judge
from tests.benchmarks.release import ROOT, run_script, unpacked_release
from tests.cases import COUNTS, EXTERNAL
from tests.equals import WORLDS, equally_good

PANEL = EXTERNAL / "hmd" / "panel.csv.gz"
BACKTESTS, SEARCHES = ["automatic", "Lee-Carter", "GEE", "Plat"], ["search, 24 populations", "search, 4 populations"]


def backtests():
    rows = {}
    with unpacked_release() as release:
        if release is None or not PANEL.exists():
            print("  this needs the panel of twelve countries, and a clone that has release 0.2.0")
            return
        for job in BACKTESTS + SEARCHES:
            # In turns, since the machine's pace drifts.
            turns = [[run_script("timed_job.py", package, PANEL, job) for package in (ROOT, release)] for _ in range(3)]
            now, then = (pd.DataFrame(own).min() for own in zip(*turns, strict=True))
            rows[job] = pd.concat([now, then.add_suffix(" in 0.2.0"), pd.Series({"ratio": then.seconds / now.seconds})])
    table = pd.DataFrame(rows).T
    print(table.round(4).to_string())
    print(f"  the backtests are {np.exp(np.log(table.ratio[BACKTESTS]).mean()):.1f} times as fast (geometric mean)")


def twelve_countries(youngest):
    rows = pd.read_csv(PANEL).query("year <= 2019 and @youngest <= age <= 90")
    return rows.drop(columns=COUNTS), rows[COUNTS]


def textbook():
    if not PANEL.exists():
        print("  the panel of twelve countries is absent")
        return
    models = {"automatic": skmort.AutoMortalityRegressor()}
    for intervals in ("calibrated", "random_walk_and_drift", "random_walk"):
        models[f"Lee-Carter, {intervals}"] = skmort.LeeCarterRegressor(intervals=intervals)
        models[f"CBD, {intervals}"] = skmort.AgePeriodCohortRegressor("cbd", intervals=intervals)
    result = backtest(models, *twelve_countries(55), YearSplit(3, 10, window=30), n_jobs=-1, life_expectancy_at=65)
    print(result.summary().round(3).to_string())


def comparisons():
    random, designs = np.random.default_rng(1), [(2, 5, 5), (3, 5, 5), (6, 5, 5), (11, 5, 1), (21, 5, 1), (15, 1, 1)]
    shares = {}
    for n_splits, horizon, step in designs:
        cv = YearSplit(n_splits, horizon, step=step)
        for world in WORLDS:
            for n_populations in (1, 2, 8):
                p_values = [judge(equally_good(world, n_populations, cv, random), 0.95).p_value for _ in range(2000)]
                shares[f"{n_splits} x {horizon}, step {step}", world, n_populations] = np.mean(np.less(p_values, 0.05))
    print(f"  equally good models told apart at the 5% level\n{pd.Series(shares).unstack(0).to_string()}")
    if PANEL.exists():
        models = {"automatic": skmort.AutoMortalityRegressor(), "Lee-Carter": skmort.LeeCarterRegressor()}
        for horizon in (5, 10):
            result = backtest(models, *twelve_countries(0), YearSplit(3, horizon, window=30), level=None)
            print(f"  twelve countries, {horizon} years ahead\n{result.compare('Lee-Carter').round(4).to_string()}")
