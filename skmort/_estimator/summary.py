"""What `summary()` returns."""

from collections.abc import Sequence
from html import escape
from typing import Any

import pandas as pd
from scipy import special

from skmort._core.typing import Floats

_MOST_ROWS = 40


class Summary:
    """A fitted model's key facts, its table of estimates and any caveats, for a terminal or a notebook.

    Attributes
    ----------
    facts : dict
        Settings and measures of fit.
    table : pandas.DataFrame
        The estimates. Long tables print cut short, but are whole here.
    notes : list of str
        What a reader should know before trusting the table.
    """

    def __init__(self, title: str, facts: dict[str, Any], table: pd.DataFrame, notes: Sequence[str] = ()) -> None:
        self.title, self.facts, self.table, self.notes = title, facts, table, list(notes)

    def __repr__(self) -> str:
        width = max(map(len, self.facts))
        facts = [f"{name:{width}}  {_shown(value)}" for name, value in self.facts.items()]
        table = [] if self.table.empty else ["", self.table.to_string(float_format=_shown, max_rows=_MOST_ROWS)]
        notes = ["", *self.notes] if self.notes else []
        return "\n".join([self.title, "=" * len(self.title), *facts, *table, *notes])

    def _repr_html_(self) -> str:
        facts = "".join(f"<tr><th>{escape(k)}</th><td>{escape(_shown(v))}</td></tr>" for k, v in self.facts.items())
        table = "" if self.table.empty else self.table.to_html(float_format=_shown, max_rows=_MOST_ROWS)
        notes = "".join(f"<p>{escape(note)}</p>" for note in self.notes)
        return f"<h4>{escape(self.title)}</h4><table>{facts}</table>{table}{notes}"


def wald_table(estimate: pd.Series, standard_error: Floats) -> pd.DataFrame:
    """Estimates with their standard errors, z statistics and two-sided p-values."""
    table = pd.DataFrame({"estimate": estimate, "std_error": standard_error})
    table["z"] = table["estimate"] / table["std_error"].where(table["std_error"] > 0)
    table["p_value"] = 2 * special.ndtr(-table["z"].abs())
    return table


def _shown(value: Any) -> str:
    return f"{value:.6g}" if isinstance(value, float) else str(value)
