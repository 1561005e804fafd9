"""From records to spells at risk. A date that is known only to lie within a period is put at the middle of that."""

from dataclasses import dataclass

import numpy as np

from skmort._core.messages import rows, warn
from skmort._core.typing import Bools, Floats, Ints
from skmort.experience._edges import (
    entries_at_the_start,
    entries_before_the_end,
    exits_at_the_end,
    inside_the_study,
    warn_of_an_early_end,
)
from skmort.experience._records import Records
from skmort.experience._span import DAY, SLIGHT, TIE, Span

OLDEST = 150


@dataclass(frozen=True)
class Spells:
    record: Ints
    birth_year: Ints
    birthdays: tuple[Floats, ...]  # the share of a common and of a leap year that has passed
    first: Floats
    last: Floats
    deaths: Floats  # 0 or 1, or the chance that a vague date lies in the study
    copies: int  # of each record


def find_spells(records: Records, is_counted: Bools, group: Ints, names: dict[str, str]) -> Spells:
    opening = -np.inf if records.start is None else records.start.time[0]
    closing = np.inf if records.end is None else (records.end.time + records.end.width)[0]
    birth, entry, exit = map(Span.of, (records.birth, records.entry, records.exit))
    for role, own in (("birth", birth), ("entry", entry)):
        _refuse(np.isnan(own.earliest), f"Column {names[role]!r} is empty", "Fill in or drop those records.")
    _require_order(birth, entry, "The entry is before the birth")
    _require_order(entry, exit, "The exit is before the entry")
    end, died = _ends(records, entry, exit, closing)
    died = died & is_counted
    end, chance = inside_the_study(end, died, opening, closing)

    is_from_birth = birth.equals(entry)
    entry, into_entry = entries_at_the_start(entry, is_counted & ~is_from_birth, group, opening)
    entry = entries_before_the_end(entry, opening, closing)
    end, into_end = exits_at_the_end(end, is_counted & ~died, group, closing)
    entry = entry.within(birth.earliest, end.latest)
    end = end.within(entry.earliest, np.inf)
    # Of two moments in the same period, the first comes after a third of it on average.
    is_together = entry.equals(end)
    first = entry.at(into_entry * np.where(is_together, (1 + 2 * into_end) / 3, 1))
    last = end.at(1 - (1 - into_end) * np.where(is_together, 1 - 2 * into_entry / 3, 1))
    is_death, last = died & (last <= closing + TIE), np.fmin(last, closing)
    _refuse(
        last - birth.earliest > OLDEST,
        f"The age at exit is over {OLDEST}",
        "Is a far date standing for an open record? Give `end`.",
    )
    _warn_of_lost_deaths(is_death, first, last, opening)
    warn_of_an_early_end(records.end, end, died & ~is_death)

    kept = np.flatnonzero(is_counted & (last - np.maximum(first, opening) > TIE))
    if not len(kept):
        raise ValueError("No record has any time at risk.")
    record, born = kept, birth.earliest[kept]
    if (birth.width > 0).any():
        # At the middle of its period, a birthday would coincide with each death in that period. So half of the
        # person is born in its first half, and half in its second.
        birth, record = birth.within(-np.inf, first), np.tile(kept, 2)
        apart = np.minimum(entry.width / 4, (last - first) / 2)  # for those who enter at birth
        early = np.where(is_from_birth, first - apart, birth.at(1 / 4))
        late = np.where(is_from_birth, first + apart, birth.at(3 / 4))
        born = np.append(early[kept], late[kept])
    has_day = np.broadcast_to(records.birth.width < SLIGHT, len(first))[record]
    into_day = born - records.birth.time[record]
    birthdays = tuple(np.where(has_day, own[record] + into_day, born % 1) for own in records.birth.anniversaries())
    first = np.maximum(np.where(is_from_birth[record], born, first[record]), opening)
    return Spells(
        record,
        np.floor(born).astype(np.intp),
        birthdays,
        first,
        last[record],
        (is_death * chance)[record],
        len(record) // len(kept),
    )


def _ends(records: Records, entry: Span, exit: Span, closing: float) -> tuple[Span, Bools]:
    """When each record ends, and whether by death."""
    died = records.flag
    if records.death is not None:
        death = Span.of(records.death)
        _require_order(entry, death, "The death is before the entry")
        rest_of_day = (exit.width == 0) * (records.exit.dates is not None) * (DAY - 2 * TIE)
        is_later = death.earliest > exit.latest + rest_of_day + TIE
        if (lost := is_later & (death.at(1 / 2) <= closing)).any():
            warn(f"{lost.sum()} death(s) are not counted, since they came after the exit: {rows(lost)}.")
        died = ~np.isnan(death.earliest) & ~is_later
        # An exit tells no more of a death if it is the end of the study, or only stands for the death's period.
        is_mute = (exit.width == 0) & ((np.abs(exit.latest - closing) < TIE) | (exit.latest == death.earliest))
        last_exit = np.fmax.reduce(exit.latest[~died], initial=-np.inf)  # of a survivor, when the records stop
        is_sooner = (death.latest < exit.earliest) | (exit.earliest == last_exit)
        death = death.where(is_mute, death.within(np.where(is_sooner, -np.inf, exit.earliest), exit.latest))
        exit = death.where(died, exit)
    assert died is not None
    _refuse(died & np.isnan(exit.earliest), "A death has no date", "Give it as the exit.")
    is_open = np.isnan(exit.earliest)
    _refuse(is_open & np.isinf(closing), "There is no exit", "If those records are still open, give the study's `end`.")
    return exit, died


def _warn_of_lost_deaths(is_death: Bools, first: Floats, last: Floats, opening: float) -> None:
    remedy = "With precision='day' an event is at noon, and they count."
    if (lost := is_death & (last - first <= TIE) & (last > opening + TIE)).any():
        warn(f"{lost.sum()} death(s) are not counted, since they have no time at risk: {rows(lost)}. {remedy}")
    if (lost := is_death & (np.abs(last - opening) <= TIE)).any():
        warn(
            f"{lost.sum()} death(s) are not counted, since they are dated at the very start of the study and so belong "
            f"to the time before it: {rows(lost)}. {remedy}"
        )


def _require_order(before: Span, after: Span, fault: str) -> None:
    _refuse(after.latest < before.earliest - TIE, fault, "Correct or drop those records.")


def _refuse(wrong: Bools, fault: str, remedy: str) -> None:
    if wrong.any():
        raise ValueError(f"{fault} in {rows(wrong)}. {remedy}")
