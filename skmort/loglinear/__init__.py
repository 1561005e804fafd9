"""Regression for deaths on person-years, or on the deaths that a standard expects."""
