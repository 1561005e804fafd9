"""What the displays share."""

from collections.abc import Iterator
from typing import Any, Self

import numpy as np
import pandas as pd

from skmort._core.messages import listing

# Okabe and Ito's colours, which stay distinct under the common kinds of colour blindness. Markers differ as well.
COLOURS = ["#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#999999"]
MARKERS = "os^Dv<>P"
DIVERGING = "RdBu_r"
_MOST_COLUMNS = 3


class Display:
    """A plot's data, kept so that it can be drawn again.

    Attributes
    ----------
    data : pandas.DataFrame
        What is drawn.
    ax_, figure_ : matplotlib Axes and Figure
    """

    def __init__(self, data: pd.DataFrame) -> None:
        self.data = data

    def plot(self, ax: Any = None) -> Self:
        """Draw on `ax`, or on a new figure."""
        self.ax_ = self._new_axes() if ax is None else ax
        self.figure_ = np.ravel(self.ax_)[0].figure
        self._draw(self.ax_)
        return self

    def _new_axes(self, n_panels: int = 1) -> Any:
        try:
            from matplotlib import pyplot
        except ImportError as error:
            raise ImportError("Plots need matplotlib: pip install matplotlib") from error
        if n_panels == 1:
            return pyplot.subplots(figsize=(6.4, 4.4), layout="constrained")[1]
        n_rows = -(-n_panels // _MOST_COLUMNS)
        n_columns = -(-n_panels // n_rows)
        figure = pyplot.figure(figsize=(4.0 * n_columns, 3.8 * n_rows), layout="constrained")
        return np.array([figure.add_subplot(n_rows, n_columns, place + 1) for place in range(n_panels)])

    def _draw(self, ax: Any) -> None:
        raise NotImplementedError


def styled(data: pd.DataFrame, column: str = "series") -> Iterator[tuple[str, pd.DataFrame, str, str]]:
    """Each series with its rows, colour and marker."""
    names = list(dict.fromkeys(data[column]))
    if len(names) > len(COLOURS):
        raise ValueError(
            f"{len(names)} curves ({listing(names, 3, '; ')}) are too many. Select at most {len(COLOURS)}."
        )
    for name, colour, marker in zip(names, COLOURS, MARKERS, strict=False):
        yield name, data[data[column] == name], colour, marker


def whole_ticks(*axes: Any) -> None:
    """Years and horizons have no halves."""
    for axis in axes:
        axis.get_major_locator().set_params(integer=True, steps=[1, 2, 5, 10])


def log_axis(axis: Any) -> None:
    """Label a log scale with plain numbers, as many as its span has room for. Call it once the limits are set."""
    from matplotlib import ticker

    low, high = axis.get_view_interval()
    multiples = [1] if high > 300 * low else [1, 2, 5] if high > 12 * low else [1, 1.5, 2, 3, 4, 5, 6, 8]
    axis.set_major_locator(ticker.LogLocator(subs=multiples) if high > 2 * low else ticker.MaxNLocator(6))
    axis.set_major_formatter(lambda value, _: np.format_float_positional(value, 3, fractional=False, trim="-"))
    axis.set_minor_formatter(ticker.NullFormatter())
