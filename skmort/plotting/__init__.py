"""Plots in scikit-learn's manner: `from_estimator` computes and draws, and `plot` draws again. Needs matplotlib."""

from skmort.plotting._decomposition import DecompositionDisplay
from skmort.plotting._diagnostics import CorrelationDisplay, ResidualDisplay, ResidualHeatmapDisplay
from skmort.plotting._effects import EffectsDisplay
from skmort.plotting._funnel import FunnelDisplay
from skmort.plotting._rates import BacktestDisplay, ForecastDisplay, GraduationDisplay

__all__ = [
    "BacktestDisplay",
    "CorrelationDisplay",
    "DecompositionDisplay",
    "EffectsDisplay",
    "ForecastDisplay",
    "FunnelDisplay",
    "GraduationDisplay",
    "ResidualDisplay",
    "ResidualHeatmapDisplay",
]
