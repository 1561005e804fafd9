"""The life table of one population."""

from typing import Any

import numpy as np
import pandas as pd

from skmort._core.messages import check_option, listing, warn
from skmort._core.survival import expectancy, extend, rates_from_probabilities, survival
from skmort._core.typing import Floats
from skmort._input.panel import whole_if_possible
from skmort._input.table import as_numbers
from skmort._input.target import read_per_row

SEXES = {"female": "female", "f": "female", "male": "male", "m": "male", "total": None, "both": None}


def life_table(
    age: Any,
    mx: Any = None,
    qx: Any = None,
    deaths: Any = None,
    exposure: Any = None,
    sex: str | None = None,
    *,
    radix: float = 100_000,
) -> pd.DataFrame:
    """Build a complete or abridged life table from rates, probabilities or counts.

    Each group reaches to the next age, and the last is open.

    Parameters
    ----------
    age : array of shape (n_groups,)
        The first age of each group, from any starting age and in any order.
    mx, qx : array of shape (n_groups,)
        Central rates, or probabilities of dying in each group. A last `qx` of 1 does not tell how long the open
        group lives, so its rate is extrapolated along Kannisto's curve.
    deaths, exposure : array of shape (n_groups,)
        Counts and person-years. If the oldest groups lack either, they are merged into the open one, with a warning.
    sex : {"female", "male", "total"}, optional
        For Andreev and Kingkade's a0. By default the mean of both sexes' values.
    radix : float, default=100000
        `lx` at the first age.

    Returns
    -------
    DataFrame with age, age_width, mx, qx, ax, lx, dx, Lx, Tx and ex
    """
    given = {k: v for k, v in {"mx": mx, "qx": qx, "deaths": deaths, "exposure": exposure}.items() if v is not None}
    if list(given) not in (["mx"], ["qx"], ["deaths", "exposure"]):
        raise ValueError(f"Give one of mx, qx, or deaths with exposure; got {listing(given) or 'none'}.")
    if sex is not None:
        check_option("sex", str(sex).lower(), SEXES)
        sex = SEXES[str(sex).lower()]
    if np.ndim(age) != 1 or not len(age) or not radix > 0:
        raise ValueError("age must hold the first age of each group, and radix must be positive.")
    ages = read_per_row(as_numbers(age, "age"), "age", len(age))
    order = np.argsort(ages)
    ages, values = ages[order], [read_per_row(v, name, len(ages))[order] for name, v in given.items()]
    if (repeated := np.diff(ages) == 0).any():
        raise ValueError(f"Age {listing(np.unique(ages[1:][repeated]))} is repeated. Give one population and year.")

    if qx is not None:
        m = _from_probabilities(ages, values[0], sex)
    else:
        ages, m = _from_counts(ages, *values) if mx is None else (ages, values[0])
        _check_units(ages, m)
    if m[-1] == 0:
        raise ValueError(
            f"The rate of the open group {ages[-1]:g}+ is 0, so its members would live for ever. Merge the oldest "
            "groups, or graduate the rates with ParametricLawRegressor."
        )

    q, lived = survival(ages, m, sex)
    width = np.diff(ages, append=np.inf)
    if qx is not None:  # where all die in a closed group, the rate only stood in for that
        certain = values[0] == 1
        q[certain], lived[certain] = 1, 1 / m[certain]
    lx, ex = radix * np.cumprod(np.append(1, 1 - q[:-1])), expectancy(q, lived)
    by_survivors = np.append(width[:-1] * (1 - q[:-1]), 0)
    ax = np.where(q > 1e-9, (lived - by_survivors) / np.maximum(q, 1e-9), width / 2)
    columns = {"mx": m, "qx": q, "ax": ax, "lx": lx, "dx": lx * q, "Lx": lx * lived, "Tx": lx * ex, "ex": ex}
    return pd.DataFrame({"age": whole_if_possible(ages), "age_width": width, **columns})


def _check_units(age: Floats, m: Floats) -> None:
    """Looser than the estimators' check, since a table is also asked for at made-up, extreme rates."""
    adults = m[(age >= 5) & (age < 60)]
    if np.ptp(m) > 0 and (np.median(m) > 20 or (len(adults) >= 5 and np.median(adults) > 0.2)):
        raise ValueError(
            f"The rates, up to {m.max():g}, are too high to be deaths per person-year. If they are per 1,000 or per "
            "100,000, divide by that."
        )


def _from_probabilities(age: Floats, q: Floats, sex: str | None) -> Floats:
    if (q > 1).any():
        raise ValueError(f"qx is above 1 at age {listing(age[q > 1])}. If it is per 1,000, divide by that.")
    if len(age) == 1:
        raise ValueError("One open group's qx says nothing of its life expectancy. Give mx, or more ages.")
    width = np.diff(age)
    m = np.append(rates_from_probabilities(age[:-1], width, q[:-1], sex), 0.0)
    if q[-1] < 1:  # as if the last group were as wide as the one before, and its rate held from then on
        m[-1:] = rates_from_probabilities(age[-1:], width[-1:], q[-1:], sex)
    else:
        later_age, later_m = (part[len(width) :] for part in extend(age[:-1], width, m[:-1]))
        m[-1] = 1 / expectancy(*survival(later_age, later_m, sex))[0]
    return m


def _from_counts(age: Floats, deaths: Floats, exposure: Floats) -> tuple[Floats, Floats]:
    if not deaths.any():
        raise ValueError("There are no deaths at all, so no life table.")
    empty = np.flatnonzero(exposure == 0)
    if len(empty) and age[empty[0]] < 90 and exposure[empty[0] :].any():
        raise ValueError(f"Age {listing(age[empty])} has no exposure, so no rate. Merge it with a neighbour.")
    last = int(np.flatnonzero(deaths)[-1])
    last = min(last, empty[0] - 1) if len(empty) else last
    if last < 0:
        raise ValueError(f"Age {age[0]:g} has no exposure, so no rate. Start the table later.")
    if last < len(age) - 1:
        warn(f"The oldest ages lack deaths or exposure, so they are merged into the open group {age[last]:g}+.")
    starts = np.arange(last + 1)
    return age[starts], np.add.reduceat(deaths, starts) / np.add.reduceat(exposure, starts)
