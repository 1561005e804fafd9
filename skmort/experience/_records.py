"""Read the columns of individual records, and settle how well their dates are known."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from skmort._core.messages import check_option, rows, warn
from skmort._core.typing import Bools
from skmort._input.moments import UNITS, Moments, read_moments
from skmort._input.table import Table, holds_times, label_text

_FLAGS = dict.fromkeys(["1", "1.0", "true", "t", "yes", "y", "dead", "died", "deceased"], True)
_FLAGS |= dict.fromkeys(["0", "0.0", "false", "f", "no", "n", "alive"], False)
# So many deaths on the first day of a year or a month are no coincidence, if they are half of all.
_TELLING_DEATHS = {"year": 5, "month": 10}
_TELLING_BIRTHS = 100


@dataclass(frozen=True)
class Records:
    birth: Moments
    entry: Moments
    exit: Moments
    flag: Bools | None  # whether each record ends in death, unless there are dates of `death`
    death: Moments | None
    start: Moments | None  # of the study
    end: Moments | None


def read_records(table: Table, names: dict[str, str], precision: Any, start: Any, end: Any) -> Records:
    """`names` has the columns of the roles "birth", "entry", "exit" and "died"."""
    columns = {role: table.columns[table.require(role, name)] for role, name in names.items()}
    moments = {role: read_moments(columns[role], f"Column {names[role]!r}") for role in ("birth", "entry", "exit")}
    flag, death = _read_deaths(pd.Series(columns["died"]), names["died"])
    moments |= {} if death is None else {"died": death}
    if death is not None and np.isnan(death.time).all():
        warn(f"Column {names['died']!r} is empty, so nobody has died. If that is so, fill it with False.")
    window = {name: read_moments([own], name) for name, own in (("start", start), ("end", end)) if own is not None}
    units = _settle_units(_read_precision(precision, names), moments, window)
    moments = {role: own.known_to(units.get(role, "exact")) for role, own in moments.items()}

    role = "exit" if death is None else "died"
    has_died = flag if flag is not None else ~np.isnan(moments[role].time)
    are_integers = any(columns[own].dtype.kind != "f" for own in moments)
    if "died" in units:
        moments[role] = moments[role].known_to(units["died"], has_died)
    elif unit := _unit_of_deaths(moments[role], has_died, are_integers):
        # The first moment of a year is the end of the one before, which would get those deaths.
        moments = _with_vague_deaths(moments, has_died, unit, units)
    if "birth" not in units:
        _warn_of_years_of_birth(moments["birth"])
    if "end" in window and window["end"].dates is not None and "day" in (units.get("exit"), units.get("died")):
        window["end"] = window["end"].known_to("day")
    ends = moments["birth"], moments["entry"], moments["exit"]
    return Records(*ends, flag, moments.get("died"), window.get("start"), window.get("end"))


def _settle_units(declared: dict[str, str], moments: dict[str, Moments], window: dict[str, Moments]) -> dict[str, str]:
    """Among dates, a bare year is plainly only a year. A death is otherwise known as well as the exit."""
    given = {role: own for role, own in (moments | window).items() if not np.isnan(own.time).all()}
    numbered = [role for role, own in given.items() if own.dates is None]
    if len(numbered) < len(given) and not all(given[role].are_bare_years for role in numbered):
        raise ValueError("Some times are dates and others are decimal years. Give them all in one form.")
    if any(own.dates is not None for own in moments.values()):
        if "end" in numbered:
            raise ValueError("The records have dates, but `end` is a year. Give its day, as in '2020-12-31'.")
        declared = declared | {role: "year" for role in numbered if declared.get(role) != "exact"}
    return ({"died": declared["exit"]} if "exit" in declared else {}) | declared


def _read_deaths(column: pd.Series, name: str) -> tuple[Bools | None, Moments | None]:
    """The flags, or else the dates."""
    codes, labels = pd.factorize(column)
    words = [] if holds_times(column.array) else [label_text(label).strip().lower() for label in labels[:20]]
    if not set(words) & set(_FLAGS) or not set(words) <= {*_FLAGS, ""}:
        try:
            return None, read_moments(column, f"Column {name!r}")
        except ValueError as error:
            raise ValueError(
                f"{error} If it flags deaths, it must hold only True and False, 1 and 0, or yes and no."
            ) from error
    if (unknown := (codes < 0) | (np.array(words) == "")[codes]).any():
        raise ValueError(f"Column {name!r} does not say whether the person died in {rows(unknown)}. Fill it in.")
    return np.array([_FLAGS[word] for word in words])[codes], None


def _read_precision(precision: Any, names: dict[str, str]) -> dict[str, str]:
    """By role."""
    if precision is None:
        return {}
    roles = {name: role for role, name in names.items()} | {role: role for role in names}
    declared = {}
    for key, unit in precision.items() if isinstance(precision, Mapping) else dict.fromkeys(names, precision).items():
        check_option("A key of precision", key, roles)
        check_option("precision", unit, UNITS)
        declared[roles[key]] = unit
    return declared


def _unit_of_deaths(deaths: Moments, has_died: Bools, are_integers: bool) -> str | None:
    """The year or the month, if the dates of death plainly give no more."""
    is_exact = has_died & ~np.isnan(deaths.time) & (deaths.width == 0)
    if are_integers and is_exact.any() and deaths.are_bare_years:
        return "year"
    for unit, enough in _TELLING_DEATHS.items():
        if deaths.starts(unit)[is_exact].sum() >= max(enough, is_exact.sum() / 2):
            return unit
    return None


def _with_vague_deaths(
    moments: dict[str, Moments], has_died: Bools, unit: str, declared: dict[str, str]
) -> dict[str, Moments]:
    """An entry or the exit of a survivor on a first day may well be exact, as at the start and end of a study."""
    birth = moments["birth"]
    vague: dict[str, Bools]
    vague = {role: has_died & moments[role].starts(unit) for role in ("exit", "died") if role in moments}
    vague["birth"] = np.full(len(has_died), birth.starts(unit).all() and "birth" not in declared)
    taken = ["they", *["the births"] * bool(vague["birth"].any())]
    exits, deaths = moments["exit"], moments.get("died", moments["exit"])
    is_left = ~has_died & ~np.isnan(exits.time)
    if is_left.any() and exits.starts(unit)[is_left].all() and deaths.time[has_died].max() >= exits.time[is_left].max():
        # Somebody died in the period that begins with the last exit, so that is no exact end of the study.
        vague["exit"], taken = exits.starts(unit), [*taken, "the exits"]
    warn(
        f"The deaths are dated at the very start of a {unit}, so {' and '.join(taken)} are taken as known only to "
        f"the {unit}, and other dates as exact. Say which with `precision`: {unit!r}, 'exact', or a dict by column."
    )
    return moments | {role: moments[role].known_to(unit, where) for role, where in vague.items()}


def _warn_of_years_of_birth(birth: Moments) -> None:
    is_exact = np.broadcast_to(birth.width == 0, len(birth.time))
    if is_exact.sum() >= _TELLING_BIRTHS and birth.starts("year").all() and np.ptp(birth.time) >= 10:
        warn(
            "Everyone is born on 1 January. If only the years are known, all are taken as half a year too old: set "
            "precision={'birth': 'year'}. If not, set precision={'birth': 'exact'}."
        )
