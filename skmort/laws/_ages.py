"""From a law at single ages to the rates of rows that may stand for age groups."""

from functools import lru_cache

import numpy as np

from skmort._core.cells import OLDEST_AGE
from skmort._core.typing import Floats


class AgeRows:
    """The single ages behind some rows, and how the rates at those ages add up to each row's."""

    def __init__(self, age: Floats, width: Floats, rate: str) -> None:
        self.rate = rate
        cells, self.cell_of_row = np.unique(age + 1j * np.minimum(width, 1e6), return_inverse=True)
        first, is_open = cells.real, cells.imag >= 1e6
        widths = np.where(is_open, np.maximum(np.floor(OLDEST_AGE + 1 - first), 1), cells.imag).astype(np.intp)
        self.grouped = bool((widths > 1).any())
        self.in_order = len(cells) == len(age) and bool((np.diff(self.cell_of_row) > 0).all())
        self.starts = np.cumsum(widths) - widths
        self.own_start = np.repeat(self.starts, widths)
        self.ages = np.repeat(first, widths) + np.arange(widths.sum()) - self.own_start
        # An open group's deaths fall mostly in its first years.
        self.middles = first + np.minimum((widths - 1) / 2, np.where(is_open, 5, np.inf))

    def valid(self, values: Floats, law_rate: str) -> Floats:
        """The law's values, with NaN where they are not rates."""
        if law_rate == "m":
            return np.where((values > 0) & (values < np.inf), values, np.nan)
        return np.where((values > 0) & (values <= 1 if self.rate == "q" else values < 1), values, np.nan)

    def rates(self, values: Floats, law_rate: str) -> Floats:
        """Each row's rate, from the law's values (..., n_ages); NaN where any of its ages is invalid."""
        values = self.valid(values, law_rate)
        if self.grouped:
            values = self._aggregate(values if law_rate == "m" else -np.log1p(-values))
        elif law_rate != self.rate:
            values = -np.expm1(-values) if self.rate == "q" else -np.log1p(-values)
        return values if self.in_order else values[..., self.cell_of_row]

    def _aggregate(self, hazard: Floats) -> Floats:
        q = -np.expm1(-np.add.reduceat(hazard, self.starts, axis=-1))
        if self.rate == "q":
            return q
        # Beyond a hazard of 700 nobody survives anyway; the cap keeps one group from swamping the sums of the next.
        capped = np.fmin(hazard, 700.0)
        before = np.cumsum(capped, axis=-1) - capped
        person_years = np.exp(before[..., self.own_start] - before) * -np.expm1(-hazard) / hazard
        return q / np.add.reduceat(person_years, self.starts, axis=-1)


@lru_cache(maxsize=16)
def shared_rows(age: bytes, width: bytes, rate: str) -> AgeRows:
    """The tables of a sweep mostly have the same rows."""
    return AgeRows(np.frombuffer(age), np.frombuffer(width), rate)
