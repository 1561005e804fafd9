"""A user's standard table or model, as log rates at single ages."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import special
from scipy.interpolate import PchipInterpolator

from skmort._core.cells import AgeGroups, Rate
from skmort._core.messages import listing
from skmort._core.survival import central_rates, close
from skmort._core.typing import Floats
from skmort._door.view import read_schedule
from skmort._input.axes import ages_in
from skmort._input.groups import Curve, settle_groups
from skmort._input.table import Table, as_numbers, as_table, in_container_of
from skmort.life._requests import make_requests, rows_to_ask
from skmort.smoothing._surface import log_shares, members_of

_BEYOND_BELIEF = 30  # times a typical modern table
_RATE_COLUMNS = {"rate": Rate.CENTRAL, "mx": Rate.CENTRAL, "qx": Rate.WHOLE_GROUP}


def read_standard(standard: Any, table: Table) -> tuple[Floats, Floats]:
    """Ages up to 110 and their log rates. A model is asked about the population and middle year of `table`."""
    groups, values, rate = _ask_model(standard, table) if hasattr(standard, "predict") else _read_table(standard)
    if rate is not Rate.CENTRAL and (values > 1).any():
        raise ValueError("The standard's qx are above 1. If they are per 1,000, divide by that.")
    if (wrong := ~(values > 0)).any():
        raise ValueError(
            "The standard must have a positive rate per person-year at every age, but has none at age "
            f"{listing(groups.start[wrong])}. Smooth it first."
        )
    usable = (rate is Rate.CENTRAL) | (~groups.is_open & (values < 1))  # a q of 1 tells no rate
    if (usable & ~groups.is_open).sum() < 2:
        raise ValueError("The standard must have rates for at least two ages.")
    groups = groups.take(usable)
    m = central_rates(groups, values[usable], rate, None)
    if np.median(m / (5e-4 + special.expit(0.1 * (groups.middle - 108)))) > _BEYOND_BELIEF or np.median(m) > 1:
        raise ValueError(
            "The standard must have a positive rate per person-year at every age, but its rates are far too high. If "
            "they are per cent or per 1,000, divide by that."
        )
    return _at_single_ages(groups, m)


def _at_single_ages(groups: AgeGroups, m: Floats) -> tuple[Floats, Floats]:
    """A smooth curve whose survivors have each group's rate."""
    closed = ~groups.is_open
    whole, extended = close(groups.take(closed), m[closed], "kannisto")
    middles, knots = np.append(whole.middle[:-1], whole.start[-1]), np.log(extended)
    ages, (group, member_ages) = np.arange(whole.start[0], whole.start[-1] + 0.5), members_of(groups)
    # The knots beyond the closed groups steepen or flatten together, to meet an open group's rate.
    beyond = (middles[closed.sum() :] - middles[closed.sum() - 1]) / 10 * groups.is_open[-1]
    for _ in range(30):
        curve = PchipInterpolator(middles, knots)(ages)
        members = np.interp(member_ages, ages, curve)
        miss = np.log(m / np.bincount(group, np.exp(members + log_shares(group, members, np.zeros(len(group))))))
        if np.abs(miss).max() < 1e-9:
            break
        knots = knots + np.append(miss[closed], miss[-1] * beyond)
    return ages, curve


def _ask_model(model: Any, table: Table) -> tuple[AgeGroups, Floats, Rate]:
    try:
        schedule = read_schedule(model, in_container_of(None, table))
        if len(schedule.names) > 1 and not (schedule.meaning and schedule.meaning.is_one_curve):
            raise ValueError(f"X has the populations {listing(map('/'.join, schedule.names))}; fit one at a time.")
        middle = np.sort(schedule.periods.middle)[table.n_rows // 2]
        rows = np.flatnonzero((schedule.periods.middle == middle) & (schedule.population == 0))
        schedule = read_schedule(model, schedule.copies(rows))
        fitted = schedule.fitted_groups(rows[:1] * 0)[0]
        youngest = schedule.age.min() if fitted is None else fitted.start[0]
        requests = make_requests(
            schedule, min(youngest, schedule.age.min()) if schedule.is_curve else youngest, "period", "constant"
        )
        return requests[0].groups, np.asarray(model.predict(rows_to_ask(schedule, requests))), schedule.rate
    except ValueError as error:
        hint = " GroupedRegressor takes its `by` columns out of X, so there give a standard of one population."
        hint *= "lacks the column" in str(error)
        raise ValueError(f"The standard model cannot be asked about these rows: {error}{hint}") from error


def _read_table(standard: Any) -> tuple[AgeGroups, Floats, Rate]:
    if isinstance(standard, Mapping | pd.Series):
        series = pd.Series(standard)
        standard = pd.DataFrame({"age": series.index, "qx" if series.name == "qx" else "rate": series.to_numpy()})
    table = as_table(standard, "standard") if hasattr(standard, "columns") else Table([], None, 0)
    if table.names and table.find("age") is None and getattr(getattr(standard, "index", None), "name", None) == "age":
        table = as_table(standard.reset_index())
    age, width = table.find("age"), table.find("age_width")
    found = [(position, rate) for name, rate in _RATE_COLUMNS.items() if (position := table.find(name)) is not None]
    if age is None or not found:
        raise ValueError(
            "standard must be a fitted model, a Series or dict of rates by age, or a frame with the columns 'age' and "
            "'rate', 'mx' or 'qx'."
        )
    (start, stated), (column, rate) = ages_in(table.columns[age], "The standard's age"), found[0]
    stated = stated if width is None else as_numbers(table.columns[width], "The standard's age_width", True)
    values, order = as_numbers(table.columns[column], "The standard"), np.argsort(start)
    if (repeated := np.diff(start[order]) == 0).any():
        raise ValueError(
            f"The standard repeats age {listing(start[order][1:][repeated])}. Give one population and year."
        )
    return settle_groups(Curve(start[order], values[order], kind=rate), stated[order]), values[order], rate
