"""From records to spells at risk. A date that is known only to lie within a period is put at the middle of that."""

from dataclasses import dataclass

import numpy as np

from skmort._core.messages import rows, warn
from skmort._core.typing import Bools, Floats, Ints
from skmort._input.moments import Moments
from skmort.experience._records import Records

OLDEST = 150
TIE = 1e-10  # years within which two moments are the same; rounding is far less, and a second is more
_JUST_BEFORE = 1e-8  # a period ends so long before the next begins
_SLIGHT = 0.1  # of a period


@dataclass(frozen=True)
class Spells:
    record: Ints
    birth_year: Ints
    birthdays: tuple[Floats, ...]  # the share of a common and of a leap year that has passed
    first: Floats
    last: Floats
    is_death: Bools
    copies: int  # of each record


@dataclass(frozen=True)
class Span:
    """The earliest and the latest moment at which each event can have happened."""

    earliest: Floats
    latest: Floats

    @classmethod
    def of(cls, moments: Moments) -> "Span":
        return cls(moments.time, moments.time + np.maximum(moments.width - _JUST_BEFORE, 0))

    @property
    def width(self) -> Floats:
        return self.latest - self.earliest

    def at(self, share: Floats | float) -> Floats:
        return self.earliest + np.where(self.width > 0, share * (self.width + _JUST_BEFORE), 0)

    def within(self, earliest: Floats | float, latest: Floats | float) -> "Span":
        """Narrowed, as far as it reaches into those limits."""
        return Span(
            np.fmin(np.fmax(self.earliest, earliest), self.latest), np.fmax(np.fmin(self.latest, latest), self.earliest)
        )


def find_spells(records: Records, is_counted: Bools, names: dict[str, str], opening: float, closing: float) -> Spells:
    birth, entry, exit = map(Span.of, (records.birth, records.entry, records.exit))
    for role, own in (("birth", birth), ("entry", entry)):
        _refuse(np.isnan(own.earliest), f"Column {names[role]!r} is empty", "Fill in or drop those records.")
    _require_order(birth, entry, "The entry is before the birth")
    _require_order(entry, exit, "The exit is before the entry")
    end, died = _ends(records, entry, exit, closing)
    died = died & is_counted
    end = _inside_the_study(end, died, opening, closing)

    is_from_birth = (birth.earliest == entry.earliest) & (birth.latest == entry.latest)
    entry = entry.within(birth.earliest, end.latest)
    end = end.within(entry.earliest, np.inf)
    # Of two moments in the same period, the first comes after a third of it on average.
    is_together = (entry.earliest == end.earliest) & (entry.latest == end.latest)
    first, last = entry.at(np.where(is_together, 1 / 3, 1 / 2)), end.at(np.where(is_together, 2 / 3, 1 / 2))
    is_death, last = died & (last <= closing + TIE), np.fmin(last, closing)
    _refuse(
        last - birth.earliest > OLDEST,
        f"The age at exit is over {OLDEST}",
        "Is a far date standing for an open record? Give `end`.",
    )
    _warn_of_lost_deaths(is_death, first, last, opening)

    kept = np.flatnonzero(is_counted & (last - np.maximum(first, opening) > TIE))
    if not len(kept):
        raise ValueError("No record has any time at risk.")
    record, born = kept, birth.earliest[kept]
    if (is_vague := birth.width > 0).any():
        # At the middle of its period, a birthday would coincide with each death in that period. So half of the
        # person is born in its first half, and half in its second.
        birth = birth.within(-np.inf, first)
        early, late = (np.where(is_from_birth, first, birth.at(share)) for share in (1 / 4, 3 / 4))
        record = np.tile(kept, 2)
        born = np.append(early[kept], late[kept])
    birthdays = tuple(np.where(is_vague[record], born % 1, own[record]) for own in records.birth.anniversaries())
    first = np.maximum(first, opening)
    return Spells(
        record,
        np.floor(born).astype(np.intp),
        birthdays,
        first[record],
        last[record],
        is_death[record],
        len(record) // len(kept),
    )


def _ends(records: Records, entry: Span, exit: Span, closing: float) -> tuple[Span, Bools]:
    """When each record ends, and whether by death."""
    died = records.flag
    if records.death is not None:
        death = Span.of(records.death)
        _require_order(entry, death, "The death is before the entry")
        is_later = death.earliest > exit.latest + TIE
        if (lost := is_later & (death.at(1 / 2) <= closing)).any():
            warn(f"{lost.sum()} death(s) are not counted, since they came after the exit: {rows(lost)}.")
        died = ~np.isnan(death.earliest) & ~is_later
        is_sooner = death.latest < exit.earliest
        death = death.within(np.where(is_sooner, -np.inf, exit.earliest), exit.latest)
        exit = Span(np.where(died, death.earliest, exit.earliest), np.where(died, death.latest, exit.latest))
    assert died is not None
    _refuse(died & np.isnan(exit.earliest), "A death has no date", "Give it as the exit.")
    is_open = np.isnan(exit.earliest)
    _refuse(is_open & np.isinf(closing), "There is no exit", "If those records are still open, give the study's `end`.")
    return exit, died


def _inside_the_study(end: Span, died: Bools, opening: float, closing: float) -> Span:
    """A death whose period lies partly in the study is taken to be in that part."""
    inside = end.within(opening, closing)
    is_cut = died & (inside.width > _SLIGHT * end.width) & (inside.width < (1 - _SLIGHT) * end.width)
    if not is_cut.any():
        return end
    warn(
        f"{is_cut.sum()} death(s) are known only to a period that reaches beyond the study, and all are counted in it: "
        f"{rows(is_cut)}. If the records go on beyond it, let it start and end where those periods do."
    )
    return Span(np.where(is_cut, inside.earliest, end.earliest), np.where(is_cut, inside.latest, end.latest))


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
