"""How the observed rates scatter about a fitted law."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from skmort._core.cells import Rate
from skmort._core.noise import HALF_A_DEATH, age_kernel, excess_variance, sampling_variance
from skmort._core.typing import Floats


class FittedRows(NamedTuple):
    """The training rows, in order of age."""

    age: Floats
    width: Floats
    observed: Floats
    fitted: Floats
    exposure: Floats | None

    @property
    def log_residuals(self) -> Floats:
        """A zero counts as half a death, or without counts as half the lowest other rate."""
        lowest = self.observed[self.observed > 0].min() / 2 if self.exposure is None else HALF_A_DEATH / self.exposure
        return np.log(np.where(self.observed > 0, self.observed, lowest) / self.fitted)

    def miss(self, df: int, rate: Rate) -> Floats:
        """The variance of log rates about the law near each row's age, beyond any noise of the deaths."""
        noise = np.zeros_like(self.age) if self.exposure is None else sampling_variance(self.fitted * self.exposure)
        noise = noise if rate is Rate.CENTRAL else noise * (1 - self.fitted)
        return excess_variance(self.log_residuals**2 * len(self.age) / df, noise, self._nearby(6))

    def relative_variance(self, df: int) -> Floats:
        """The variance of observed / fitted near each row's age."""
        pool = self._nearby(3)
        return pool((self.observed - self.fitted) ** 2) / pool(self.fitted**2) * len(self.age) / df

    def exposure_like(self, age: Floats, width: Floats, rate: Rate) -> Floats | None:
        """The exposure that rows of these ages and widths would have had."""
        if self.exposure is None:
            return None
        if rate is not Rate.CENTRAL:  # as many enter a wide group as a narrow one
            return np.interp(age, self.age, self.exposure)
        return np.interp(age, self.age, self.exposure / np.minimum(self.width, 20)) * np.minimum(width, 20)

    def _nearby(self, reach: int) -> Callable[[Floats], Floats]:
        """Sums over about `reach` rows on either side, or that percentage of the ages if it is more."""
        ages, position = np.unique(self.age, return_inverse=True)
        kernel = age_kernel(ages, float(np.ptp(ages) + 1) * reach / min(len(self.age), 100))
        return lambda values: (kernel @ np.bincount(position, values))[position]
