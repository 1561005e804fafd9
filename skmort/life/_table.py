"""The life table of one population."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from skmort._core.cells import AgeGroups, Rate, whole_if_possible
from skmort._core.messages import check_level, check_option, listing, rows, warn
from skmort._core.noise import quotient
from skmort._core.survival import (
    YOUNGEST_SAFE_END,
    central_rates,
    close,
    expectancy,
    survival,
    years_beyond,
)
from skmort._core.typing import Floats
from skmort._input.axes import ages_in
from skmort._input.groups import joined_groups, last_width
from skmort._input.last_group import Curve
from skmort._input.table import as_numbers
from skmort._input.target import could_be_per_thousand, read_per_row

SEXES = {"female": "female", "f": "female", "male": "male", "m": "male", "total": None, "both": None}
CLOSINGS = ("kannisto", "constant")
_SHORT_LIVED = 0.15  # the rate of an open group whose people live too briefly for their ages to matter
_FEWEST_PEOPLE = 5000


def life_table(
    age: Any,
    mx: Any = None,
    qx: Any = None,
    deaths: Any = None,
    exposure: Any = None,
    sex: str | None = None,
    *,
    radix: float | None = None,
    age_width: Any = None,
    lx: Any = None,
    ax: Any = None,
    closing: str | None = None,
    level: float | None = None,
) -> pd.DataFrame:
    """Build a complete or abridged life table from rates, probabilities, survivors or counts.

    Parameters
    ----------
    age : array of shape (n_groups,)
        The first age of each group, or labels such as "1-4" and "85+"; from any starting age and in any order.
    mx, qx : array of shape (n_groups,)
        Central rates, or probabilities of dying in each group. A last `qx` of 1 does not tell how long the open
        group lives, so its rate is extrapolated along Kannisto's curve, unless `ax` gives it.
    deaths, exposure : array of shape (n_groups,)
        Counts and person-years. If the oldest groups lack either, they are merged into the open one, with a warning.
    sex : {"female", "male", "total"}, optional
        For Andreev and Kingkade's a0. By default the mean of both sexes' values.
    radix : float, optional
        `lx` at the first age. By default 100,000, or that of the `lx` given.
    age_width : float or array of shape (n_groups,), optional
        inf for an open group. By default each group reaches to the next, and the last is open unless its rate or
        probability shows that it is not.
    lx : array of shape (n_groups,)
        Survivors to each age. The last age starts the open group.
    ax : float or array of shape (n_groups,), optional
        The years lived in each group by those who die in it. NaN keeps the usual value.
    closing : {"kannisto", "constant"}, optional
        Takes the last group as closed, unless it is stated to be open, and says what lies beyond it: rates that
        follow a logistic curve to 110+ (the default for a closed group), or its own rate for ever.
    level : float, optional
        With counts, adds `ex_lower` and `ex_upper`: normal limits from Chiang's variance, and Silcocks's for the open
        group. They hold for populations from about 5,000.

    Returns
    -------
    DataFrame with age, age_width, mx, qx, ax, lx, dx, Lx, Tx and ex
        `Tx` and `ex` include the years lived beyond a closed last group.
    """
    columns = {"mx": mx, "qx": qx, "lx": lx, "deaths": deaths, "exposure": exposure}
    given = {name: values for name, values in columns.items() if values is not None}
    if list(given) not in (["mx"], ["qx"], ["lx"], ["deaths", "exposure"]):
        raise ValueError(f"Give one of mx, qx, lx, or deaths with exposure; got {listing(given) or 'none'}.")
    if sex is not None:
        check_option("sex", str(sex).lower(), SEXES)
        sex = SEXES[str(sex).lower()]
    if closing is not None:
        check_option("closing", closing, CLOSINGS)
    if np.ndim(age) != 1 or not len(age) or not (radix is None or radix > 0):
        raise ValueError("age must hold the first age of each group, and radix must be positive.")

    if level is not None:
        check_level(level)
        if deaths is None:
            raise ValueError("Limits need counts. Give deaths with exposure, or leave out `level`.")

    frame = _read_rows(age, age_width, ax, given)
    if lx is not None:
        radix, frame = radix or frame["lx"].iloc[0], _from_survivors(frame)
    elif deaths is not None:
        frame = _from_counts(frame)
    groups, own_ax = _find_groups(frame, closing), frame["ax"].to_numpy()
    _check_ax(groups, own_ax)
    if "qx" in frame:
        m, q, lived = _from_probabilities(groups, frame["qx"].to_numpy(), own_ax, sex)
    else:
        m, q, lived = _from_rates(groups, frame["mx"].to_numpy(), own_ax, sex)
    close(groups, m, "constant")  # which refuses a last rate of 0
    beyond = 0.0 if q[-1] == 1 else float(years_beyond(groups, m, closing or "kannisto"))
    table = pd.DataFrame(table_columns(groups, m, q, lived, radix or 100_000, beyond))
    if level is None:
        return table
    if frame["exposure"].sum() < _FEWEST_PEOPLE and groups.start[0] < 15:
        warn(f"The limits are too narrow for fewer than {_FEWEST_PEOPLE:,} person-years. Pool years, or use a model.")
    margin = special.ndtri((1 + level) / 2) * np.sqrt(_variance(table, frame["deaths"].to_numpy(), beyond))
    return table.assign(ex_lower=np.maximum(table["ex"] - margin, 0), ex_upper=table["ex"] + margin)


def require_joined(groups: AgeGroups) -> None:
    """Refuse groups that leave a gap, or overlap."""
    if groups.holes.any():
        raise ValueError(
            f"The age groups do not join up after age {listing(groups.start[:-1][groups.holes])}, so they make no "
            "table. Fill in the missing ages, for instance from a ParametricLawRegressor, or correct `age_width`."
        )


def warn_of_early_end(groups: AgeGroups, whose: str, last_rate: float = 0.0) -> None:
    if groups.end[-1] < YOUNGEST_SAFE_END:
        warn(
            f"{whose} rates end at age {groups.end[-1]:g}, so life expectancy rests mostly on how the table is closed."
        )
    elif groups.is_open[-1] and groups.start[-1] <= YOUNGEST_SAFE_END and last_rate < _SHORT_LIVED:
        warn(
            f"{whose} rates end in the open group {groups.start[-1]:g}+, whose people are younger than a life table's. "
            "So life expectancy is usually too high, often by years. Use groups up to 85+ if you can."
        )


def _read_rows(age: Any, age_width: Any, ax: Any, given: dict[str, Any]) -> pd.DataFrame:
    """The arguments as checked columns, in order of age. Widths and ax are NaN where not stated."""
    start, width = ages_in(pd.Series(age).array, "age")
    read_per_row(start, "age", len(start))
    if age_width is not None:
        width = _optional_column(age_width, "age_width", len(start))
        if (width <= 0).any():
            raise ValueError(f"age_width must be positive, or inf for an open group, but is not in {rows(width <= 0)}.")
    frame = pd.DataFrame({"age": start, "width": width, "ax": _optional_column(ax, "ax", len(start))})
    for name, values in given.items():
        if np.ndim(values) == 1 and (missing := np.asarray(pd.isna(values))).any():
            raise ValueError(
                f"{name} has NaN in {rows(missing)}. A life table needs every age, so fill in an estimate (for a "
                "suppressed count, try both ends of its range). Only the youngest or oldest rows can be left out."
            )
        frame[name] = read_per_row(values, name, len(start))
    if (repeated := frame["age"].duplicated()).any():
        raise ValueError(f"Age {listing(np.unique(start[repeated]))} is repeated. Give one population and year.")
    return frame.sort_values("age", ignore_index=True)


def _optional_column(values: Any, name: str, n_rows: int) -> Floats:
    if np.shape(values) not in ((), (n_rows,)):
        raise ValueError(f"{name} must have one number for each of the {n_rows} rows; got shape {np.shape(values)}.")
    column, result = np.broadcast_to(np.asarray(values), n_rows), np.full(n_rows, np.nan)
    stated = ~pd.isna(column)
    result[stated] = as_numbers(column[stated], name, allow_infinite=True)
    return result


def _from_survivors(frame: pd.DataFrame) -> pd.DataFrame:
    alive = frame["lx"].to_numpy()
    if alive[0] == 0 or (np.diff(alive) > 0).any():
        where = listing(frame["age"][np.append(alive[0] == 0, np.diff(alive) > 0)])
        raise ValueError(f"lx must start above 0 and never rise, but does not at age {where}. Is it in order of age?")
    width = np.append(frame["width"][:-1], np.inf)
    return frame.assign(qx=1 - quotient(np.append(alive[1:], 0), alive), width=width)


def _from_counts(frame: pd.DataFrame) -> pd.DataFrame:
    age, deaths, exposure = (frame[name].to_numpy() for name in ("age", "deaths", "exposure"))
    if not deaths.any():
        raise ValueError("There are no deaths at all, so no life table.")
    empty = np.flatnonzero(exposure == 0)
    if len(empty) and age[empty[0]] < 90 and exposure[empty[0] :].any():
        raise ValueError(f"Age {listing(age[empty])} has no exposure, so no rate. Merge it with a neighbour.")
    last = int(np.flatnonzero(deaths)[-1])
    last = min(last, empty[0] - 1) if len(empty) else last
    if last < 0:
        raise ValueError(f"Age {age[0]:g} has no exposure, so no rate. Start the table later.")
    starts = np.arange(last + 1)
    deaths, exposure = np.add.reduceat(deaths, starts), np.add.reduceat(exposure, starts)
    merged = frame[: last + 1].assign(mx=deaths / exposure, deaths=deaths, exposure=exposure)
    if last < len(age) - 1:
        # The merged group ends where the rows did: at a stated age, or wherever `_find_groups` finds.
        end = age[-1] + frame["width"].iloc[-1]
        if np.isnan(end) and (len(empty) or age[-1] >= 85 or age[-1] % 5 == 0):
            end = np.inf
        end = np.nan_to_num(end, nan=2 * age[-1] - age[-2], posinf=np.inf)
        name = f"open group {age[last]:g}+" if np.isinf(end) else f"group {age[last]:g}-{end - 1:g}"
        warn(f"The oldest ages lack deaths or exposure, so they are merged into the {name}.")
        merged.loc[last, ["width", "ax"]] = end - age[last], np.nan
    return merged


def _find_groups(frame: pd.DataFrame, closing: str | None) -> AgeGroups:
    start, stated = frame["age"].to_numpy(), frame["width"].to_numpy()
    if "qx" in frame:
        curve = Curve(start, frame["qx"].to_numpy(), kind=Rate.WHOLE_GROUP)
    else:
        curve = Curve(start, frame["mx"].to_numpy(), frame["exposure"].to_numpy() if "exposure" in frame else None)
        _check_units(curve)
    if closing is not None and "qx" not in frame and (closing == "constant" or np.isnan(stated[-1])):
        stated = np.append(stated[:-1], np.inf if closing == "constant" else last_width(start))
    groups = joined_groups(curve, stated, when_in_doubt="open")[0]
    if groups.doubt:
        warn(groups.doubt)
    require_joined(groups)
    if closing is None and start[-1] - start[0] > 10:  # a few rows are a fragment, wanted for their own sake
        warn_of_early_end(groups, "The", 0.0 if "qx" in frame else curve.rate[-1])
    return groups


def _check_units(curve: Curve) -> None:
    """Looser than the estimators' check, since a table is also asked for at made-up, extreme rates."""
    age, m = curve.start, curve.rate
    adults = m[(age >= 5) & (age < 60)]
    high_for_adults = len(adults) >= 5 and np.median(adults) > 0.2 and could_be_per_thousand(age, m)
    if np.ptp(m) > 0 and (np.median(m) > 20 or high_for_adults):
        remedy = "If they are per 1,000 or per 100,000, divide by that."
        raise ValueError(
            f"The rates, up to {m.max():g}, are too high to be deaths per person-year. "
            + (remedy if curve.exposure is None else "Are deaths and exposure swapped, or is one in thousands?")
            + " If they are meant, give them as qx."
        )


