"""From records to spells at risk. A date that is known only to lie within a period is put at the middle of that."""

from dataclasses import dataclass

import numpy as np

from skmort._core.messages import rows, warn
from skmort._core.noise import quotient
from skmort._core.typing import Bools, Floats, Ints
from skmort._input.moments import Moments
from skmort.experience._records import Records

OLDEST = 150
TIE = 1e-10  # years within which two moments are the same; rounding is far less, and a second is more
_JUST_BEFORE = 1e-8  # a period ends so long before the next begins
_DAY = 1 / 366
_SLIGHT = 2 * _DAY  # so that a study to 31 December has its whole year
_TELLING = 3  # standard errors


@dataclass(frozen=True)
class Spells:
    record: Ints
    birth_year: Ints
    birthdays: tuple[Floats, ...]  # the share of a common and of a leap year that has passed
    first: Floats
    last: Floats
    deaths: Floats  # 0 or 1, or the chance that a vague date lies in the study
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

    def equals(self, other: "Span") -> Bools:
        return (self.earliest == other.earliest) & (self.latest == other.latest)

    def where(self, condition: Bools, other: "Span") -> "Span":
        return Span(np.where(condition, self.earliest, other.earliest), np.where(condition, self.latest, other.latest))

    def at(self, share: Floats | float) -> Floats:
        return self.earliest + np.where(self.width > 0, share * (self.width + _JUST_BEFORE), 0)

    def within(self, earliest: Floats | float, latest: Floats | float) -> "Span":
        """Narrowed, as far as it reaches into those limits."""
        return Span(
            np.fmin(np.fmax(self.earliest, earliest), self.latest), np.fmax(np.fmin(self.latest, latest), self.earliest)
        )


