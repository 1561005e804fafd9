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
# So many deaths, all on the first day of a year or a month, are no coincidence.
_TELLING_DEATHS = {"year": 5, "month": 10}
_TELLING_BIRTHS = 100


@dataclass(frozen=True)
class Records:
    birth: Moments
    entry: Moments
    exit: Moments
    flag: Bools | None  # whether each record ends in death, unless there are dates of `death`
    death: Moments | None
    exit_unit: str  # as declared


def read_records(table: Table, names: dict[str, str], precision: Any, window: list[Moments | None]) -> Records:
    """`names` has the columns of the roles "birth", "entry", "exit" and "died"."""
    columns = {role: table.columns[table.require(role, name)] for role, name in names.items()}
    moments = {role: read_moments(columns[role], f"Column {names[role]!r}") for role in ("birth", "entry", "exit")}
    flag, death = _read_deaths(pd.Series(columns["died"]), names["died"])
    moments |= {} if death is None else {"died": death}
    if death is not None and np.isnan(death.time).all():
        warn(f"Column {names['died']!r} is empty, so nobody has died. If that is so, fill it with False.")
    declared = _read_precision(precision, names)

    given = [own for own in [*moments.values(), *window] if own is not None and not np.isnan(own.time).all()]
    if any(own.dates is not None for own in given):
        if any(own.dates is None and (own.time % 1 > 0).any() for own in given):
            raise ValueError("Some times are dates and others are decimal years. Give them all in one form.")
        if any(own.dates is not None for own in moments.values()):  # among dates, a bare year is plainly only a year
            declared = {role: "year" for role, own in moments.items() if own.dates is None} | declared
    moments = {role: own.known_to(declared.get(role, "exact")) for role, own in moments.items()}

    role = "exit" if death is None else "died"
    has_died = flag if flag is not None else ~np.isnan(moments[role].time)
    if role not in declared and (unit := _unit_of_deaths(moments[role], has_died, columns[role])):
        # The first moment of a year is the end of the one before, which would get those deaths.
        moments = _with_vague_deaths(moments, has_died, unit, declared)
    elif "birth" not in declared:
        _warn_of_years_of_birth(moments["birth"])
    ends = moments["birth"], moments["entry"], moments["exit"]
    return Records(*ends, flag, moments.get("died"), declared.get("exit", "exact"))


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
    """By role. A date of death is known as well as the exit, unless it has a precision of its own."""
    if precision is None:
        return {}
    roles = {name: role for role, name in names.items()} | {role: role for role in names}
    declared = {}
    for key, unit in precision.items() if isinstance(precision, Mapping) else dict.fromkeys(names, precision).items():
        check_option("A key of precision", key, roles)
        check_option("precision", unit, UNITS)
        declared[roles[key]] = unit
    return ({"died": declared["exit"]} if "exit" in declared else {}) | declared


def _unit_of_deaths(deaths: Moments, has_died: Bools, column: Any) -> str | None:
    """The year or the month, if the dates of death plainly give no more."""
    is_exact = has_died & ~np.isnan(deaths.time) & (deaths.width == 0)
    is_integer = deaths.dates is None and column.dtype.kind in "iu"
    for unit, enough in _TELLING_DEATHS.items():
        if is_exact.sum() >= (1 if is_integer else enough) and deaths.starts(unit)[is_exact].all():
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
    taken = "deaths and births" if vague["birth"].any() else "deaths"
    warn(
        f"Every death is dated at the very start of a {unit}, so the {taken} are taken as known only to the {unit}, "
        f"and other dates as exact. Say which with `precision`: {unit!r}, 'exact', or a dict by column."
    )
    return moments | {role: moments[role].known_to(unit, where) for role, where in vague.items()}


def _warn_of_years_of_birth(birth: Moments) -> None:
    is_exact = np.broadcast_to(birth.width == 0, len(birth.time))
    if is_exact.sum() >= _TELLING_BIRTHS and birth.starts("year").all() and np.ptp(birth.time) >= 10:
        warn(
            "Everyone is born on 1 January. If only the years are known, all are taken as half a year too old: set "
            "precision={'birth': 'year'}. If not, set precision={'birth': 'exact'}."
        )
