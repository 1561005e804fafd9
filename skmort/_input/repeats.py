"""Notice rows by cause of death, each of which repeats the exposure of all, where they are to be added up."""

import re
from collections.abc import Sequence

import numpy as np

from skmort._core.messages import warn
from skmort._core.typing import Ints
from skmort._input.table import Table, joint_codes
from skmort._input.target import Target

_CAUSE = re.compile(r"cause|icd|diagnos|disease", re.I)
_MANY_PEOPLE = 100  # rows of single members share their exposure by chance


def warn_of_shared_exposure(table: Table, total: Ints, target: Target, apart: Sequence[int] = ()) -> None:
    """The rows with the same code in `total` are added up. The model has other rates for the columns kept `apart`."""
    causes = [i for i in range(len(table.columns)) if _CAUSE.search(table.label(i)) and i not in apart]
    are_populations = np.median(target.exposure) > _MANY_PEOPLE and np.ptp(target.exposure) > 0
    if not causes and not are_populations:
        return
    others = [own for i, own in enumerate(table.columns) if i not in causes]
    cells = joint_codes([total, target.exposure, *others])
    # Without a column of causes, their deaths tell them from rows that are merely repeated.
    telling = [table.columns[i] for i in causes] or [target.deaths]
    if joint_codes([cells, *telling]).max() + 1 >= 1.8 * (cells.max() + 1):
        which = f"for each {table.label(causes[0])}" if causes else "of each age, like those of causes of death,"
        warn(
            f"The rows {which} repeat the same exposure, so adding them up counts the people several times. Add up "
            "the deaths alone, or keep the causes apart."
        )
