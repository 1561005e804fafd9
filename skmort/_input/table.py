"""One view of `X`, whether it is a pandas frame, a polars frame, an array or a list."""

import numbers
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from skmort._core.messages import MissingCellsError, listing, rows, warn
from skmort._core.typing import Floats, Ints

_FEW_ROWS = 200


@dataclass(frozen=True)
class Table:
    """Columns by position, with their names if the input had any."""

    columns: list[Any]
    names: list[str] | None
    n_rows: int

    def label(self, position: int) -> str:
        """The column's name, or scikit-learn's stand-in for it."""
        return self.names[position] if self.names else f"x{position}"

    def numbers(self, position: int, *, allow_infinite: bool = False) -> Floats:
        """The column as checked floats."""
        return as_numbers(self.columns[position], f"Column {self.label(position)!r} of X", allow_infinite)

    def with_column(self, name: str, value: Any) -> "Table":
        """The named table with one more column: a constant, or a value for each row."""
        return Table([*self.columns, np.full(self.n_rows, value)], [*(self.names or []), name], self.n_rows)

    def with_values(self, position: int, values: Any) -> "Table":
        """The table with other values in one column."""
        return Table([values if i == position else own for i, own in enumerate(self.columns)], self.names, self.n_rows)

    def with_name(self, position: int, name: str) -> "Table":
        """The named table with one column renamed."""
        names = [name if i == position else own for i, own in enumerate(self.names or [])]
        return Table(self.columns, names, self.n_rows)

    def with_lists_as_text(self) -> "Table":
        """A column of lists or dicts may ride along in a frame, but its rows cannot be compared as they are."""
        table = self
        for position, column in enumerate(self.columns):
            is_mixed = column.dtype == object and pd.api.types.infer_dtype(column) != "string"
            if is_mixed and not all(map(pd.api.types.is_hashable, column)):
                table = table.with_values(position, np.array(list(map(str, column)), dtype=object))
        return table

    def select(self, positions: Sequence[int]) -> "Table":
        return Table(
            [self.columns[i] for i in positions], self.names and [self.names[i] for i in positions], self.n_rows
        )

    def take(self, index: Ints) -> "Table":
        return Table([column[index] for column in self.columns], self.names, len(index))

    def keeping(self, index: Ints) -> "Table":
        """With copies of one of these rows in place of all others, so that errors still name rows by their position."""
        if len(index) == self.n_rows:
            return self
        rows = np.full(self.n_rows, index[0])
        rows[index] = index
        return self.take(rows)

    def holds_labels(self, position: int) -> bool:
        """Whether the column is non-numeric."""
        column = self.columns[position]
        if isinstance(column.dtype, pd.CategoricalDtype):
            return True
        if column.dtype == object:
            return pd.api.types.infer_dtype(column) in ("string", "bytes", "mixed", "mixed-integer", "boolean")
        return column.dtype.kind in "OSUb"

    def codes(self, position: int) -> tuple[Ints, list[str]]:
        """The column as codes into its sorted labels. Labels become text, so their dtype cannot matter."""
        if position not in self._known_codes:
            self._known_codes[position] = self._find_codes(position)
        return self._known_codes[position]

    @cached_property
    def _known_codes(self) -> dict[int, tuple[Ints, list[str]]]:
        """Comparing text is slow, and one fit asks many times."""
        return {}

    def _find_codes(self, position: int) -> tuple[Ints, list[str]]:
        codes, values = pd.factorize(self.columns[position])
        if (codes < 0).any():
            raise ValueError(
                f"Column {self.label(position)!r} of X has missing labels (NaN) in {rows(codes < 0)}. "
                "Fill them in or drop those rows."
            )
        labels, order = np.unique([label_text(value) for value in values], return_inverse=True)
        return order[codes], labels.tolist()

    def find(self, key: Any) -> int | None:
        """The position of a column given by position, or by name in any letter case."""
        if isinstance(key, numbers.Integral) and not isinstance(key, bool):
            return int(key) % len(self.columns) if -len(self.columns) <= int(key) < len(self.columns) else None
        if not isinstance(key, str):
            raise ValueError(f"A column is given by its name or its position; got {key!r}.")
        names = self.names or []
        folded = [name.strip().lower() for name in names]
        unprefixed = [name.rpartition("__")[2] for name in folded]  # ColumnTransformer writes "step__age"
        for candidates, wanted in ((names, key), (folded, key.lower()), (unprefixed, key.lower())):
            found = [i for i, name in enumerate(candidates) if name == wanted]
            if len(found) > 1:
                raise ValueError(f"Columns {listing(names[i] for i in found)} of X all match {key!r}. Rename one.")
            if found:
                return found[0]
        return None

    def require(self, parameter: str, key: Any) -> int:
        """Like `find`, for a column that must be there."""
        position = self.find(key)
        if position is None:
            has = f"the columns {listing(self.names, 12)}" if self.names else f"{len(self.columns)} unnamed feature(s)"
            raise ValueError(
                f"X has no column {key!r}; it has {has}. Add it, or say which column holds the {parameter}."
            )
        return position

    def label_columns(self, parameter: str, keys: Any, taken: Sequence[int] = ()) -> list[int]:
        """The columns that `keys` names; "auto" means all non-numeric ones."""
        if isinstance(keys, str) and keys == "auto":
            found = [i for i in range(len(self.columns)) if i not in taken and self.holds_labels(i)]
            return sorted(found, key=lambda i: self.label(i).lower()) if self.names else found
        listed = [] if keys is None else [keys] if np.ndim(keys) == 0 else list(keys)
        return list(dict.fromkeys(self.require(parameter, key) for key in listed))