def _check_ax(groups: AgeGroups, ax: Floats) -> None:
    if (outside := (ax < 0) | (ax > groups.width) | np.isinf(ax) | ((ax == 0) & groups.is_open)).any():
        raise ValueError(
            f"ax must lie within its age group, in years, but does not at age {listing(groups.start[outside])}."
        )


def _from_rates(groups: AgeGroups, m: Floats, ax: Floats, sex: str | None) -> tuple[Floats, Floats, Floats]:
    """The rates, probabilities, and years lived by each who enters a group."""
    q, lived = survival(groups, m, sex)
    own = ~np.isnan(ax) & ~groups.is_open  # an open group's rate settles its ax
    if (beyond := own & (ax * m > 1)).any():
        raise ValueError(f"With that ax and mx, more than all would die at age {listing(groups.start[beyond])}.")
    lived[own] = groups.width[own] / (1 + (groups.width[own] - ax[own]) * m[own])
    q[own] = m[own] * lived[own]
    return m, q, lived


def _from_probabilities(groups: AgeGroups, q: Floats, ax: Floats, sex: str | None) -> tuple[Floats, Floats, Floats]:
    if (q > 1).any():
        raise ValueError(f"qx is above 1 at age {listing(groups.start[q > 1])}. If it is per 1,000, divide by that.")
    if groups.is_open[-1] and q[-1] < 1:
        raise ValueError(
            f"All die in the open group {groups.start[-1]:g}+, but its qx is {q[-1]:g}. Give the group's real "
            "`age_width`; or if these are one-year probabilities, give mx = qx / (1 - qx / 2)."
        )
    if len(groups) == 1 and groups.is_open[0] and np.isnan(ax[0]):
        raise ValueError("One open group's qx says nothing of its life expectancy. Give mx, or more ages.")
    by_survivors = np.where(groups.is_open, 0, groups.width) * (1 - q)
    m = np.ones(1) if groups.is_open[0] else central_rates(groups, q, Rate.WHOLE_GROUP, sex)
    lived = np.where(np.isnan(ax), np.where(m > 0, quotient(q, m), groups.width), by_survivors + ax * q)
    return np.where(np.isnan(ax), m, quotient(q, lived, np.inf)), q, lived


