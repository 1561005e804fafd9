"""Find out what a model does by trying it on a few rows, where it cannot declare that."""

from contextlib import suppress

import numpy as np
import pandas as pd

from skmort._core.cells import AgeGroups
from skmort._core.messages import collect_warnings
from skmort._core.typing import Floats, Ints
from skmort._door.view import View
from skmort._input.table import Table, first_rows

_SAMPLED_POPULATIONS = 10
_SAMPLED_ROWS = 500


def changes_rates(view: View, position: int) -> bool:
    """Whether a column of `X` matters to the model. A Pipeline may drop any, so some of its values are tried."""
    if position not in view.inputs:
        return False
    examples = first_rows(pd.factorize(view.table.columns[position], sort=True)[0])
    examples = np.unique(examples[np.linspace(0, len(examples) - 1, _SAMPLED_POPULATIONS).astype(np.intp)])
    first = sample_rates(view, changed=(position, examples[0]))
    others = (sample_rates(view, changed=(position, row)) for row in examples[1:])
    return first is None or any(other is None or not np.array_equal(first, other) for other in others)


def takes_notice_of_widths(view: View) -> bool:
    if view.roles.age_width is None:
        return False
    given = view.table.take(_sample(view)[0])
    other = given.with_values(view.roles.age_width, np.full(given.n_rows, view.stated.width.min() + 1))
    return not np.array_equal(rates_or_none(view, given), rates_or_none(view, other))  # type: ignore[arg-type]


def sample_rates(view: View, year: float | None = None, changed: tuple[int, int] | None = None) -> Floats | None:
    """The rates of a few populations in another year, or with one column as in another row; None if it has none."""
    rows, groups = _sample(view)
    table: Table = view.make_rows(rows, groups, None if year is None else np.full(len(rows), year))
    if changed is not None:
        table = table.with_values(changed[0], view.table.columns[changed[0]][np.full(len(rows), changed[1])])
    return rates_or_none(view, table)


def rates_or_none(view: View, table: Table) -> Floats | None:
    with suppress(ValueError), np.errstate(all="ignore"):
        return np.asarray(collect_warnings(view.model.predict, view.for_model(table))[0])
    return None


def _sample(view: View) -> tuple[Ints, AgeGroups | None]:
    if view.needs_own_rows:
        return np.unique(np.linspace(0, view.table.n_rows - 1, _SAMPLED_ROWS).astype(np.intp)), None
    (codes, options), rows = view.fitted, first_rows(view.context)[:_SAMPLED_POPULATIONS]
    tables = [own.groups for code in codes[rows] if (own := options[code]) is not None]
    groups = AgeGroups(np.concatenate([own.start for own in tables]), np.concatenate([own.width for own in tables]))
    return np.repeat(rows, [len(own) for own in tables]), groups
