"""Cross-validation on held-out years."""

from collections.abc import Iterator
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from sklearn.model_selection import BaseCrossValidator

from skmort._core.messages import check_whole_number
from skmort._core.typing import Floats, Ints
from skmort._input.axes import periods_in, read_periods
from skmort._input.roles import find_role
from skmort._input.table import as_table


class YearSplit(BaseCrossValidator):
    """Rolling-origin splits on whole years: train on the past, test on the years that follow.

    The last test block ends with the data. Rows may come in any order. Lengths count the distinct years in the data,
    so on five-year periods `horizon=2` tests ten calendar years.

    Parameters
    ----------
    n_splits : int, default=3
    horizon : int, default=5
        Years in each test block.
    window : int, optional
        Years in each training block. By default it reaches back to the first year.
    gap : int, default=0
        Years left out between training and test.
    step : int, optional
        Years between one origin and the next. By default it is `horizon`, so that the test blocks do not overlap.
    year : str or int, default="year"
        The column of `X` with the year. `groups`, if given to `split`, is used instead.

    Examples
    --------
    >>> import pandas as pd
    >>> from skmort.model_selection import YearSplit
    >>> X = pd.DataFrame({"year": range(2000, 2010)})
    >>> for train, test in YearSplit(n_splits=2, horizon=3, step=1).split(X):
    ...     print(X.year[train].max(), X.year[test].tolist())
    2005 [2006, 2007, 2008]
    2006 [2007, 2008, 2009]
    """

    __module__ = "skmort.model_selection"
    __metadata_request__split: ClassVar = {"groups": True}

    step: int | None = None  # for splitters that were stored without one

    def __init__(
        self,
        n_splits: int = 3,
        horizon: int = 5,
        window: int | None = None,
        gap: int = 0,
        *,
        step: int | None = None,
        year: str | int = "year",
    ) -> None:
        check_whole_number("n_splits", n_splits, 1)
        check_whole_number("horizon", horizon, 1)
        check_whole_number("window", 1 if window is None else window, 1)
        check_whole_number("gap", gap, 0)
        check_whole_number("step", 1 if step is None else step, 1)
        self.n_splits, self.horizon, self.window = n_splits, horizon, window
        self.gap, self.step, self.year = gap, step, year

    def split(self, X: Any, y: Any = None, groups: Any = None) -> Iterator[tuple[Ints, Ints]]:
        """Yield the positions of the training and test rows, earliest origin first."""
        years, position = np.unique(np.floor(self._years(X, groups)), return_inverse=True)
        step = self.step or self.horizon
        held_out = (self.n_splits - 1) * step + self.horizon
        needed = held_out + self.gap + (self.window or 1)
        if len(years) < needed:
            raise ValueError(
                f"Too few years: {self!r} needs {needed}, and the data have {len(years)}. "
                "Lower n_splits, horizon, window, gap or step."
            )
        for test_start in range(len(years) - held_out, len(years) - self.horizon + 1, step):
            train_end = test_start - self.gap
            train_start = 0 if self.window is None else train_end - self.window
            yield (
                np.flatnonzero((position >= train_start) & (position < train_end)),
                np.flatnonzero((position >= test_start) & (position < test_start + self.horizon)),
            )

    def get_n_splits(self, X: Any = None, y: Any = None, groups: Any = None) -> int:
        """The number of splits."""
        return self.n_splits

    def _years(self, X: Any, groups: Any) -> Floats:
        if groups is None:
            table = as_table(X)
            return read_periods(table, find_role(table, "year", self.year)).start
        n_rows = X.shape[0] if hasattr(X, "shape") else len(X)
        if np.shape(groups) != (n_rows,):
            raise ValueError(f"groups must hold one year for each of the {n_rows} rows; got {np.shape(groups)}.")
        return periods_in(pd.Series(groups).array, "groups").start