def table_columns(
    groups: AgeGroups, m: Floats, q: Floats, lived: Floats, radix: float, beyond: float = 0.0
) -> dict[str, Any]:
    """For one table, or for several one below the other if the arrays have a leading axis."""
    ex = expectancy(q, lived, beyond)
    lx = radix * np.cumprod(np.concatenate([np.ones_like(q[..., :1]), 1 - q[..., :-1]], axis=-1), axis=-1)
    by_survivors = np.where(groups.is_open, 0, groups.width) * (1 - q)
    ax = np.where(q > 1e-9, (lived - by_survivors) / np.maximum(q, 1e-9), groups.width / 2)
    columns = {"age": whole_if_possible(groups.start), "age_width": groups.width, "mx": m, "qx": q, "ax": ax, "lx": lx}
    columns |= {"dx": lx * q, "Lx": lx * lived, "Tx": lx * ex, "ex": ex}
    return {name: np.broadcast_to(values, m.shape).ravel() for name, values in columns.items()}


def _variance(table: pd.DataFrame, deaths: Floats, beyond: float) -> Floats:
    """Of each `ex`, from the sampling error of each group's deaths."""
    width, ax, q, ex = (table[name].to_numpy() for name in ("age_width", "ax", "qx", "ex"))
    # Each who dies loses the rest of the group and all that follows. Chiang's variance of q is q² (1 - q) / deaths.
    lost = np.where(np.isinf(width), 0, width - ax) + np.append(ex[1:], beyond)
    own = lost**2 * quotient(q**2 * (1 - q), deaths)
    if np.isinf(width[-1]):
        own[-1] = ex[-1] ** 2 / deaths[-1]
    else:  # the closing passes through the last rate, and moves with it by about 0.7
        own[-1] = (np.sqrt(own[-1]) + 0.7 * (1 - q[-1]) * beyond / np.sqrt(deaths[-1])) ** 2
    return expectancy(1 - (1 - q) ** 2, own)
