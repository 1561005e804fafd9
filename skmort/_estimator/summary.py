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
    tests : pandas.DataFrame or None
        For a regression with a formula or categories: `df`, `chi2` and `p_value` of each term as a whole.
    """

    def __init__(
        self,
        title: str,
        facts: dict[str, Any],
        table: pd.DataFrame,
        notes: Sequence[str] = (),
        tests: pd.DataFrame | None = None,
    ) -> None:
        self.tests = tests
        self.title, self.facts, self.table, self.notes = title, facts, table, list(notes)

    def __repr__(self) -> str:
        width = max(map(len, self.facts))
        facts = [f"{name:{width}}  {_shown(value)}" for name, value in self.facts.items()]
        table = [f"\n{own.to_string(float_format=_shown, max_rows=_MOST_ROWS)}" for own in self._tables()]
        notes = ["", *self.notes] if self.notes else []
        return "\n".join([self.title, "=" * len(self.title), *facts, *table, *notes])

    def _repr_html_(self) -> str:
        facts = "".join(f"<tr><th>{escape(k)}</th><td>{escape(_shown(v))}</td></tr>" for k, v in self.facts.items())
        table = "".join(own.to_html(float_format=_shown, max_rows=_MOST_ROWS) for own in self._tables())
        notes = "".join(f"<p>{escape(note)}</p>" for note in self.notes)
        return f"<h4>{escape(self.title)}</h4><table>{facts}</table>{table}{notes}"

    def _tables(self) -> list[pd.DataFrame]:
        return [own for own in (self.table, self.tests) if own is not None and not own.empty]


def wald_table(estimate: pd.Series, standard_error: Floats) -> pd.DataFrame:
    """Estimates with their standard errors, z statistics and two-sided p-values."""
    table = pd.DataFrame({"estimate": estimate, "std_error": standard_error})
    table["z"] = table["estimate"] / table["std_error"].where(table["std_error"] > 0)
    table["p_value"] = 2 * special.ndtr(-table["z"].abs())
    return table


def _shown(value: Any) -> str:
    return f"{value:.6g}" if isinstance(value, float) else str(value)
