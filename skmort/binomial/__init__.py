"""Tests and measures of extra-binomial variation."""

from skmort.binomial._diagnostics import dispersion_test, goodness_of_fit, variance_decomposition

__all__ = ["dispersion_test", "goodness_of_fit", "variance_decomposition"]