def _from_polars(column: Any) -> Any:
    """Times stay those of their own zone, where NumPy would get them in UTC."""
    return (column.dt.replace_time_zone(None) if getattr(column.dtype, "time_zone", None) else column).to_numpy()


def as_table(data: Any, what: str = "X") -> Table:
    """Split two-dimensional input into columns, without copying where possible."""
    if isinstance(data, Table):
        return data
    names: list[Any] | None = None
    if hasattr(data, "column_names") and hasattr(data, "to_pandas"):  # an Arrow table
        data = data.to_pandas()
    if isinstance(data, pd.DataFrame):
        names, columns, n_rows = list(data.columns), [column.array for _, column in data.items()], len(data)
        columns = [c.to_numpy() if isinstance(c, pd.arrays.NumpyExtensionArray) else c for c in columns]
    elif hasattr(data, "get_columns"):  # polars, without importing it
        names, columns, n_rows = data.columns, list(map(_from_polars, data.get_columns())), len(data)
    else:
        array = data.toarray() if sparse.issparse(data) else np.asarray(data)
        if array.ndim != 2:
            raise ValueError(
                f"{what} must be two-dimensional; got {array.ndim} dimension(s). "
                "Reshape your data: frame[['age']] or array.reshape(-1, 1) is one column, and frame[[]] is none."
            )
        columns, n_rows = list(array.T), len(array)
        if array.dtype.kind == "U":  # NumPy turns a mixed table into text
            for i, column in enumerate(columns):
                with suppress(ValueError):
                    columns[i] = column.astype(float)
    if n_rows == 0:
        raise ValueError(f"{what} has no rows: found 0 sample(s) while a minimum of 1 is required.")
    if names is not None and not any(isinstance(name, str) for name in names):
        names = None
    return Table(columns, None if names is None else [str(name) for name in names], n_rows)


def holds_times(values: Any) -> bool:
    """Whether a column holds dates, periods or durations, which pandas would turn into meaningless ordinals."""
    if isinstance(values.dtype, pd.CategoricalDtype):
        return holds_times(values.dtype.categories)
    if values.dtype.kind != "O":
        return values.dtype.kind in "mM"
    return pd.api.types.infer_dtype(values) in ("period", "date", "datetime", "datetime64", "timedelta", "timedelta64")