def find_spells(records: Records, is_counted: Bools, names: dict[str, str]) -> Spells:
    opening = -np.inf if records.start is None else records.start.time[0]
    closing = np.inf if records.end is None else (records.end.time + records.end.width)[0]
    birth, entry, exit = map(Span.of, (records.birth, records.entry, records.exit))
    for role, own in (("birth", birth), ("entry", entry)):
        _refuse(np.isnan(own.earliest), f"Column {names[role]!r} is empty", "Fill in or drop those records.")
    _require_order(birth, entry, "The entry is before the birth")
    _require_order(entry, exit, "The exit is before the entry")
    end, died = _ends(records, entry, exit, closing)
    died = died & is_counted
    end, chance = _inside_the_study(end, died, opening, closing)

    is_from_birth = birth.equals(entry)
    entry, into_entry = _entries_at_the_start(entry, is_counted & ~is_from_birth, opening)
    end, into_end = _exits_at_the_end(end, is_counted & ~died, closing)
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
    _warn_of_an_early_end(records.end, end, died & ~is_death)

    kept = np.flatnonzero(is_counted & (last - np.maximum(first, opening) > TIE))
    if not len(kept):
        raise ValueError("No record has any time at risk.")
    record, born = kept, birth.earliest[kept]
    if (birth.width > 0).any():
        # At the middle of its period, a birthday would coincide with each death in that period. So half of the
        # person is born in its first half, and half in its second.
        birth = birth.within(-np.inf, first)
        early, late = (np.where(is_from_birth, first, birth.at(share)) for share in (1 / 4, 3 / 4))
        record = np.tile(kept, 2)
        born = np.append(early[kept], late[kept])
    has_day, into_day = (
        np.broadcast_to(records.birth.width < _SLIGHT, len(first))[record],
        born - records.birth.time[record],
    )
    birthdays = tuple(np.where(has_day, own[record] + into_day, born % 1) for own in records.birth.anniversaries())
    first = np.maximum(first, opening)
    return Spells(
        record,
        np.floor(born).astype(np.intp),
        birthdays,
        first[record],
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
        rest_of_day = (exit.width == 0) * (records.exit.dates is not None) * (_DAY - 2 * TIE)
        is_later = death.earliest > exit.latest + rest_of_day + TIE
        if (lost := is_later & (death.at(1 / 2) <= closing)).any():
            warn(f"{lost.sum()} death(s) are not counted, since they came after the exit: {rows(lost)}.")
        died = ~np.isnan(death.earliest) & ~is_later
        # An exit tells no more of a death if it is the end of the study, or only stands for the death's period.
        is_mute = (exit.width == 0) & ((np.abs(exit.latest - closing) < TIE) | (exit.latest == death.earliest))
        death = death.where(is_mute | (death.latest < exit.earliest), death.within(exit.earliest, exit.latest))
        exit = death.where(died, exit)
    assert died is not None
    _refuse(died & np.isnan(exit.earliest), "A death has no date", "Give it as the exit.")
    is_open = np.isnan(exit.earliest)
    _refuse(is_open & np.isinf(closing), "There is no exit", "If those records are still open, give the study's `end`.")
    return exit, died


def _inside_the_study(end: Span, died: Bools, opening: float, closing: float) -> tuple[Span, Floats]:
    """A death whose period lies partly in the study is put in that part, with the chance that it was there."""
    inside = end.within(opening, closing)
    is_cut = died & (inside.width > _SLIGHT) & (inside.width < end.width - _SLIGHT)
    if not is_cut.any():
        return end, np.ones(len(died))
    # Records with no death beyond such a period are taken to stop where the study does.
    earliest = np.where((died & (end.latest < opening)).any(), end.earliest, inside.earliest)
    latest = np.where((died & (end.earliest > closing)).any(), end.latest, inside.latest)
    chance = np.where(is_cut, quotient(inside.width, latest - earliest), 1)
    warn(
        f"{is_cut.sum()} death(s) are known only to a period that reaches beyond the study, and count as "
        f"{chance[is_cut].sum():.1f}: {rows(is_cut)}. Let the study start and end where those periods do."
    )
    return inside.where(is_cut, end), chance


def _entries_at_the_start(entry: Span, is_counted: Bools, opening: float) -> tuple[Span, Floats]:
    """Those who were there when the records began are dated to their first period, but came at its start."""
    is_first, ordinary = _crowd(entry.earliest, entry.width, is_counted)
    if is_first.any():
        warn(
            f"{is_first.sum():,} records enter in the first period, far more than in the next, so the excess is taken "
            "to be there from its start. If they came in the course of it, give them dates, such as its middle."
        )
        entry = entry.within(opening, np.inf).where(is_first & (entry.latest > opening), entry)
    return entry, np.where(is_first, ordinary / 2, 1 / 2)


def _exits_at_the_end(end: Span, survived: Bools, closing: float) -> tuple[Span, Floats]:
    """Likewise, those who were still there when the records stopped left at the end of their last period."""
    is_last, ordinary = _crowd(-end.latest, end.width, survived & ~np.isnan(end.latest[survived]).any())
    if is_last.any() and closing > end.latest[is_last].max() + _SLIGHT:
        warn(
            f"{is_last.sum():,} survivors leave in the last period, far more than in the one before, so the excess is "
            "taken to stay to its end. Give the day on which the study ended as `end`."
        )
    end = end.within(-np.inf, closing).where(is_last & (end.earliest < closing), end)
    return end, np.where(is_last, 1 - ordinary / 2, 1 / 2)


def _crowd(start: Floats, width: Floats, is_counted: Bools) -> tuple[Bools, float]:
    """The records in the earliest month or year, if they are too many, and the share that the next one explains."""
    is_vague = is_counted & (width > _SLIGHT)
    if not is_vague.any() or start[is_vague].min() > start[is_counted].min():
        return np.zeros(len(start), dtype=bool), 1.0
    periods_later = np.round(quotient(start - start[is_vague].min(), width))
    is_first = is_vague & (periods_later == 0)
    n_first, n_next = is_first.sum(), (is_vague & (periods_later == 1)).sum()
    return is_first & (n_first - n_next > _TELLING * np.sqrt(n_first + n_next)), n_next / n_first


def _warn_of_an_early_end(study_end: Moments | None, end: Span, is_beyond: Bools) -> None:
    """A day or a year stands for its start, but is easily meant as a whole."""
    if study_end is None or np.any(study_end.width) or not is_beyond.any():
        return
    unit = "year" if study_end.are_bare_years and (end.width[is_beyond] > 1 / 2).all() else "day"
    whole = study_end.known_to(unit)
    if (end.latest[is_beyond] < whole.time + whole.width).all():
        warn(
            f"`end` means the start of its {unit}, so the {is_beyond.sum()} death(s) in that {unit} are not counted: "
            f"{rows(is_beyond)}. To count them, give the next {unit}."
        )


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
