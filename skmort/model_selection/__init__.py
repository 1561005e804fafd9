"""Choosing and judging forecasters on held-out years."""

from skmort.model_selection._backtest import Backtest, backtest
from skmort.model_selection._split import YearSplit

__all__ = ["Backtest", "YearSplit", "backtest"]
