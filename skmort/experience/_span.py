"""Moments that are known only to lie within a period."""

from dataclasses import dataclass

import numpy as np

from skmort._core.typing import Bools, Floats
from skmort._input.moments import Moments

TIE = 1e-10  # years within which two moments are the same; rounding is far less, and a second is more
DAY = 1 / 366
SLIGHT = 2 * DAY  # so that a study to 31 December has its whole year
_JUST_BEFORE = 1e-8  # a period ends so long before the next begins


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
