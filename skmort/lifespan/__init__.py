"""Measures of the length of life, and the decomposition of their differences."""
