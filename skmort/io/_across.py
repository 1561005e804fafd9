"""Bring ages that run across the columns into rows."""

from dataclasses import replace

import numpy as np

from ._cells import Cells, Column, RawTable, join_columns
from ._headers import Header


def stack_ages(table: RawTable) -> RawTable:
    """One row for each cell under an age. The column of their values has yet to be named."""
    ages = [position for position, header in enumerate(table.headers) if header.is_age]
    if not ages:
        return table
    n_rows = len(table.lines)
    rows = np.repeat(np.arange(n_rows), len(ages))
    order = np.arange(n_rows * len(ages)).reshape(len(ages), n_rows).T.ravel()
    others = [position for position, header in enumerate(table.headers) if not header.is_age]
    columns: list[Column] = [table.columns[position].take(rows) for position in others]
    columns.append(Cells([table.headers[position].text for position in ages], np.tile(np.arange(len(ages)), n_rows)))
    columns.append(join_columns([table.columns[position] for position in ages]).take(order))
    headers = [*(table.headers[position] for position in others), Header("age", "age")]
    return replace(table, headers=[*headers, table.headers[ages[0]]], columns=columns, lines=table.lines[rows])
