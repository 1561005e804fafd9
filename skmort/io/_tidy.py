"""Assemble the tidy frame from a raw table: one row for each population, year and age."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from skmort._core.labels import period_widths

from ._cells import Cells, RawTable
from ._headers import KEYS, RATES, VALUES, Header
from ._numbers import Numbers, parse_other, parse_values

Group = tuple[str | None, tuple[int, int] | None]  # the sex and the years that a column belongs to


def _text(cells: Any) -> Any:
    indexed = Cells.of(np.where(pd.isna(cells), "", cells))
    return indexed.spread_text(indexed.texts)


def other_columns(table: RawTable, decimal: str | None) -> dict[str, Any]:
    """Return the columns of unknown meaning, under their own headers."""
    others: dict[str, Any] = {}
    for position, (header, column) in enumerate(zip(table.headers, table.columns, strict=True)):
        if header.known or (not header.text and isinstance(column, Cells) and not any(column.texts)):
            continue
        name = header.text or f"unnamed_{position + 1}"
        if name in others:
            raise ValueError(
                f"{table.name}: two columns are called {name!r}. Drop one with columns={{{position}: None}}."
            )
        if not isinstance(column, Cells):
            others[name] = column
        elif not header.holds_text and (numbers := parse_other(column, decimal)):
            others[name] = numbers.values
            if numbers.flags is not None:
                others[f"{name}_flag"] = _text(numbers.flags)
        else:
            others[name] = column.spread_text(column.texts)
    return others


def _scaled(table: RawTable, position: int, decimal: str | None, rate_per: float | None) -> Numbers:
    header, numbers = table.headers[position], parse_values(table, position, decimal)
    values, column = numbers.values, table.columns[position]
    if header.unit and header.role not in RATES and isinstance(column, Cells):  # it is the unit of what is shown
        divisor = column.spread([getattr(cell, "divisor", 1.0) for cell in column.distinct])
        if np.isnan(divisor).any():
            problem = "its number format shows cells in several units. Give them one, or rename it with columns=."
            table.refuse(position, np.isnan(divisor), problem)
        values = values / divisor
    if header.role in RATES:
        unit = 100 if numbers.percent else header.unit or rate_per
        if rate_per and unit != rate_per:
            raise ValueError(
                f"{table.name}: column {header.text!r} says that it is per {unit:,g}, but rate_per={rate_per:g}. "
                f"Leave rate_per out, or overrule the header with columns={{{header.text!r}: {header.role!r}}}."
            )
        values = values / unit if unit else values
    elif numbers.percent and header.role == "improvement":
        values = values / 100
    elif numbers.percent:
        table.refuse(position, ~np.isnan(values), f"percentages cannot be {header.role}.")
    elif header.unit:
        values = values * header.unit
    return Numbers(values, numbers.flags, numbers.percent)


def _check_groups(table: RawTable, headers: list[Header], keys: Mapping[str, Any]) -> None:
    for key, attribute in (("sex", "sex"), ("year", "years")):
        having = [header for header in headers if getattr(header, attribute)]
        lacking = [header.text for header in headers if not getattr(header, attribute)]
        if having and (lacking or key in keys):
            raise ValueError(
                f"{table.name}: column {having[0].text!r} belongs to one {key}, but "
                + (f"column {lacking[0]!r} does not" if lacking else f"there is a {key} column too")
                + f". Say whose it is, or drop it with columns={{{(lacking or [having[0].text])[0]!r}: None}}."
            )


def stack_values(
    table: RawTable, labels: dict[str, Any], decimal: str | None, rate_per: float | None = None
) -> tuple[dict[str, Any], set[str]]:
    """Add the value columns to ``labels``, moving sexes and years from the headers into rows.

    Also return the roles whose unit the file or the caller has stated.
    """
    groups: dict[Group, dict[str, Numbers]] = {}
    stated: dict[str, bool] = {}
    valued = {position: header for position, header in enumerate(table.headers) if header.role in VALUES}
    _check_groups(table, list(valued.values()), labels)
    for position, header in valued.items():
        role = str(header.role)
        numbers = groups.setdefault((header.sex, header.years), {})[role] = _scaled(table, position, decimal, rate_per)
        has_unit = bool(header.unit or numbers.percent)
        if np.isnan(numbers.values).all():
            continue
        if stated.setdefault(role, has_unit) != has_unit:
            raise ValueError(
                f"{table.name}: only some of the {role} columns state a unit; compare {header.text!r}. "
                "Give them all one, in the file or with columns=."
            )

    n_rows, columns = len(table.lines), dict(labels)
    if len(groups) > 1:
        rows = np.tile(np.arange(n_rows), len(groups))
        columns = {name: column.take(rows) for name, column in labels.items()}
    sexes, years = zip(*groups, strict=True)
    if sexes[0] or years[0]:
        group = Cells([], np.repeat(np.arange(len(groups)), n_rows))
        if sexes[0]:
            columns["sex"] = group.spread_text(sexes)
        if years[0]:
            columns["year"] = group.spread([first for first, _ in years], np.int64)
            if max(widths := period_widths(years)) > 1:
                columns["year_width"] = group.spread(widths, np.int64)

    for role in dict.fromkeys(str(header.role) for header in valued.values()):
        if role in columns:
            raise ValueError(f"{table.name}: two columns would be called {role!r}. Rename one with columns=.")
        parts = [each.get(role) or Numbers(np.full(n_rows, np.nan)) for each in groups.values()]
        columns[role] = np.concatenate([part.values for part in parts]) if len(parts) > 1 else parts[0].values
        if any(part.flags is not None for part in parts):
            flags = [np.full(n_rows, None) if part.flags is None else part.flags for part in parts]
            columns[f"{role}_flag"] = _text(np.concatenate(flags))
    return columns, {role for role, has_unit in stated.items() if has_unit}


def to_frame(columns: Mapping[str, Any]) -> pd.DataFrame:
    """Put the columns in their usual order. A cohort's rows get the year in which it reaches each age."""
    columns = dict(columns)
    if "cohort" in columns and "age" in columns and "year" not in columns:
        columns["year"] = columns["cohort"] + columns["age"]
    order = [name for name in KEYS + VALUES if name in columns]
    return pd.DataFrame({name: columns[name] for name in dict.fromkeys([*order, *columns])}, copy=False)