def as_numbers(values: Any, what: str, allow_infinite: bool = False) -> Floats:
    """Convert one column to floats, refusing text, NaN and infinity."""
    if not hasattr(getattr(values, "dtype", None), "kind"):
        values = np.asarray(values)
    if values.dtype.kind == "c":
        raise ValueError(f"Complex data not supported: {what} must hold real numbers.")
    if holds_times(values):
        raise ValueError(
            f"{what} holds dates or durations. Give plain numbers: column.dt.year for calendar years, or "
            "column.dt.days / 365.25 for durations."
        )
    if isinstance(values.dtype, np.dtype) and values.dtype.kind in "fiub":
        result = np.asarray(values, dtype=float)
    else:
        series = pd.Series(np.asarray(values, dtype=object))
        result = pd.to_numeric(series, errors="coerce").to_numpy(dtype=float, na_value=np.nan)
        text = np.isnan(result) & series.notna().to_numpy()
        if text.any():
            raise ValueError(
                f"{what} must hold numbers, but has {series[text].iloc[0]!r} in {rows(text)}. Encode categories with "
                "pandas.get_dummies or OneHotEncoder. skmort.io.read_table reads numbers from a file of text."
            )
    if not np.isfinite(result).all():
        if np.isnan(result).any():
            raise ValueError(f"{what} has NaN in {rows(np.isnan(result))}. Fill in or drop those rows.")
        if not allow_infinite:
            raise ValueError(f"{what} has inf in {rows(np.isinf(result))}. Correct or drop those rows.")
    return result


def label_text(value: Any) -> str:
    """Spell a label the same way whether it came as 1, 1.0 or "1"."""
    if isinstance(value, float | np.floating) and float(value).is_integer():
        return str(int(value))
    return str(value)


def ranks(values: Any) -> tuple[Ints, Any]:
    """Codes into the sorted distinct values of finite numbers, and those values."""
    if len(values) > _FEW_ROWS and values.max() - (lowest := values.min()) < len(values):
        # Ages, years and codes are whole steps from their lowest, and ticking them off beats sorting or hashing.
        steps = (values - lowest).astype(np.intp)
        if values.dtype.kind == "i" or (steps + lowest == values).all():
            is_present = np.zeros(steps.max() + 1, dtype=bool)
            is_present[steps] = True
            codes = steps if is_present.all() else (np.cumsum(is_present) - 1)[steps]
            return codes, np.flatnonzero(is_present) + lowest
    distinct, codes = np.unique(values, return_inverse=True)
    return codes, distinct


