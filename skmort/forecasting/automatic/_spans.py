"""Members of a family whose data cover different years.

Outside a member's own span of years, the family's mean is the history of the others. That holds movements of theirs
which say nothing of this member. So the family's layer is fitted once for each span, with room for such movements.
"""

from dataclasses import dataclass, replace

import numpy as np

from skmort._core.panel import Panel
from skmort._core.typing import Bools, Floats, Ints
from skmort.forecasting._prior import ALONE, Basis
from skmort.forecasting.shocks._jumps import Jumps

# How the mean of one half of a family strays from that of the whole. It is generous, as other times are also other
# conditions, but leaves a short member the others' lasting trend.
_FOREIGN = replace(ALONE.scaled(3), common_trend=0.02)
_MOST_ABSENT = 0.99


@dataclass(frozen=True)
class Span:
    """The positions of a population's first and last year."""

    first: int
    last: int

    def holds(self, n_years: int) -> Bools:
        return (np.arange(n_years) >= self.first) & (np.arange(n_years) <= self.last)

    def own_jumps(self, jumps: Jumps) -> Jumps:
        """Without the steps that were taken before the span or after it."""
        is_own = self.holds(len(jumps.chance)) & (np.arange(len(jumps.chance)) > self.first)
        return replace(jumps, step_variance=jumps.step_variance * is_own)

    def foreign(self, basis: Basis, years: Floats, absent: Floats, jumps: Jumps) -> Floats:
        """The covariance (wave, year, year) of movements outside the span. `absent` is the share missing each year."""
        identity = np.eye(len(years))
        changes = np.diff(identity, axis=0)
        adding_up = np.tri(len(years), len(changes), -1)
        adding_up -= adding_up[self.first]

        absent = np.minimum(absent, _MOST_ABSENT) * ~self.holds(len(years))
        scale = np.sqrt(absent / (1 - absent))  # the fewer remain, the further their mean strays
        straying = adding_up * np.maximum(scale[1:], scale[:-1]) @ changes
        since = years - years[-1]
        drifts = straying @ _FOREIGN.over_years(basis.lasting, since, since) @ straying.T
        steps = (jumps.step_variance - self.own_jumps(jumps).step_variance)[1:]
        return drifts + np.multiply.outer(basis.jump_shares, adding_up * steps @ adding_up.T)


def find_spans(panel: Panel) -> tuple[list[Span], Ints]:
    """The distinct spans, and the position of each population's among them."""
    seen = panel.observed.sum(axis=1) > 0
    ends = np.column_stack([seen.argmax(axis=1), len(panel.years) - 1 - seen[:, ::-1].argmax(axis=1)])
    distinct, position = np.unique(ends, axis=0, return_inverse=True)
    return [Span(*own) for own in distinct.tolist()], position.ravel()
