"""Simulated mortality panels."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils import check_random_state

from skmort._core.messages import check_whole_number


def make_mortality(
    n_populations: int = 1,
    ages: Iterable[float] = range(100),
    years: Iterable[float] = range(1990, 2020),
    *,
    exposure: float = 100_000.0,
    random_state: Any = None,
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Simulate Poisson deaths from a Lee-Carter surface.

    Each population has its own level on a common age curve (infant decline, constant, logistic rise). All follow one
    random walk with drift, to which the young respond most.

    Parameters
    ----------
    n_populations : int, default=1
    ages : iterable of numbers, default=range(100)
    years : iterable of numbers, default=range(1990, 2020)
    exposure : float, default=100000
        Person-years at birth. Older ages have fewer, in line with survival.
    random_state : int, RandomState or None

    Returns
    -------
    X : DataFrame with population, age and year, one row for each combination
    y : DataFrame with deaths and exposure
    """
    check_whole_number("n_populations", n_populations, 1)
    age, year = np.unique(list(ages)), np.unique(list(years))
    if not len(age) or not len(year) or age[0] < 0 or not exposure > 0:
        raise ValueError("make_mortality needs at least one age and one year, no negative age and a positive exposure.")
    random = check_random_state(random_state)

    senescent = 2e-5 * np.exp(0.1 * age)
    curve = 6e-3 * np.exp(-1.5 * age) + 3e-4 + senescent / (1 + senescent)
    gaps = np.diff(year, prepend=year[0])
    period = np.cumsum(-0.018 * gaps + 0.015 * np.sqrt(gaps) * random.standard_normal(len(year)))
    response = 1.5 * np.exp(-age / 90)
    level = 0.15 * random.standard_normal(n_populations)
    rate = curve[:, None] * np.exp(level[:, None, None] + np.outer(response, period))
    person_years = np.broadcast_to(exposure * np.maximum(np.exp(-10 * senescent), 1e-3)[:, None], rate.shape).ravel()

    names = [f"p{i:0{len(str(n_populations - 1))}d}" for i in range(n_populations)]
    X = pd.MultiIndex.from_product([names, age, year], names=["population", "age", "year"]).to_frame(index=False)
    return X, pd.DataFrame({"deaths": random.poisson(rate.ravel() * person_years), "exposure": person_years})
