"""Vague dates in the first and last periods of a study, where the middle of a period is no fair guess."""

import numpy as np
import pandas as pd

from skmort._core.messages import rows, warn
from skmort._core.typing import Bools, Floats, Ints
from skmort._input.moments import Moments
from skmort.experience._span import SLIGHT, Span

_TELLING = 3  # standard errors
_STRAYS = 0.1  # the records before a crowd, as a share of it, that do not keep it from being the first


def inside_the_study(end: Span, died: Bools, opening: float, closing: float) -> tuple[Span, Floats]:
    """A death whose period lies partly in the study is put in that part, with the chance that it was there."""
    inside = end.within(opening, closing)
    is_cut = died & (inside.width > SLIGHT) & (inside.width < end.width - SLIGHT)
    if not is_cut.any():
        return end, np.ones(len(died))
    # Records with no death beyond such a period are taken to stop where the study does.
    earliest = np.where((died & (end.latest < opening)).any(), end.earliest, inside.earliest)
    latest = np.where((died & (end.earliest > closing)).any(), end.latest, inside.latest)
    chance = np.divide(inside.width, latest - earliest, out=np.ones(len(died)), where=is_cut)
    warn(
        f"{is_cut.sum()} death(s) are known only to a period that reaches beyond the study, and count as "
        f"{chance[is_cut].sum():.1f}: {rows(is_cut)}. Let the study start and end where those periods do."
    )
    return inside.where(is_cut, end), chance


def entries_at_the_start(entry: Span, is_counted: Bools, group: Ints, opening: float) -> tuple[Span, Floats]:
    """Those who were there when the records began are dated to their first period, but came at its start."""
    ordinary = _crowd(entry.earliest, entry.width, is_counted, group)
    if (is_first := ordinary < 1).any():
        warn(
            f"{is_first.sum():,} records enter in the first period, far more than in the next, so the excess is taken "
            "to be there from its start. If they came in the course of it, give them dates, such as its middle."
        )
        entry = entry.within(opening, np.inf).where(is_first & (entry.latest > opening), entry)
    return entry, ordinary / 2


def exits_at_the_end(end: Span, survived: Bools, group: Ints, closing: float) -> tuple[Span, Floats]:
    """Likewise, those who were still there when the records stopped left at the end of their last period."""
    ordinary = _crowd(-end.latest, end.width, survived, group)
    is_last = ordinary < 1
    if is_last.any() and closing > end.latest[is_last].min() + SLIGHT:
        warn(
            f"{is_last.sum():,} survivors leave in the last period, far more than in the one before, so the excess is "
            "taken to stay to its end. Give the day on which the study ended as `end`."
        )
    end = end.within(-np.inf, closing).where(is_last & (end.earliest < closing), end)
    return end, 1 - ordinary / 2


def _crowd(start: Floats, width: Floats, is_counted: Bools, group: Ints) -> Floats:
    """1, but for a crowd in the first month or year of all records or of a group: the share that the next explains."""
    ordinary = np.ones(len(start))
    if not (is_vague := is_counted & (width > SLIGHT)).any():
        return ordinary
    month, next_month = (np.round(12 * np.nan_to_num(own[is_counted], nan=0)) for own in (start, start + width))
    month[np.isnan(start[is_counted])] = -np.inf  # an open record is beyond all periods
    for codes in (np.zeros_like(group[is_counted]), group[is_counted]):
        counts = pd.DataFrame({"group": codes, "month": month}).value_counts().sort_index()
        before = counts.groupby("group").cumsum() - counts
        n_own, n_next, n_before = (
            own.reindex(pd.MultiIndex.from_arrays([codes, months]), fill_value=0).to_numpy()
            for own, months in ((counts, month), (counts, next_month), (before, month))
        )
        is_crowd = (n_own - n_next > _TELLING * np.sqrt(n_own + n_next)) & (n_before < _STRAYS * n_own)
        ordinary[is_counted] = np.where(is_crowd & is_vague[is_counted], n_next / n_own, ordinary[is_counted])
    return ordinary


def entries_before_the_end(entry: Span, opening: float, closing: float) -> Span:
    """Records with no entry beyond the study are taken to stop where it does."""
    inside = entry.within(opening, closing)
    if (is_cut := (inside.width > SLIGHT) & (inside.width < entry.width - SLIGHT)).any():
        warn(
            f"{is_cut.sum():,} entries are known only to a period that reaches beyond the study, so the time at risk "
            "in that period is rough. Let the study start and end where those periods do."
        )
    return entry if (entry.earliest > closing).any() else entry.within(-np.inf, closing).where(is_cut, entry)


def warn_of_an_early_end(study_end: Moments | None, end: Span, is_beyond: Bools) -> None:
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
