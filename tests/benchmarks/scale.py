"""Time at two sizes, and the peak memory of a fresh process that builds the larger input and fits it."""

import resource
import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import pandas as pd

import skmort
from skmort.datasets import load_denmark, make_mortality
from skmort.experience import exposures
from tests.benchmarks.reading import write_clean_file
from tests.benchmarks.speed import best_time


def beta_binomial(n_rows, folder):
    random = np.random.default_rng(0)
    X, lives = random.normal(size=(n_rows, 10)), random.integers(100, 10_000, n_rows)
    mean = 1 / (1 + np.exp(4 - X @ np.linspace(-0.2, 0.2, 10)))
    y = np.column_stack([random.binomial(lives, random.beta(999 * mean, 999 * (1 - mean))), lives])
    return partial(skmort.BetaBinomialRegressor().fit, X, y)


def panel(model, n_rows, folder):
    return partial(model.fit, *make_mortality(n_rows // 5000, range(100), range(1970, 2020), random_state=0))


def reading(n_rows, folder):
    write_clean_file(path := Path(folder) / "clean.csv", n_rows)
    return partial(skmort.io.read_table, path)


def members(n_rows, folder):
    random, model = np.random.default_rng(0), skmort.AutoMortalityRegressor().fit(*load_denmark(return_X_y=True))
    X = pd.DataFrame({"sex": random.choice(["female", "male"], n_rows), "age": random.uniform(55, 95, n_rows)})
    return partial(skmort.annuity, model, X.assign(year=2013), 0.03, frequency=12, level=0.95)


def records(n_rows, folder):
    """Each is followed for up to 40 years."""
    random = np.random.default_rng(0)
    days = np.cumsum(random.integers(1, [[15_000], [20_000], [14_600]], (3, n_rows)), axis=0)
    dates = dict(zip(("birth", "entry", "exit"), np.datetime64("1900-01-01") + days, strict=True))
    return partial(exposures, pd.DataFrame(dates).assign(died=random.random(n_rows) < 0.3))


CASES = {
    "beta-binomial, 10 features": (beta_binomial, 1_000_000),
    "GEE, AR(1)": (partial(panel, skmort.GEEMortalityRegressor("ar1")), 1_400_000),
    "Lee-Carter": (partial(panel, skmort.LeeCarterRegressor()), 1_400_000),
    "automatic": (partial(panel, skmort.AutoMortalityRegressor()), 1_400_000),
    "read_table": (reading, 1_000_000),
    "annuity, 1,000 paths": (members, 100_000),
    "exposures": (records, 1_000_000),
}


def peak_memory():
    """In bytes. On Linux, `getrusage` would report the parent's peak if that is higher."""
    if sys.platform == "linux":
        return 1024 * int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def measure(name):
    prepare, n_rows = CASES[name]
    with tempfile.TemporaryDirectory() as folder:
        small, large = (best_time(prepare(size, folder), 2) for size in (n_rows // 10, n_rows))
    peak = peak_memory()
    return f"  {name:28}{n_rows:10,} rows{large:7.2f} s{large / small:6.1f} times a tenth{peak / 1e9:6.2f} GB"


def scale():
    for name in CASES:
        with ProcessPoolExecutor(1, get_context("spawn")) as process:
            print(process.submit(measure, name).result())