def combine_labels(table: Table, positions: Sequence[int]) -> tuple[Ints, list[tuple[str, ...]]]:
    """Codes into the sorted combinations of labels that occur in the given columns."""
    codes: Ints = np.zeros(table.n_rows, dtype=np.intp)
    keys: list[tuple[str, ...]] = [()]
    for position in positions:
        column_codes, labels = table.codes(position)
        codes, pairs = ranks(codes * len(labels) + column_codes)
        keys = [(*keys[pair // len(labels)], labels[pair % len(labels)]) for pair in pairs]
    return codes, keys


def row_codes(table: Table, positions: Sequence[int]) -> Ints:
    """Codes that are the same for rows with the same values in the given columns, whatever those hold."""
    return joint_codes([table.columns[i] for i in positions]) if positions else np.zeros(table.n_rows, dtype=np.intp)


def joint_codes(columns: Sequence[Any]) -> Ints:
    """Codes for the combinations of values, in order of their first appearance."""
    codes = None
    for column in columns:
        if _is_one_number(column):
            continue
        own, values = pd.factorize(column, use_na_sentinel=False)
        codes = own if codes is None else pd.factorize(codes * len(values) + own)[0]
    return np.zeros(len(columns[0]), dtype=np.intp) if codes is None else codes


def _is_one_number(column: Any) -> bool:
    return isinstance(column, np.ndarray) and column.dtype.kind in "fiub" and bool((column == column[:1]).all())


def first_rows(codes: Ints | Floats) -> Ints:
    """Where each code first occurs, in order of the codes."""
    return np.unique(codes, return_index=True)[1]


def rows_by_code(codes: Ints) -> Iterator[tuple[int, Ints]]:
    if len(codes) and (codes == codes[0]).all():
        return iter([(int(codes[0]), np.arange(len(codes)))])
    order = np.argsort(codes, kind="stable")
    present, starts = np.unique(codes[order], return_index=True)
    return zip(present.tolist(), np.split(order, starts[1:]), strict=False)


def group_rows(table: Table, by: Any) -> tuple[Ints, pd.DataFrame]:
    """Each row's group, and the groups' labels in order. No columns make one group; a missing label is one too."""
    positions = table.label_columns("by", [by] if np.ndim(by) == 0 else by)
    if not positions:
        return np.zeros(table.n_rows, dtype=np.intp), pd.DataFrame(index=range(1))
    frame = as_frame(table, positions).set_axis([table.label(i) for i in positions], axis=1)
    group = frame.groupby(list(frame), dropna=False, observed=True).ngroup().to_numpy()
    return group, frame.iloc[first_rows(group)].reset_index(drop=True)


def match_labels(table: Table, positions: Sequence[int], known: Sequence[tuple[str, ...]], what: str) -> Ints:
    """Codes into the label combinations seen in `fit`."""
    codes, keys = combine_labels(table, positions)
    lookup = {key: i for i, key in enumerate(known)}
    matched = np.array([lookup.get(key, -1) for key in keys], dtype=np.intp)[codes]
    if (matched < 0).any():
        unseen = listing("/".join(key) for key in keys if key not in lookup)
        raise MissingCellsError(
            f"The {what} {unseen} (column {listing(map(table.label, positions))}; {rows(matched < 0)}) was not seen "
            f"in fit, which had {listing('/'.join(key) for key in known)}. Drop those rows, or fit with them."
        )
    return matched


def warn_of_another_order(X: Any, **by_row: Any) -> None:
    """Arguments with a value for each row are matched by position, though pandas would match them by index."""
    for name, values in by_row.items() if isinstance(X, pd.DataFrame) else ():
        if not isinstance(values, pd.Series | pd.DataFrame) or X.index.equals(values.index):
            continue
        if len(values) == len(X) and X.index.is_unique and X.index.isin(values.index).all():
            warn(
                f"X and {name} have the same index in another order, and their rows are matched by position. To match "
                f"them by index, give {name}.loc[X.index]; otherwise give both the same index."
            )


def take_rows(data: Any, index: Ints) -> Any:
    """Select rows by position, keeping the kind of container."""
    if data is None:
        return None
    if hasattr(data, "iloc"):
        return data.iloc[index]
    if sparse.issparse(data):
        return data.tocsr()[index]
    return data[index] if hasattr(data, "shape") else np.asarray(data)[index]


def as_frame(table: Table, positions: Sequence[int]) -> pd.DataFrame:
    """Some columns as a pandas frame, named if the table is."""
    frame = pd.DataFrame({i: table.columns[p] for i, p in enumerate(positions)}, index=pd.RangeIndex(table.n_rows))
    return frame.set_axis([table.names[p] for p in positions], axis=1) if table.names else frame


def stack_tables(tables: Sequence[Table]) -> Table:
    """The rows of tables with the same columns, one below the other."""

    def joined(parts: Sequence[Any]) -> Any:
        if all(isinstance(part, np.ndarray) for part in parts):
            return np.concatenate(parts)
        if isinstance(parts[0].dtype, pd.StringDtype) and all(part.dtype == parts[0].dtype for part in parts[1:]):
            return parts[0]._concat_same_type(parts)  # several times as fast
        return pd.concat(map(pd.Series, parts), ignore_index=True).array

    columns = [joined(parts) for parts in zip(*(table.columns for table in tables), strict=True)]
    return Table(columns, tables[0].names, sum(table.n_rows for table in tables))


def in_container_of(like: Any, table: Table) -> Any:
    """The table as the kind of frame or array that `like` is, since the steps of a Pipeline may depend on that."""
    if hasattr(like, "get_columns"):  # polars, whose categories came to us as text
        frame = type(like)(dict(zip(table.names or [], table.columns, strict=True)))
        categories = {name: kind for name, kind in like.schema.items() if str(kind).startswith(("Cat", "Enum"))}
        return frame.cast({name: kind for name, kind in categories.items() if name in frame.columns})
    frame = as_frame(table, range(len(table.columns)))
    return frame if table.names else frame.to_numpy()
